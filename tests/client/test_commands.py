"""The command line with a gateway as its target."""

import asyncio
import sys
from contextlib import AsyncExitStack

import pytest

from rr_async.cli import follow
from rr_async.client import connection
from tests.cli.shell import cli
from tests.client.conftest import URL, Rig
from tests.service import support
from tests.service.support import PALLET, SECRET, served
from tests.support import run_in_virtual_time


@pytest.fixture
async def url(tmp_path, monkeypatch):
    monkeypatch.setenv("RR_ASYNC_TOKEN", SECRET)
    rig = support.Rig(tmp_path)
    async with served(rig.site(), token=SECRET, commands=True) as http:
        yield str(http.base_url)


def run(*arguments, **options):
    return asyncio.to_thread(cli, *arguments, **options)


async def test_commands_take_a_gateways_url(url):
    about = (await run("info", url, "--json")).records
    assert [(each["bus"], each["reader"], each["model"]) for each in about] == [
        ("dock", "door", "rr9001"),
        ("dock", "desk", "rr3036"),
    ]
    assert f"door 1 {PALLET}" in " ".join((await run("scan", url)).out.split())
    assert (await run("write", url, "--reader", "door", "--text", "crate", "-y")).status == 0
    assert (await run("read", url, "-a", 1, "--length", 8, "-o", "-")).raw == b"cratet 1"
    assert (await run("write", url, "-a", 1, "--uri", "tel:1", "--overwrite", "-y")).status == 0
    assert (await run("read", url, "-a", 1, "--contents")).out.split() == ["uri", "tel:1"]
    assert (await run("beep", url, "--reader", "desk", "--on", 0, "--off", 0)).status == 0
    kept = (await run("history", url, "--uid", PALLET, "--json")).records
    assert [event["type"] for event in kept] == ["tag_arrived", "tag_written", "tag_written"]


def test_watch_waits_for_the_gateway_and_follows_it_across_a_restart(tmp_path, monkeypatch):
    stack = AsyncExitStack()
    rig = Rig(tmp_path / "site.toml", stack)

    async def act():
        await asyncio.sleep(5)
        await rig.start()
        await rig.gateway.site.reader("door").pulse_relay(0.1)
        await rig.gateway.site.reader("door").tag(PALLET).write(0, b"p")
        await asyncio.sleep(1)
        await rig.stop()
        await asyncio.sleep(5)
        await rig.start()

    async def beside_the_gateway(work):
        async with stack:
            await asyncio.gather(act(), work())

    rig.network.is_down = True
    monkeypatch.setenv("TERM", "dumb")
    monkeypatch.setattr(connection, "new_transport", rig.network.transport)
    monkeypatch.setattr(follow, "run", lambda work: run_in_virtual_time(beside_the_gateway(work)))
    outcome = cli("watch", URL, "--reader", "door", "--seconds", 30, "--wait", on_screen=True)
    shown = " ".join(outcome.out.split())
    for line in (
        "door relay active",
        f"door written {PALLET}",
        "events lost",
        "1 of 1 reader online",
    ):
        assert line in shown
    assert shown.count(f"door arrived {PALLET}") == 2
    assert "desk" not in shown
    assert outcome.err.count("The events are interrupted") == 1


async def test_what_a_gateway_cannot_do_is_said(url, monkeypatch):
    for arguments, status, says in (
        (("beep",), 2, "add --reader with 'door'"),
        (("scan", "--reader", "dor"), 2, "The gateway has 'door'"),
        (("scan", "--baudrate", 9600, "--trace"), 2, "leave out --baudrate, --trace"),
        (("watch", "--cards"), 2, "leave out --cards"),
        (("discover",), 2, "needs the port itself"),
        (("doctor",), 2, "needs the port itself"),
        (("info", "-a", 7), 2, "the gateway has no reader at address 7"),
    ):
        outcome = await run(arguments[0], url, *arguments[1:])
        assert (outcome.status, says in outcome.err) == (status, True), outcome.err
    monkeypatch.delenv("RR_ASYNC_TOKEN")
    for command in (("scan",), ("history",), ("watch", "--wait")):
        outcome = await run(*command, url)
        assert (outcome.status, "RR_ASYNC_TOKEN" in outcome.err) == (1, True)
    for name in [name for name in sys.modules if name.startswith("rr_async.client")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "httpx", None)
    assert 'pip install ".[client]"' in (await run("scan", url)).err
