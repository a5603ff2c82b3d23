import asyncio
from datetime import UTC, datetime

import pytest

import rr_async as rr
from benchmarks import cabinet as benchmark
from rr_async.monitor.hooks import listen, listen_to_zones, restore, zones_of
from rr_async.monitor.rules import stock
from rr_async.sim import Iso15693Tag
from tests.support import virtual_time

pytestmark = virtual_time


class Cabinet:
    """Two shelves of three tags. The first has the door's contact."""

    def __init__(self, line, bus, **zone):
        self.shelves = [line.add_reader(address, scan_time=0.3) for address in (1, 2)]
        self.first, self.second = (shelf.add_tags(3) for shelf in self.shelves)
        self.readers = [bus.reader(1), bus.reader(2)]
        self.monitor, self.events = rr.Monitor(interval=0.05), []
        self.monitor.add_zone("tools", self.readers, **({"door": self.readers[0]} | zone))
        listen_to_zones(self.monitor, self.events.append)

    async def after(self, seconds=3):
        """Wait, and return the new events as (taken, added, whether it has `opened`, reason)."""
        await asyncio.sleep(seconds)
        new, self.events[:] = list(self.events), []
        self.last = new[-1] if new else None
        return [(it.taken, it.added, it.opened is not None, it.reason) for it in new]

    async def open(self, seconds=1):
        self.shelves[0].input = False
        assert await self.after(seconds) == []

    async def close(self, seconds=3):
        self.shelves[0].input = True
        return await self.after(seconds)

    def take(self, tag):
        next(shelf for shelf in self.shelves if tag in shelf.tags).remove(tag)
        return {tag.uid}

    def put(self, shelf=0):
        return {self.shelves[shelf].add_tags(1)[0].uid}

    @property
    def stock(self):
        return {tag.uid for shelf in self.shelves for tag in shelf.tags}


NONE = set()


@pytest.fixture
async def cabinet(line, bus):
    made = Cabinet(line, bus)
    async with made.monitor:
        assert await made.after() == [(NONE, made.stock, False, "")]
        assert made.last.initial
        yield made


async def test_each_close_gives_one_event_with_the_difference(cabinet):
    before = datetime.now(UTC)
    await cabinet.open()
    taken, added = cabinet.take(cabinet.second[0]), cabinet.put()
    assert await cabinet.after(5) == []
    assert await cabinet.close(10) == [(taken, added, True, "")]
    event = cabinet.last
    assert (event.zone, event.incomplete, event.initial) == ("tools", {}, False)
    assert before <= event.opened <= event.time
    await cabinet.open()
    assert await cabinet.close() == [(NONE, NONE, True, "")]


async def test_what_is_put_back_or_moved_is_in_neither_list(cabinet):
    await cabinet.open()
    for tag in cabinet.first[:2]:
        cabinet.take(tag)
    await cabinet.after(3)
    for shelf, tag in zip(cabinet.shelves, cabinet.first, strict=False):
        shelf.add(tag)
    assert await cabinet.close() == [(NONE, NONE, True, "")]


@pytest.mark.parametrize("delay", [0, 0.01, 0.02, 0.03, 0.05])
async def test_a_change_at_the_very_moment_of_the_opening_is_that_openings(cabinet, delay):
    await asyncio.sleep(delay)
    added = cabinet.put(1)
    await cabinet.open()
    assert await cabinet.close() == [(NONE, added, True, "")]


@pytest.mark.parametrize("trouble", ["offline", "faint"])
async def test_a_reader_that_cannot_be_counted_gives_its_differences_later(cabinet, trouble):
    shelf, faint = cabinet.shelves[1], Iso15693Tag("E004010000000001", faint=True)
    await cabinet.open()
    shelf.power_off() if trouble == "offline" else shelf.add(faint)
    sure, late, added = (
        cabinet.take(cabinet.first[0]),
        cabinet.take(cabinet.second[0]),
        cabinet.put(1),
    )
    assert await cabinet.close(40) == [(sure, NONE, True, "")]
    assert list(cabinet.last.incomplete) == [cabinet.readers[1]]
    shelf.power_on() if trouble == "offline" else shelf.remove(faint)
    assert await cabinet.after(40) == [(late, added, False, stock.COUNTED_LATE)]
    await cabinet.open()
    taken = cabinet.take(cabinet.second[1])
    assert await cabinet.close() == [(taken, NONE, True, "")]


async def test_late_differences_are_not_charged_to_the_next_opening(cabinet):
    await cabinet.open()
    cabinet.shelves[1].power_off()
    late = cabinet.take(cabinet.second[0])
    await cabinet.close(15)
    await cabinet.open()
    cabinet.shelves[1].power_on()
    taken = cabinet.take(cabinet.first[0])
    await cabinet.after(15)
    assert await cabinet.close() == [
        (late, NONE, False, stock.COUNTED_LATE),
        (taken, NONE, True, stock.IN_PART),
    ]


@pytest.mark.parametrize("closed_for", [0.15, 0.3, 0.5])
async def test_an_opening_during_the_count_gives_one_event_for_both(cabinet, closed_for):
    await cabinet.open()
    taken = cabinet.take(cabinet.second[0])
    assert await cabinet.close(closed_for) == []
    taken |= cabinet.take(cabinet.second[1])
    await cabinet.open()
    assert await cabinet.close() == [(taken, NONE, True, stock.REOPENED)]


async def test_a_change_behind_a_closed_door_is_charged_to_nobody(cabinet):
    taken, added = cabinet.take(cabinet.first[0]), cabinet.put(1)
    assert await cabinet.after(5) == [(taken, added, False, stock.NO_OPENING)]
    added = cabinet.put(1)
    assert await cabinet.after(0.5) == []
    await cabinet.open()
    taken = cabinet.take(cabinet.first[1])
    assert await cabinet.close() == [
        (NONE, added, False, stock.NO_OPENING),
        (taken, NONE, True, stock.IN_PART),
    ]


@pytest.mark.parametrize("is_open_after", [False, True])
async def test_a_door_that_was_not_watched_charges_nobody(cabinet, is_open_after):
    await cabinet.open()
    cabinet.shelves[0].power_off()
    taken = cabinet.take(cabinet.second[0])
    assert await cabinet.after(20) == []
    cabinet.shelves[0].input = not is_open_after
    cabinet.shelves[0].power_on()
    events = await cabinet.after(15) + await cabinet.close()
    assert events == [(taken, NONE, False, stock.NOT_WATCHED)]


async def test_a_door_that_is_open_at_the_start_is_awaited(line, bus):
    cabinet = Cabinet(line, bus, closed="low")
    async with cabinet.monitor:
        assert await cabinet.after(5) == []
        cabinet.shelves[0].input = False
        assert await cabinet.after() == [(NONE, cabinet.stock, False, "")]


@pytest.mark.parametrize(("has_changed", "owes_event"), [(0, 0), (1, 0), (0, 1)])
async def test_a_restart_reports_what_changed_meanwhile(line, bus, has_changed, owes_event):
    cabinet, time = Cabinet(line, bus), datetime.now(UTC)
    stored = rr.ZoneCounted("tools", frozenset(), frozenset(cabinet.stock), {}, None, time)
    taken = cabinet.take(cabinet.first[0]) if has_changed else NONE
    async with cabinet.monitor as monitor:
        restore(monitor, cabinet.readers, [rr.InputChanged(cabinet.readers[0], True, time)])
        zones_of(monitor)["tools"].restore(stored, owes_event=owes_event)
        expected = [(taken, NONE, False, stock.NOT_WATCHED)]
        assert await cabinet.after(10) == (expected if has_changed or owes_event else [])


async def test_without_a_door_each_count_of_the_whole_zone_is_an_event(line, bus):
    cabinet = Cabinet(line, bus, door=None)
    async with cabinet.monitor as monitor:
        assert await cabinet.after() == []
        await monitor.count()
        assert await cabinet.after(0) == [(NONE, cabinet.stock, False, "")]
        taken = cabinet.take(cabinet.first[0])
        await monitor.count(cabinet.readers[:1])
        assert await cabinet.after() == []
        for expected in (taken, NONE):
            await monitor.count(cabinet.readers)
            assert await cabinet.after(0) == [(expected, NONE, False, "")]


async def test_a_late_subscriber_gets_the_stock_as_initial(cabinet):
    await cabinet.open()
    cabinet.take(cabinet.first[0])
    await cabinet.close()
    subscription = cabinet.monitor.events()
    await cabinet.monitor.aclose()
    (event,) = [it async for it in subscription if isinstance(it, rr.ZoneCounted)]
    assert (event.initial, event.added, event.taken) == (True, cabinet.stock, NONE)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
async def test_a_move_between_two_zones_whose_doors_close_in_either_order(line, bus, order):
    sites, events = [line.add_reader(address) for address in range(2)], []
    (tag,) = sites[0].add_tags(1)
    async with rr.Monitor() as monitor:
        for address in range(2):
            monitor.add_zone(str(address), [bus.reader(address)], bus.reader(address))
        await asyncio.sleep(2)
        listen_to_zones(monitor, events.append)
        sites[0].input = sites[1].input = False
        await asyncio.sleep(1)
        sites[0].remove(tag)
        sites[1].add(tag)
        for address in order:
            sites[address].input = True
            await asyncio.sleep(3)
    found = {it.zone: (it.taken, it.added, it.reason) for it in events}
    assert (len(events), found) == (2, {"0": ({tag.uid}, NONE, ""), "1": (NONE, {tag.uid}, "")})


async def test_closes_in_typical_air_give_the_right_event():
    results = [it for seed in range(2) for it in await benchmark.closes(benchmark.CABINET, seed, 5)]
    assert results.count(False) <= 1


async def test_bad_zones_are_named_and_change_nothing(bus):
    monitor, one, two = rr.Monitor(), bus.reader(1), bus.reader(2)
    monitor.add_zone("a", [one], door=one)
    for arguments, words in [
        (("b", [two, one]), "is in zone 'a'"),
        (("a", [two]), "zone 'a' already"),
        (("b", []), "at least one reader"),
        ((1, [two]), "must be text"),
        (("b", two), "a list of readers"),
        (("b", [two], 2), "door must be a Reader"),
        (("b", [two], bus.reader(3, "rr3036")), "only an RR9001 has an input"),
        (("b", [two], two, "shut"), "closed"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            monitor.add_zone(*arguments)
    with pytest.raises(ValueError, match="belongs to zone 'a'"):
        monitor.remove(one)
    with pytest.raises(ValueError, match="keep its input"):
        monitor.add(one, input=False)
    assert monitor.readers == (one,)


async def test_a_door_that_turns_out_to_have_no_input_is_offline_with_that_reason(line, bus):
    line.add_reader(1, "lite")
    async with rr.Monitor() as monitor:
        monitor.add_zone("tools", [bus.reader(1)], door=bus.reader(1))
        event = await anext(monitor.events())
    assert "door of zone 'tools', but only an RR9001 has an input" in event.reason


async def test_a_reader_that_returns_with_no_difference_is_no_longer_incomplete(cabinet):
    await cabinet.open()
    cabinet.shelves[1].power_off()
    await cabinet.close(15)
    cabinet.shelves[1].power_on()
    assert await cabinet.after(15) == [(NONE, NONE, False, stock.COUNTED_LATE)]
    assert cabinet.last.incomplete == {}


def test_a_restored_tag_whose_reader_is_unknown_is_charged_to_nobody():
    zone, time = stock.Stock(has_door=True), datetime.now(UTC)
    zone.tags = {"gone": None}
    assert [it.taken for it in zone.book({"a": set(), "b": set()}, {"b"})] == [NONE]
    zone.note_opening(time, 0)
    bookings = zone.book({"a": set(), "b": set()}, set())
    assert [(it.taken, it.opened) for it in bookings] == [({"gone"}, None), (NONE, time)]


@pytest.mark.parametrize("is_open", [True, False])
async def test_a_long_gap_in_the_readings_of_an_open_door_charges_nobody(cabinet, is_open):
    if is_open:
        await cabinet.open()
    async with cabinet.readers[0].exclusive():
        await asyncio.sleep(15)
    await asyncio.sleep(1)
    await cabinet.open()
    taken = cabinet.take(cabinet.second[0])
    assert await cabinet.close() == [(taken, NONE, not is_open, stock.NOT_WATCHED * is_open)]


async def test_short_openings_are_seen_on_a_slow_line_that_is_kept_busy(line, bus):
    line.delay, levels = 0.016, []
    door, *shelves = (line.add_reader(address) for address in range(4))
    async with rr.Monitor(map(bus.reader, range(4))) as monitor:
        monitor.add_zone("empty", [bus.reader(0)], door=bus.reader(0))
        await asyncio.sleep(2)
        listen(monitor, levels.append, lambda _: None)
        for number in range(120):
            shelves[number % 3].add(Iso15693Tag(f"E0040100000000{number:02X}"), seconds=0.5)
            door.input = number % 12 < 6
            await asyncio.sleep(0.1)
    assert sum(isinstance(it, rr.InputChanged) and not it.high for it in levels) == 10
