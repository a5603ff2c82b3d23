"""Readers with a `max_interval`."""

import asyncio
from itertools import pairwise

import pytest

import rr_async as rr
from benchmarks.scenarios import new_tags, staged
from rr_async.commands import iso15693
from rr_async.monitor.hooks import entry_of
from rr_async.sim import ClassicCard, Fault, Iso15693Tag, UltralightCard
from tests.monitor.support import arrived, left, recording
from tests.support import now, virtual_time

pytestmark = virtual_time

DOOR = {"max_interval": 0.1}


def longest_gap(line, address):
    looks = [entry.time for entry in line.log if entry.address == address and entry.cmd == 0x01]
    return max(later - earlier for earlier, later in pairwise(looks))


@pytest.mark.parametrize(("doors", "delay", "limit"), [(1, 0, 0.1), (2, 0, 0.1), (1, 0.016, 0.15)])
async def test_doors_are_looked_at_in_time_while_callers_fill_the_line(line, doors, delay, limit):
    line.delay = delay
    shelves = [line.add_reader(address) for address in range(doors, 6)]
    own = {line.add_reader(address): {"max_interval": limit} for address in range(doors)}
    tags = [shelf.add_tags(10)[0] for shelf in shelves]
    async with staged([line], own, renew_interval=5) as stage:
        await stage.until_looked()
        until = now() + 10

        async def read(shelf, tag):
            count = 0
            while now() < until:
                await stage.readers[shelf].execute(iso15693.ReadBlock(tag.uid, 1))
                count += 1
            return count

        assert min(await asyncio.gather(*map(read, shelves, tags))) > 15
        assert [entry_of(stage.monitor, stage.readers[door]).late_looks for door in own] == [
            0
        ] * doors
    assert max(longest_gap(line, door.address) for door in own) <= limit


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        ("crowd", "so many readers"),
        ("lite", "at reader 2, a Lite's scan"),
        ("faint", "at reader 2, a tag at the edge"),
        ("resting", "tags that rest on it"),
        ("held", "it was held"),
    ],
)
async def test_late_looks_are_counted_and_their_cause_is_logged_once(line, caplog, cause, words):
    door = line.add_reader(1)
    other = line.add_reader(2, "lite" if cause == "lite" else "rr9001", scan_time=0.3)
    other.add_tags(8)[0].faint = cause == "faint"
    door.add_tags(6 * (cause == "resting"))
    doors = [door, *(line.add_reader(address) for address in range(3, 12) if cause == "crowd")]
    async with staged([line], dict.fromkeys(doors, DOOR), renew_interval=4) as stage:
        for _ in range(3):
            await asyncio.sleep(5)
            if cause == "held":
                async with stage.readers[door].exclusive():
                    await asyncio.sleep(0.5)
        assert entry_of(stage.monitor, stage.readers[door]).late_looks > 1
        assert entry_of(stage.monitor, stage.readers[other]).late_looks == 0
    (message,) = [text for text in caplog.messages if "max_interval" in text]
    assert words in message


async def test_polls_that_fill_a_slow_line_are_not_blamed_on_callers(line, caplog):
    line.delay = 0.016
    door = line.add_reader(0, "rr3036")
    for address in range(1, 5):
        line.add_reader(address).add_tags(10)
    async with staged([line], {door: DOOR | {"iso15693": False}}):
        for _ in range(5):
            await asyncio.sleep(2)
            card = door.add(ClassicCard("01020304"))
            await asyncio.sleep(0.2)
            door.remove(card)
    (message,) = caplog.messages
    assert "the line is too slow" in message


async def test_a_lost_reply_to_a_scan_is_named_as_a_cause(line, caplog):
    door, _ = line.add_reader(1), line.add_reader(2)
    async with staged([line], {door: DOOR}):
        await asyncio.sleep(1)
        line.inject(Fault.LOST_REPLY, address=2, cmd=0x01)
        await asyncio.sleep(6)
    (message,) = caplog.messages
    assert "at reader 2" in message
    assert "lost reply" in message


async def test_too_many_doors_leave_time_for_departures(line, bus):
    sites = [line.add_reader(address) for address in range(12)]
    tag = sites[0].add_tags(5)[0]
    async with recording(map(bus.reader, range(1, 12)), **DOOR) as record:
        record.monitor.add(bus.reader(0), max_interval=None)
        await record.after(5)
        sites[0].remove(tag)
        assert await record.after(3) == left(tag)


@pytest.mark.parametrize("cards", [False, True])
async def test_taps_are_seen_beside_a_badge_that_was_left_on_the_door(line, cards):
    door = line.add_reader(0, "rr3036")
    for address in range(1, 8):
        line.add_reader(address).add_tags(20)
    pair = [ClassicCard("01020304"), UltralightCard("04010203040506")] if cards else new_tags(2)
    resting, badge = door.add(pair[0]), pair[1]
    async with staged([line], {door: DOOR | {"iso15693": not cards}}) as stage:
        await stage.until_looked()
        for number in range(20):
            door.add(badge)
            await asyncio.sleep(0.2)
            door.remove(badge)
            await asyncio.sleep(2 + number / 100)
        door.remove(resting)
        await asyncio.sleep(1.5)
        assert len(stage.arrivals(door, badge.uid)) == len(stage.departures(door, badge.uid)) == 20
        assert len(stage.departures(door, resting.uid)) == 1


async def test_a_door_for_tags_and_cards_sees_taps_of_both_beside_such_shelves(line):
    door = line.add_reader(0, "rr3036")
    for address in range(1, 5):
        line.add_reader(address, "rr3036").add_tags(10)
    badges = [ClassicCard("01020304"), *new_tags(1)]
    async with staged([line], {door: DOOR}, cards=True) as stage:
        await stage.until_true()
        for number in range(20):
            badge = door.add(badges[number % 2])
            await asyncio.sleep(0.2)
            door.remove(badge)
            await asyncio.sleep(1 + number / 100)
        await stage.until_true()
        assert [len(stage.arrivals(door, badge.uid)) for badge in badges] == [10, 10]
        assert sum(isinstance(event, rr.TagLeft) for event in stage.events) == 20


async def test_a_tap_is_read_before_it_is_over(line):
    door = line.add_reader(0)
    for address in range(1, 8):
        line.add_reader(address).add_tags(20)
    badge = Iso15693Tag("E004010000000001", data=b"4711")
    async with staged([line], {door: DOOR}, read=(0, 4)) as stage:
        # The shelves' tags are still waiting to be read.
        await asyncio.sleep(3)
        door.add(badge)
        await asyncio.sleep(0.25)
        door.remove(badge)
        await asyncio.sleep(0.1)
    assert [e.data for e in stage.events if getattr(e, "uid", None) == badge.uid] == [b"4711"]


async def test_max_interval_wins_over_interval(line, bus):
    site = line.add_reader(1)
    async with recording([bus.reader(1)], interval=5, max_interval=0.5) as record:
        await record.after(1)
        line.log.clear()
        await record.after(2)
        (tag,) = site.add_tags(1)
        assert await record.after(0.55) == arrived(tag)
    assert len(line.log) < 15


async def test_tags_that_never_stay_quiet_do_not_take_the_line(line, bus):
    restless, other = line.add_reader(1), line.add_reader(2)
    (tag,) = restless.add_tags(1)

    async def keep_waking():
        for _ in range(1000):
            restless.remove(tag)
            restless.add(tag)
            await asyncio.sleep(0.01)

    async with recording([bus.reader(1), bus.reader(2)], **DOOR) as record:
        waking = asyncio.create_task(keep_waking())
        await record.after(5)
        (visitor,) = other.add_tags(1)
        assert await record.after(0.2) == arrived(visitor)
        await waking
        assert await record.after(1) == []


async def test_a_card_that_gave_its_uid_arrives_though_it_misses_every_select(line, bus):
    door = line.add_reader(1, "rr3036")
    async with recording([bus.reader(1)], iso15693=False, **DOOR) as record:
        await record.after(1)
        line.inject(Fault.MISSED_TAG, cmd=0x43, times=10**6)
        card = door.add(ClassicCard("01020304"), seconds=0.3)
        assert await record.after(2) == arrived(card) + left(card)
    assert line.injected[Fault.MISSED_TAG] > 1
