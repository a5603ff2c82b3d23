"""The turns of commands to all readers at once."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

from rr_async.commands.reader import GetInfo
from rr_async.errors import RRError, located
from rr_async.line.device import SCAN_OVERRUN
from rr_async.line.exchange.replies import Exchange
from rr_async.line.health.reader import HealthState
from rr_async.line.jobs.base import R
from rr_async.line.jobs.broadcast import BroadcastExchange, BroadcastJob, BroadcastResult
from rr_async.line.jobs.priority import CALLER
from rr_async.line.stats import ExchangeCounters
from rr_async.line.turns.scheduler import TurnRequest
from rr_async.line.turns.station import LineContext, Station
from rr_async.wire.frames import BROADCAST

_FACTORY_SCAN_TIME = 3.0


class Broadcaster:
    """Takes turns like a reader, but only while no one else holds any reader."""

    is_held = False

    def __init__(self, context: LineContext, stations: Mapping[int, Station]) -> None:
        self._context = context
        self._scheduler = context.scheduler
        self._stations = stations.values()
        self._waiting: OrderedDict[BroadcastJob[Any], None] = OrderedDict()
        self._current: BroadcastJob[Any] | None = None
        self.counters = ExchangeCounters()

    async def run(self, job: BroadcastJob[R]) -> BroadcastResult[R]:
        port, admission = self._context.port, self._context.admission
        try:
            admission.admit(job)
        except RRError as error:
            await asyncio.sleep(0)
            raise located(error, port, BROADCAST, job.name) from None
        if any(job.waits_for(other) and other.waits_for(job) for other in self._waiting):
            admission.release()
            raise RuntimeError(
                "two tasks that each hold a reader cannot both broadcast, as each would wait for "
                "the other. Broadcast outside exclusive()"
            )
        self._waiting[job] = None
        self._scheduler.expect_broadcast(self)
        self._scheduler.update(self)
        try:
            if not job.finished:
                await job.next_update(self._scheduler.loop)
        except BaseException:
            self._drop(job)
            for station in self._stations:
                self._scheduler.reschedule(station)
            self._scheduler.update(self)
            raise
        return job.outcome(port, BROADCAST)

    def fail_jobs(self, error: Callable[[], RRError]) -> None:
        for job in list(self._waiting):
            job.fail(error())
            self._drop(job)

    def lose_port(self, error: Callable[[], RRError]) -> None:
        self.fail_jobs(error)
        job, self._current = self._current, None
        if job is not None:
            job.interrupt(error())

    def holds_blocked_until(self, now: float) -> float | None:
        """Return the time until which new holds must wait, so that they cannot starve a broadcast.

        New holds are still allowed at intervals, as a current holder may be waiting for one.
        """
        period = 2 * self._context.timing.timeout
        periods, into_period = divmod(now - next(iter(self._waiting)).queued_at, period)
        return None if periods % 2 else now + max(period - into_period, period / 100)

    def turn_request(self, now: float) -> TurnRequest:
        if self._next_job() is None:
            return None
        # A late reply must not be mistaken for a reply to the broadcast, so fences go first.
        if any(
            s.health.online and s.health.state is HealthState.NEEDS_FENCE for s in self._stations
        ):
            return None
        all_listen = max((station.device.deaf_until for station in self._stations), default=0.0)
        return CALLER if all_listen <= now else all_listen

    def begin_exchange(self) -> Exchange | None:
        job = self._current = self._next_job()
        if job is None:
            return None
        self._drop(job)
        job.was_sent = True
        timing, command = self._context.timing, job.command
        timeout = timing.timeout + command.work_time
        if command.takes_scan_time:
            known = [s.health.info.scan_time for s in self._stations if s.health.info]
            timeout += max([_FACTORY_SCAN_TIME, *known]) + SCAN_OVERRUN
        job.exchange = BroadcastExchange(BROADCAST, command, job.model, timeout, timing)
        return job.exchange

    def end_exchange(self, exchange: Exchange, now: float) -> bool:
        job, self._current = self._current, None
        assert job is not None
        self.counters.add(exchange, now)
        late = {s.device.address for s in self._stations if s.health.unanswered.has_command}
        try:
            port = self._context.port
            result = job.read(port, set() if job.command == GetInfo() else late)
        except Exception as error:  # The caller gets the error, and the line goes on.
            job.fail(error)
        else:
            job.succeed(result)
        for station in self._stations:
            station.device.track_broadcast(job.command, job.model, now)
            station.update_field_state()
            self._scheduler.reschedule(station)
        return True

    def _next_job(self) -> BroadcastJob[Any] | None:
        held_queues = [station.queue for station in self._stations if station.queue.is_held]
        for job in self._waiting:
            if not job.abandoned and all(queue.is_open_to(job.holds) for queue in held_queues):
                return job
        return None

    def _drop(self, job: BroadcastJob[Any]) -> None:
        if job in self._waiting:
            del self._waiting[job]
            self._context.admission.release()
        if not self._waiting:
            self._scheduler.expect_broadcast(None)
