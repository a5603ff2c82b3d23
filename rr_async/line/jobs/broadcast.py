"""Commands to all readers at once."""

import asyncio
from typing import Any, Generic

from attrs import frozen

from rr_async.commands.base import Command, Effect
from rr_async.commands.inventory import TAG_SIZE, Scan
from rr_async.commands.status import (
    NO_TAG,
    NOTHING_DECODED,
    SCAN_UNFINISHED,
    SUCCESS,
    status_error,
)
from rr_async.errors import OutcomeUnknownError, RRError, StatusError, located
from rr_async.line.exchange.replies import Exchange
from rr_async.line.jobs.base import Job, R
from rr_async.line.jobs.queue import current_holds
from rr_async.line.jobs.scans import MAX_TAGS
from rr_async.wire.frames import BROADCAST, REPLY_OVERHEAD, Reply
from rr_async.wire.model import Model


@frozen
class BroadcastReply(Generic[R]):
    """One reader's answer to a broadcast: its `result`, or the `error` it refused with."""

    address: int
    result: R | None
    error: StatusError | None


@frozen
class BroadcastResult(Generic[R]):
    """The replies heard intact. If `collided`, other readers answered too."""

    replies: tuple[BroadcastReply[R], ...]
    collided: bool


class BroadcastExchange(Exchange):
    """Collects frames until the deadline, as nothing says how many readers will answer."""

    def start(self, now: float) -> None:
        super().start(now)
        self.frames: list[Reply] = []

    def take(self, reply: Reply) -> bool:
        _, status, data = reply
        carries_tags = isinstance(self.command, Scan) and status == SCAN_UNFINISHED
        fits = not len(data) % TAG_SIZE if carries_tags else self._fits(status, data)
        if not fits or reply.address == BROADCAST or len(self.frames) == MAX_TAGS:
            return False
        self.frames.append(reply)
        self.answered = True
        return True

    def on_silence(self, now: float) -> None:
        self.awaits_silence = False


class BroadcastJob(Job[BroadcastResult[R]]):
    # Set once the command is sent.
    exchange: BroadcastExchange

    def __init__(self, command: Command[R], model: Model) -> None:
        super().__init__(type(command).__name__)
        self.command = command
        self.model = model
        self.holds = current_holds.get()
        self.queued_at = asyncio.get_running_loop().time()

    def waits_for(self, other: "BroadcastJob[Any]") -> bool:
        return any(hold.queues and hold not in self.holds for hold in other.holds)

    def interrupt(self, cause: RRError) -> None:
        """Fail the job, as the line was lost while replies were being collected."""
        if self.command.effect is Effect.READS:
            self.fail(cause)
            return
        is_confirmed = any(reply.status == SUCCESS for reply in self.exchange.frames)
        done = "confirmed" if is_confirmed else "sent"
        unknown = OutcomeUnknownError(
            f"the broadcast was {done} and may be in effect, but {cause.problem}",
            hint="Read the readers' state back.",
        )
        unknown.__cause__ = cause
        self.fail(unknown)

    def read(self, port: str, late: set[int]) -> BroadcastResult[R]:
        """Return the result. Frames from the `late` addresses may answer an older command."""
        exchange = self.exchange
        replies = [reply for reply in exchange.frames if reply.address not in late]
        collided = exchange.garbled or (exchange.skipped > 0 and not replies)
        collided |= len(replies) < len(exchange.frames)
        if isinstance(self.command, Scan) and self.model is not Model.RR3036:
            replies, unfinished = _join_streams(replies)
            collided |= unfinished
            # There is no way to know whose tag frames the collision destroyed.
            replies = [] if collided else replies
        elif collided:
            # A frame short enough to be tag memory may be the inside of a damaged reply.
            room = self.command.reply_size - REPLY_OVERHEAD
            replies = [r for r in replies if r.status == SUCCESS or len(r.data) > room]
        collided |= len({reply.address for reply in replies}) < len(replies)
        return BroadcastResult(tuple(self._decode(r, port) for r in replies), collided)

    def _decode(self, reply: Reply, port: str) -> BroadcastReply[R]:
        ends_round = isinstance(self.command, Scan) and reply.status in _SCAN_ENDS
        if reply.status == SUCCESS or ends_round:
            return BroadcastReply(reply.address, self.command.decode(reply), None)
        error = located(status_error(reply), port, reply.address, self.name)
        return BroadcastReply(reply.address, None, error)


_SCAN_ENDS = (NO_TAG, SCAN_UNFINISHED, NOTHING_DECODED)


def _join_streams(frames: list[Reply]) -> tuple[list[Reply], bool]:
    """Join each reader's tag frames into one reply. Also return whether a terminator is missing."""
    tags: dict[int, bytes] = {}
    rounds = []
    for address, status, data in frames:
        if status == SUCCESS:
            tags[address] = tags.get(address, b"") + data
        else:
            heard = tags.pop(address, b"")
            rounds.append(Reply(address, status, heard if status in _SCAN_ENDS else data))
    return rounds, bool(tags)
