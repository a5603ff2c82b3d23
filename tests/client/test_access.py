import json
import logging

import httpx
import pytest
from fastapi import Depends, FastAPI, Header, HTTPException
from starlette.responses import JSONResponse
from starlette.routing import Route, Router

import rr_async as rr
from rr_async import sim
from rr_async.client import Client
from rr_async.client.failures import NoAnswerError, RefusedError, error_for
from rr_async.commands.reader import WriteAddress
from rr_async.service import Gateway, Site, SiteError
from rr_async.service.remote import codec, protocol
from rr_async.tags import Key
from tests.client.conftest import URL
from tests.commands.literal import LISTED, RAW
from tests.service.support import SECRET
from tests.support import scanned, virtual_time

KEY = bytes.fromhex("A1B2C3D4E5F6")
CALL = {"version": 1, "reader": "door", "caller": "a", "number": 1, "action": "execute"}


def command(name, **fields):
    return {"argument": {"class": name, "fields": fields}}


def http(rig):
    return httpx.AsyncClient(base_url=URL, transport=rig.network.transport())


@virtual_time
async def test_commands_are_off_unless_they_are_asked_for(rig):
    with_key = rig.path.read_text()
    without_key = with_key.partition("[gateway]")[0]
    for text, options in ((without_key, {}), (with_key, {"commands": False})):
        rig.path.write_text(text)
        await rig.start(**options)
        site = await rig.client()
        door = site.reader("door")
        for call in (door.info(), door.pulse_relay(1), scanned(door), door.cards()):
            with pytest.raises(rr.RRError, match=r"commands = true under \[gateway\]") as caught:
                await call
            assert not caught.value.may_have_changed
        assert (await anext(site.events()))["initial"]
    rig.path.write_text(without_key)
    await rig.start(commands=True)
    assert await door.info()
    with pytest.raises(TypeError, match="True or False"):
        Gateway(Site.demo(), commands="false")
    rig.path.write_text(with_key.replace("true", '"yes"'))
    with pytest.raises(SiteError, match="Write commands = true"):
        Site.from_file(rig.path)


@virtual_time
async def test_the_token_host_and_origin_are_checked(rig):
    async with http(rig) as raw:
        for foreign in ({"Host": "example.com"}, {"Origin": "https://example.com"}):
            assert (await raw.get("/api/client", headers=foreign)).status_code == 403
            assert (await raw.post("/api/client", json=CALL, headers=foreign)).status_code == 403
    without = await rig.client()
    await rig.start(token=SECRET)
    for call in (rig.client(token="wrong"), without.reader("door").set_relay(True)):
        with pytest.raises(rr.LinkError, match="access is denied"):
            await call
    with pytest.raises(rr.LinkError, match="access is denied"):
        await anext(without.events())
    site = await rig.client(token=SECRET)
    assert await site.reader("door").info()
    assert SECRET not in repr(site)


@virtual_time
async def test_routes_in_an_app_with_its_own_prefix_and_auth(rig):
    async def check(x_key: str = Header("")):
        if x_key != SECRET:
            raise HTTPException(401)

    rig.network.app = app = FastAPI()
    app.include_router(rig.gateway.router(), prefix="/a/rfid", dependencies=[Depends(check)])
    async with Client(f"{URL}/a/rfid/", headers={"X-Key": SECRET}) as site:
        assert await site.reader("door").info()
    with pytest.raises(rr.LinkError, match=r"access is denied.*401"):
        await Client(f"{URL}/a/rfid").open()
    with pytest.raises(rr.LinkError, match=r"no gateway answers here.*404.*prefix"):
        await Client(URL).open()


@virtual_time
async def test_an_address_is_never_changed(rig, site):
    door, desk = site.reader("door"), site.reader("desk")
    changes = door.set_address(9), door.execute(WriteAddress(9))
    for call in (*changes, door.raw(0x03, 0xF0, b"\x09"), desk.raw(0x00, 0x03, b"\x09")):
        with pytest.raises(rr.RRError, match="changes no address"):
            await call
    assert (rig.door.address, rig.desk.address) == (1, 2)


@virtual_time
async def test_only_valid_commands_are_decoded_and_no_key_is_quoted(rig, site, caplog):
    caplog.set_level(logging.DEBUG)
    rig.desk.add(sim.ClassicCard("DEADBEEF"))
    with pytest.raises(rr.AuthenticationError) as caught:
        async with site.reader("desk").card(keys=Key(KEY)) as card:
            await card.read(64, 16)
    said = [str(caught.value)]
    async with http(rig) as raw:
        for change in (
            command("reader.SetMode", mode=KEY.hex()),
            command("reader.SetRelay", active="off"),
            command("reader.SetRelay", active={"a": 1}),
            command("reader.GetInfo", more=1),
            command("iso15693.Block", data={"bytes": ""}, locked=True),
            command("Raw", cmd=1, state=1, data={"bytes": "00" * 300}),
            command("reader.GetInfo") | {"action": "scan"},
            {"action": "pulse", "argument": 10**400},
            {"action": "hold", "tag": "no UID"},
            {"action": "hold", "number": -1},
            {"action": "release", "hold": 1},
            {"version": None},
        ):
            response = await raw.post("/api/client", json=CALL | change)
            assert response.status_code == 422, change
            said.append(response.text)
        too_long = CALL | {"argument": "x" * 20_000}
        assert (await raw.post("/api/client", json=too_long)).status_code == 413
        for name in ("os.system", "\ud800"):
            body, kind = json.dumps(CALL | command(name)), {"Content-Type": "application/json"}
            unknown = await raw.post("/api/client", content=body, headers=kind)
            assert "upgrade rr-async in the gateway" in unknown.text
    assert KEY.hex() not in "".join([*said, caplog.text]).lower().replace(" ", "")


@virtual_time
async def test_versions_are_compared(rig, monkeypatch):
    async with http(rig) as raw:
        for version, older in ((0, "this program"), (2, "the gateway")):
            response = await raw.post("/api/client", json=CALL | {"version": version})
            assert f"upgrade rr-async in {older}" in response.text
    for path, answer, older in (
        ("/api/client", {"rr_async_protocol": protocol.VERSION + 1}, "this program"),
        ("/api/buses", [{"name": "hall", "crc_errors": 0}], "the gateway"),
    ):
        rig.network.app = Router([Route(path, JSONResponse(answer))])
        with pytest.raises(rr.RRError, match=f"upgrade rr-async in {older}"):
            await Client(URL).open()


@pytest.mark.parametrize(
    ("url", "options"),
    [
        ("127.0.0.1:8000", {}),
        ("socket://localhost:6000", {}),
        ("http://localhost:99999", {}),
        ("http://[::1", {}),
        (f"http://me:{SECRET}@localhost", {}),
        (f"http://localhost/?key={SECRET}", {}),
        (None, {}),
        (URL, {"token": f"{SECRET}\nX: y"}),
        (URL, {"token": ""}),
        (URL, {"token": SECRET.encode()}),
        (URL, {"token": SECRET, "headers": {"Authorization": SECRET}}),
        (URL, {"headers": {f"Key: {SECRET}": "x"}}),
        (URL, {"headers": {"Key": 1}}),
        (URL, {"ssl_context": False}),
    ],
)
def test_bad_arguments_are_refused_without_quoting_them(url, options):
    with pytest.raises((ValueError, TypeError)) as caught:
        Client(url, **options)
    assert SECRET not in str(caught.value)


def test_only_a_clear_refusal_counts_as_not_sent():
    assert type(error_for(502, b"<html>")) is NoAnswerError
    assert type(error_for(504, b'{"error": "timeout", "reason": ""}')) is NoAnswerError
    assert type(error_for(503, b'{"error": "not_looked_yet", "reason": ""}')) is RefusedError
    assert type(error_for(424, b'{"error": "outcome_unknown", "reason": ""}')) is NoAnswerError
    assert type(error_for(503, b'{"error": "not_running", "reason": ""}')) is rr.LinkError
    assert type(error_for(429, b"")) is rr.BusOverloadedError


def test_every_command_and_result_survives_the_journey():
    def there_and_back(value):
        return codec.decode(json.loads(json.dumps(codec.encode(value))))

    for case in (*LISTED, RAW):
        assert there_and_back(case.command) == case.command
        assert repr(there_and_back(case.result)) == repr(case.result)


def test_an_error_keeps_its_class_fields_and_cause():
    error = rr.IncompleteWriteError("it stopped", hint="Again.", written=8)
    error.__cause__ = rr.CollisionError("two answer", addresses=(1, 2))
    copy = codec.decode_error(json.loads(json.dumps(codec.encode_error(error))))
    assert (type(copy), str(copy), copy.written) == (type(error), str(error), 8)
    assert (type(copy.__cause__), copy.__cause__.addresses) == (rr.CollisionError, (1, 2))
