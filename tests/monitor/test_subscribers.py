import asyncio
import gc
from datetime import UTC

import anyio
import pytest

import rr_async as rr
from tests.monitor.support import recording
from tests.support import virtual_time

pytestmark = virtual_time


async def take(events, count):
    return [await anext(events) for _ in range(count)]


async def test_a_late_subscriber_gets_the_state_and_then_the_changes(line, bus):
    site = line.add_reader(1)
    (resting,) = site.add_tags(1)
    async with rr.Monitor([bus.reader(1)]) as monitor:
        await asyncio.sleep(1)
        events = monitor.events()
        site.remove(resting)
        await asyncio.sleep(1)
        online, present, change = await take(events, 3)
    assert (type(online), online.initial, online.reader) == (rr.ReaderOnline, True, bus.reader(1))
    assert (type(present), present.initial, present.uid) == (rr.TagArrived, True, resting.uid)
    assert (type(change), change.initial, change.time.tzinfo) == (rr.TagLeft, False, UTC)
    assert [event async for event in events] == []


async def test_a_slow_subscriber_gets_events_lost_and_the_state_and_slows_no_one(line, bus):
    site = line.add_reader(1)
    async with recording([bus.reader(1)], buffer_size=5) as prompt:
        slow = prompt.monitor.events()
        tags = site.add_tags(8)
        await asyncio.sleep(2)
        for tag in tags[1:]:
            site.remove(tag)
        await asyncio.sleep(2)
        lost, online, present = await take(slow, 3)
        assert (type(lost), lost.count) == (rr.EventsLost, len(prompt.events))
        assert (online.initial, present.initial, present.uid) == (True, True, tags[0].uid)
        site.remove(tags[0])
        assert type(await anext(slow)) is rr.TagLeft
    assert len(prompt.events) == 17


async def test_a_state_larger_than_the_buffer_is_given_whole(line, bus):
    line.add_reader(1).add_tags(10)
    async with rr.Monitor([bus.reader(1)], buffer_size=1) as monitor:
        await asyncio.sleep(2)
        assert all(event.initial for event in await take(monitor.events(), 11))


async def test_cancelling_a_wait_loses_no_event(line, bus):
    tags = line.add_reader(1).add_tags(5)
    heard = []
    async with rr.Monitor([bus.reader(1)]) as monitor:
        events = monitor.events()
        for _ in range(500):
            with anyio.move_on_after(0.001):
                heard.append(await anext(events))
    assert len(heard) == 1 + len(tags)


async def test_a_subscriber_that_breaks_away_is_forgotten(line, bus):
    line.add_reader(1)
    async with rr.Monitor([bus.reader(1)]) as monitor:
        async for _ in monitor.events():
            break
        gc.collect()
        assert not monitor._state.subscriptions


async def test_closing_leaves_nothing_and_errors_come_out_as_themselves(line, bus):
    line.add_reader(1).add_tags(3)
    tasks_before = asyncio.all_tasks()
    for seconds in (0, 1):
        with pytest.raises(KeyError):  # noqa: PT012
            async with rr.Monitor([bus.reader(1), bus.reader(2)]):
                await asyncio.sleep(seconds)
                raise KeyError
        assert asyncio.all_tasks() == tasks_before
    await asyncio.sleep(5)
    assert bus.stats.pending == 0


def test_addresses_are_not_readers():
    with pytest.raises(TypeError, match=r"bus\.reader"):
        rr.Monitor([1, 2])
