import asyncio
from contextlib import suppress

import pytest

from rr_async.client import events as following
from tests.support import until, virtual_time

pytestmark = virtual_time


async def drain(events, seconds=5):
    """Take events until none comes. The last wait is cancelled, which must lose nothing."""
    found = []
    with suppress(TimeoutError):
        while True:
            found.append(await asyncio.wait_for(anext(events), seconds))
    return found


@pytest.mark.parametrize("is_silent", [False, True])
async def test_events_are_the_gateways_own_across_a_break(rig, site, monkeypatch, is_silent):
    monkeypatch.setattr(following, "_MAX_UNREAD", 2)
    remote, own = site.events(), rig.gateway.events()
    state, own_state = await drain(remote), await drain(own)
    assert [each | {"id": ""} for each in state] == [each | {"id": ""} for each in own_state]
    rig.network.is_silent, rig.network.is_down = is_silent, not is_silent
    if not is_silent:
        rig.network.cut()
    rig.desk.add_tags(5)
    expected = await drain(own)
    rig.network.is_silent = rig.network.is_down = False
    assert len(expected) == 5
    assert await drain(remote, 30) == expected
    assert await drain(site.events(after=expected[2]["id"])) == expected[3:]


async def test_a_restart_without_a_journal_and_a_wrong_id_say_that_events_are_lost(rig, site):
    events = site.events()
    await drain(events)
    await rig.start()
    assert (await anext(events))["type"] == "events_lost"
    assert (await anext(site.events(after="nö\nid")))["type"] == "events_lost"
    with pytest.raises(TypeError):
        site.events(after=3)


async def test_a_stream_ends_with_its_loop_or_its_client(rig, site):
    streams = rig.gateway._context.streams
    async for _ in site.events():
        assert streams
        break
    await until(lambda: not streams)
    closed, kept = site.events(), site.events()
    await drain(kept)
    await closed.aclose()
    waiting = asyncio.ensure_future(anext(kept, "the end"))
    await site.aclose()
    assert (await anext(closed, "the end"), await waiting) == ("the end", "the end")
    await until(lambda: not streams)
