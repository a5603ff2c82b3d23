"""One address on the line: turn its jobs into exchanges."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, overload

from rr_async.commands.base import Command, Mode
from rr_async.commands.inventory import Sighting
from rr_async.commands.reader import ReaderInfo
from rr_async.errors import RRError
from rr_async.line.exchange import Exchange, InfoExchange
from rr_async.line.health import MOST_MISSES, Health, State
from rr_async.line.jobs import ExchangeJob, InfoJob, Job, Probe
from rr_async.line.lanes import Hold, Lanes
from rr_async.line.scheduler import Claim
from rr_async.line.stats import Tally

if TYPE_CHECKING:
    from rr_async.line.line import Line

logger = logging.getLogger("rr_async")

E = TypeVar("E", bound=Exchange)

# The manuals let an inventory overrun its scan time by this much.
SCAN_OVERRUN = 0.075
_DIALECTS = 2


class Watcher(Protocol):
    """Follows a reader, whoever is using it."""

    def on_health_change(self) -> None: ...
    def on_tags(self, afi: int | None, tags: tuple[Sighting, ...]) -> None: ...
    def on_unheard_tags(self) -> None: ...


class Station:
    def __init__(self, line: "Line", address: int) -> None:
        self.line = line
        self.address = address
        self.health = Health(line.timing)
        self.lanes = Lanes()
        self.tally = Tally()
        self.watchers: list[Watcher] = []
        # None means unknown, and so forces a switch.
        self.mode: Mode | None = Mode.ISO15693
        self.deaf_until = 0.0
        # Whether anyone but discovery has asked for this address. Only then is it looked after.
        self.wanted = False
        # Rises whenever tags may have gone Quiet without being heard.
        self.unheard_count = 0
        # The station that has taken over this address.
        self.successor: Station | None = None
        self._current: ExchangeJob[Any] | None = None
        self._in_flight = False
        self._probe: Probe | None = None

    # Jobs

    def want(self) -> None:
        """Have this reader looked after from now on."""
        if not self.wanted:
            self.wanted = True
            self.line.scheduler.update(self)

    def admit_work(self) -> None:
        self.want()
        if self.health.state is State.OFFLINE:
            raise self.health.error()

    def take_at_once(self, job: Job[Any]) -> bool:
        """Make `job` the current one, if nothing whatever comes before it."""
        if self._current or self.deaf_until or self.health.not_before or not self.lanes.is_empty:
            return False
        if not isinstance(job, ExchangeJob) or self.health.state is not State.READY:
            return False
        self._current = job
        return True

    def drop(self, job: Job[Any]) -> None:
        """Forget a job, unless its command is on the wire: then it ends with that exchange."""
        if job is self._current:
            if self._in_flight:
                return
            self._current = None
        elif job.queue is not None:
            self.lanes.remove(job)
        else:
            return
        self.line.pending -= 1

    def fail_jobs(self, error: Callable[[], RRError], *, holds_too: bool = False) -> None:
        for job in filter(None, (self._current, *self.lanes.all_jobs())):
            if job is self._current and self._in_flight:
                continue
            if holds_too or not isinstance(job, Hold):
                job.fail(error())
                self.drop(job)

    def lose_link(self, error: Callable[[], RRError]) -> None:
        if self._in_flight:
            self._in_flight = False
            self.health.left_unanswered()
            self.report_unheard_tags()
        self.fail_jobs(error)
        self.forget()

    def forget(self) -> None:
        self.health.forget()
        self.report_health()

    def _next_job(self) -> Job[Any] | None:
        while (job := self._current or self.lanes.first()) is not None:
            if not job.abandoned or (job is self._current and self._in_flight):
                return job
            self.drop(job)
        return None

    def _take(self, job: Job[Any]) -> None:
        self.lanes.take(job)
        self.line.pending -= 1

    # Turns

    @property
    def _needs_check(self) -> bool:
        """Whether to send GetInfo though no job is waiting."""
        health = self.health
        if health.online:
            return health.state is not State.READY
        return self.wanted and (health.state is not State.UNKNOWN or health.misses > 0)

    def claim(self, now: float) -> Claim | float:
        job = self._next_job()
        gate_opens = None
        while isinstance(job, Hold):
            if not job.is_nested and (gate_opens := self.line.broadcaster.gate_opens(now)):
                job = None
                break
            self._take(job)
            self.lanes.grant(job)
            job = self._next_job()

        health = self.health
        if job is not None:
            is_awaited = not job.background or self.lanes.foreground_jobs
            claim = Claim.FOREGROUND if is_awaited else Claim.BACKGROUND
        elif self._needs_check:
            claim = (
                Claim.BACKGROUND if health.online or health.state is State.UNKNOWN else Claim.URGENT
            )
        else:
            return gate_opens or Claim.NONE
        start = self.deaf_until
        if start <= now:
            self.deaf_until = 0.0
        if health.not_before > start and not isinstance(job, Probe):
            start = health.not_before
        return claim if start <= now else min(start, gate_opens or start)

    def open_exchange(self) -> Exchange | None:
        job, health = self._next_job(), self.health
        if not isinstance(job, ExchangeJob):
            if isinstance(job, InfoJob):
                return self._open_check(job)
            # The job that claimed this turn may have been cancelled since.
            return self._open_check(None) if self._needs_check else None
        # If the whole line may be dead, a short check finds out sooner than a whole deadline.
        if (
            health.state is not State.READY
            or self.line.watchdog.line_seems_dead
            or health.info is None
        ):
            return self._open_check(None)
        if job is not self._current:
            self.lanes.take(job)
            self._current = job
        try:
            exchange = job.begin(self, health.info)
        except Exception as error:
            job.fail(error)
            self.drop(job)
            return None
        self._in_flight = True
        return exchange

    def close_exchange(self, exchange: Exchange, now: float) -> None:
        self.tally.add(exchange, now)
        if isinstance(exchange, InfoExchange):
            self._close_check(exchange, now)
            return
        job = self._current
        assert job is not None
        self._in_flight = False
        if exchange.answered:
            self.health.backlog.requests.clear()
        else:
            self.health.left_unanswered()
        try:
            job.conclude(self, exchange, now)
        except Exception as error:  # The caller must hear of it, and the line must go on.
            job.fail(error)
        if job.finished:
            self.drop(job)

    @overload
    def exchange_for(self, command: Command[Any], info: ReaderInfo) -> Exchange: ...
    @overload
    def exchange_for(self, command: Command[Any], info: ReaderInfo, kind: type[E]) -> E: ...
    def exchange_for(
        self, command: Command[Any], info: ReaderInfo, kind: type[Exchange] = Exchange
    ) -> Exchange:
        timing = self.line.timing
        patience = timing.timeout + command.work_time
        if command.takes_scan_time:
            patience += info.scan_time + SCAN_OVERRUN
        exchange = kind(self.address, command, info.model, patience, timing)
        if self.health.backlog.requests:
            exchange.is_spare = self.health.is_spare
        return exchange

    # Checks: identification, fences and probes are all GetInfo.

    def _open_check(self, job: InfoJob | None) -> Exchange:
        health, patient = self.health, None
        self._probe = job if isinstance(job, Probe) and not health.online else None
        if self._probe is not None:
            if not self._probe.misses:
                health.clear_signs()
            patient = self._probe.patient
        elif (
            job is not None
            and health.state is State.READY
            and not self.line.watchdog.line_seems_dead
        ):
            patient = True
        check = health.begin_check(self.address, self.line.likely_dialect, patient=patient)
        check.is_repeat = job is not None and health.state is State.DOUBTED and health.misses > 0
        return check

    def _close_check(self, check: InfoExchange, now: float) -> None:
        health, probe = self.health, self._probe
        was_online, was_offline = health.online, health.state is State.OFFLINE
        generation, missed_before = health.generation, health.misses > 0
        if probe is not None:
            # A whole deadline is worth spending only on a sign of life.
            probe.patient = check.answered or health.answered_late
            probe.heard_something |= probe.patient or check.garbled
        if health.end_check(check, now):
            if health.backlog.requests and missed_before:
                # This may have been the answer to an earlier check. Let the last one's pass.
                self.line.channel.keep_quiet(now + self.line.timing.probe)
            if health.generation != generation:
                self.mode = Mode.ISO15693
            self._use_answer(now)
        elif probe is not None:
            probe.misses += 1
            if probe.misses >= (MOST_MISSES if probe.heard_something else _DIALECTS):
                probe.fail(health.error())
                self.drop(probe)
        else:
            health.count_miss(check, now, self.line.offline_readers())
            if health.state is State.OFFLINE and not was_offline:
                logger.warning("%s", health.error()._at(self.line.name, self.address))
                self.fail_jobs(health.error)
                self.report_health()
        if health.online and (not was_online or health.generation != generation):
            logger.info("%s: reader %d is online", self.line.name, self.address)
            self.report_health()

    def _use_answer(self, now: float) -> None:
        health = self.health
        if health.state is not State.READY or health.info is None or health.dialect is None:
            return
        self.line.likely_dialect = health.dialect
        if isinstance(job := self._next_job(), InfoJob):
            self._take(job)
            job.succeed(health.info)
            if isinstance(job, Probe):
                # A second reader at this address may be slower. Let it be heard.
                self.line.channel.keep_quiet(now + self.line.timing.probe)

    # Watchers

    def report_health(self) -> None:
        for watcher in self.watchers:
            watcher.on_health_change()

    def report_tags(self, afi: int | None, tags: tuple[Sighting, ...]) -> None:
        for watcher in self.watchers:
            watcher.on_tags(afi, tags)

    def report_unheard_tags(self) -> None:
        self.unheard_count += 1
        for watcher in self.watchers:
            watcher.on_unheard_tags()
