"""One reader's waiting jobs, and the holds that give a task exclusive use of it."""

from collections.abc import Callable
from contextvars import ContextVar
from itertools import chain
from typing import Any

from rr_async.errors import RRError
from rr_async.line.jobs.admission import AdmissionControl
from rr_async.line.jobs.base import ExchangeJob, Job
from rr_async.line.jobs.priority import CALLER, URGENT, Priority, PriorityQueues

# The waiting jobs of one hold, or those outside all holds.
HoldQueues = PriorityQueues[Job[Any]]

# The holds that the running task is inside, outermost first. Tasks inherit them.
current_holds: ContextVar[tuple["Hold", ...]] = ContextVar("rr_async.current_holds", default=())


class Hold(Job[None]):
    """Waits for its turn like any job, and then gets queues of its own."""

    needs_port = needs_reader = False

    def __init__(self) -> None:
        super().__init__("exclusive")
        self.queues: HoldQueues | None = None
        self.is_nested = holds_any_reader()


def holds_any_reader() -> bool:
    return any(hold.queues for hold in current_holds.get())


class JobQueue:
    """A stack with one level of queues for each hold. Only the top level is served.

    So holds nest, and holds at the same level exclude each other. It takes jobs that were admitted,
    and releases each from the `AdmissionControl` as it leaves.
    """

    def __init__(self, admission: AdmissionControl) -> None:
        self._admission = admission
        self._levels: list[HoldQueues] = [PriorityQueues()]
        self._bypassing: dict[Job[Any], None] = {}
        self.waiting = 0
        self._counts = [0] * len(Priority)
        # The job that has begun. It keeps the reader until it has finished.
        self.current: ExchangeJob[Any] | None = None
        self.is_on_wire = False

    @property
    def is_held(self) -> bool:
        return len(self._levels) > 1

    @property
    def has_mandatory_job(self) -> bool:
        return any(job is not None and job.is_mandatory for job in (self.current, *self._bypassing))

    def is_empty(self) -> bool:
        return not (self.current or self.waiting or len(self._levels) > 1)

    def priority_for(self, first: Job[Any]) -> Priority:
        """Return the priority of the `first` job, raised to that of any job waiting behind it."""
        urgent, _, callers, _ = self._counts
        return URGENT if urgent else min(first.priority, CALLER) if callers else first.priority

    def is_open_to(self, holds: tuple[Hold, ...]) -> bool:
        """Return whether a task inside `holds` would be served now."""
        return self._queues_of(holds) is self._levels[-1]

    def add(self, job: Job[Any], holds: tuple[Hold, ...]) -> None:
        queues = self._levels[-1]
        if job.bypasses_holds:
            self._bypassing[job] = None
        elif len(self._levels) > 1:
            queues = self._queues_of(holds)
        _enqueue(job, queues)
        self.waiting += 1
        self._counts[job.priority] += 1

    def first(self) -> Job[Any] | None:
        """Return the job whose turn is next, dropping those that were abandoned."""
        while (job := self.current or self._first_waiting()) is not None:
            if not job.abandoned or (job is self.current and self.is_on_wire):
                return job
            self.drop(job)
        return None

    def begin(self, job: ExchangeJob[Any]) -> None:
        """A command of this job goes on the wire. It is the `first`, or the queue `is_empty`."""
        if job is not self.current:
            self._levels[-1].count_turn(job.priority)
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
        self._levels[-1].count_turn(job.priority)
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
        jobs = [job for queues in self._levels for job in chain(*queues.by_priority)]
        if self.current is not None and not self.is_on_wire:
            jobs.insert(0, self.current)
        for job in jobs:
            if holds_too or job.needs_port:
                job.fail(error())
                self.drop(job)

    def grant(self, hold: Hold) -> None:
        self.take(hold)
        outer = self._levels[-1]
        hold.queues = PriorityQueues()
        self._levels.append(hold.queues)
        for job in self._bypassing:
            if job in (waiting := outer.by_priority[job.priority]):
                del waiting[job]
                _enqueue(job, hold.queues)
        hold.succeed(None)

    def release(self, hold: Hold) -> None:
        """End a hold. Jobs of tasks that outlive its block move to the level below."""
        if hold.queues is None:
            return
        position = self._levels.index(hold.queues)
        queues, hold.queues = self._levels.pop(position), None
        for job in chain(*queues.by_priority):
            _enqueue(job, self._levels[position - 1])

    def _first_waiting(self) -> Job[Any] | None:
        queues = self._levels[-1]
        priority = queues.next_priority()
        return None if priority is None else next(iter(queues.by_priority[priority]))

    def _remove(self, job: Job[Any]) -> None:
        assert job.queue is not None
        del job.queue[job]
        job.queue = None
        self._bypassing.pop(job, None)
        self.waiting -= 1
        self._counts[job.priority] -= 1

    def _queues_of(self, holds: tuple[Hold, ...]) -> HoldQueues:
        for hold in reversed(holds):
            if hold.queues in self._levels:
                return hold.queues
        return self._levels[0]


def _enqueue(job: Job[Any], queues: HoldQueues) -> None:
    job.queue = queues.by_priority[job.priority]
    job.queue[job] = None
