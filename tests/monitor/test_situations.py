"""The situations of the `presence` benchmark, with fewer repeats."""

import asyncio
from random import Random
from statistics import mean

import pytest

import rr_async as rr
from benchmarks import scenarios
from benchmarks.delays import monitored, observing
from benchmarks.observers import Observer
from benchmarks.report import percentile
from benchmarks.sites import Layout, host_visitors
from rr_async.sim import ClassicCard, Fault, Phone
from tests.monitor.support import arrived, left, recording, truth
from tests.support import MODELS, sent, virtual_time

pytestmark = virtual_time

full_models = pytest.mark.parametrize("model", ["rr9001", "rr3036"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "cards"), [("rr9001", False), ("rr3036", False), ("rr3036", True)]
)
async def test_every_tap_at_a_door_is_one_visit_beside_busy_shelves(model, cards):
    assert await scenarios.taps(model, model, 24, cards=cards) == (24, 0)


@pytest.mark.slow
@full_models
async def test_short_stays_are_separate_visits(model):
    assert await scenarios.short_stays(model, 30) >= 29


@full_models
async def test_a_carried_tag_is_in_two_places_for_a_second_at_most(model):
    assert await scenarios.moves(model, 10) <= 1


@pytest.mark.parametrize("model", MODELS)
async def test_a_tag_that_two_readers_hear_stays_at_both(line, bus, model):
    first, second = line.add_reader(1, model), line.add_reader(2, model)
    (tag,) = first.add_tags(1)
    async with recording([bus.reader(1), bus.reader(2)]) as record:
        await record.after(1)
        assert record.monitor.where(str(tag.uid)) is bus.reader(1)
        second.add(tag)
        assert await record.after(5) == arrived(tag)
        assert record.monitor.where(tag.uid) is bus.reader(2)
        for site, place in ((second, bus.reader(1)), (first, None)):
            site.remove(tag)
            assert await record.after(2) == left(tag)
            assert record.monitor.where(tag.uid) is place


@full_models
async def test_a_lifted_tray_is_reported_in_four_seconds(model):
    assert await scenarios.trays(model, 6) <= 4


@pytest.mark.parametrize("model", MODELS)
async def test_short_fades_are_no_departures(model):
    assert await scenarios.short_fades(model, 80) == 0


@pytest.mark.parametrize("model", MODELS)
async def test_a_tag_that_kept_its_power_is_back_within_ten_seconds(model):
    assert await scenarios.long_fades(model, 8) <= 10


async def assert_delays(layouts, seconds, sooner, sweeps, taken_early=0):
    runs = [await monitored(layout, seconds, taken_early=taken_early) for layout in layouts]
    arrivals, departures = ([it for run in runs for it in run[column]] for column in (0, 1))
    line = layouts[0].build()
    async with observing(line.url, layouts[0], Observer.one_sweep) as loop:
        await loop.until(lambda: loop.sweeps)
    (sweep,) = loop.sweeps
    # A loop reports an arrival after half a sweep. A mean of so few visits is uncertain by a tenth.
    assert mean(arrivals) <= 1.25 * sweep / 2 / sooner
    assert percentile(departures, 0.95) <= sweeps * sweep
    assert max(departures) <= 1.2 * sweeps * sweep


@pytest.mark.slow
@full_models
@pytest.mark.parametrize(
    ("delay", "sooner", "sweeps"), [(0, 10, 2.5), (0.016, 6, 3), (0.1, 2, 3.5)]
)
async def test_delays_against_the_loop_on_each_link(model, delay, sooner, sweeps):
    layouts = [Layout(model, 16, 20, seed, 0.5, delay) for seed in range(2)]
    await assert_delays(layouts, 50, sooner, sweeps)


@pytest.mark.slow
async def test_a_link_that_jitters_where_both_checks_cost_alike_delays_no_departure():
    random, layout = Random(1), Layout("rr9001", 16, 20, 0, 0.5)
    line = layout.build()
    async with observing(line.url, layout, Observer.monitor) as observer:
        visiting = asyncio.create_task(host_visitors(line, layout, 80))
        while not visiting.done():
            line.delay = random.expovariate(1 / 0.007)
            await asyncio.sleep(0.03)
        await observer.until_gone(visiting.result())
    assert max(observer.departure_delays(visiting.result())) <= 3 * 7.8


@pytest.mark.slow
@full_models
async def test_tags_taken_before_their_first_read_slow_nothing(model):
    layouts = [Layout(model, 16, 20, seed, 0.5) for seed in range(3)]
    await assert_delays(layouts, 30, 10, 2.5, taken_early=2)


@pytest.mark.parametrize("model", MODELS)
async def test_a_field_left_off_is_switched_on(model):
    assert await scenarios.field_left_off(model) < 0.5


@pytest.mark.parametrize("options", [{}, {"iso15693": False}, {"max_interval": 0.2}])
async def test_a_field_that_goes_off_later_is_switched_on_with_no_event(line, bus, options):
    site = line.add_reader(1, "rr3036")
    site.add(ClassicCard("A1B2C3D4"))
    site.add_tags(0 if "iso15693" in options else 1)
    async with recording([bus.reader(1)], cards=True, **options) as record:
        for _ in range(10):
            await record.after(0.7)
            site.rf_on = False
            assert await record.after(1) == []
        card = site.add(ClassicCard("A1B2C3D5"))
        assert await record.after(1) == arrived(card)
        assert record.present == truth(line)


@pytest.mark.parametrize("options", [{}, {"iso15693": False}, {"max_interval": 0.1}])
async def test_a_resting_phone_is_one_visit(options):
    assert await scenarios.resting_phone(10, **options) == [rr.TagArrived, rr.TagLeft]


async def test_a_phone_that_comes_again_is_a_new_visit_beside_a_card(line, bus):
    site, phone = line.add_reader(1, "rr3036"), Phone()
    site.add(ClassicCard("A1B2C3D4"))
    async with recording([bus.reader(1)], iso15693=False) as record:
        await record.after(1)
        for _ in range(2):
            site.add(phone)
            ((kind, uid),) = await record.after(3)
            site.remove(phone)
            assert (kind, await record.after(3)) == ("TagArrived", [("TagLeft", uid)])
    assert not sent(line, 0x00, 0x06)


@pytest.mark.parametrize("model", MODELS)
async def test_tags_that_lie_there_at_the_start_are_initial(model):
    assert await scenarios.tags_at_the_start(model) == 320


@pytest.mark.parametrize("max_interval", [None, 0.1])
@pytest.mark.parametrize("trouble", ["none", "late", "damage", "faint"])
async def test_only_the_first_complete_look_is_initial(line, bus, trouble, max_interval):
    site = line.add_reader(1, "rr3036", scan_time=0.3)
    resting = [*site.add_tags(20), site.add(ClassicCard("A1B2C3D4"))]
    if trouble == "late":
        site.power_off()
        asyncio.get_running_loop().call_later(5, site.power_on)
    elif trouble == "damage":
        line.inject(Fault.DAMAGED_REPLY, cmd=0x01, times=5)
    elif trouble == "faint":
        site.add_tags(1)[0].faint = True
    async with recording([bus.reader(1)], cards=True, max_interval=max_interval) as record:
        await record.after(15)
        (visitor,) = site.add_tags(1)
        await record.after(10)
    initial = {e.uid: e.initial for e in record.events if isinstance(e, rr.TagArrived)}
    assert initial == {tag.uid: True for tag in resting} | {visitor.uid: False}
