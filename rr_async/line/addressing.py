"""Find out which reader is at an address, and change a reader's address."""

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
from rr_async.line.health.dialect import dialect_of
from rr_async.line.jobs.base import InfoJob, Probe, check_support
from rr_async.line.jobs.broadcast import BroadcastJob
from rr_async.line.jobs.commands import job_for
from rr_async.line.jobs.queue import current_holds
from rr_async.line.line import Line
from rr_async.line.turns.station import Station
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model


async def probe(line: Line, address: int, timeout: float) -> ReaderInfo | None:
    """Return the reader at `address`, or None. Raise `CollisionError` if several answer."""
    station = line.station(address)
    if station.health.online and not station.queue.is_open_to(current_holds.get()):
        return station.health.info
    try:
        return await station.run(Probe(timeout))
    except CollisionError:
        raise
    except ReaderTimeoutError:
        return None


async def find_only_reader(line: Line, model: Model | None) -> int:
    """Return the address of the one reader on the line."""
    addresses: set[int] = set()
    # A reader may ignore the other dialect, so silence in one says nothing about the other.
    for dialect in (dialect_of(model),) if model else (Model.RR9001, Model.RR3036):
        answers = await line.broadcaster.run(BroadcastJob(GetInfo(), dialect))
        # An error reply also shows the reader's address.
        addresses.update(reply.address for reply in answers.replies)
        if answers.collided or len(addresses) > 1:
            collision = CollisionError(
                "several readers answered the broadcast",
                hint="Give one reader's address. `rr-async discover` lists them.",
                addresses=tuple(sorted(addresses)),
            )
            raise located(collision, line.name, BROADCAST, "GetInfo")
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
            is_taken = await probe(line, wanted, line.timing.timeout) is not None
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
                if await probe(line, command.address, line.timing.timeout):
                    line.move(station, command.address)
                    station.device.forget()
                    line.scheduler.update(station)
                    return None
                stayed = await probe(line, station.device.address, line.timing.timeout)
            except (LinkError, CollisionError):
                raise unknown from unknown.__cause__
            if not stayed:
                raise
            if not tries_left:
                hint = "It still has its old address. Check the wiring, and try again."
                error = ReaderTimeoutError("the reader did not take the new address", hint=hint)
                raise located(error, line.name, station.device.address, unknown.command) from None
    return None
