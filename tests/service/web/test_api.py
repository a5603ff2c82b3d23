import asyncio
import json
from contextlib import suppress
from unittest.mock import Mock
from urllib.parse import quote

import pytest
from fastapi import Depends, FastAPI

from rr_async.service import Gateway, JournalError
from rr_async.service.journal.writing import Writer
from rr_async.service.web import connection, problems, server
from rr_async.sim import Fault, Iso15693Tag
from tests.line.test_second_host import other_host
from tests.service.support import (
    CRATE,
    PALLET,
    TIMEOUT,
    failure,
    following,
    lose_replies,
    metrics,
    served,
    serving,
    visit_desk,
)
from tests.support import sent, until

MEMORY = f"/api/readers/door/tags/{PALLET}/memory"
SECURITY = MEMORY.replace("memory", "security")
RELAY = "/api/readers/door/relay"
PULSE = f"{RELAY}/pulse"
JSON = {"Content-Type": "application/json"}
WRITE_BLOCK, BEEP = 0x21, 0x08


async def raw_request(client, method, path, length, body=b""):
    reader, writer = await asyncio.open_connection("127.0.0.1", client.base_url.port)
    head = f"Host: localhost\r\nContent-Type: application/json\r\nContent-Length: {length}"
    writer.write(f"{method} {path} HTTP/1.1\r\n{head}\r\n\r\n".encode() + body)
    return reader, writer


async def test_the_state(client, rig):
    [bus] = (await client.get("/api/buses")).json()
    assert (bus["name"], bus["url"], bus["connected"]) == ("dock", rig.line.url, True)
    keys = "name", "bus", "address", "model", "online", "reason", "tags"
    assert [[each[key] for key in keys] for each in (await client.get("/api/readers")).json()] == [
        ["door", "dock", 1, "rr9001", True, None, [PALLET]],
        ["desk", "dock", 2, "rr3036", True, None, []],
    ]
    [tag] = (await client.get("/api/tags")).json()
    assert (tag["uid"], tag["reader"], tag["stale"]) == (PALLET, "door", False)
    assert (await client.get("/api/tags?reader=desk")).json() == []
    assert (await client.get("/healthz")).json() == {"status": "ok"}
    for path in ["/healthz", "/"]:
        assert (await client.head(path)).status_code == 200
    document = (await client.get("/openapi.json")).json()
    assert "424" in document["paths"]["/api/readers/{reader}/relay"]["put"]["responses"]


async def test_memory_is_read_and_written(client, rig):
    assert (await client.put(MEMORY, json={"offset": 7, "data": "39 21"})).status_code == 204
    assert rig.pallet.memory[:10] == b"pallet 9!\0"
    part = await client.get(MEMORY.replace(PALLET, PALLET.lower()) + "?offset=7&length=2")
    assert part.json() == {"uid": PALLET, "offset": 7, "data": "3921"}
    assert bytes.fromhex((await client.get(MEMORY)).json()["data"]) == rig.pallet.memory


async def test_a_book_is_checked_out_and_in(client, rig):
    async def secured(query=""):
        response = await client.get(SECURITY + query)
        assert response.headers["cache-control"] == "no-store"
        return response.json()["secured"]

    assert (await client.get(SECURITY)).json() == {"uid": PALLET, "secured": None}
    for body, afi in [
        ({"secured": True}, 0x07),
        ({"secured": False}, 0xC2),
        ({"secured": True, "afis": [0x9E, 0x9D]}, 0x9E),
    ]:
        assert (await client.put(SECURITY, json=body)).status_code == 204
        assert (rig.pallet.afi, await secured()) == (afi, {0x07: True, 0xC2: False}.get(afi))
    assert await secured("?afis=158&afis=157") is True
    for request in [
        client.put(SECURITY, json={}),
        client.put(SECURITY, json={"secured": "no"}),
        client.put(SECURITY, json={"secured": False, "afis": [7, 7]}),
        client.put(SECURITY, json={"secured": False, "afis": [7, 256]}),
        client.get(f"{SECURITY}?afis=7"),
    ]:
        assert failure(await request) == (422, "invalid_request")
    assert rig.pallet.afi == 0x9E


async def test_relay_outputs_and_beep(client, rig):
    responses = [
        await client.put(RELAY, json={"active": True}),
        await client.put("/api/readers/door/outputs", json={"output1": False, "output2": True}),
        await client.post("/api/readers/desk/beep", json={"on": 1, "times": 2}),
    ]
    assert [response.status_code for response in responses] == [204] * 3
    assert (rig.door.relay, rig.door.outputs) == (True, (False, True))
    assert [record.data for record in sent(rig.line, 0x00, BEEP)] == [bytes([20, 2, 2])]


async def test_a_pulse_is_answered_once_the_relay_is_released(client, rig):
    pulse = asyncio.create_task(client.post(PULSE, json={"seconds": 0.3}))
    await until(lambda: rig.door.relay)
    assert (await pulse).status_code == 204
    assert not rig.door.relay


async def test_a_pulse_ends_though_its_client_hangs_up(client, rig):
    body = b'{"seconds": 0.3}'
    _, writer = await raw_request(client, "POST", PULSE, len(body), body)
    await until(lambda: rig.door.relay)
    writer.transport.abort()
    await until(lambda: not rig.door.relay)


@pytest.mark.parametrize("is_impatient", [False, True])
async def test_stopping_the_gateway_ends_a_pulse(rig, monkeypatch, caplog, is_impatient):
    monkeypatch.setattr(server, "_SHUTDOWN_SECONDS", 30 if is_impatient else 0.1)
    body, task = b'{"seconds": 60}', asyncio.current_task()
    with suppress(asyncio.CancelledError):
        async with served(rig.site()) as client:
            reader, writer = await raw_request(client, "POST", PULSE, len(body), body)
            await until(lambda: rig.door.relay)
            if is_impatient:
                asyncio.get_running_loop().call_later(0.3, task.cancel)
    task.uncancel()
    status = (await reader.readline()).split()[1]
    writer.transport.abort()
    assert (status, rig.door.relay) == (b"424", False)
    assert "Traceback" not in caplog.text


async def test_a_write_keeps_the_guards_of_the_library(client, rig):
    tag = rig.door.add(Iso15693Tag("E016000000000001", "em-14"))
    path, before = MEMORY.replace(PALLET, str(tag.uid)), bytes(tag.memory)
    for body, words in [
        ({"offset": 0, "data": "01"}, '"allow_special": true'),
        ({"offset": 0, "data": "01", "allow_special": "no"}, "allow_special"),
        ({"offset": 12, "data": "00" * 100}, "past the end"),
        ({"offset": 12, "data": "0"}, "two digits"),
        ({"offset": -1, "data": "00"}, "offset"),
        ({"data": "00"}, "offset"),
    ]:
        response = await client.put(path, json=body)
        assert failure(response) == (422, "invalid_request")
        assert words in response.json()["reason"]
    assert tag.memory == before
    assert not sent(rig.line, WRITE_BLOCK)


async def test_bad_requests_get_a_reason_and_switch_nothing(client, rig):
    async def endless():
        for _ in range(20):
            yield b" " * 1000

    backwards = MEMORY.replace(PALLET, bytes.fromhex(PALLET)[::-1].hex())
    invalid = 422, "invalid_request"
    for request, expected in [
        (client.put(RELAY, json={"active": "off"}), invalid),
        (client.put(RELAY, json={"active": True, "seconds": 1}), invalid),
        (client.put(RELAY, content="{", headers=JSON), invalid),
        (client.put(RELAY, content=b"\xff", headers=JSON), invalid),
        (client.put(RELAY, content="[" * 16_000, headers=JSON), invalid),
        (client.put(RELAY, content="1" * 5000, headers=JSON), invalid),
        (client.put(RELAY, content='{"active": true}'), (415, "not_json")),
        (client.put(RELAY, content=" " * 20_000, headers=JSON), (413, "too_large")),
        (client.put(RELAY, content=endless(), headers=JSON), (413, "too_large")),
        (client.put("/api/readers/dor/relay", json={"active": True}), (404, "unknown_reader")),
        (client.put("/api/readers/desk/relay", json={"active": True}), (422, "unsupported")),
        (client.post("/api/readers/desk/beep", json={"on": 1, "times": 99}), invalid),
        (client.post("/api/readers/desk/beep", content='{"on": NaN}', headers=JSON), invalid),
        (client.post(PULSE, json={}), invalid),
        (client.post(PULSE, json={"seconds": 0}), invalid),
        (client.post(PULSE, json={"seconds": 500}), invalid),
        (client.post(PULSE, content='{"seconds": NaN}', headers=JSON), invalid),
        (client.post(PULSE.replace("door", "desk"), json={"seconds": 1}), (422, "unsupported")),
        (client.get(RELAY), (405, "wrong_method")),
        (client.get("/api/nothing"), (404, "not_found")),
        (client.get(backwards), invalid),
        (client.get(MEMORY + "?length=x"), invalid),
        (client.get(MEMORY.replace(PALLET, CRATE)), (404, "no_tag")),
    ]:
        assert failure(await request) == expected
    assert not rig.door.relay


async def test_a_body_that_never_comes_is_refused(client, monkeypatch):
    monkeypatch.setattr(problems, "BODY_TIMEOUT", 0.05)
    for length, status in [(10**9, b"413"), (10, b"408")]:
        reader, writer = await raw_request(client, "PUT", RELAY, length)
        assert (await reader.readline()).split()[1] == status
        writer.close()
        await writer.wait_closed()


async def test_connections_are_limited(rig, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 2)
    async with served(rig.site()) as client, following(client), following(client):
        assert (await client.get("/healthz")).status_code == 503


@pytest.mark.parametrize(
    "said", [b"", b"GET / HT", b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"]
)
async def test_a_connection_with_no_request_loses_its_place(client, monkeypatch, said):
    monkeypatch.setattr(connection, "HEADER_TIMEOUT", 0.5)
    async with asyncio.timeout(TIMEOUT):
        reader, writer = await asyncio.open_connection("127.0.0.1", client.base_url.port)
        writer.write(said)
        if said.endswith(b"\n"):
            await reader.readuntil(b"}")
            # One byte is enough to stop uvicorn's own timer.
            writer.write(b"G")
        assert await reader.read() == b""
        writer.close()
        await writer.wait_closed()


async def test_a_stream_outlasts_the_wait_for_a_request(client, rig, monkeypatch):
    monkeypatch.setattr(connection, "HEADER_TIMEOUT", 0.5)
    async with following(client) as events:
        await events.take(3)
        await asyncio.sleep(0.6)
        rig.desk.add(Iso15693Tag(CRATE))
        assert (await events.take(1))[0]["uid"] == CRATE


async def test_connections_far_beyond_the_limit_are_dropped(rig, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 1)
    monkeypatch.setattr(connection, "MAX_REFUSED", 0)
    monkeypatch.setattr(connection, "HEADER_TIMEOUT", 2 * TIMEOUT)
    async with served(rig.site()) as client, following(client), asyncio.timeout(TIMEOUT):
        reader, writer = await asyncio.open_connection("127.0.0.1", client.base_url.port)
        assert await reader.read() == b""
        writer.close()
        await writer.wait_closed()


async def test_a_locked_block_and_a_write_that_stops_part_way(client, rig):
    rig.pallet.locked_blocks.add(2)
    assert failure(await client.put(MEMORY, json={"offset": 8, "data": "01"})) == (409, "locked")
    response = await client.put(MEMORY, json={"offset": 0, "data": "01" * 12})
    assert failure(response) == (409, "incomplete_write")
    assert response.json()["written"] == 8


async def test_an_unknown_outcome_has_its_own_status_and_is_not_repeated(client, rig):
    rig.line.inject(Fault.PORT_LOST, address=2, cmd=0x00, state=BEEP)
    response = await client.post("/api/readers/desk/beep", json={})
    assert failure(response) == (424, "outcome_unknown")
    assert response.json()["may_have_changed"] is True
    assert "may_have_changed" not in (await client.get(SECURITY.replace(PALLET, CRATE))).json()
    assert len(sent(rig.line, 0x00, BEEP)) == 1


async def test_a_silent_reader_and_a_lost_port(rig):
    async with served(rig.site(timeout=0.1)) as client:
        rig.door.power_off()
        await until(lambda: not client.gateway._context.feed.readers["door"].online)
        assert failure(await client.get(MEMORY)) == (504, "reader_timeout")
        assert (await client.get("/api/tags")).json()[0]["stale"]
        assert (await client.get("/healthz")).json() == {"status": "degraded"}
        rig.line.unplug()
        await until(lambda: not client.gateway.site.buses["dock"].connected)
        assert failure(await client.get(MEMORY)) == (503, "link_down")


async def test_a_client_that_hangs_up_mid_write_does_not_disturb_the_line(client, rig):
    rig.line.inject(Fault.LATE_REPLY, cmd=WRITE_BLOCK, delay=0.3)
    body = json.dumps({"offset": 0, "data": "5A" * 40}).encode()
    _, writer = await raw_request(client, "PUT", MEMORY, len(body), body)
    await until(lambda: sent(rig.line, WRITE_BLOCK))
    writer.transport.abort()
    assert (await client.get(MEMORY + "?length=40")).json()["data"] == "5A" * 40
    assert (rig.line.overlaps, len(sent(rig.line, WRITE_BLOCK))) == (0, 10)


async def test_odd_names_stay_text_in_paths_and_metrics(rig):
    name = 'a/b "c" \\ + # % ü?'
    async with served(rig.site(door=name, bus="<b>")) as client:
        path = f"/api/readers/{quote(name, safe='')}/relay"
        assert (await client.put(path, json={"active": True})).status_code == 204
        values = await metrics(client)
    assert rig.door.relay
    assert values["rr_async_reader_tags", "<b>", name] == 1
    assert values["rr_async_reader_online", "<b>", name] == 1
    assert values["rr_async_bus_exchanges_total", "<b>"] > 0
    assert values["rr_async_events_total", "tag_arrived"] == 1


async def test_a_slow_reply_shows_in_the_histogram_and_as_a_late_look(rig):
    def slow(values):
        name = "rr_async_reader_latency_seconds"
        quick = values[f"{name}_bucket", "dock", "0.25", "door"]
        return values[f"{name}_count", "dock", "door"] - quick

    async with served(rig.site("max_interval = 0.2")) as client:
        before = await metrics(client)
        rig.line.inject(Fault.LATE_REPLY, address=1, delay=0.5)
        await until(lambda: rig.line.injected)
        await visit_desk(client, rig, 1)
        after = await metrics(client)
    late = "rr_async_reader_late_looks_total", "dock", "door"
    assert after[late] > before[late]
    assert slow(after) > slow(before)
    assert after["rr_async_reader_latency_seconds_sum", "dock", "door"] > 0.5
    assert after["rr_async_reader_mean_latency_seconds", "dock", "door"] > 0


async def test_a_reader_that_loses_replies_shows_their_share(rig):
    async with served(rig.site(timeout=0.2)) as client:
        await lose_replies(client, rig)
        door, _ = (await client.get("/api/readers")).json()
        gauge = (await metrics(client))["rr_async_reader_failed_exchange_share", "dock", "door"]
    assert 0 < gauge <= door["failed_exchange_share"] < 1


async def test_a_bus_says_why_it_is_refused(client, rig):
    async def bus():
        return (await client.get("/api/buses")).json()[0]

    assert [(await bus())[key] for key in ("refusal", "unasked_replies")] == [None, 0]
    rig.line.max_hosts = 2
    async with other_host(rig.line, rig.pallet, pause=0):
        await until(lambda: client.gateway.site.buses["dock"].refusal)
        refused, values = await bus(), await metrics(client)
    assert (refused["connected"], "second host" in refused["refusal"]) == (True, True)
    assert values["rr_async_bus_unasked_replies_total", "dock"] >= refused["unasked_replies"] > 0


async def test_a_failing_journal_degrades_the_health(rig, tmp_path, monkeypatch):
    async with served(rig.site(), journal=tmp_path / "journal.db") as client:
        assert (await client.get("/healthz")).json() == {"status": "ok"}
        assert (await metrics(client))["rr_async_journal_size_bytes",] > 0
        monkeypatch.setattr(Writer, "commit", Mock(side_effect=JournalError("the disk is full")))
        await visit_desk(client, rig, 1)
        assert (await client.get("/healthz")).json() == {"status": "degraded"}
        assert (await metrics(client))["rr_async_journal_ok",] == 0


async def test_an_app_that_forgot_the_lifespan_is_told(rig):
    gateway, app = Gateway(rig.site()), FastAPI()
    app.include_router(gateway.router(), prefix="/rfid")
    async with serving(app, gateway) as client:
        for path in ["readers", "events", f"readers/door/tags/{PALLET}/memory"]:
            assert failure(await client.get(f"/rfid/{path}")) == (503, "not_running")


@pytest.mark.parametrize("error", [ValueError, KeyError])
async def test_the_errors_of_an_app_stay_its_own(rig, error):
    async def broken():
        raise error("internal detail")

    gateway, app = Gateway(rig.site()), FastAPI()
    app.include_router(gateway.router(), dependencies=[Depends(broken)])
    async with gateway.lifespan(), serving(app, gateway) as client:
        response = await client.get("/readers")
    assert (response.status_code, response.text) == (500, "Internal Server Error")
