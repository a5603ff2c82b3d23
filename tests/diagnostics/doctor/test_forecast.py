import tomllib
from statistics import mean

import pytest

from benchmarks.delays import observing
from benchmarks.observers import Observer
from benchmarks.sites import Layout, host_visitors
from benchmarks.views import Site
from benchmarks.workload import score
from rr_async.diagnostics.doctor.examined_reader import ExpectedReader
from rr_async.monitor.options import Options
from rr_async.sim import Air
from tests.diagnostics.doctor.support import causes, examine, line_of
from tests.support import virtual_time

pytestmark = virtual_time


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout",
    # `python -m benchmarks doctor` has more sites. At the Lites, a tag waits longer behind a
    # renewal than for its reader's turn.
    [Layout("rr3036", 16, 20, 0, 0.5, 0.016), Layout("lite", 4, 20, 0, 0.5)],
    ids=str,
)
async def test_the_predicted_delays_are_within_a_quarter_of_the_benchmarks(layout):
    readers = (await examine(layout.build())).readers
    # The monitor's half of the benchmark's `compare`.
    line = layout.build()
    async with observing(line.url, layout, Observer.monitor) as seen:
        visits = await host_visitors(line, layout, 200)
        await seen.until(lambda: all(visit.uid in seen.went for visit in visits))
    arrival, departure = mean(seen.arrival_delays(visits)), max(seen.departure_delays(visits))
    assert mean(it.arrival for it in readers) == pytest.approx(arrival, rel=0.25)
    assert max(it.departure for it in readers) == pytest.approx(departure, rel=0.25)


async def test_the_forecast_follows_the_measured_misses():
    site = Site(Air.CROSSTALK, shelves=8, tags=5, delay=0.016)
    clear = (await examine(site._replace(air=Air()).build(0))).readers
    readers = (await examine(site.build(0))).readers
    seen = await score(site, 0, 200)
    arrival, departure = mean(it.arrival for it in readers), max(it.departure for it in readers)
    assert arrival > 2 * mean(it.arrival for it in clear)
    # The mean of 40 delays with a long tail is uncertain by about a sixth.
    assert arrival == pytest.approx(mean(seen.arrivals), rel=0.5)
    # The worst of 40 is less than the worst possible.
    assert 0.9 < departure / max(seen.departures) < 1.5


@pytest.mark.parametrize(
    ("neighbour", "max_interval", "is_kept"),
    [("rr9001", 0.1, True), ("rr9001", 0.01, False), ("lite", 0.1, False), ("lite", 5, True)],
)
async def test_whether_a_max_interval_can_be_kept(neighbour, max_interval, is_kept, few_tries):
    expected = [ExpectedReader(1, options=Options(max_interval=max_interval)), ExpectedReader(2)]
    report = await examine(line_of("rr9001", neighbour, tags=20), expected)
    assert [reader.keeps_max_interval for reader in report.readers] == [is_kept, None]
    assert causes(report) == (set() if is_kept else {"max_interval"})
    for problem in report.findings:
        expected[0] = ExpectedReader(1, options=Options(**tomllib.loads(problem.setting)))
        assert (await examine(line_of("rr9001", neighbour, tags=20), expected)).findings == []
