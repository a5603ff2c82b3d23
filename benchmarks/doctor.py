"""How often the doctor names the right cause or a wrong one, and how well it predicts delays."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from statistics import mean

from attrs import evolve

import rr_async as rr
from benchmarks.views import Site
from benchmarks.virtual import run_in_virtual_time
from benchmarks.workload import Score, score
from rr_async.diagnostics.doctor.examination import Examination, ExaminationPlan
from rr_async.diagnostics.doctor.examined_reader import ExpectedReader
from rr_async.diagnostics.doctor.findings import LineReport
from rr_async.sim import Air, ClassicCard, Fault, SimLine, UltralightCard

SEEDS = range(100)
_MODELS = ("rr9001", "rr3036", "lite", "rr9001")


def _line(seed: int, air: Air, readers: int = 4, tags: int = 5, delay: float = 0.0) -> SimLine:
    line = SimLine(seed=seed, air=air)
    line.delay = delay
    for index in range(readers):
        line.add_reader(index + 1, _MODELS[index % len(_MODELS)]).add_tags(tags)
    line.readers[1].add(ClassicCard("A1B2C3D4"))
    line.readers[1].add(UltralightCard("04A1B2C3D4E580", "ntag213"))
    return line


def _with_weak_tag(seed: int) -> SimLine:
    line = _line(seed, Air.GOOD)
    reader = line.readers[seed % 4]
    reader.remove(tag := reader.tags[0])
    reader.add(tag, miss_rate=0.3)
    return line


def _with_lost_commands(seed: int) -> SimLine:
    line = _line(seed, Air.GOOD)
    line.inject_randomly(0.1, [Fault.LOST_COMMAND])
    return line


CASES: dict[str, Callable[[int], SimLine]] = {
    "4 readers of 5 tags, good air": partial(_line, air=Air.GOOD),
    "the same, one tag misses 30%": _with_weak_tag,
    "the same, 10% of commands lost": _with_lost_commands,
    "typical air, but no marginal tag": partial(_line, air=evolve(Air.TYPICAL, marginal_share=0)),
    "typical air": partial(_line, air=Air.TYPICAL),
    "all tags miss 30%": partial(_line, air=Air(miss_rate=0.3)),
    "crosstalk": partial(_line, air=Air.CROSSTALK),
    "16 readers of 20 tags, good air": partial(_line, air=Air.GOOD, readers=16, tags=20),
    "the same, typical air": partial(_line, air=Air.TYPICAL, readers=16, tags=20),
    "the same, crosstalk": partial(_line, air=Air.CROSSTALK, readers=16, tags=20),
    "the same, 16 ms link": partial(_line, air=Air.CROSSTALK, readers=16, tags=20, delay=0.016),
}


SITES = {
    "16 RR9001s": {},
    "16 RR3036s": {"model": "rr3036"},
    "16 Lites": {"model": "lite"},
    "16 RR9001s, 16 ms link": {"delay": 0.016},
    "4 RR9001s": {"shelves": 4},
}
AIRS = {"good": Air.GOOD, "typical": Air.TYPICAL, "crosstalk": Air.CROSSTALK}
_FORECAST_SEEDS, _SECONDS = range(3), 300


async def _examine(line: SimLine) -> LineReport:
    readers = [ExpectedReader(reader.address) for reader in line.readers]
    examination = Examination(ExaminationPlan(new_bus=partial(rr.Bus, line.url), readers=readers))
    await examination.run()
    return examination.report


def causes() -> Iterator[str]:
    yield f"Runs of {len(SEEDS)} in which each cause is named"
    for name, make_line in CASES.items():
        reports = (run_in_virtual_time(_examine(make_line(seed))) for seed in SEEDS)
        counts = Counter(cause for it in reports for cause in {f.cause for f in it.findings})
        found = ", ".join(f"{cause} {count}" for cause, count in counts.most_common())
        yield f"{name}: {found or 'none'}"


def forecasts() -> Iterator[str]:
    yield "Predicted delays over measured ones: the mean arrival, and the worst departure"
    for (name, layout), (air_name, air) in product(SITES.items(), AIRS.items()):
        site, seen, arrivals, departures = Site(air, **layout), Score(), [], []
        for seed in _FORECAST_SEEDS:
            readers = run_in_virtual_time(_examine(site.build(seed))).readers
            arrivals += [reader.arrival for reader in readers]
            departures.append(max(reader.departure for reader in readers))
            seen += run_in_virtual_time(score(site, seed, _SECONDS))
        arrival, departure = (
            mean(arrivals) / mean(seen.arrivals),
            mean(departures) / max(seen.departures),
        )
        yield f"{name}, {air_name} air: {arrival:.2f}x, {departure:.2f}x"


def run() -> Iterator[str]:
    logging.getLogger("rr_async").setLevel(logging.ERROR)
    yield from causes()
    yield from forecasts()
