"""Block reads through a gateway on loopback, against the same reads on a bus of our own."""

import asyncio
import multiprocessing
import re
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import rr_async as rr
from benchmarks.report import at_least, at_most
from benchmarks.sites import Layout, served
from rr_async.client import Client
from rr_async.commands import iso15693

LAYOUT = Layout("rr9001", readers=4, tags=1)
UIDS = [reader.tags[0].uid for reader in LAYOUT.build().readers]
ROUNDS, READS, SECONDS = 7, 30, 1.5
# The local bus has no monitor, so the gateway's is told to rest.
SITE = """
[[bus]]
name = "bus"
url = "{path}"
readers = ["0-3"]
[monitor]
interval = 3600
[gateway]
commands = true
"""

Read = Callable[[rr.Reader], Awaitable[object]]


def by_command(reader: rr.Reader) -> Awaitable[object]:
    return reader.execute(iso15693.ReadBlock(UIDS[reader.address], 2))


def by_tag_object(reader: rr.Reader) -> Awaitable[object]:
    return reader.tag(UIDS[reader.address]).read(8, 8)


async def in_a_hold(reader: rr.Reader) -> None:
    """The worst case: one short command, and a request each to take and release its hold."""
    async with reader.exclusive():
        await by_command(reader)


CASES = (
    (by_command, "execute(ReadBlock)"),
    (by_tag_object, "tag.read of two blocks"),
    (in_a_hold, "one read in exclusive()"),
)


@contextmanager
def gateway(path: str) -> Iterator[str]:
    with TemporaryDirectory() as folder:
        (site := Path(folder, "site.toml")).write_text(SITE.format(path=path))
        command = [sys.executable, "-u", "-m", "rr_async", "serve", str(site), "--port", "0"]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(command, text=True, **output) as process:
            try:
                found = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in process.stdout)
                yield next(filter(None, found)).group()
            finally:
                process.terminate()


async def latency(reader: rr.Reader, read: Read) -> float:
    await read(reader)
    started = time.perf_counter()
    for _ in range(READS):
        await read(reader)
    return (time.perf_counter() - started) / READS


async def latencies(path: str, url: str, read: Read) -> tuple[float, float]:
    async with rr.Bus(path) as bus, Client(url) as site:
        return await latency(bus.reader(0), read), await latency(site.reader("bus-0"), read)


async def reads_in_window(reader: rr.Reader, read: Read, start: float) -> int:
    """Read from before `start` until after the window, and count the reads that end in it."""
    count = 0
    while (now := time.monotonic()) < start + SECONDS:
        count += now >= start
        await read(reader)
    return count


async def local_reads(path: str, addresses: list[int], read: Read) -> int:
    async with rr.Bus(path) as bus:
        start = time.monotonic() + 0.5
        counts = (reads_in_window(bus.reader(address), read, start) for address in addresses)
        return sum(await asyncio.gather(*counts))


def worker_reads(url: str, address: int, read: Read, start: float) -> int:
    async def work() -> int:
        async with Client(url) as site:
            return await reads_in_window(site.reader(f"bus-{address}"), read, start)

    return asyncio.run(work())


async def open_and_close(url: str) -> float:
    started = time.perf_counter()
    async with Client(url):
        pass
    return time.perf_counter() - started


def run() -> Iterator[str]:
    with (
        served([LAYOUT, LAYOUT]) as server,
        gateway(server.paths[1]) as url,
        multiprocessing.get_context("spawn").Pool(4) as workers,
    ):
        path = server.paths[0]

        def share(addresses: list[int], read: Read) -> float:
            local = asyncio.run(local_reads(path, addresses, read))
            start = time.monotonic() + 0.5
            jobs = [(url, address, read, start) for address in addresses]
            return 100 * sum(workers.starmap(worker_reads, jobs, chunksize=1)) / local

        share([0, 1, 2, 3], by_command)  # The workers import the library.
        opening = median(asyncio.run(open_and_close(url)) for _ in range(20))
        yield f"opening and closing a client: {1000 * opening:.1f} ms"
        for read, name in CASES:
            rounds = [asyncio.run(latencies(path, url, read)) for _ in range(ROUNDS)]
            local, remote = map(median, zip(*rounds, strict=True))
            times = f"{1000 * local:.1f} ms local, {1000 * remote:.1f} ms remote"
            yield f"{name}: {times}: {at_most(remote / local, 1.25)}"
            for addresses, where in (([0, 1, 2, 3], "four readers"), ([0] * 4, "one reader")):
                percent = median(share(addresses, read) for _ in range(3))
                yield f"  four processes at {where}: {at_least(percent, 90, '%')}"
