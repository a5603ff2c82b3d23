"""Commands to all readers at once."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic

from attrs import frozen

from rr_async.commands.base import Command, Effect
from rr_async.commands.inventory import TAG_SIZE, Scan
from rr_async.commands.reader import GetInfo, SetMode, WriteAddress
from rr_async.commands.status import (
    NO_TAG,
    NOTHING_DECODED,
    SCAN_UNFINISHED,
    SUCCESS,
    status_error,
)
from rr_async.errors import OutcomeUnknownError, RRError, StatusError
from rr_async.line.exchange import Exchange
from rr_async.line.health import State, dialect_of
from rr_async.line.jobs import Job, R
from rr_async.line.lanes import held
from rr_async.line.scans import MOST_TAGS
from rr_async.line.scheduler import Claim
from rr_async.line.station import SCAN_OVERRUN, Station
from rr_async.wire.frames import BROADCAST, REPLY_OVERHEAD, Reply
from rr_async.wire.model import Model

if TYPE_CHECKING:
    from rr_async.line.line import Line

_FACTORY_SCAN_TIME = 3.0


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


class _BroadcastExchange(Exchange):
    """Collects frames until the deadline, as nothing says how many readers will answer."""

    frames: list[Reply]

    def take(self, reply: Reply) -> bool:
        _, status, data = reply
        carries_tags = isinstance(self.command, Scan) and status == SCAN_UNFINISHED
        fits = not len(data) % TAG_SIZE if carries_tags else self._fits(status, data)
        if not fits or reply.address == BROADCAST or len(self.frames) == MOST_TAGS:
            return False
        self.frames.append(reply)
        self.answered = True
        return True

    def on_silence(self, now: float) -> None:
        self.awaits_silence = False


class BroadcastJob(Job[BroadcastResult[R]]):
    def __init__(self, command: Command[R], model: Model) -> None:
        super().__init__(type(command).__name__)
        self.command = command
        self.model = model
        self.holds = held.get()
        self.queued_at = asyncio.get_running_loop().time()

    def waits_for(self, other: "BroadcastJob[Any]") -> bool:
        return any(hold.lane and hold not in self.holds for hold in other.holds)

    def read(self, exchange: _BroadcastExchange, port: str, late: set[int]) -> BroadcastResult[R]:
        """Give the result. What comes from the `late` addresses may answer an older command."""
        replies = [reply for reply in exchange.frames if reply.address not in late]
        collided = exchange.garbled or (exchange.skipped > 0 and not replies)
        collided |= len(replies) < len(exchange.frames)
        if isinstance(self.command, Scan) and self.model is not Model.RR3036:
            replies, unfinished = _join_streams(replies)
            collided |= unfinished
            # Nothing says whose tag frames the collision took.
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
        error = status_error(reply)._at(port, reply.address, self.name)
        return BroadcastReply(reply.address, None, error)


_SCAN_ENDS = (NO_TAG, SCAN_UNFINISHED, NOTHING_DECODED)


def _join_streams(frames: list[Reply]) -> tuple[list[Reply], bool]:
    """Join each reader's tag frames under its terminator. Also tell if a terminator is missing."""
    tags: dict[int, bytes] = {}
    rounds = []
    for address, status, data in frames:
        if status == SUCCESS:
            tags[address] = tags.get(address, b"") + data
        else:
            heard = tags.pop(address, b"")
            rounds.append(Reply(address, status, heard if status in _SCAN_ENDS else data))
    return rounds, bool(tags)


class Broadcaster:
    """Takes turns like a reader, but only while no one else holds any reader."""

    def __init__(self, line: "Line") -> None:
        self._line = line
        self.waiting: OrderedDict[BroadcastJob[Any], None] = OrderedDict()
        self._current: BroadcastJob[Any] | None = None

    async def run(self, job: BroadcastJob[R]) -> BroadcastResult[R]:
        line = self._line
        try:
            line.admit(needs_port=True)
        except RRError as error:
            await asyncio.sleep(0)
            raise error._at(line.name, BROADCAST, job.name) from None
        if any(job.waits_for(other) and other.waits_for(job) for other in self.waiting):
            raise RuntimeError(
                "two tasks that each hold a reader cannot both broadcast, as each would wait for "
                "the other. Broadcast outside exclusive()"
            )
        line.pending += 1
        self.waiting[job] = None
        line.scheduler.dependent = self
        line.scheduler.update(self)
        try:
            if not job.finished:
                await job.news(line.loop)
        except BaseException:
            self.drop(job)
            for station in line.stations.values():
                line.scheduler.refile(station)
            line.scheduler.update(self)
            raise
        return job.outcome(line.name, BROADCAST)

    def drop(self, job: BroadcastJob[Any]) -> None:
        if job in self.waiting:
            del self.waiting[job]
            self._line.pending -= 1
        if not self.waiting:
            self._line.scheduler.dependent = None

    def fail_jobs(self, error: Callable[[], RRError]) -> None:
        for job in list(self.waiting):
            job.fail(error())
            self.drop(job)

    def lose_link(self, error: Callable[[], RRError]) -> None:
        self.fail_jobs(error)
        job, self._current = self._current, None
        if job is not None:
            cause = error()
            unknown = OutcomeUnknownError(
                f"the broadcast was sent, but {cause.problem}", hint="Read the readers' state back."
            )
            job.fail(cause if job.command.effect is Effect.READS else unknown)

    def gate_opens(self, now: float) -> float | None:
        """Give the time until which new holds must wait, so that they cannot starve a broadcast.

        The gate opens at intervals all the same, as a present holder may be waiting for a new one.
        """
        if not self.waiting:
            return None
        period = 2 * self._line.timing.timeout
        periods, into_period = divmod(now - next(iter(self.waiting)).queued_at, period)
        return None if periods % 2 else now + max(period - into_period, period / 100)

    def claim(self, now: float) -> Claim | float:
        if self._next_job() is None:
            return Claim.NONE
        stations = self._line.stations.values()
        # A late reply must not pass for an answer to the broadcast, so fences go first.
        if any(s.health.online and s.health.state is State.DOUBTED for s in stations):
            return Claim.NONE
        all_listen = max((station.deaf_until for station in stations), default=0.0)
        return Claim.FOREGROUND if all_listen <= now else all_listen

    def _next_job(self) -> BroadcastJob[Any] | None:
        held_lanes = [s.lanes for s in self._line.stations.values() if s.lanes.is_held]
        for job in self.waiting:
            if not job.abandoned and all(lanes.is_open_to(job.holds) for lanes in held_lanes):
                return job
        return None

    def open_exchange(self) -> Exchange | None:
        job = self._current = self._next_job()
        if job is None:
            return None
        self.drop(job)
        timing, command = self._line.timing, job.command
        patience = timing.timeout + command.work_time
        if command.takes_scan_time:
            known = [s.health.info.scan_time for s in self._line.stations.values() if s.health.info]
            patience += max([_FACTORY_SCAN_TIME, *known]) + SCAN_OVERRUN
        exchange = _BroadcastExchange(BROADCAST, command, job.model, patience, timing)
        exchange.frames = []
        return exchange

    def close_exchange(self, exchange: Exchange, now: float) -> None:
        job, self._current = self._current, None
        assert job is not None
        assert isinstance(exchange, _BroadcastExchange)
        line = self._line
        line.other_tally.add(exchange, now)
        late = {address for address, s in line.stations.items() if s.health.backlog.has_command}
        try:
            result = job.read(exchange, line.name, set() if job.command == GetInfo() else late)
        except Exception as error:  # The caller must hear of it, and the line must go on.
            job.fail(error)
            result = BroadcastResult((), collided=True)
        else:
            job.succeed(result)
        online = [station for station in line.stations.values() if station.health.online]
        for station in line.stations.values():
            _follow(station, job, now)
            line.scheduler.refile(station)
        had_one_listener = len(online) == len(result.replies) == 1 and not result.collided
        moved = had_one_listener and result.replies[0].error is None
        if moved and isinstance(job.command, WriteAddress):
            line.move(online[0], job.command.address)


def _follow(station: Station, job: BroadcastJob[Any], now: float) -> None:
    """Keep up with what a broadcast may have done to a reader."""
    command = job.command
    if station.health.online:
        # It may still answer late, and the fence also fetches a new scan time.
        station.health.left_unanswered(dialect_of(job.model) if command == GetInfo() else None)
    station.deaf_until = max(station.deaf_until, now + command.deaf_time)
    if isinstance(command, WriteAddress):
        station.forget()
    elif isinstance(command, SetMode):
        station.mode = None
    elif command.silences_tags:
        station.report_unheard_tags()
