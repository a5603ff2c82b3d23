"""The monitor in imperfect air, beside a loop of renewed scans that debounces three misses."""

import asyncio
from collections.abc import Iterator
from statistics import mean
from typing import NamedTuple

import attrs

from benchmarks import two_fields
from benchmarks.report import at_least, at_most, percentile
from benchmarks.views import Site, View, Watcher, debounced_loop, monitor, watching
from benchmarks.virtual import run_in_virtual_time as virtually
from benchmarks.workload import Score, not_initial, score
from rr_async.sim import Air, ClassicCard

# Over 300 tag-hours for each row on the reference line.
SECONDS, SEEDS = 900, range(4)
STARTS = range(40)


class Targets(NamedTuple):
    false_rate: float | None = None
    arrival: float | None = None
    departure: float | None = None
    taps: float | None = None


ROWS = {
    "typical": (Site(Air.TYPICAL), Targets(40, 0.5, 18)),
    "typical, RR3036": (Site(Air.TYPICAL, "rr3036"), Targets(40, 0.5, 18)),
    "typical, link +16 ms": (Site(Air.TYPICAL, delay=0.016), Targets(60, 1, 30)),
    "crosstalk": (Site(Air.CROSSTALK), Targets(100, 1.2, 25)),
    "good": (Site(Air.GOOD), Targets(0, 0.4, 14)),
    "typical, 3 doors": (Site(Air.TYPICAL, shelves=13, doors=3), Targets(departure=60, taps=99)),
    "5% misses, card door": (
        Site(attrs.evolve(Air.TYPICAL, miss_rate=0.05), shelves=15, doors=1, cards=True),
        Targets(taps=98),
    ),
}
# Airs and sites that have no target.
OTHER_ROWS = {
    "typical, Lite": Site(Air.TYPICAL, "lite"),
    "typical, link +100 ms": Site(Air.TYPICAL, delay=0.1),
    "typical, 4 readers": Site(Air.TYPICAL, shelves=4),
    "typical, 1 reader": Site(Air.TYPICAL, shelves=1),
    "typical with crosstalk": Site(attrs.evolve(Air.TYPICAL, crosstalk=0.2)),
    "30% marginal tags": Site(attrs.evolve(Air.TYPICAL, marginal_share=0.3)),
    "fades of 1 s": Site(attrs.evolve(Air.TYPICAL, fade_time=1.0)),
    "fades alone": Site(Air(fades_per_hour=12)),
}


async def taps_beside_a_caller(seed: int, count: int, watcher: Watcher) -> int:
    """Return how many card taps of 0.3 s are seen while a caller scans four shelves of 20."""
    site, view = Site(Air(), shelves=0, doors=1, cards=True), View()
    line = site.build(seed)
    (door,), shelves = line.readers, [line.add_reader(address) for address in range(1, 5)]

    async def keep_scanning() -> None:
        while True:
            for shelf in shelves:
                async for _ in bus.reader(shelf.address).scan():
                    pass

    for shelf in shelves:
        shelf.add_tags(20)
    async with watching(line, site, watcher, view) as bus, asyncio.TaskGroup() as tasks:
        caller = tasks.create_task(keep_scanning())
        for number in range(count):
            await asyncio.sleep(1.5 + (seed + number) * 0.618 % 1)
            door.add(ClassicCard(f"A1{number:06X}"), seconds=0.3)
        await asyncio.sleep(1)
        caller.cancel()
    return len(view.ever_shown)


def describe(found: Score, targets: Targets) -> str:
    def most(value: float, target: float | None, unit: str) -> str:
        return f"{value:.3g}{unit}" if target is None else at_most(value, target, unit)

    parts = [
        f"false {most(found.false_rate, targets.false_rate, '')} ({found.false_departures} in "
        f"{found.tag_hours:.0f} tag-hours)",
        f"arrival {most(mean(found.arrivals), targets.arrival, ' s')}",
        f"visits seen {len(found.arrivals) / found.visits:.1%}",
        f"departure {most(percentile(found.departures, 0.99), targets.departure, ' s')}",
    ]
    if found.taps:
        seen = 100 * found.taps_seen / found.taps
        parts.append(
            f"taps {at_least(seen, targets.taps, '%') if targets.taps else f'{seen:.3g}%'}"
        )
    return ", ".join(parts)


def measure(name: str, site: Site, targets: Targets) -> Iterator[str]:
    for watcher, its_targets in ((monitor, targets), (debounced_loop, Targets())):
        found = sum((virtually(score(site, seed, SECONDS, watcher)) for seed in SEEDS), Score())
        yield f"{name}, {watcher.__name__}: {describe(found, its_targets)}"


def measure_situations() -> Iterator[str]:
    cases = (
        (two_fields.after_fades, 10),
        (two_fields.after_a_restart, 10),
        (two_fields.slides, 20),
    )
    for watcher in (monitor, debounced_loop):
        for case, target in cases:
            for name, air in (("perfect", Air()), ("typical", Air.TYPICAL)):
                delays = [it for s in SEEDS for it in virtually(case(Site(air), s, 15, watcher))]
                within = sum(delay <= target for delay in delays)
                yield (
                    f"two fields, {case.__name__}, {name} air, {watcher.__name__}: {within} of "
                    f"{len(delays)} within {target} s, and the slowest in {max(delays):.1f} s"
                )
        late = mean(virtually(not_initial(Site(Air.TYPICAL), seed, watcher)) for seed in STARTS)
        late = at_most(late, 1, " of 320") if watcher is monitor else f"{late:.3g} of 320"
        yield f"typical, resting tags that are not initial, {watcher.__name__}: {late}"
        seen = sum(virtually(taps_beside_a_caller(seed, 25, watcher)) for seed in SEEDS)
        yield f"card taps beside a caller's scans, {watcher.__name__}: {seen} of {25 * len(SEEDS)}"


def run() -> Iterator[str]:
    for name, (site, targets) in ROWS.items():
        yield from measure(name, site, targets)
    yield from measure_situations()
    for name, site in OTHER_ROWS.items():
        yield from measure(name, site, Targets())
