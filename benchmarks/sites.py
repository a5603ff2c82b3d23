"""Simulated lines for the benchmarks, their visitors, and a process to serve them from."""

import asyncio
import contextlib
import gc
import multiprocessing
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from random import Random
from typing import NamedTuple

from rr_async import Uid
from rr_async.sim import SimLine, SimReader

# Longer than a sweep of renewed scans on the slowest link, so that such a loop sees every visit.
_SHORTEST_STAY = 10.0
# Stays vary by more than a round of the monitor's checks, so that the worst case occurs.
_SPREAD, _SPREAD_PER_TAG = 3.0, 0.06


class Layout(NamedTuple):
    model: str
    readers: int
    tags: int
    seed: int = 0
    visitors_a_second: float = 0.0
    delay: float = 0.0

    def build(self) -> SimLine:
        line = SimLine(seed=self.seed, log_size=0)
        line.delay = self.delay
        for address in range(self.readers):
            line.add_reader(address, self.model).add_tags(self.tags)
        return line


class Visit(NamedTuple):
    uid: Uid
    came: float
    went: float


async def host_visitors(line: SimLine, layout: Layout, seconds: float) -> list[Visit]:
    """Let tags come at random times and readers for `seconds`, and wait until all have gone."""
    random, loop = Random(layout.seed), asyncio.get_running_loop()
    stays = (
        _SHORTEST_STAY,
        _SHORTEST_STAY + _SPREAD + _SPREAD_PER_TAG * layout.readers * layout.tags,
    )

    async def visit(delay: float, reader: SimReader, stay: float) -> Visit:
        await asyncio.sleep(delay)
        (tag,), came = reader.add_tags(1), loop.time()
        await asyncio.sleep(stay)
        reader.remove(tag)
        return Visit(tag.uid, came, loop.time())

    return await asyncio.gather(
        *(
            visit(random.uniform(0, seconds), random.choice(line.readers), random.uniform(*stays))
            for _ in range(round(seconds * layout.visitors_a_second))
        )
    )


class Served:
    """Lines on pseudo-terminals in another process. Both processes read one monotonic clock."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe
        self.paths: list[str] = pipe.recv()
        self.pid: int = pipe.recv()

    async def host_visitors(self, seconds: float) -> list[list[Visit]]:
        self._pipe.send(seconds)
        return await asyncio.to_thread(self._pipe.recv)


@contextlib.contextmanager
def served(layouts: Sequence[Layout]) -> Iterator[Served]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_run_server, args=(layouts, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        yield Served(ours)
    finally:
        ours.close()
        process.join(10)
        process.kill()


def _run_server(layouts: Sequence[Layout], pipe: Connection) -> None:
    with contextlib.suppress(EOFError):
        asyncio.run(_serve(layouts, pipe))


async def _serve(layouts: Sequence[Layout], pipe: Connection) -> None:
    lines = [layout.build() for layout in layouts]
    # Real readers never stop to collect garbage.
    gc.freeze()
    async with contextlib.AsyncExitStack() as stack:
        pipe.send([await stack.enter_async_context(line.serve_pty()) for line in lines])
        pipe.send(multiprocessing.current_process().pid)
        while seconds := await asyncio.to_thread(pipe.recv):
            hosts = (host_visitors(*pair, seconds) for pair in zip(lines, layouts, strict=True))
            pipe.send(await asyncio.gather(*hosts))
