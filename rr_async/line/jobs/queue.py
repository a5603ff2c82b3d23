"""One reader's waiting jobs, and who has that reader to themselves."""

from collections import OrderedDict
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from rr_async.errors import RRError
from rr_async.line.jobs.admission import Admission
from rr_async.line.jobs.base import ExchangeJob, Job, Probe

# Callers get this many turns for each turn of background polling, where both wait.
CALLER_TURNS = 4

# The holds that the running task is inside, outermost first. Tasks inherit them.
held: ContextVar[tuple["Hold", ...]] = ContextVar("rr_async.held", default=())
# Whether the running task's jobs give way to callers'.
in_background: ContextVar[bool] = ContextVar("rr_async.in_background", default=False)


class Lane:
    """The jobs of one holder, or of everyone else. Ordered dicts drop a cancelled job in O(1)."""

    def __init__(self) -> None:
        self.foreground: OrderedDict[Job[Any], None] = OrderedDict()
        self.background: OrderedDict[Job[Any], None] = OrderedDict()
        self.background_passed_over = 0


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
        self._stack = [Lane()]
        self._probes: dict[Job[Any], None] = {}
        self.foreground_jobs = 0
        # The job that has begun. It keeps the reader until it has finished.
        self.current: ExchangeJob[Any] | None = None
        self.is_on_wire = False

    @property
    def is_held(self) -> bool:
        return len(self._stack) > 1

    @property
    def is_empty(self) -> bool:
        lanes = self._stack
        return not (self.current or self.foreground_jobs or lanes[0].background or len(lanes) > 1)

    def is_open_to(self, holds: tuple[Hold, ...]) -> bool:
        """Tell whether a task inside `holds` would be served now."""
        return self._lane_of(holds) is self._stack[-1]

    def add(self, job: Job[Any]) -> None:
        lane = self._stack[-1]
        if isinstance(job, Probe):
            # It changes nothing, and an address change must not wait on a stranger's hold.
            self._probes[job] = None
        elif len(self._stack) > 1:
            lane = self._lane_of(held.get())
        job.queue = lane.background if job.background else lane.foreground
        job.queue[job] = None
        self.foreground_jobs += not job.background

    def first(self) -> Job[Any] | None:
        """Give the job whose turn is next, dropping those that were abandoned."""
        while (job := self.current or self._first_waiting()) is not None:
            if not job.abandoned or (job is self.current and self.is_on_wire):
                return job
            self.drop(job)
        return None

    def begin(self, job: ExchangeJob[Any]) -> None:
        """A command of this job goes on the wire. It is the `first`, or the queue `is_empty`."""
        if job.queue is not None:
            self._count_turn(job)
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
        self._count_turn(job)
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
        jobs = [job for lane in self._stack for job in (*lane.foreground, *lane.background)]
        if self.current is not None and not self.is_on_wire:
            jobs.insert(0, self.current)
        for job in jobs:
            if holds_too or job.needs_port:
                job.fail(error())
                self.drop(job)

    def grant(self, hold: Hold) -> None:
        self.take(hold)
        waiting = self._stack[-1].foreground
        hold.lane = Lane()
        self._stack.append(hold.lane)
        for probe in [job for job in self._probes if job.queue is waiting]:
            del waiting[probe]
            probe.queue = hold.lane.foreground
            probe.queue[probe] = None
        hold.succeed(None)

    def release(self, hold: Hold) -> None:
        """Close a hold's lane. Jobs of tasks that outlive the block join the lane beneath."""
        if hold.lane is None:
            return
        position = self._stack.index(hold.lane)
        lane, beneath = self._stack.pop(position), self._stack[position - 1]
        hold.lane = None
        for job in (*lane.foreground, *lane.background):
            job.queue = beneath.background if job.background else beneath.foreground
            job.queue[job] = None

    def _first_waiting(self) -> Job[Any] | None:
        lane = self._stack[-1]
        if lane.background and (not lane.foreground or lane.background_passed_over >= CALLER_TURNS):
            return next(iter(lane.background))
        return next(iter(lane.foreground)) if lane.foreground else None

    def _count_turn(self, job: Job[Any]) -> None:
        lane = self._stack[-1]
        was_passed_over = lane.background and not job.background
        lane.background_passed_over = lane.background_passed_over + 1 if was_passed_over else 0

    def _remove(self, job: Job[Any]) -> None:
        assert job.queue is not None
        del job.queue[job]
        job.queue = None
        self._probes.pop(job, None)
        self.foreground_jobs -= not job.background

    def _lane_of(self, holds: tuple[Hold, ...]) -> Lane:
        for hold in reversed(holds):
            if hold.lane in self._stack:
                return hold.lane
        return self._stack[0]
