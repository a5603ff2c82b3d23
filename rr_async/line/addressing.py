"""Find out which reader is at an address, or which is the only one on a line."""

from rr_async.commands.reader import GetInfo, ReaderInfo
from rr_async.errors import (
    CollisionError,
    ReaderTimeoutError,
    located,
)
from rr_async.line.health.dialect import dialect_of
from rr_async.line.jobs.base import Probe
from rr_async.line.jobs.broadcast import BroadcastJob
from rr_async.line.jobs.queue import current_holds
from rr_async.line.line import Line
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model


async def probe(
    line: Line, address: int, timeout: float, *, cached: bool = True
) -> ReaderInfo | None:
    """Return the reader at `address`, or None. Raise `CollisionError` if several answer.

    With `cached`, an online reader that another task holds is not asked again.
    """
    station = line.station(address)
    if cached and station.health.online and not station.queue.is_open_to(current_holds.get()):
        return station.health.info
    try:
        return await station.run(Probe(timeout))
    except CollisionError:
        raise
    except ReaderTimeoutError:
        return None


async def measure_round_trip(line: Line) -> None:
    """If the link's delay is unknown, learn it from a broadcast's replies, even garbled ones."""
    for dialect in (Model.RR9001, Model.RR3036):
        if line.timing.lacks_round_trip:
            await line.broadcaster.run(job := BroadcastJob(GetInfo(), dialect))
            if (latency := line.transceiver.last_heard - job.exchange.sent_at) > 0:
                line.timing.note_info_reply(latency)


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
