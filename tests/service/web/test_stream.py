import asyncio
import socket
from datetime import UTC, datetime

import pytest

import rr_async as rr
from benchmarks import sse_clients
from rr_async.service.web import server, stream
from tests.service.support import (
    CRATE,
    PALLET,
    TIMEOUT,
    following,
    served,
    types_and_subjects,
    visit_desk,
)
from tests.support import both_loops, until

STATE = [("reader_online", "door"), ("tag_arrived", PALLET), ("reader_online", "desk")]


@both_loops
async def test_the_state_comes_first_and_then_the_changes(client, rig):
    async with following(client) as one, following(client) as other:
        state = await one.take(3)
        assert types_and_subjects(state) == STATE
        assert all(event["initial"] for event in state)
        await visit_desk(client, rig, 1)
        changes = await one.take(2)
        assert types_and_subjects(changes) == [("tag_arrived", CRATE), ("tag_left", CRATE)]
        assert not any(event["initial"] for event in changes)
        assert (await other.take(5))[3:] == changes


async def test_a_client_resumes_where_it_left_off(client, rig):
    async with following(client) as events:
        state = await events.take(3)
    await visit_desk(client, rig, 2)
    async with following(client, state[-1]["id"]) as events:
        missed = await events.take(4)
    assert types_and_subjects(missed) == [("tag_arrived", CRATE), ("tag_left", CRATE)] * 2
    async with following(client, missed[0]["id"]) as events:
        assert await events.take(3) == missed[1:]


async def test_a_client_that_cannot_resume_is_told_and_gets_the_state(rig):
    async with served(rig.site()) as client, following(client) as events:
        of_last_run = (await events.take(3))[-1]["id"]
    async with served(rig.site(), history=3) as client:
        async with following(client) as events:
            half_way, _, whole = (event["id"] for event in await events.take(3))
        await visit_desk(client, rig, 2)
        for last_id, count in [(whole, 4), (half_way, None), (of_last_run, None), ("?", None)]:
            async with following(client, last_id) as events:
                lost, *state = await events.take(4)
            assert (lost["type"], lost["count"]) == ("events_lost", count)
            assert types_and_subjects(state) == STATE


async def test_an_idle_stream_gets_keep_alives(client, monkeypatch):
    monkeypatch.setattr(stream, "KEEP_ALIVE_SECONDS", 0.05)
    async with following(client) as events, asyncio.timeout(TIMEOUT):
        await events.take(3)
        while not (line := await anext(events.lines)):
            pass
    assert line.startswith(": ping")


async def test_subscribers_are_limited_and_a_leaver_frees_its_place(rig):
    async with served(rig.site(), max_subscribers=1) as client:
        async with following(client):
            refusal = await client.get("/api/events")
        assert (refusal.status_code, refusal.json()["error"]) == (503, "too_many_subscribers")
        await until(lambda: not client.gateway._context.streams)
        assert not client.gateway._context.feed._subscriptions
        async with following(client) as events:
            assert types_and_subjects(await events.take(3)) == STATE


@pytest.mark.slow
async def test_a_stalled_client_holds_little_and_costs_the_others_nothing():
    lines = await sse_clients.measure(client_count=5, waves=25, history=300)
    assert lines[0].startswith("4 of 4 reading clients got all 2000 events")
    assert "held 300 events" in lines[3]


async def test_a_stalled_client_does_not_hold_up_stopping(rig, monkeypatch, caplog):
    monkeypatch.setattr(server, "_SHUTDOWN_SECONDS", 1)
    with socket.socket() as connection:
        async with asyncio.timeout(TIMEOUT), served(rig.site()) as client:
            gateway = client.gateway
            await sse_clients.Client(connection).connect(("127.0.0.1", client.base_url.port))
            await until(lambda: gateway._context.streams)
            [stalled], desk = gateway._context.streams, gateway.site.reader("desk")
            for _ in range(2000):
                gateway._context.feed.post(
                    rr.ReaderOffline(desk, datetime.now(UTC), reason="x" * 8000)
                )
            await until(lambda: len(stalled) < 2000)
            # It has stalled once a turn of the loop takes nothing from it. After its connection
            # is dropped, the rest may drain.
            waiting = None
            while waiting != (waiting := len(stalled)):  # noqa: ASYNC110
                await asyncio.sleep(0.02)
            assert waiting > 0
        assert not gateway._context.streams
    assert not [record for record in caplog.records if record.levelname == "ERROR"]
