"""One reader's waiting jobs, and who has that reader to themselves."""

from collections.abc import Callable
from contextvars import ContextVar
from itertools import chain
from typing import Any

from rr_async.errors import RRError
from rr_async.line.jobs.admission import Admission
from rr_async.line.jobs.base import ExchangeJob, Job
from rr_async.line.jobs.priority import CALLER, URGENT, Priority, Rota

# The jobs of one holder, or of everyone else.
Lane = Rota[Job[Any]]

# The holds that the running task is inside, outermost first. Tasks inherit them.
held: ContextVar[tuple["Hold", ...]] = ContextVar("rr_async.held", default=())


class Hold(Job[None]):
    """Waits its turn like any job, and then opens a lane of its own."""

    needs_port = needs_reader = False

    def __init__(self) -> None:
        super().__init__("exclusive")
        self.lane: Lane | None = None
        self.is_nested = holds_any_reader()


def holds_any_reader() -> bool:
    return any(hold.lane for hold in held.get())


class JobQueue:
    """A stack of lanes, with only the top served. So holds nest, and siblings exclude each other.

    It takes jobs that were admitted, and releases each from the `Admission` as it leaves.
    """

    def __init__(self, admission: Admission) -> None:
        self._admission = admission
        self._stack: list[Lane] = [Rota()]
        self._passing: dict[Job[Any], None] = {}
        self.waiting = 0
        self._counts = [0] * len(Priority)
        # The job that has begun. It keeps the reader until it has finished.
        self.current: ExchangeJob[Any] | None = None
        self.is_on_wire = False

    @property
    def is_held(self) -> bool:
        return len(self._stack) > 1

    def is_empty(self) -> bool:
        return not (self.current or self.waiting or len(self._stack) > 1)

    def priority_for(self, first: Job[Any]) -> Priority:
        """The `first` job gets the priority of any that waits for it to end."""
        urgent, _, callers, _ = self._counts
        return URGENT if urgent else min(first.priority, CALLER) if callers else first.priority

    def is_open_to(self, holds: tuple[Hold, ...]) -> bool:
        """Tell whether a task inside `holds` would be served now."""
        return self._lane_of(holds) is self._stack[-1]

    def add(self, job: Job[Any], holds: tuple[Hold, ...]) -> None:
        lane = self._stack[-1]
        if job.passes_holds:
            self._passing[job] = None
        elif len(self._stack) > 1:
            lane = self._lane_of(holds)
        _file(job, lane)
        self.waiting += 1
        self._counts[job.priority] += 1

    def first(self) -> Job[Any] | None:
        """Give the job whose turn is next, dropping those that were abandoned."""
        while (job := self.current or self._first_waiting()) is not None:
            if not job.abandoned or (job is self.current and self.is_on_wire):
                return job
            self.drop(job)
        return None

    def begin(self, job: ExchangeJob[Any]) -> None:
        """A command of this job goes on the wire. It is the `first`, or the queue `is_empty`."""
        if job is not self.current:
            self._stack[-1].count_turn(job.priority)
        if job.queue is not None:
            self._remove(job)
        self.current, self.is_on_wire = job, True

    def end_exchange(self) -> None:
        """The current job's command is off the wire. The job leaves if it has finished."""
        self.is_on_wire = False
        if self.current is not None and self.current.finished:
            self.current = None
            self._admission.release()

    def take(self, job: Job[Any]) -> None:
        """Remove the `first` job, which sends no command of its own."""
        self._stack[-1].count_turn(job.priority)
        self.drop(job)

    def drop(self, job: Job[Any]) -> None:
        """Forget a job, unless its command is on the wire: then it ends with that exchange."""
        if job is self.current and not self.is_on_wire:
            self.current = None
        elif job.queue is not None:
            self._remove(job)
        else:
            return
        self._admission.release()

    def fail_all(self, error: Callable[[], RRError], *, holds_too: bool = False) -> None:
        """Fail every job but the one on the wire."""
        jobs = [job for lane in self._stack for job in chain(*lane.by_priority)]
        if self.current is not None and not self.is_on_wire:
            jobs.insert(0, self.current)
        for job in jobs:
            if holds_too or job.needs_port:
                job.fail(error())
                self.drop(job)

    def grant(self, hold: Hold) -> None:
        self.take(hold)
        beneath = self._stack[-1]
        hold.lane = Rota()
        self._stack.append(hold.lane)
        for job in self._passing:
            if job in (waiting := beneath.by_priority[job.priority]):
                del waiting[job]
                _file(job, hold.lane)
        hold.succeed(None)

    def release(self, hold: Hold) -> None:
        """Close a hold's lane. Jobs of tasks that outlive the block join the lane beneath."""
        if hold.lane is None:
            return
        position = self._stack.index(hold.lane)
        lane, hold.lane = self._stack.pop(position), None
        for job in chain(*lane.by_priority):
            _file(job, self._stack[position - 1])

    def _first_waiting(self) -> Job[Any] | None:
        lane = self._stack[-1]
        priority = lane.next_priority()
        return None if priority is None else next(iter(lane.by_priority[priority]))

    def _remove(self, job: Job[Any]) -> None:
        assert job.queue is not None
        del job.queue[job]
        job.queue = None
        self._passing.pop(job, None)
        self.waiting -= 1
        self._counts[job.priority] -= 1

    def _lane_of(self, holds: tuple[Hold, ...]) -> Lane:
        for hold in reversed(holds):
            if hold.lane in self._stack:
                return hold.lane
        return self._stack[0]


def _file(job: Job[Any], lane: Lane) -> None:
    job.queue = lane.by_priority[job.priority]
    job.queue[job] = None
