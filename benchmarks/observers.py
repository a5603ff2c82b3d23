"""Two ways to learn of tags, each noting when it learnt of each."""

import asyncio
from collections.abc import Callable, Iterable

import rr_async as rr
from benchmarks.sites import Visit


class Observer:
    def __init__(self, bus: rr.Bus, readers: int) -> None:
        self.readers = [bus.reader(address) for address in range(readers)]
        self.came: dict[rr.Uid, float] = {}
        self.went: dict[rr.Uid, float] = {}
        self.sweeps: list[float] = []

    async def monitor(self) -> None:
        clock = asyncio.get_running_loop().time
        async with rr.Monitor(self.readers) as monitor:
            async for event in monitor.events():
                if isinstance(event, rr.TagArrived):
                    self.came.setdefault(event.uid, clock())
                elif isinstance(event, rr.TagLeft):
                    self.went[event.uid] = clock()

    async def loop_of_renewed_scans(self) -> None:
        while True:
            await self.one_sweep()

    async def one_sweep(self) -> None:
        clock = asyncio.get_running_loop().time
        started = clock()
        for reader in self.readers:
            async for seen in reader.scan():
                self.came.setdefault(seen.uid, clock())
        self.sweeps.append(clock() - started)

    async def until(self, condition: Callable[[], bool]) -> None:
        async with asyncio.timeout(400):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.05)

    async def until_gone(self, visits: list[Visit]) -> None:
        await self.until(lambda: all(visit.uid in self.went for visit in visits))

    # A visit that was never reported raises KeyError here, and so cannot flatter the figures.

    def arrival_delays(self, visits: Iterable[Visit]) -> list[float]:
        return [self.came[visit.uid] - visit.came for visit in visits]

    def departure_delays(self, visits: Iterable[Visit]) -> list[float]:
        return [self.went[visit.uid] - visit.went for visit in visits]
