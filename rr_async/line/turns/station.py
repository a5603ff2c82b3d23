"""One reader's turns on the line: the path of a command from its caller to the wire and back."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from attrs import frozen

from rr_async.commands.base import Effect
from rr_async.commands.reader import ReaderInfo
from rr_async.errors import ReaderTimeoutError, RRError
from rr_async.line.device import Device
from rr_async.line.exchange.replies import Exchange, InfoExchange
from rr_async.line.health.losses import RecentLosses
from rr_async.line.health.reader import READY, HealthState
from rr_async.line.health.second_host import SecondHostDetector
from rr_async.line.health.whole_line import LineHealth
from rr_async.line.jobs.admission import AdmissionControl
from rr_async.line.jobs.base import ExchangeJob, InfoJob, Job, Probe, R, check_support
from rr_async.line.jobs.priority import BACKGROUND, RECOVERY, Priority, task_priority
from rr_async.line.jobs.queue import Hold, JobQueue, current_holds
from rr_async.line.settings import Timing
from rr_async.line.stats import ExchangeCounters
from rr_async.line.turns.health_checks import HealthChecks
from rr_async.line.turns.scheduler import Scheduler, TurnRequest

logger = logging.getLogger("rr_async")


@frozen
class LineContext:
    """What all senders on one line share."""

    port: str
    timing: Timing
    admission: AdmissionControl
    health: LineHealth
    second_host: SecondHostDetector
    scheduler: Scheduler


class Station:
    """Requests turns for one reader, and uses each for a queued job or for a health check."""

    def __init__(self, context: LineContext, address: int) -> None:
        self._context = context
        self._scheduler = context.scheduler
        self._second_host = context.second_host
        self.device = Device(context.port, address, context.timing)
        self.health = self.device.health
        self.queue = JobQueue(context.admission)
        self.counters = ExchangeCounters()
        self.losses = RecentLosses()
        self._checks = HealthChecks(self.device, self.queue, context.health)
        # Whether a command was sent since the last check. If not, a fence would prove nothing.
        self.last_was_command = False
        # The station that has taken over this address.
        self.successor: Station | None = None

    # Called by callers

    async def run(self, job: Job[R], priority: Priority | None = None) -> R:
        self.submit(job, priority)
        if not job.finished:
            try:
                await job.next_update(self._scheduler.loop)
            except BaseException:
                self.abandon(job)
                raise
        elif job.error is not None:
            # A caller that retries at once must not starve the loop that would fix the fault.
            await asyncio.sleep(0)
        return job.outcome(self.device.port, self.device.address)

    def submit(self, job: Job[Any], priority: Priority | None = None) -> None:
        """Start a job, queue it, or fail it at once if it cannot be done.

        It has the running task's priority and holds. With a `priority`, it belongs to no task.
        """
        health, admission = self.health, self._context.admission
        try:
            admission.admit(job)
        except RRError as error:
            job.fail(error)
            return
        job.priority = task_priority.get() if priority is None else priority
        if (
            isinstance(job, ExchangeJob)
            and health.in_use
            and (info := self._info_if_ready())
            and self.queue.is_empty()
            and self._scheduler.is_idle_for(job.priority)
            and not health.next_check_at
            and not self._second_host.has_listened
            and not (
                self.device.deaf_until and self.device.deaf_until > self._scheduler.loop.time()
            )
        ):
            # The commonest case. Queueing would only cost time.
            if exchange := self._begin(job, info):
                self._scheduler.start_turn(self, exchange, job.priority)
            return
        try:
            self._check_reader_for(job)
        except RRError as error:
            admission.release()
            job.fail(error)
            return
        self.queue.add(job, current_holds.get() if priority is None else ())
        self._scheduler.update(self)

    def abandon(self, job: Job[Any]) -> None:
        """Drop a job if it is unsent, or release a hold."""
        job.abandon()
        self.queue.drop(job)
        if isinstance(job, Hold):
            self.queue.release(job)
            self.update_field_state()
        self._scheduler.update(self)

    def mark_in_use(self) -> None:
        """From now on, probe this reader whenever it is offline."""
        if not self.health.in_use:
            self.health.set_in_use(True)
            self._scheduler.update(self)

    def _check_reader_for(self, job: Job[Any]) -> None:
        if isinstance(job, ExchangeJob) and (model := self.health.model):
            check_support(job.command, model)
        if job.needs_reader:
            self.mark_in_use()
            if self.health.state is HealthState.OFFLINE:
                raise self.health.error()

    # Called by the scheduler

    @property
    def is_held(self) -> bool:
        return self.queue.is_held

    def turn_request(self, now: float) -> TurnRequest:
        queue, health = self.queue, self.health
        job, blocked_until = queue.first(), None
        while isinstance(job, Hold):
            broadcasts = self._scheduler.broadcasts
            if (
                broadcasts
                and not job.is_nested
                and (blocked_until := broadcasts.holds_blocked_until(now))
            ):
                job = None
                break
            queue.grant(job)
            job = queue.first()

        if job is not None:
            request = queue.priority_for(job)
            if health.is_recovering and not isinstance(job, Probe):
                request = min(request, RECOVERY)
        elif health.needs_check:
            is_routine = health.online or health.state is HealthState.UNKNOWN
            request = BACKGROUND if is_routine and not health.is_recovering else RECOVERY
        else:
            return blocked_until
        start = self.device.deaf_until
        if health.next_check_at > start and not isinstance(job, Probe):
            start = health.next_check_at
        if self._second_host.has_listened:
            start = max(start, self._listening_until(job))
        return request if start <= now else min(start, blocked_until or start)

    def begin_exchange(self) -> Exchange | None:
        job = self.queue.first()
        if (
            self._second_host.has_listened
            and self._listening_until(job) > self._scheduler.loop.time()
        ):
            # The listening began after this turn was requested.
            return None
        if isinstance(job, ExchangeJob):
            info = self._info_if_ready()
            return self._checks.begin(None) if info is None else self._begin(job, info)
        if isinstance(job, InfoJob):
            return self._checks.begin(job)
        # The job that requested this turn may have been cancelled since.
        return self._checks.begin(None) if self.health.needs_check else None

    def end_exchange(self, exchange: Exchange, now: float) -> bool:
        device, health = self.device, self.health
        self.counters.add(exchange, now)
        if silence := self._second_host.note_exchange(exchange, now):
            self._scheduler.pause_until(now + silence)
        if device.listeners:
            device.listeners.report_exchange(exchange.command, exchange.sent_at, now)
        if health.online:
            self.losses.exchanges += 1
            if not exchange.answered or exchange.lost_tags:
                self._count_failure(exchange)
        if type(exchange) is InfoExchange:
            self.last_was_command = False
            if self._checks.end(exchange, now):
                self._scheduler.pause_until(now + device.timing.probe)
            return True
        if self._second_host.is_early(exchange, now):
            health.require_fence()
            if exchange.command.effect is Effect.READS:
                exchange.doubt()
        if exchange.reply is None:
            health.note_unanswered()
        else:
            health.answered()
        job = self.queue.current
        assert job is not None
        try:
            job.handle_reply(device, exchange, now)
        except Exception as error:  # The caller gets the error, and the line goes on.
            job.fail(error)
        self.queue.end_exchange()
        if device.field_closed:
            self.update_field_state()
        return health.state is not READY or not self.queue.is_empty()

    def _listening_until(self, job: Job[Any] | None) -> float:
        """A probe cannot take a wrong answer, and the release of a relay must not wait."""
        if isinstance(job, Probe) or self.queue.has_mandatory_job:
            return 0.0
        return self._second_host.listening_until(self.device.address)

    def _count_failure(self, exchange: Exchange) -> None:
        if not exchange.answered:
            self._context.health.note_silence(exchange)
        if warning := self.losses.count_failure(exchange):
            logger.warning("%s, reader %d: %s", self.device.port, self.device.address, warning)

    def _info_if_ready(self) -> ReaderInfo | None:
        """Return the reader's identity, or None if a check must come before its next command."""
        # If the whole line may be dead, a short check finds out sooner than a full timeout.
        is_ready = self.health.state is READY and not self._context.health.seems_dead()
        return self.health.info if is_ready else None

    def _begin(self, job: ExchangeJob[Any], info: ReaderInfo) -> Exchange | None:
        self.queue.begin(job)
        self.last_was_command = True
        try:
            return job.begin(self.device, info)
        except Exception as error:
            job.fail(error)
            self.queue.end_exchange()
            return None

    # Called by the line

    def update_field_state(self) -> None:
        """A closed field counts as left off once no one holds the reader."""
        if self.device.field_closed and not self.queue.is_held:
            self.device.mark_field_left_off()

    def lose_port(self, error: Callable[[], RRError]) -> None:
        if self.queue.is_on_wire:
            self.queue.end_exchange()
            self.health.note_unanswered()
            self.device.listeners.report_unheard_tags()
        self.queue.fail_all(error)
        self.device.forget()
        self._scheduler.reschedule(self)

    def replace_with(self, successor: "Station", counters: ExchangeCounters) -> None:
        """Hand this address to a reader that has moved here. Later counts go to `counters`."""
        self.successor = successor
        self.health.set_in_use(False)
        counters.merge(self.counters)
        self.counters = counters
        self.queue.fail_all(
            lambda: ReaderTimeoutError("a reader has just moved here", hint="Try again.")
        )
        successor.device.listeners.take_over(self.device.listeners)
        self._scheduler.reschedule(self)
