"""How soon a monitor reports visitors, against a loop of renewed scans that gets the same ones."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Coroutine
from random import Random
from statistics import mean
from typing import Any, NamedTuple

import rr_async as rr
from benchmarks.observers import Observer
from benchmarks.sites import Layout, Visit, host_visitors
from rr_async.commands import iso15693
from rr_async.commands.reader import OpenRf

READS_A_SECOND = 1.5


class Delays(NamedTuple):
    """Seconds, one for each visit."""

    arrivals: list[float]
    departures: list[float]
    loop_arrivals: list[float]
    sweep: float

    @property
    def times_sooner(self) -> float:
        return mean(self.loop_arrivals) / mean(self.arrivals)

    @property
    def worst_in_sweeps(self) -> float:
        return max(self.departures) / self.sweep


def pooled(runs: list[Delays]) -> Delays:
    arrivals, departures, loop_arrivals = (
        [seconds for run in runs for seconds in run[column]] for column in range(3)
    )
    return Delays(arrivals, departures, loop_arrivals, mean(run.sweep for run in runs))


@contextlib.asynccontextmanager
async def observing(
    url: str, layout: Layout, way: Callable[[Observer], Coroutine[Any, Any, None]]
) -> AsyncIterator[Observer]:
    """Observe a line, from the moment when all its resting tags have been found."""
    async with rr.Bus(url) as bus, asyncio.TaskGroup() as tasks:
        observer = Observer(bus, layout.readers)
        task = tasks.create_task(way(observer))
        await observer.until(lambda: len(observer.came) >= layout.readers * layout.tags)
        yield observer
        task.cancel()


async def monitored(
    layout: Layout, seconds: float, *, taken_early: int = 0
) -> tuple[list[float], list[float]]:
    """Let visitors come for `seconds`, and return the delays of arrivals and of departures.

    At each reader, some tags are taken as soon as they are found.
    """
    line = layout.build()
    taken: list[Visit] = []

    async def monitor(observer: Observer) -> None:
        await asyncio.gather(observer.monitor(), take_when_found(observer))

    async def take_when_found(observer: Observer) -> None:
        for device in line.readers:
            for tag in device.tags[:taken_early]:
                await observer.until(lambda: tag.uid in observer.came)  # noqa: B023
                device.remove(tag)
                taken.append(Visit(tag.uid, 0.0, asyncio.get_running_loop().time()))

    async with observing(line.url, layout, monitor) as ours:
        visits = await host_visitors(line, layout, seconds)
        gone = visits + taken
        await ours.until_gone(gone)
    return ours.arrival_delays(visits), ours.departure_delays(gone)


async def compare(layout: Layout, seconds: float, *, taken_early: int = 0) -> Delays:
    arrivals, departures = await monitored(layout, seconds, taken_early=taken_early)
    line = layout.build()
    async with observing(line.url, layout, Observer.loop_of_renewed_scans) as loop:
        loop_visits = await host_visitors(line, layout, seconds)
    return Delays(arrivals, departures, loop.arrival_delays(loop_visits), mean(loop.sweeps))


async def callers_waits(layout: Layout, seconds: float, *, is_monitored: bool) -> list[float]:
    """How long a caller's reads take. Each starts on time, even if the last still waits."""
    random, loop, line = Random(layout.seed), asyncio.get_running_loop(), layout.build()

    async def read(readers: list[rr.Reader], delay: float, address: int) -> float:
        uid = line.readers[address].tags[0].uid
        # A Lite reads no blocks, so it gets the plainest command that it has.
        command = OpenRf() if layout.model == "lite" else iso15693.ReadBlock(uid, 2)
        await asyncio.sleep(delay)
        started = loop.time()
        await readers[address].execute(command)
        return loop.time() - started

    way = Observer.monitor if is_monitored else Observer.one_sweep
    async with observing(line.url, layout, way) as observer:
        reads = [
            read(observer.readers, random.uniform(0, seconds), random.randrange(layout.readers))
            for _ in range(round(seconds * READS_A_SECOND))
        ]
        waits, _ = await asyncio.gather(
            asyncio.gather(*reads), host_visitors(line, layout, seconds)
        )
    return waits
