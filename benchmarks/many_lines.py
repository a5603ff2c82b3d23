"""One monitor over 128 lines of 32 readers, against one such line alone."""

import asyncio
import contextlib
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from statistics import mean
from typing import NamedTuple

import psutil

import rr_async as rr
from benchmarks.report import at_least, at_most
from benchmarks.sites import Layout, served

LINES, READERS, TAGS = 128, 32, 20
# Seconds for the first looks, for the first read of each tag, and then of steady polling.
WARM_UP, EARLY, STEADY = 25, 25, 40


class Load(NamedTuple):
    rates: list[float]
    cores: float
    megabytes: float
    server_cores: float


async def load_on(buses: list[rr.Bus], server: psutil.Process, seconds: float) -> Load:
    before = [bus.stats.exchanges for bus in buses]
    started, cpu = time.perf_counter(), time.process_time()
    server.cpu_percent()
    await asyncio.sleep(seconds)
    seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    rates = [(b.stats.exchanges - n) / seconds for b, n in zip(buses, before, strict=True)]
    megabytes = psutil.Process().memory_info().rss / 1e6
    return Load(rates, cpu / seconds, megabytes, server.cpu_percent() / 100)


async def watch(paths: list[str], server: psutil.Process) -> list[Load]:
    async with contextlib.AsyncExitStack() as stack:
        buses = [await stack.enter_async_context(rr.Bus(path)) for path in paths]
        readers = [bus.reader(address) for bus in buses for address in range(READERS)]
        monitor = await stack.enter_async_context(rr.Monitor(readers))
        await asyncio.sleep(WARM_UP)
        loads = [await load_on(buses, server, seconds) for seconds in (EARLY, STEADY)]
        assert {len(tags) for tags in monitor.snapshot().values()} == {TAGS}
        return loads


def run_watch(paths: list[str], server_pid: int) -> list[Load]:
    return asyncio.run(watch(paths, psutil.Process(server_pid)))


def describe(alone: Load, load: Load) -> list[str]:
    baseline, slowest = alone.rates[0], min(load.rates)
    return [
        f"the slowest of {LINES} lines: {slowest:.1f} exchanges/s against {baseline:.1f} alone: "
        + at_least(100 * slowest / baseline, 90, "%"),
        f"the mean line: {mean(load.rates) / baseline:.1%}",
        f"all lines: {sum(load.rates):.0f} exchanges/s on {at_most(load.cores, 1, ' cores')}",
        f"resident memory, {LINES * READERS * TAGS} tags: {at_most(load.megabytes, 200, ' MB')}",
        f"the simulator's process: {load.server_cores:.2f} cores",
    ]


def run() -> list[str]:
    runs = []
    with served([Layout("rr9001", READERS, TAGS, seed) for seed in range(LINES)]) as server:
        for paths in (server.paths[:1], server.paths):
            # A new process each time, so that its memory is the monitor's alone.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                runs.append(process.submit(run_watch, paths, server.pid).result())
    return [
        f"{spell}: {line}"
        for spell, alone, load in zip(("early", "steady"), *runs, strict=True)
        for line in describe(alone, load)
    ]
