"""All that a monitor sees of a line. It imports nothing else from `rr_async.line`.

- Background commands: `Background.send` starts one with a callback, and `SpareTime` tells when.
  After `enter_background`, a task's calls on a `Reader` are background commands too.
- What any scan heard, changes of health, and what each exchange cost: a `Listener` is told.
- What is known of the reader now: the properties of `Background`.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from attrs import frozen

from rr_async.commands.base import Command
from rr_async.commands.inventory import Scan
from rr_async.line.exchange.transceiver import clock_tick
from rr_async.line.handle import Handle
from rr_async.line.health.reader import HealthState
from rr_async.line.jobs.base import Job
from rr_async.line.jobs.commands import PingJob, job_for
from rr_async.line.jobs.priority import BACKGROUND, URGENT, task_priority
from rr_async.line.jobs.queue import current_holds
from rr_async.line.jobs.scans import MAX_TAGS, PollJob
from rr_async.line.listeners import Listener
from rr_async.line.turns.scheduler import Scheduler
from rr_async.line.turns.station import Station
from rr_async.wire.model import Model

__all__ = [
    "MAX_TAGS",
    "Background",
    "Listener",
    "Poll",
    "SpareTime",
    "clock_tick",
    "enter_background",
]


R = TypeVar("R")

# A command or scan that was sent. Once it has `finished`, it has its `result` or its `error`.
Poll = Job

logger = logging.getLogger("rr_async")


def enter_background(*, urgent: bool = False) -> None:
    """Make the running task's commands polls, and leave any hold that it inherited."""
    current_holds.set(())
    task_priority.set(URGENT if urgent else BACKGROUND)


@frozen
class SpareTime:
    """The time that callers leave on one line. Those of one line are equal, and hash alike."""

    _scheduler: Scheduler

    @property
    def available(self) -> bool:
        """Whether a poll would go on the wire now, if its reader is neither held nor busy."""
        return self._scheduler.has_spare_time

    def subscribe(self, callback: Callable[[], None]) -> None:
        """Have `callback` called each time that spare time is `available`."""
        self._scheduler.on_spare_time.append(callback)

    def unsubscribe(self, callback: Callable[[], None]) -> None:
        self._scheduler.on_spare_time.remove(callback)


class Background:
    """One reader, for one listener. All but `spare_time` and `detach` need `attach` first."""

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self._listener: Listener | None = None
        self.spare_time = SpareTime(handle.line.scheduler)

    async def attach(self, listener: Listener, *, max_interval: float | None = None) -> None:
        """Have the reader looked after, and `listener` told of it.

        With `max_interval`, callers' scans of other readers that might take longer go in steps.
        A `BROADCAST` handle must first find its reader, and may raise an `RRError`.
        """
        self._handle.line.admission.check_loop()
        station = await self._handle.find()
        self._listener = listener
        station.device.listeners.append(listener)
        if max_interval:
            station.device.listeners.max_intervals[listener] = max_interval
        self._handle.line.note_monitored(station)
        station.mark_in_use()

    def detach(self) -> None:
        if self._listener is not None:
            self._station.device.listeners.remove(self._listener)
            self._station.device.listeners.max_intervals.pop(self._listener, None)
            self._listener = None

    @property
    def online(self) -> bool:
        return self._station.health.online and self._handle.line.admission.outage is None

    @property
    def offline(self) -> bool:
        """Whether it is known not to answer, so that calls fail at once. At first it is neither."""
        return self._station.health.state is HealthState.OFFLINE

    @property
    def trouble(self) -> str | None:
        """Why the reader is not online. None if it is, or if that is still being found out."""
        if self.online:
            return None
        if (outage := self._handle.line.admission.outage) is not None:
            return outage.problem
        return self._station.health.error().problem if self.offline else None

    @property
    def generation(self) -> int:
        """A number that changes whenever the reader may have restarted or been swapped."""
        return self._handle.generation()

    @property
    def model(self) -> Model | None:
        """The model that was named, or else that of the reader while it is online."""
        return self._station.health.model

    @property
    def scan_time(self) -> float | None:
        info = self._station.health.info
        return None if info is None else info.scan_time

    @property
    def held(self) -> bool:
        return self._station.queue.is_held

    @property
    def field_switched_off(self) -> bool:
        """Whether this bus switched the field off, and has not been asked for it since.

        Inside a hold, as in a field cycle, it counts only when the hold ends.
        """
        return self._station.device.field_left_off

    def send(
        self, command: Command[R], done: Callable[[Poll[R]], None], *, urgent: bool = False
    ) -> Poll[R]:
        """Start a command that belongs to no task and to no hold.

        `done` is called as it ends, before the next turn is given; if it is refused, from in here.
        An `urgent` one goes before all others, but a waiting caller gets every other turn.
        Only the commands that an urgent task sends inside one hold count as a single turn.
        """
        return self._start(job_for(command), done, urgent)

    def send_scan(
        self, command: Scan, done: Callable[[Poll[None]], None], *, urgent: bool = False
    ) -> Poll[None]:
        """The same for all rounds of a scan, whose tags go to the listeners.

        If it ends with no error, no tag went Quiet unheard during its last pass.
        """
        return self._start(PollJob(command), done, urgent)

    def send_ping(
        self, command: Command[Any], done: Callable[[Poll[None]], None], *, urgent: bool = False
    ) -> Poll[None]:
        """The same for a command that only asks whether a tag is there. Any answer is success."""
        return self._start(PingJob(command), done, urgent)

    def cancel(self, poll: Poll[Any]) -> None:
        """Drop a poll if it is unsent. Either way, its `done` is not called."""
        self._station.abandon(poll)

    def _start(self, poll: Poll[R], done: Callable[[Poll[R]], None], urgent: bool) -> Poll[R]:
        station = self._station

        def report(poll: "Poll[R]") -> None:  # Quoted, or it is evaluated for each poll.
            if poll.error is not None:
                poll.locate_error(station.device.port, station.device.address)
            try:
                done(poll)
            except Exception:  # The line must go on.
                logger.exception("%s: handling a poll failed", station.device.port)

        poll.on_end = report
        station.submit(poll, URGENT if urgent else BACKGROUND)
        return poll

    @property
    def _station(self) -> Station:
        station = self._handle.station
        assert station is not None
        return station
