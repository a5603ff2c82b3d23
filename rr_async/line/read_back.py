"""Change the two settings that a reader stores, and check the effect.

A reader may confirm a command and not apply it. So the address is checked by asking at the new
address, and the scan time by GetInfo. The protocol cannot read any other setting back.
"""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

import anyio

from rr_async.commands.reader import WriteAddress, WriteScanTime
from rr_async.errors import (
    AddressInUseError,
    CollisionError,
    NotAppliedError,
    OutcomeUnknownError,
    ReaderTimeoutError,
    RRError,
    UnsupportedError,
    located,
)
from rr_async.line.addressing import probe
from rr_async.line.health.reader import READY
from rr_async.line.jobs.base import InfoJob, Job, R, check_support
from rr_async.line.jobs.broadcast import BroadcastJob, BroadcastResult
from rr_async.line.jobs.commands import job_for
from rr_async.line.line import Line
from rr_async.line.turns.station import Station

_RESTART_HINT = "It may apply the change when it restarts. Switch it off and on, and check again."


async def write_scan_time(line: Line, station: Station, command: WriteScanTime) -> None:
    await station.run(job_for(command))
    await _check_scan_time(line, station, command)


async def write_address_if_free(line: Line, station: Station, command: WriteAddress) -> None:
    """Do `write_address`, unless a reader already answers at the new address."""
    new = command.address
    model = station.health.model or (await station.run(InfoJob())).model
    try:
        check_support(command, model)
    except UnsupportedError as unsupported:
        raise located(unsupported, line.name, station.device.address, "WriteAddress") from None
    # Two readers must not both find the same address free.
    async with line.address_lock:
        if new == station.device.address:
            await station.run(InfoJob())
        elif await _answers(line, new) or line.station(new).health.answered_late:
            hint = "Choose a free address, or move that reader first."
            error = AddressInUseError(f"a reader already answers at address {new}", hint=hint)
            raise located(error, line.name, station.device.address, "WriteAddress")
        else:
            await write_address(line, station, command, is_free=True)


async def write_address(
    line: Line, station: Station, command: WriteAddress, *, is_free: bool = False
) -> None:
    """Send WriteAddress until it is confirmed, and return once the reader answers there.

    `is_free` says that no other reader can answer at the new address.
    """
    old, new = station.device.address, command.address
    for _ in range(line.settings.retries + 1):
        job = job_for(command)
        async with _following_if_cancelled(line, [station], job, new):
            with suppress(OutcomeUnknownError):
                await station.run(job)
            is_confirmed = job.error is None
            done = f"address {new} was {'confirmed' if is_confirmed else 'sent'}"
            with _checking(line, old, command, done):
                if await _follow_reader(line, station, new, is_free=is_free):
                    return
        if is_confirmed:
            raise _address_not_applied(line, old, new)
    hint = "It still has its old address. Check the wiring, and try again."
    error = ReaderTimeoutError("the reader did not take the new address", hint=hint)
    raise located(error, line.name, old, "WriteAddress")


async def broadcast(line: Line, job: BroadcastJob[R]) -> BroadcastResult[R]:
    """Send a broadcast, and check a stored setting at each reader whose confirmation was heard."""
    command: Any = job.command
    if isinstance(command, WriteAddress):
        return await _broadcast_address(line, job, command)
    result = await line.broadcaster.run(job)
    if isinstance(command, WriteScanTime):
        for address in _confirmed(result):
            await _check_scan_time(line, line.station(address), command)
    return result


async def _broadcast_address(
    line: Line, job: BroadcastJob[R], command: WriteAddress
) -> BroadcastResult[R]:
    online, new = line.online_stations(), command.address
    # With several readers, there is no one handle that should get the new address.
    only_reader = online if len(online) == 1 else []
    async with _following_if_cancelled(line, only_reader, job, new):
        result = await line.broadcaster.run(job)
        for address in _confirmed(result):
            with _checking(line, address, command, f"address {new} was confirmed"):
                if address != new and await _answers(line, address, line.timing.probe):
                    raise _address_not_applied(line, address, new)
                if not await _answers(line, new):
                    raise ReaderTimeoutError("no reader answers there")
            if only_reader and len(result.replies) == 1 and not result.collided:
                _move(line, only_reader[0], new)
    return result


def _confirmed(result: BroadcastResult[Any]) -> list[int]:
    return [reply.address for reply in result.replies if reply.error is None]


async def _check_scan_time(line: Line, station: Station, command: WriteScanTime) -> None:
    address, seconds = station.device.address, command.tenths / 10
    done = f"a scan time of {seconds:g} s was confirmed"
    with _checking(line, address, command, done):
        # A probe does not wait for another task's hold.
        info = await probe(line, address, line.timing.timeout, cached=False)
        if info is None:
            raise station.health.error()
    if info.scan_time != seconds:
        problem = f"{done}, but the reader still reports {info.scan_time:g} s"
        error = NotAppliedError(problem, hint=_RESTART_HINT)
        raise located(error, line.name, address, "WriteScanTime")


async def _follow_reader(line: Line, station: Station, new: int, *, is_free: bool) -> bool:
    """Return whether the reader has moved to `new`, and if so, move its station. Or raise."""
    old, timing = station.device.address, line.timing
    if station.health.dialect is not None:
        line.health.note_dialect(station.health.dialect)
    is_at_new = await probe(line, new, timing.timeout) is not None
    if old != new and not (is_at_new and is_free):
        # Otherwise silence at the old address would be reported as an offline reader.
        station.device.forget()
        if await _answers(line, old, timing.probe if is_at_new else timing.timeout):
            if is_at_new:
                raise RRError(f"readers answer both there and at address {old}")
            return False
    # A reader may be deaf for a while, as it stores the address.
    if not (is_at_new or await probe(line, new, timing.timeout)):
        raise ReaderTimeoutError(f"the reader answers neither there nor at address {old}")
    _move(line, station, new)
    return True


def _move(line: Line, station: Station, new: int) -> None:
    line.move(station, new)
    if station.health.state is not READY:
        # Its missed checks went to the old address.
        station.device.forget()
    line.scheduler.update(station)


async def _answers(line: Line, address: int, timeout: float | None = None) -> bool:
    """Return whether one reader or several answer at `address`."""
    try:
        return await probe(line, address, timeout or line.timing.timeout) is not None
    except CollisionError:
        return True


def _address_not_applied(line: Line, old: int, new: int) -> NotAppliedError:
    problem = f"address {new} was confirmed, but the reader still answers at address {old}"
    return located(NotAppliedError(problem, hint=_RESTART_HINT), line.name, old, "WriteAddress")


@contextmanager
def _checking(line: Line, address: int, command: object, done: str) -> Iterator[None]:
    """A failure of the check must not be mistaken for a change that was not made."""
    try:
        yield
    except NotAppliedError:
        raise
    except RRError as cause:
        error = OutcomeUnknownError(
            f"{done} and may be in effect, but the check failed: {cause.problem}",
            hint="`rr-async discover` shows each reader's address and scan time.",
        )
        raise located(error, line.name, address, type(command).__name__) from cause


@asynccontextmanager
async def _following_if_cancelled(
    line: Line, stations: list[Station], job: Job[Any], new: int
) -> AsyncIterator[None]:
    """Delay a cancellation until the reader is found, or its handle would keep a dead address."""
    try:
        yield
    except asyncio.CancelledError:
        for station in stations if job.was_sent else ():
            with anyio.CancelScope(shield=True), suppress(RRError):
                await _follow_reader(line, station, new, is_free=False)
        raise
