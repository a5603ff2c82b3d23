"""Whether a line takes more jobs."""

from typing import Any

from rr_async.errors import BusOverloadedError, LinkError
from rr_async.line.jobs.base import Job

_NOT_OPEN = LinkError("the bus is not open", hint="Use `async with Bus(...)`, or await open().")
CLOSED = LinkError("the bus is closed", hint="Finish all calls before closing it.")


class Admission:
    """Counts the jobs of all queues, and refuses new ones while they could not be done."""

    def __init__(self, max_pending: int) -> None:
        self._max_pending = max_pending
        self.pending = 0
        # Why nothing can be sent, or None if the port is open or on its first attempt.
        self.outage: LinkError | None = _NOT_OPEN

    def admit(self, job: Job[Any]) -> None:
        """Count a job until its `release`, or raise."""
        if self.outage is not None and self._stops(job):
            raise self.outage_error()
        if self.pending >= self._max_pending and not job.is_owed:
            hint = "Await commands before sending more, or raise max_pending."
            raise BusOverloadedError(f"{self.pending} commands are waiting already", hint=hint)
        self.pending += 1

    def _stops(self, job: Job[Any]) -> bool:
        if self.outage is CLOSED:
            return not job.is_owed
        return job.needs_port or self.outage is _NOT_OPEN

    def release(self) -> None:
        self.pending -= 1

    def resume(self) -> None:
        self.outage = None

    def suspend(self, cause: LinkError) -> None:
        self.outage = cause

    def outage_error(self) -> LinkError:
        """Give a new error for the outage, as each caller's is stamped with its own command."""
        assert self.outage is not None
        return LinkError(self.outage.problem, hint=self.outage.hint)
