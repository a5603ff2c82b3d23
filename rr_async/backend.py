"""What is under a `Reader`: a line of our own or, in `rr_async.client`, a gateway."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, Protocol, TypeVar

from rr_async.commands.base import Command
from rr_async.commands.inventory import Scan, Sighting
from rr_async.commands.reader import OpenRf, WriteAddress, WriteScanTime
from rr_async.line import read_back
from rr_async.line.handle import Handle
from rr_async.line.jobs.commands import job_for
from rr_async.line.jobs.queue import Hold, current_holds
from rr_async.line.jobs.scans import SteppedScanJob
from rr_async.line.observer import WriteObserver
from rr_async.tags.antenna import StandsAlone
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

R = TypeVar("R")

_MORE_THAN_A_JOB = frozenset({OpenRf, WriteAddress, WriteScanTime})


class Backend(Protocol):
    """`Reader` checks the arguments, and documents what these do."""

    @property
    def address(self) -> int: ...

    @property
    def port(self) -> str: ...

    @property
    def model(self) -> Model | None: ...

    @property
    def online(self) -> bool: ...

    @property
    def observer(self) -> WriteObserver | None: ...

    def generation(self) -> int:
        """Return a number that changes whenever the reader may have been replaced by another."""

    def execute(self, command: Command[R]) -> Awaitable[R]: ...

    def scan(self, command: Scan) -> AsyncGenerator[Sighting, None]: ...

    def exclusive(
        self, stands_alone: StandsAlone | None = None
    ) -> AbstractAsyncContextManager[None]:
        """Hold the reader.

        With `stands_alone`, other processes need to be kept out only from the first command on that
        does not stand alone.
        """

    async def pulse_relay(self, seconds: float) -> None: ...

    async def set_address(self, command: WriteAddress) -> None: ...


class LocalBackend:
    """A reader on a line that this process has open."""

    def __init__(self, handle: Handle) -> None:
        self.handle = handle

    @property
    def address(self) -> int:
        station = self.handle.station
        return BROADCAST if station is None else station.device.address

    @property
    def port(self) -> str:
        return self.handle.line.name

    @property
    def model(self) -> Model | None:
        if (station := self.handle.station) is None:
            return self.handle.named_model
        health = station.health
        return health.named_model or (health.info.model if health.info else None)

    @property
    def online(self) -> bool:
        station = self.handle.station
        return station is not None and station.health.online

    @property
    def observer(self) -> WriteObserver | None:
        return self.handle.line.observer

    def generation(self) -> int:
        return self.handle.generation()

    def execute(self, command: Command[R]) -> Awaitable[R]:
        # This is no coroutine, so that the common case costs none.
        if (station := self.handle.station) is None or type(command) in _MORE_THAN_A_JOB:
            return self._execute_in_steps(command)
        return station.run(job_for(command))

    async def _execute_in_steps(self, command: Command[Any]) -> Any:
        line, station = self.handle.line, await self.handle.find()
        if type(command) is WriteAddress:
            async with self.exclusive():
                return await read_back.write_address(line, station, command)
        if type(command) is WriteScanTime:
            async with self.exclusive():
                await read_back.write_scan_time(line, station, command)
            return None
        if type(command) is OpenRf:
            line.admission.check_loop()
            station.device.mark_field_requested()
        return await station.run(job_for(command))

    async def scan(self, command: Scan) -> AsyncGenerator[Sighting, None]:
        station = await self.handle.find()
        job = SteppedScanJob(command, self.handle.line.shortest_other_interval(station))
        station.submit(job)
        try:
            yielded = 0
            while True:
                while yielded < len(job.heard):
                    yield job.heard[yielded]
                    yielded += 1
                if job.finished:
                    break
                await job.next_update(asyncio.get_running_loop())
        finally:
            if not job.finished:
                station.abandon(job)
        if job.error is not None:
            # As in `Station.run`: a caller that retries at once must not starve the loop.
            await asyncio.sleep(0)
        job.outcome(self.port, station.device.address)

    @asynccontextmanager
    async def exclusive(self, stands_alone: StandsAlone | None = None) -> AsyncIterator[None]:
        station, hold = await self.handle.find(), Hold()
        await station.run(hold)
        outer = current_holds.get()
        current_holds.set((*(other for other in outer if other.queues), hold))
        try:
            yield
        finally:
            current_holds.set(outer)
            station.abandon(hold)

    async def pulse_relay(self, seconds: float) -> None:
        line = self.handle.line
        await line.relay_of(await self.handle.find()).pulse(seconds, line.observer)

    async def set_address(self, command: WriteAddress) -> None:
        async with self.exclusive():
            await read_back.write_address_if_free(
                self.handle.line, await self.handle.find(), command
            )
