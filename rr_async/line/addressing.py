"""Find readers' addresses, and change them."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence

from rr_async.commands.reader import GetInfo, ReaderInfo, WriteAddress
from rr_async.errors import (
    AddressInUseError,
    CollisionError,
    LinkError,
    OutcomeUnknownError,
    ReaderTimeoutError,
    UnsupportedError,
    located,
)
from rr_async.line.health.reader import TWINS_HINT, dialect_of
from rr_async.line.jobs.base import InfoJob, Probe, check_support
from rr_async.line.jobs.broadcast import BroadcastJob
from rr_async.line.jobs.commands import job_for
from rr_async.line.jobs.queue import held
from rr_async.line.line import Line
from rr_async.line.turns.station import Station
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

# How long discovery listens for slow readers after its last probe.
_LAST_CALL = 0.25


async def probe(line: Line, address: int, *, patient: bool) -> ReaderInfo | None:
    """Ask who is at `address`. Raise `CollisionError` if it seems to be several readers."""
    station = line.station(address)
    if station.health.online and not station.queue.is_open_to(held.get()):
        return station.health.info
    try:
        return await station.run(Probe(patient=patient))
    except CollisionError:
        raise
    except ReaderTimeoutError:
        return None


async def discover(
    line: Line, addresses: Sequence[int], progress: Callable[[int], object] | None
) -> AsyncGenerator[ReaderInfo, None]:
    silent: list[int] = []
    crowded: set[int] = set()

    async def ask(address: int, *, patient: bool) -> ReaderInfo | None:
        try:
            info = await probe(line, address, patient=patient)
        except CollisionError:
            crowded.add(address)
            return None
        if info is None:
            silent.append(address)
        return info

    for address in addresses:
        info = await ask(address, patient=False)
        if progress is not None:
            progress(address)
        if info is not None:
            yield info
    if addresses:
        await asyncio.sleep(min(_LAST_CALL, line.timing.timeout))
    for address in [a for a in silent if line.station(a).health.answered_late]:
        if (info := await ask(address, patient=True)) is not None:
            yield info
    crowded.update(a for a in addresses if line.station(a).health.answered_twice)
    if crowded:
        where = ", ".join(map(str, sorted(crowded)))
        error = CollisionError(
            f"replies were garbled or doubled at address {where}",
            hint=f"{TWINS_HINT} If not, check the baud rate and the wiring.",
            addresses=tuple(sorted(crowded)),
        )
        raise located(error, line.name)


async def find_only_reader(line: Line, model: Model | None) -> int:
    """Return the address of the one reader on the line."""
    addresses: set[int] = set()
    # A reader may ignore the other dialect, so silence in one says nothing about the other.
    for dialect in (dialect_of(model),) if model else (Model.RR9001, Model.RR3036):
        answers = await line.broadcaster.run(BroadcastJob(GetInfo(), dialect))
        # A refusal has an address too.
        addresses.update(reply.address for reply in answers.replies)
        if answers.collided or len(addresses) > 1:
            crowd = CollisionError(
                "several readers answered the broadcast",
                hint="Give one reader's address. `rr-async discover` lists them.",
                addresses=tuple(sorted(addresses)),
            )
            raise located(crowd, line.name, BROADCAST, "GetInfo")
        if any(reply.result for reply in answers.replies):
            line.health.note_dialect(dialect)
    if not addresses:
        hint = "Check its power, the wiring and the baud rate."
        error = ReaderTimeoutError("no reader answered the broadcast", hint=hint)
        raise located(error, line.name, BROADCAST, "GetInfo")
    return addresses.pop()


async def change_to_free_address(line: Line, station: Station, command: WriteAddress) -> None:
    wanted = command.address
    model = station.health.model or (await station.run(InfoJob())).model
    try:
        check_support(command, model)
    except UnsupportedError as unsupported:
        raise located(unsupported, line.name, station.device.address, "WriteAddress") from None
    # Two readers must not both find the same address free.
    async with line.address_lock:
        if wanted == station.device.address:
            return
        try:
            is_taken = await probe(line, wanted, patient=True) is not None
        except CollisionError:
            is_taken = True
        if is_taken or line.station(wanted).health.answered_late:
            hint = "Choose a free address, or move that reader first."
            error = AddressInUseError(f"a reader already answers at address {wanted}", hint=hint)
            raise located(error, line.name, station.device.address, "WriteAddress")
        await change_address(line, station, command)


async def change_address(line: Line, station: Station, command: WriteAddress) -> None:
    """Send WriteAddress. If its reply is lost, look for the reader at both addresses."""
    for tries_left in reversed(range(line.settings.retries + 1)):
        try:
            return await station.run(job_for(command))
        except OutcomeUnknownError as unknown:
            try:
                if await probe(line, command.address, patient=True):
                    line.move(station, command.address)
                    station.device.forget()
                    line.scheduler.update(station)
                    return None
                stayed = await probe(line, station.device.address, patient=True)
            except (LinkError, CollisionError):
                raise unknown from unknown.__cause__
            if not stayed:
                raise
            if not tries_left:
                hint = "It still has its old address. Check the wiring, and try again."
                error = ReaderTimeoutError("the reader did not take the new address", hint=hint)
                raise located(error, line.name, station.device.address, unknown.command) from None
    return None
