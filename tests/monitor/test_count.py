import asyncio
from statistics import mean

import pytest

import rr_async as rr
from benchmarks import cabinet
from rr_async.monitor.hooks import entry_of
from rr_async.sim import ClassicCard, Fault, Iso15693Tag, SimLine, Timing
from tests.monitor.support import recording
from tests.support import MODELS, now, sent, virtual_time

pytestmark = virtual_time


def uids(site):
    return {tag.uid for tag in site.tags}


async def timed(count):
    started = now()
    return await count, now() - started


@pytest.mark.parametrize("options", [{}, {"read": (0, 4)}, {"interval": 60}, {"max_interval": 0.1}])
@pytest.mark.parametrize("model", MODELS)
async def test_a_count_is_the_truth_and_its_events_come_first(line, bus, model, options):
    site, reader = line.add_reader(1, model), bus.reader(1)
    site.add(ClassicCard("01020304")) if model == "rr3036" else None
    site.add_tags(3)
    async with recording([reader], cards=True, **options) as record:
        for _ in range(3):
            count = await record.monitor.count()
            assert count == rr.Count({reader: uids(site)}, {})
            assert record.monitor.snapshot() == count.tags
            await asyncio.sleep(0)
            assert {uid for _, uid in record.present} == uids(site)
            site.remove(site.tags[0])
            site.add_tags(1)


async def test_counts_at_one_instant_of_an_instant_simulator_are_each_fresh():
    line = SimLine(timing=Timing.INSTANT)
    site = line.add_reader(1)
    async with rr.Bus(line.url) as bus, rr.Monitor([bus.reader(1)], interval=1) as monitor:
        for _ in range(3):
            site.add_tags(1)
            assert (await monitor.count()).tags == {bus.reader(1): uids(site)}


async def test_counts_in_typical_air_are_exact_and_quick():
    found = [it for seed in range(2) for it in await cabinet.counts(cabinet.CABINET, seed, 6)]
    assert sum(not is_exact for is_exact, _ in found) <= 1
    assert mean(seconds for _, seconds in found) <= 3.5


async def test_only_the_readers_asked_for_are_counted(line, bus):
    sites = [line.add_reader(address) for address in range(2)]
    async with rr.Monitor(map(bus.reader, range(2))) as monitor:
        await monitor.count()
        line.log.clear()
        assert await monitor.count([]) == rr.Count({}, {})
        assert (await monitor.count([bus.reader(1)] * 2)).tags == {bus.reader(1): uids(sites[1])}
    assert [entry.address for entry in sent(line, 0x01, 0x06)] == [1]


@pytest.mark.parametrize(
    ("trouble", "words", "seconds"),
    [
        ("power", "does not answer", 10),
        ("offline", "does not answer", 0.5),
        ("faint", "run out of time", 3),
        ("held", "another task holds", 22),
        ("endless", "garbled", 20),
        ("field", "close_rf", 0.5),
    ],
)
@pytest.mark.parametrize("model", ["rr9001", "lite"])
async def test_a_reader_in_trouble_is_named_in_time_and_keeps_its_tags(
    line, bus, model, trouble, words, seconds
):
    bad, good = line.add_reader(0, model, scan_time=0.3), line.add_reader(1)
    known, reader = {tag.uid for tag in bad.add_tags(2)}, bus.reader(0)
    async with rr.Monitor(map(bus.reader, range(2))) as monitor, asyncio.TaskGroup() as tasks:
        await monitor.count()

        async def hold():
            async with reader.exclusive():
                await asyncio.sleep(30)

        if trouble in ("power", "offline"):
            bad.power_off()
            await asyncio.sleep(10 * (trouble == "offline"))
        elif trouble == "faint":
            bad.add(Iso15693Tag("E004010000000001", faint=True))
        elif trouble == "held":
            tasks.create_task(hold())
        elif trouble == "field":
            await reader.close_rf()
        else:
            line.inject(Fault.ENDLESS_SCAN, address=0, times=10**6)
        await asyncio.sleep(0.1)
        good.add_tags(1)
        count, took = await timed(monitor.count())
    assert took <= seconds
    assert count.tags[reader] == known
    assert words in count.incomplete[reader]
    if trouble != "endless":
        assert (count.tags[bus.reader(1)], list(count.incomplete)) == (uids(good), [reader])


async def test_a_count_is_whole_again_once_a_faint_tag_has_gone(line, bus):
    site = line.add_reader(1, scan_time=0.3)
    faint = site.add(Iso15693Tag("E004010000000001", faint=True))
    async with rr.Monitor([bus.reader(1)]) as monitor:
        assert (await monitor.count()).incomplete
        site.remove(faint)
        assert not (await monitor.count()).incomplete


async def test_a_count_outlasts_a_restart_of_its_reader(line, bus):
    site = line.add_reader(1, "rr3036")
    site.add_tags(20)
    async with rr.Monitor([bus.reader(1)]) as monitor:
        await monitor.count()
        asyncio.get_running_loop().call_later(0.2, lambda: site.power_on(stray=True))
        site.remove(site.tags[0])
        assert await monitor.count() == rr.Count({bus.reader(1): uids(site)}, {})


async def test_overlapping_counts_share_their_work_and_each_is_fresh(line, bus):
    site = line.add_reader(1)
    site.add_tags(20)
    async with rr.Monitor([bus.reader(1)]) as monitor:
        await monitor.count()
        line.log.clear()
        first = asyncio.gather(*(monitor.count() for _ in range(10)))
        await asyncio.sleep(0.3)
        # The scan under way has heard this one already.
        site.remove(site.tags[0])
        later = await asyncio.gather(*(monitor.count() for _ in range(10)))
        await first
    assert [count.tags[bus.reader(1)] for count in later] == [uids(site)] * 10
    assert len(sent(line, 0x01, 0x06)) == 2


async def test_lines_are_counted_side_by_side(line, bus):
    other = SimLine(seed=1)
    for each in (line, other):
        each.add_reader(1).add_tags(40)
    async with rr.Bus(other.url) as far, rr.Monitor([bus.reader(1), far.reader(1)]) as monitor:
        await monitor.count()
        _, one = await timed(monitor.count([bus.reader(1)]))
        _, both = await timed(monitor.count())
    assert both < 1.2 * one


async def test_a_door_keeps_its_interval_during_a_count(line, bus):
    sites = [line.add_reader(address) for address in range(3)]
    for shelf in sites[1:]:
        shelf.add_tags(20)
    async with rr.Monitor(map(bus.reader, range(3))) as monitor:
        monitor.add(bus.reader(0), max_interval=0.1)
        for _ in range(3):
            sites[1].remove(sites[1].tags[0])
            assert list((await monitor.count()).tags.values()) == list(map(uids, sites))
        assert entry_of(monitor, bus.reader(0)).late_looks == 0


@pytest.mark.parametrize("end", ["close", "remove", "cancel"])
async def test_a_count_that_is_cut_off_ends_and_leaves_nothing(line, bus, end):
    line.add_reader(1).add_tags(20)
    async with rr.Monitor([bus.reader(1)]) as monitor:
        counting = asyncio.create_task(monitor.count())
        await asyncio.sleep(0.1)
        if end == "cancel":
            counting.cancel()
            assert not (await monitor.count()).incomplete
            return
        await monitor.aclose() if end == "close" else monitor.remove(bus.reader(1))
        assert "stopped following" in (await counting).incomplete[bus.reader(1)]


async def test_bad_calls_are_named(bus):
    monitor = rr.Monitor([bus.reader(1)])
    with pytest.raises(RuntimeError, match="not running"):
        await monitor.count()
    with pytest.raises(ValueError, match="not followed"):
        await monitor.count([bus.reader(2)])
    with pytest.raises(TypeError, match="a list of readers"):
        await monitor.count(bus.reader(1))


async def test_a_fault_of_our_own_is_logged_and_polling_goes_on(line, bus, caplog, monkeypatch):
    site = line.add_reader(1)
    async with rr.Monitor([bus.reader(1)]) as monitor:
        with monkeypatch.context() as patch:
            patch.setattr("rr_async.monitor.rules.presence.Presence.look_ended", None)
            await asyncio.sleep(1)
        site.add_tags(1)
        assert (await monitor.count()).tags == {bus.reader(1): uids(site)}
    assert "TypeError" in caplog.text


async def test_a_count_behind_another_does_not_wait_for_the_interval(line, bus):
    site = line.add_reader(1)
    site.add_tags(2)
    async with rr.Monitor([bus.reader(1)], interval=60) as monitor:
        await monitor.count()
        site.remove(site.tags[0])
        first = asyncio.create_task(monitor.count())
        await asyncio.sleep(0.4)
        count, took = await timed(monitor.count())
        assert (await first, took < 1) == (count, True)


async def test_a_count_waits_out_a_long_leave_after_and_a_change_of_options(line, bus):
    site, reader = line.add_reader(1), bus.reader(1)
    site.add_tags(2)
    async with rr.Monitor([reader], leave_after=40, interval=1) as monitor:
        await monitor.count()
        site.remove(site.tags[0])
        asyncio.get_running_loop().call_later(1, lambda: monitor.add(reader, read=(0, 4)))
        assert await monitor.count() == rr.Count({reader: uids(site)}, {})
