import asyncio
from itertools import pairwise, product

import pytest

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.sim import ClassicCard, Fault, Iso15693Tag, SimLine, UltralightCard
from tests.monitor.support import arrived, left, recording, truth
from tests.support import MODELS, now, scanned, sent, until, virtual_time

pytestmark = virtual_time

ONLINE, OFFLINE = ("ReaderOnline", 1), ("ReaderOffline", 1)


@pytest.mark.parametrize("model", MODELS)
async def test_each_visit_gives_one_arrival_and_one_departure(line, bus, model):
    site = line.add_reader(1, model)
    resting = site.add_tags(2)
    visitor = Iso15693Tag("E004010000000001", dsfid=9)
    async with recording([bus.reader(1)]) as record:
        assert sorted(await record.after(5)) == sorted([ONLINE, *arrived(*resting)])
        for _ in range(2):
            site.add(visitor)
            assert await record.after(5) == arrived(visitor)
            assert record.events[-1].dsfid == 9
            site.remove(visitor)
            assert await record.after(5) == left(visitor)
        assert record.monitor.snapshot() == {bus.reader(1): {tag.uid for tag in resting}}
    assert line.overlaps == 0


@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.parametrize("model", MODELS)
async def test_a_missed_read_or_two_are_no_departure(line, bus, model, times):
    line.add_reader(1, model).add_tags(1)
    async with recording([bus.reader(1)]) as record:
        await record.after(1)
        line.inject(Fault.MISSED_TAG, cmd=0x01 if model == "lite" else 0x20, times=times)
        assert await record.after(5) == []
    assert line.injected[Fault.MISSED_TAG] == times


@pytest.mark.parametrize("model", ["rr9001", "lite"])
async def test_a_frame_lost_whole_in_a_renewal_is_no_departure(line, bus, model):
    line.add_reader(1, model).add_tags(20)
    async with recording([bus.reader(1)], renew_interval=5) as record:
        await record.after(4)
        line.inject(Fault.LOST_REPLY, cmd=0x01, state=0x06, frame=19)
        assert await record.after(10) == []
    assert line.vanished == 1


async def test_a_tag_wrongly_thought_gone_is_found_again(line, bus):
    (tag,) = line.add_reader(1).add_tags(1)
    async with recording([bus.reader(1)]) as record:
        await record.after(1)
        line.inject(Fault.MISSED_TAG, uid=tag.uid, times=10**6)
        assert await record.after(3) == left(tag)
        line.clear_faults()
        assert await record.after(10) == arrived(tag)


@pytest.mark.parametrize(
    "tag",
    [
        lambda: Iso15693Tag("E008010000000001"),
        lambda: Iso15693Tag("E016010000000001", "em-50"),
        lambda: Iso15693Tag("E016010000000001", "em-14", silent=True),
    ],
)
async def test_tags_with_other_block_sizes_are_followed_without_renewals(line, bus, tag):
    site = line.add_reader(1)
    tag = site.add(tag())
    async with recording([bus.reader(1)]) as record:
        assert await record.after(5) == [ONLINE, *arrived(tag)]
        site.remove(tag)
        assert await record.after(1) == left(tag)
    assert len(sent(line, 0x01, 0x06)) == 1


@pytest.mark.parametrize("ignored", [[0x20], [0x20, 0x26]])
@pytest.mark.parametrize("max_interval", [None, 0.1])
async def test_a_tag_that_answers_no_read_is_still_followed(line, bus, ignored, max_interval):
    site = line.add_reader(1)
    site.add(Iso15693Tag("E007010000000001" if len(ignored) > 1 else "E004010000000001"))
    (tag,) = site.add_tags(1)
    for cmd in ignored:
        line.inject(Fault.MISSED_TAG, cmd=cmd, uid=tag.uid, times=10**6)
    async with recording([bus.reader(1)], renew_interval=2, max_interval=max_interval) as record:
        assert await record.after(10) == [ONLINE, *arrived(*site.tags)]
        site.remove(tag)
        assert await record.after(2) == left(tag)


async def test_a_tag_that_returns_with_another_afi_does_not_arrive(line, bus):
    site = line.add_reader(1)
    tag, *others = site.add_tags(20)
    for ours in (tag, *others):
        ours.afi = 0x07
    async with recording([bus.reader(1)], afi=0x07) as record:
        await record.after(2)
        site.remove(tag)
        assert await record.after(2) == left(tag)
        tag.afi = 0xC2
        site.add(tag)
        assert await record.after(20) == []


@pytest.mark.parametrize("model", MODELS)
async def test_an_incomplete_scan_is_no_departure(line, bus, model):
    site = line.add_reader(1, model, scan_time=0.3)
    site.add_tags(3)
    async with recording([bus.reader(1)], renew_interval=1) as record:
        await record.after(1)
        line.inject(Fault.MISSED_TAG, cmd=0x01, times=10**6)
        site.add(Iso15693Tag("E004010000000001", faint=True))
        assert await record.after(20) == []


async def test_a_field_that_is_off_is_no_departure_and_stays_off(line, bus):
    site = line.add_reader(1, "rr3036")
    site.add_tags(2)
    site.add(ClassicCard("01020304"))
    async with recording([bus.reader(1)], cards=True) as record:
        await record.after(2)
        await bus.reader(1).close_rf()
        line.log.clear()
        assert await record.after(20) == [OFFLINE]
        assert "close_rf" in record.events[-1].reason
        assert not site.rf_on
        assert len(line.log) < 40
        await bus.reader(1).open_rf()
        assert await record.after(5) == [ONLINE]


@pytest.mark.parametrize("outage", ["power", "port"])
@pytest.mark.parametrize("model", MODELS)
async def test_after_an_outage_only_the_differences_are_reported(line, bus, model, outage):
    site = line.add_reader(1, model)
    _, leaving = site.add_tags(2)
    async with recording([bus.reader(1)]) as record:
        await record.after(2)
        site.power_off() if outage == "power" else line.unplug()
        assert await record.after(30) == [OFFLINE]
        assert record.events[-1].reason
        site.remove(leaving)
        (coming,) = site.add_tags(1)
        assert await record.after(30) == []
        site.power_on() if outage == "power" else line.plug()
        assert await record.after(11) == [ONLINE, *arrived(coming), *left(leaving)]


async def test_a_reader_swapped_for_a_lite_is_polled_as_one(line, bus):
    old = line.add_reader(1)
    (tag,) = old.add_tags(1)
    async with recording([bus.reader(1)]) as record:
        await record.after(1)
        line.remove_reader(old)
        new = line.add_reader(1, "lite")
        new.add(tag)
        await asyncio.sleep(20)
        await record.after(0)
        new.remove(tag)
        assert await record.after(1) == left(tag)


@pytest.mark.parametrize("afi", [None, 0x91])
@pytest.mark.parametrize("other", ["scan", "inventory", "quiet", "broadcast", "damaged"])
async def test_a_tag_silenced_by_someone_else_is_still_reported(line, bus, other, afi):
    site, reader = line.add_reader(1), bus.reader(1)
    async with recording([reader], afi=afi) as record:
        await record.after(1)
        async with reader.exclusive():
            tag = site.add(Iso15693Tag("E004010000000001", afi=0x91))
            match other:
                case "scan":
                    await scanned(reader, renew=False)
                case "inventory":
                    await reader.execute(iso15693.Inventory())
                case "quiet":
                    await reader.execute(iso15693.StayQuiet(tag.uid))
                case "broadcast":
                    await bus.broadcast(iso15693.Scan(), "rr9001")
                case "damaged":
                    line.inject(Fault.DAMAGED_REPLY, cmd=0x01)
                    with pytest.raises(rr.IncompleteScanError):
                        await scanned(reader, renew=False)
        assert await record.after(1) == arrived(tag)


async def test_a_tag_whose_frame_was_lost_whole_is_found_by_the_timer(line, bus):
    site = line.add_reader(1)
    async with recording([bus.reader(1)], renew_interval=20, interval=1) as record:
        await record.after(1.5)
        line.inject(Fault.LOST_REPLY, cmd=0x01, frame=0)
        (tag,) = site.add_tags(1)
        assert await record.after(10) == []
        assert await record.after(10) == arrived(tag)


async def test_renewals_are_staggered(line, bus):
    readers = [bus.reader(line.add_reader(address).address) for address in range(8)]
    async with recording(readers, renew_interval=16):
        await asyncio.sleep(17)
    times = [record.time for record in sent(line, 0x01, 0x06)][8:16]
    assert len(times) == 8
    assert min(later - earlier for earlier, later in pairwise(times)) > 1


async def test_an_afi_keeps_other_tags_out_even_if_a_foreign_scan_hears_them(line, bus):
    site = line.add_reader(1)
    ours = site.add(Iso15693Tag("E004010000000001", afi=0x91))
    site.add(Iso15693Tag("E004010000000002", afi=0x12))
    async with recording([bus.reader(1)], afi=0x91) as record:
        await asyncio.sleep(1)
        await scanned(bus.reader(1))
        assert await record.after(1) == [ONLINE, *arrived(ours)]


@pytest.mark.parametrize("named", [None, "lite"])
async def test_a_lite_says_that_it_cannot_filter(line, bus, named):
    line.add_reader(1, "lite").add_tags(1)
    async with recording([bus.reader(1, named)], afi=0x91) as record:
        assert await record.after(5) == [OFFLINE]
        assert "AFI" in record.events[0].reason
    assert len(line.log) <= 1


async def test_cards_are_followed_when_asked(line, bus):
    site = line.add_reader(1, "rr3036")
    line.add_reader(2)
    (tag,) = site.add_tags(1)
    cards = [ClassicCard("01020304"), UltralightCard("04010203040506", "ntag213")]
    async with recording([bus.reader(1), bus.reader(2)], cards=True) as record:
        await record.after(2)
        for card in cards:
            site.add(card)
            assert await record.after(3) == arrived(card)
        async with bus.reader(1).card(cards[0].uid) as card:
            await asyncio.sleep(5)
            await card.read_block(4)
        for leaving in (*cards, tag):
            site.remove(leaving)
            assert await record.after(3) == left(leaving)


async def test_bytes_are_read_on_arrival_and_a_failed_read_still_gives_the_event(line, bus):
    line.add_reader(1).add(Iso15693Tag("E007010000000001", data=bytes(range(200))))
    line.add_reader(2).add(Iso15693Tag("E002010000000002", "lri512"))
    line.add_reader(3, "lite").add_tags(1)
    async with recording([bus.reader(a) for a in (1, 2, 3)], read=(70, 3)) as record:
        await asyncio.sleep(2)
    events = {e.reader.address: e for e in record.events if isinstance(e, rr.TagArrived)}
    assert (events[1].data, events[1].error) == (bytes([70, 71, 72]), None)
    assert (events[2].data, events[3].data) == (None, None)
    assert "64" in str(events[2].error)
    assert isinstance(events[3].error, rr.UnsupportedError)


async def test_a_tag_that_leaves_before_its_read_still_has_its_visit(line, bus):
    site, reader = line.add_reader(1), bus.reader(1)
    async with recording([reader], read=(0, 4)) as record:
        await record.after(1)
        async with reader.exclusive():
            (tag,) = site.add_tags(1)
            await scanned(reader)
            site.remove(tag)
        assert await record.after(2) == arrived(tag) + left(tag)
        assert isinstance(record.events[-2].error, rr.NoTagError)


class TestSharingTheLine:
    async def test_a_held_reader_holds_up_no_other(self, line, bus):
        sites = [line.add_reader(1), line.add_reader(2)]
        sites[0].add_tags(3)
        async with recording([bus.reader(1), bus.reader(2)]) as record:
            await record.after(1)
            async with bus.reader(1).exclusive():
                line.log.clear()
                await asyncio.sleep(5)
                (tag,) = sites[1].add_tags(1)
                assert await record.after(0.1) == arrived(tag)
                assert {entry.address for entry in line.log} == {2}

    @pytest.mark.parametrize("models", [*product(MODELS, repeat=2), *product(MODELS, repeat=3)])
    @pytest.mark.parametrize("neighbours_tags", [0, 3])
    async def test_no_rhythm_starves_a_reader(self, line, bus, models, neighbours_tags):
        sites = [line.add_reader(address, model) for address, model in enumerate(models)]
        for site in sites[1:]:
            site.add_tags(neighbours_tags)
        async with recording(map(bus.reader, range(len(sites))), read=(0, 4)) as record:
            await record.after(1)
            for site in sites:
                (tag,) = site.add_tags(1)
                assert await record.after(1) == arrived(tag)
                site.remove(tag)
                assert await record.after(1.5) == left(tag)

    async def test_a_reader_whose_scans_never_complete_leaves_the_line_to_others(self, line, bus):
        line.add_reader(0).add(Iso15693Tag("E004010000000001", faint=True))
        for address in range(1, 6):
            line.add_reader(address)
        async with recording(map(bus.reader, range(6))):
            await asyncio.sleep(120)
        assert bus.stats.readers[1].exchanges > 0.7 * 120 / 5 / 0.0158

    async def test_a_full_queue_does_not_make_it_spin(self, line):
        async with rr.Bus(line.url, max_pending=1) as bus:
            blocker = asyncio.create_task(bus.reader(2).info())
            # Virtual time stands still for as long as anything spins.
            async with recording([bus.reader(1)]) as record:
                assert await record.after(10) == [OFFLINE]
            assert isinstance(blocker.exception(), rr.ReaderTimeoutError)

    async def test_a_monitor_started_in_an_exclusive_block_is_no_holder(self, line, bus):
        line.add_reader(1)
        async with bus.reader(1).exclusive(), recording([bus.reader(1)]):
            await asyncio.sleep(1)
            assert not line.log

    async def test_back_to_back_holds_do_not_starve_it(self, line, bus):
        site = line.add_reader(1)
        (resting,) = site.add_tags(1)
        async with recording([bus.reader(1)]) as record:
            await record.after(1)
            (tag,) = site.add_tags(1)
            for _ in range(20):
                await bus.reader(1).tag(resting.uid).read(0, 4)
            assert await record.after(0) == arrived(tag)

    async def test_a_caller_waits_for_one_poll_at_most(self, line, bus):
        for address in range(4):
            line.add_reader(address).add_tags(5)
        async with recording([bus.reader(address) for address in range(4)]):
            await asyncio.sleep(2)
            for _ in range(50):
                await asyncio.sleep(0.037)
                started = now()
                await bus.reader(1).get_input()
                assert now() - started < 0.0181 + 0.0083

    async def test_renewals_go_in_short_steps_while_callers_use_the_line(self, line, bus):
        for address in range(4):
            line.add_reader(address).add_tags(20)
        async with recording(map(bus.reader, range(4)), renew_interval=10) as record:
            await record.after(2.5)
            await bus.reader(1).get_input()
            await record.after(1)
            for _ in range(200):
                assert await record.after(0.1) == []
                started = now()
                await bus.reader(1).get_input()
                assert now() - started < 0.1
        assert len(sent(line, 0x01, 0x00)) > 4 * 20

    async def test_two_monitors_on_one_reader_both_see_all_and_stay_cheap(self, line, bus):
        site = line.add_reader(1)
        async with recording([bus.reader(1)]) as one, recording([bus.reader(1)]) as two:
            await asyncio.sleep(1)
            site.add_tags(3)
            await asyncio.sleep(5)
            assert one.present == two.present == truth(line)
        assert len(sent(line, 0x01, 0x06)) == 2

    async def test_an_interval_makes_the_line_quiet(self, line, bus):
        site = line.add_reader(1)
        (tag,) = site.add_tags(1)
        async with recording([bus.reader(1)], interval=2) as record:
            await record.after(1)
            line.log.clear()
            await record.after(20)
            assert 18 <= len(line.log) <= 22
            site.remove(tag)
            assert await record.after(2.2) == left(tag)

    async def test_each_bus_is_polled_at_its_own_full_speed(self, line, bus):
        dead_line = SimLine()
        line.add_reader(1)
        async with (
            rr.Bus(dead_line.url) as dead_bus,
            recording([bus.reader(1), *map(dead_bus.reader, range(8))]),
        ):
            await asyncio.sleep(10)
        assert len(line.log) > 0.99 * 10 / 0.0158


async def test_readers_come_and_go_while_it_runs(line, bus):
    (tag,) = line.add_reader(1).add_tags(1)
    async with recording([]) as record:
        for _ in range(2):
            record.monitor.add(bus.reader(1))
            record.monitor.add(bus.reader(1))
            assert await record.after(1) == [ONLINE, *arrived(tag)]
            record.monitor.remove(bus.reader(1))
            line.log.clear()
            assert await record.after(1) == [*left(tag), OFFLINE]
            assert (list(line.log), record.monitor.readers) == ([], ())
        with pytest.raises(ValueError, match="not followed"):
            record.monitor.remove(bus.reader(1))


async def test_it_follows_a_reader_to_a_new_address(line, bus):
    site = line.add_reader(1)
    async with recording([bus.reader(rr.BROADCAST)]) as record:
        await until(lambda: record.events)
        await bus.reader(1).set_address(9)
        site.add_tags(1)
        await asyncio.sleep(1)
        assert record.present == truth(line)


async def test_a_bus_that_is_down_at_the_start_or_closed_early(line):
    line.add_reader(1)
    line.unplug()
    async with rr.Bus(line.url, wait=False) as bus, recording([bus.reader(1)]) as record:
        assert await record.after(5) == [OFFLINE]
        line.plug()
        assert await record.after(5) == [ONLINE]
        await bus.aclose()
        assert await record.after(5) == [OFFLINE]
