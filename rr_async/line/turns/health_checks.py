"""A reader's GetInfo exchanges: its identification, its fences and its probes."""

import logging

from rr_async.errors import located
from rr_async.line.device import Device
from rr_async.line.exchange.replies import InfoExchange
from rr_async.line.health.reader import HealthState
from rr_async.line.health.whole_line import LineHealth
from rr_async.line.jobs.base import InfoJob, Probe
from rr_async.line.jobs.queue import JobQueue

logger = logging.getLogger("rr_async")


class HealthChecks:
    """Runs the checks that `ReaderHealth` asks for, and ends the jobs that depend on them."""

    def __init__(self, device: Device, queue: JobQueue, line: LineHealth) -> None:
        self._device = device
        self._health = device.health
        self._queue = queue
        self._line = line
        self._probe: Probe | None = None

    def begin(self, job: InfoJob | None) -> InfoExchange:
        health, timeout = self._health, None
        self._probe = job if isinstance(job, Probe) and not health.online else None
        if self._probe is not None:
            if not self._probe.misses:
                health.clear_symptoms()
            timeout = self._probe.timeout
        elif job is not None and health.state is HealthState.READY and not self._line.seems_dead():
            timeout = self._device.timing.timeout
        check = health.begin_check(self._device.address, self._line.likely_dialect, timeout)
        check.is_repeat = (
            job is not None and health.state is HealthState.NEEDS_FENCE and health.misses > 0
        )
        return check

    def end(self, check: InfoExchange, now: float) -> bool:
        """Process a check's result. Return whether another reply may follow at once."""
        device, health, probe = self._device, self._health, self._probe
        was_online, generation, missed_before = health.online, health.generation, health.misses > 0
        more_may_come = False
        if probe is not None:
            missed_before |= probe.misses > 0
            probe.note_check(check, device.timing.timeout, answered_late=health.answered_late)
        if health.end_check(check, now):
            if health.generation != generation:
                device.assume_restart()
            # This may have answered an earlier check. Or a slower reader may share the address.
            more_may_come = missed_before and bool(health.unanswered.requests)
            more_may_come |= isinstance(self._answer_job(), Probe)
        elif probe is None:
            self._count_miss(check, now)
        elif probe.gives_up():
            probe.fail(health.error())
            self._queue.drop(probe)
        if health.online and (not was_online or health.generation != generation):
            logger.info("%s: reader %d is online", device.port, device.address)
            device.listeners.report_health()
        return more_may_come

    def _answer_job(self) -> InfoJob | None:
        health = self._health
        if health.state is not HealthState.READY or health.info is None or health.dialect is None:
            return None
        self._line.note_dialect(health.dialect)
        if not isinstance(job := self._queue.first(), InfoJob):
            return None
        self._queue.take(job)
        job.succeed(health.info)
        return job

    def _count_miss(self, check: InfoExchange, now: float) -> None:
        device, health = self._device, self._health
        was_offline = health.state is HealthState.OFFLINE
        health.count_miss(check, now, self._line.offline_readers())
        if health.state is HealthState.OFFLINE and not was_offline:
            logger.warning("%s", located(health.error(), device.port, device.address))
            self._queue.fail_all(health.error)
            device.listeners.report_health()
