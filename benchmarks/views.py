"""Two ways to watch a site in imperfect air: the monitor, and the loop that it must beat."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, NamedTuple

import rr_async as rr
from rr_async.sim import Air, SimLine

DOOR_INTERVAL = 0.1
_DEBOUNCE = 3


class Site(NamedTuple):
    air: Air
    model: str = "rr9001"
    delay: float = 0.0
    shelves: int = 16
    tags: int = 20
    doors: int = 0
    # Whether the doors are RR3036s that follow cards only.
    cards: bool = False

    def build(self, seed: int) -> SimLine:
        line = SimLine(seed=seed, log_size=0, air=self.air)
        line.delay = self.delay
        for address in range(self.shelves):
            line.add_reader(address, self.model).add_tags(self.tags)
        for address in range(self.shelves, self.shelves + self.doors):
            line.add_reader(address, "rr3036" if self.cards else self.model)
        return line


class View:
    """What a watcher has reported."""

    def __init__(self) -> None:
        self.shown: set[tuple[int, rr.Uid]] = set()
        self.ever_shown: set[rr.Uid] = set()
        self.initial = 0

    def report_arrival(self, address: int, uid: rr.Uid, *, initial: bool) -> None:
        self.shown.add((address, uid))
        self.ever_shown.add(uid)
        self.initial += initial

    def report_departure(self, address: int, uid: rr.Uid) -> None:
        self.shown.remove((address, uid))


Watcher = Callable[[rr.Bus, Site, View], Coroutine[Any, Any, None]]


async def monitor(bus: rr.Bus, site: Site, view: View) -> None:
    async with rr.Monitor(map(bus.reader, range(site.shelves))) as ours:
        for address in range(site.shelves, site.shelves + site.doors):
            ours.add(bus.reader(address), max_interval=DOOR_INTERVAL, iso15693=not site.cards)
        async for event in ours.events():
            if isinstance(event, rr.TagArrived):
                view.report_arrival(event.reader.address, event.uid, initial=event.initial)
            elif isinstance(event, rr.TagLeft):
                view.report_departure(event.reader.address, event.uid)


async def debounced_loop(bus: rr.Bus, site: Site, view: View) -> None:
    """Renewed scans in turn. A tag has left once three in a row have missed it."""

    async def scan(address: int, misses: Counter[rr.Uid], *, is_first: bool) -> None:
        reader = bus.reader(address)
        misses.update(misses.keys())
        if site.cards and address >= site.shelves:
            heard = await reader.cards()
        else:
            heard = [seen async for seen in reader.scan()]
        for seen in heard:
            if seen.uid not in misses:
                view.report_arrival(address, seen.uid, initial=is_first)
            misses[seen.uid] = 0
        for uid in [uid for uid, count in misses.items() if count >= _DEBOUNCE]:
            del misses[uid]
            view.report_departure(address, uid)

    readers, is_first = [Counter() for _ in range(site.shelves + site.doors)], True
    while True:
        for address, misses in enumerate(readers):
            with contextlib.suppress(rr.IncompleteScanError):
                await scan(address, misses, is_first=is_first)
        is_first = False


@contextlib.asynccontextmanager
async def watching(
    line: SimLine, site: Site, watcher: Watcher, view: View
) -> AsyncIterator[rr.Bus]:
    async with rr.Bus(line.url) as bus, asyncio.TaskGroup() as tasks:
        task = tasks.create_task(watcher(bus, site, view))
        yield bus
        task.cancel()
