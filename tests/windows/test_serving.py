"""The gateway and the simulator on the proactor loop, through resets, stops and a kill."""

import asyncio
import shlex
import signal
import socket
from contextlib import suppress
from xml.etree import ElementTree

import pytest

import rr_async as rr
from rr_async.sim import Iso15693Tag
from tests.service.support import (
    CRATE,
    EXAMPLES,
    PALLET,
    TIMEOUT,
    Rig,
    http,
    python,
    serve_command,
    wait_for,
)
from tests.support import until
from tests.systems import reset, send_signal

# Windows calls this function, in a new thread, when it has an event for a console's process.
SERVE_UNTIL_THE_WINDOW_CLOSES = """
import ctypes, pathlib, sys, threading, time
from rr_async.cli import main

def close_on_cue(cue):
    while not cue.exists():
        time.sleep(0.02)
    ctypes.windll.kernelbase.CtrlRoutine(2)

threading.Thread(target=close_on_cue, args=[pathlib.Path(sys.argv.pop())], daemon=True).start()
main()
"""


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)


def port_of(url):
    return int(url.rpartition(":")[2])


def connect_and_reset(url, times):
    for _ in range(times):
        reset(socket.create_connection(("127.0.0.1", port_of(url)), TIMEOUT))


def test_serve_outlasts_clients_that_reset_before_they_are_accepted(tmp_path):
    with serve_command(tmp_path / "log", "--demo", "--port", 0) as gateway:
        for _ in range(5):
            with http(gateway.url) as client:
                assert client.get("/api/readers").is_success
            connect_and_reset(gateway.url, 40)
        with http(gateway.url) as client:
            assert client.get("/api/readers").is_success
        assert gateway.stop() == 0
    assert "Traceback" not in gateway.output


async def test_the_simulator_outlasts_them_too(rig):
    async def answers():
        with suppress(rr.LinkError):
            async with rr.Bus(url, timeout=TIMEOUT) as bus:
                return await bus.reader(1).info()

    async with rig.line.serve_tcp() as url, asyncio.timeout(TIMEOUT):
        await asyncio.sleep(0.01)
        # The loop is blocked meanwhile, so none of these is accepted in time.
        connect_and_reset(url, 20)
        while not await answers():  # noqa: ASYNC110
            await asyncio.sleep(0.05)


async def test_a_command_with_a_uid_crosses_tcp(rig):
    assert isinstance(asyncio.get_running_loop(), asyncio.ProactorEventLoop)
    async with rig.line.serve_tcp() as url, rr.Bus(url, timeout=TIMEOUT) as bus:
        data = await bus.reader(1, "rr9001").tag(PALLET).read(0, 8)
    assert (data, type(data)) == (b"pallet 1", bytes)


@pytest.mark.parametrize("how", ["Ctrl-C", "Ctrl-Break", "closed window"])
async def test_each_stop_releases_a_pulsed_relay(rig, tmp_path, how):
    def pulse_and_stop():
        command = "serve", tmp_path / "site.toml", "--port", 0, tmp_path / "cue"
        with (
            python(tmp_path / "log", "-c", SERVE_UNTIL_THE_WINDOW_CLOSES, *command) as gateway,
            socket.create_connection(("127.0.0.1", port_of(gateway.url))) as client,
        ):
            gateway.says("reader 1 is online")
            client.sendall(
                b"POST /api/readers/door/relay/pulse HTTP/1.1\r\nHost: localhost\r\n"
                b'Content-Type: application/json\r\nContent-Length: 14\r\n\r\n{"seconds":60}'
            )
            wait_for(lambda: rig.door.relay)
            if how == "closed window":
                (tmp_path / "cue").touch()
            else:
                send_signal(gateway.process, signal.SIGINT if how == "Ctrl-C" else signal.SIGBREAK)
            return gateway.process.wait(TIMEOUT)

    async with rig.line.serve_tcp() as url:
        rig.site(url=url)
        assert (await asyncio.to_thread(pulse_and_stop), rig.door.relay) == (0, False)


async def test_a_journal_goes_on_after_a_kill(rig, tmp_path):
    def events_until(uid):
        with (
            serve_command(tmp_path / "log", tmp_path / "site.toml", "--port", 0) as gateway,
            http(gateway.url) as client,
        ):
            wait_for(lambda: client.get(f"/api/history?uid={uid}").json()["events"])
            events = client.get("/api/history").json()["events"]
            gateway.process.kill()
        return events

    async with rig.line.serve_tcp() as url:
        rig.site("[journal]\npath = 'journal.db'", url=url)
        before = await asyncio.to_thread(events_until, PALLET)
        await until(lambda: not rig.line._traffic.link.hosts)
        rig.door.add(Iso15693Tag(CRATE))
        after = await asyncio.to_thread(events_until, CRATE)
    assert after[: len(before)] == before
    assert [event["uid"] for event in after if event["uid"]] == [PALLET, CRATE]


def test_the_command_of_the_service_example(tmp_path):
    service = ElementTree.parse(EXAMPLES / "rr-async-service.xml")
    variables = {each.get("name"): each.get("value") for each in service.iter("env")}
    words = shlex.split(service.findtext("arguments"), posix=False)
    arguments = [word.strip('"').replace("%BASE%", str(tmp_path)) for word in words]
    (tmp_path / "site.toml").write_text("[[bus]]\nname = 'dock'\nurl = 'sim://'\nreaders = [1]")
    (tmp_path / "data").mkdir()
    with python(tmp_path / "log", *arguments, "--port", 0, **variables) as gateway:
        gateway.says("reader 1 is online")
        assert gateway.stop() == 0
    assert (tmp_path / "data" / "journal.db").stat().st_size


def test_an_embedded_gateway_outlasts_resets_on_the_selector_loop(tmp_path):
    command = "-m", "uvicorn", "--app-dir", EXAMPLES, "fastapi_app:app", "--port", 0
    command += "--loop", "asyncio:SelectorEventLoop"
    with python(tmp_path / "log", *command, API_KEY="key") as app:
        connect_and_reset(app.url, 40)
        with http(app.url, **{"X-API-Key": "key"}) as client:
            assert client.get("/rfid/readers").is_success
