"""What needs real sockets, or other processes."""

import asyncio
import ssl
import subprocess
import sys
from contextlib import suppress

import pytest
import trustme

import rr_async as rr
from benchmarks.remote_soak import soak
from rr_async.client import Client
from tests.service.support import (
    EXAMPLES,
    PALLET,
    SECRET,
    Rig,
    http,
    python,
    serve_command,
    served,
)
from tests.support import both_loops, free_port, until


@both_loops
async def test_through_a_tls_proxy_on_connections_that_are_used_again(tmp_path, monkeypatch):
    rig, authority, accepted = Rig(tmp_path), trustme.CA(), []
    served_context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(served_context)

    async def pipe(source, sink):
        with suppress(OSError):
            while data := await source.read(4096):
                sink.write(data)
        sink.close()

    async def forward(reader, writer):
        accepted.append(asyncio.current_task())
        inner_reader, inner_writer = await asyncio.open_connection("127.0.0.1", gateway.port)
        await asyncio.gather(pipe(reader, inner_writer), pipe(inner_reader, writer))

    async with (
        served(rig.site(), token=SECRET, commands=True) as direct,
        await asyncio.start_server(forward, "127.0.0.1", 0, ssl=served_context) as proxy,
    ):
        gateway, url = direct.base_url, f"https://127.0.0.1:{proxy.sockets[0].getsockname()[1]}"
        trustme.CA().configure_trust(stranger := ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
        with pytest.raises(rr.LinkError, match="CERTIFICATE_VERIFY_FAILED"):
            await Client(url, token=SECRET, ssl_context=stranger).open()
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        async with Client(url, token=SECRET) as site:
            for _ in range(20):
                assert (await site.reader("door").tag(PALLET).read())[:8] == b"pallet 1"
            assert len(accepted) < 10
            assert (await anext(site.events()))["initial"]
            pulse = asyncio.create_task(site.reader("door").pulse_relay(60))
            await until(lambda: rig.door.relay)
        with pytest.raises(rr.OutcomeUnknownError):
            await pulse
        await asyncio.wait(accepted)


@pytest.mark.slow
def test_the_client_needs_no_web_framework():
    missing = "fastapi", "starlette", "pydantic", "uvicorn", "click", "rich"
    code = f"import sys; sys.modules.update(dict.fromkeys({missing})); import rr_async.client"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
async def test_a_gateway_that_is_killed_during_a_change_and_started_again(tmp_path):
    def gateway():
        return serve_command(tmp_path / "log", "--demo", "--port", port)

    port = free_port()
    with gateway() as first:
        site = Client(await asyncio.to_thread(lambda: first.url))
        await site.open()
        door, events = site.reader("dock-door"), site.events()
        pulse = asyncio.create_task(door.pulse_relay(60))
        await anext(event async for event in events if event["active"])
        first.process.kill()
        with pytest.raises(rr.OutcomeUnknownError):
            await pulse
    with pytest.raises(rr.LinkError, match="cannot be reached"):
        await door.set_relay(False)
    with gateway():
        await anext(event async for event in events if event["type"] == "events_lost")
        assert (await door.info()).address == 1
        await site.aclose()


@pytest.mark.slow
async def test_a_short_soak_with_clients_that_are_killed():
    result = await soak(kills=8, calls_per_life=100)
    assert result.outcomes["right"] > 400
    assert result.faults > 20
    assert (result.outcomes["WRONG"], result.fields_left_off, result.kills) == (0, 0, 8)
    assert len(result.seconds_to_free) == 4


@pytest.mark.slow
def test_the_django_desk_checks_books_out(tmp_path):
    async def secured_by_id(url):
        async with Client(url) as site:
            desk, found = site.reader("library"), {}
            async for seen in desk.scan():
                with suppress(rr.NoContentError):
                    book = desk.tag(seen.uid)
                    found[(await book.read_item()).id] = await book.is_secured()
            return found

    address = f"127.0.0.1:{free_port()}"
    command = "-m", "django", "runserver", address, "--noreload", "--settings", "django_desk"
    command += "--pythonpath", EXAMPLES
    with (
        serve_command(tmp_path / "gateway.log", "--demo", "--port", 0) as gateway,
        python(tmp_path / "log", *command, GATEWAY_URL=gateway.url) as desk,
        http(desk.url) as browser,
    ):
        before = asyncio.run(secured_by_id(gateway.url))
        assert any(before.values())
        answer = browser.post("/loans").json()
        assert (sorted(answer["loans"]), answer["problem"]) == (sorted(before), None)
        assert asyncio.run(secured_by_id(gateway.url)) == dict.fromkeys(before, False)
        gateway.stop()
        assert "cannot be reached" in browser.post("/loans").json()["problem"]
