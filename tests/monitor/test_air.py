"""The rows of the `air` benchmark, in short runs. Their bounds allow for so small a sample."""

import asyncio
from statistics import mean

import pytest

import rr_async as rr
from benchmarks import two_fields
from benchmarks.air import ROWS, taps_beside_a_caller
from benchmarks.report import percentile
from benchmarks.views import Site, debounced_loop, monitor
from benchmarks.workload import not_initial, score
from rr_async.monitor.hooks import entry_of
from rr_async.sim import Air, ClassicCard, SimLine
from tests.monitor.support import recording
from tests.support import virtual_time

pytestmark = virtual_time


@pytest.mark.parametrize("row", ROWS)
async def test_each_row_keeps_near_its_targets(row):
    site, targets = ROWS[row]
    found = await score(site, 0, 40)
    # One long fade can hide half of a reader's tags.
    assert found.false_departures <= (10 if site.air.fades_per_hour else 0)
    assert found.taps_seen >= found.taps - 1
    if targets.arrival:
        assert mean(found.arrivals) <= 2 * targets.arrival
    if targets.departure:
        assert percentile(found.departures, 0.9) <= targets.departure
        assert max(found.departures) <= 1.5 * targets.departure


async def test_resting_tags_arrive_as_initial_though_they_miss_scans():
    late = [
        await not_initial(Site(Air.CROSSTALK, shelves=4), seed, monitor, 6) for seed in range(4)
    ]
    assert sum(late) <= 2


async def test_once_a_line_has_shown_a_fade_longer_ones_are_no_departures(line, bus):
    site = line.add_reader(1)
    tags = site.add_tags(5)
    async with recording([bus.reader(1)], interval=0.1) as record:
        await record.after(25)
        for seconds in (0.4, 1, 2.8):
            for tag in tags:
                site.fade(tag, seconds)
            assert await record.after(4) == []


async def test_the_score_counts_the_false_departures_of_a_debounced_loop():
    site = Site(Air.CROSSTALK, shelves=3)
    assert (await score(site, 0, 10, debounced_loop)).false_departures > 10
    assert (await score(site, 0, 10)).false_departures == 0


@pytest.mark.parametrize("model", ["rr9001", "rr3036"])
@pytest.mark.parametrize(
    ("case", "seconds"),
    [(two_fields.after_fades, 10), (two_fields.after_a_restart, 10), (two_fields.slides, 20)],
)
async def test_a_tag_that_a_second_field_keeps_quiet_is_found(case, seconds, model):
    # A slow link makes for few exchanges.
    site = Site(Air(), model, delay=0.05, shelves=4, tags=5)
    assert max(await case(site, 0, 3, monitor)) <= seconds


async def test_a_tag_may_slide_to_a_reader_far_down_the_list():
    assert max(await two_fields.slides(Site(Air(), tags=2), 0, 2, monitor, step=14)) <= 20


async def test_card_taps_are_seen_while_a_caller_scans():
    assert await taps_beside_a_caller(0, 10, monitor) == 10


@pytest.mark.parametrize("kind", ["rr9001", "lite", "card"])
async def test_a_tag_that_misses_half_of_all_commands_stays_until_it_goes(kind):
    line = SimLine(seed=0, air=Air.GOOD, log_size=0)
    site = line.add_reader(1, "rr3036" if kind == "card" else kind)
    (tag,) = [site.add(ClassicCard("01020304"))] if kind == "card" else site.add_tags(1)
    site.remove(tag)
    site.add(tag, miss_rate=0.5)
    async with rr.Bus(line.url) as bus, recording([bus.reader(1)], iso15693=kind != "card") as seen:
        assert (await seen.after(30))[1:] == [("TagArrived", tag.uid)]
        site.remove(tag)
        assert await seen.after(5) == [("TagLeft", tag.uid)]


@pytest.mark.parametrize(("air", "warnings"), [(Air.TYPICAL, 0), (Air.CROSSTALK, 3)])
async def test_missed_checks_are_measured_and_a_steady_loss_is_logged_once(air, warnings, caplog):
    line = Site(air, shelves=3).build(0)
    async with rr.Bus(line.url) as bus, rr.Monitor(map(bus.reader, range(3))) as ours:
        await asyncio.sleep(50)
        share = entry_of(ours, bus.reader(1)).missed_checks.value
    assert share == pytest.approx(0.37 if warnings else 0.03, abs=0.06)
    assert [("another antenna" in text) for text in caplog.messages] == [True] * warnings
