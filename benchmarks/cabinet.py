"""Counts and a zone's door, on four shelves of 20 in typical air."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator
from random import Random
from statistics import mean

import rr_async as rr
from benchmarks.report import at_least, at_most
from benchmarks.views import Site
from benchmarks.virtual import run_in_virtual_time as virtually
from rr_async.sim import Air, SimLine

CABINET = Site(Air.TYPICAL, shelves=4)
SEEDS, ROUNDS = range(10), 50


@contextlib.asynccontextmanager
async def cabinet(site: Site, seed: int) -> AsyncIterator[tuple[SimLine, rr.Monitor]]:
    line = site.build(seed)
    async with rr.Bus(line.url) as bus, rr.Monitor(map(bus.reader, range(site.shelves))) as monitor:
        yield line, monitor


def use(line: SimLine, random: Random) -> tuple[set[rr.Uid], set[rr.Uid]]:
    """Take up to three tags, and add up to three. Return both sets."""
    taken, added = set(), set()
    for _ in range(random.randint(0, 3)):
        shelf = random.choice([shelf for shelf in line.readers if shelf.tags])
        shelf.remove(tag := random.choice(shelf.tags))
        taken.add(tag.uid)
    for _ in range(random.randint(0, 3)):
        added.add(random.choice(line.readers).add_tags(1)[0].uid)
    return taken, added


async def counts(site: Site, seed: int, rounds: int) -> list[tuple[bool, float]]:
    """Count right after each change. Return whether each count was exact, and its seconds."""
    random, clock, results = Random(seed), asyncio.get_running_loop().time, []
    async with cabinet(site, seed) as (line, monitor):
        for _ in range(rounds):
            await asyncio.sleep(random.uniform(2, 8))
            use(line, random)
            started = clock()
            count = await monitor.count()
            truth = [{tag.uid for tag in shelf.tags} for shelf in line.readers]
            is_exact = list(count.tags.values()) == truth and not count.incomplete
            results.append((is_exact, clock() - started))
    return results


async def closes(site: Site, seed: int, rounds: int) -> list[bool]:
    """Return for each opening whether exactly the right event, and no other, followed."""
    random, results, events = Random(seed), [], []

    async def collect(monitor: rr.Monitor) -> None:
        async for event in monitor.events():
            if isinstance(event, rr.ZoneCounted):
                events.append(event)

    async with cabinet(site, seed) as (line, monitor):
        monitor.add_zone("cabinet", monitor.readers, door=monitor.readers[0])
        collecting = asyncio.create_task(collect(monitor))
        await asyncio.sleep(10)
        for _ in range(rounds):
            events.clear()
            line.readers[0].input = False
            await asyncio.sleep(random.uniform(1, 4))
            taken, added = use(line, random)
            await asyncio.sleep(random.uniform(0, 1))
            line.readers[0].input = True
            await asyncio.sleep(random.uniform(7, 10))
            found = [(it.taken, it.added, it.incomplete, it.reason, not it.opened) for it in events]
            results.append(found == [(taken, added, {}, "", False)])
    await collecting
    return results


def run() -> Iterator[str]:
    for air in ("TYPICAL", "CROSSTALK"):
        site = CABINET._replace(air=getattr(Air, air))
        found = [it for seed in SEEDS for it in virtually(counts(site, seed, ROUNDS))]
        exact, seconds = 100 * mean(it[0] for it in found), mean(it[1] for it in found)
        right = 100 * mean(it for seed in SEEDS for it in virtually(closes(site, seed, ROUNDS)))
        if site == CABINET:
            yield f"typical air, exact counts of {len(found)}: {at_least(exact, 99, '%')}"
            yield f"typical air, mean time of a count: {at_most(seconds, 3.5, ' s')}"
            yield f"typical air, closes with the right event: {at_least(right, 97, '%')}"
        else:
            yield f"crosstalk: {exact:.3g}% of counts in {seconds:.2f} s, {right:.3g}% of closes"
