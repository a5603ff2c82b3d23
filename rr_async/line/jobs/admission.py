"""Decide whether a line accepts another job."""

import asyncio
from typing import Any

from rr_async.errors import BusOverloadedError, LinkError, SecondHostError, WrongLoopError, located
from rr_async.line.jobs.base import Job

_NOT_OPEN = LinkError("the bus is not open", hint="Use `async with Bus(...)`, or await open().")
CLOSED = LinkError("the bus is closed", hint="Finish all calls before closing it.")


class AdmissionControl:
    """Counts the jobs of all queues, and refuses new ones while they could not be done."""

    def __init__(self, port: str, max_pending: int) -> None:
        self._port = port
        self._max_pending = max_pending
        self.pending = 0
        # The event loop that has the bus open.
        self.loop: asyncio.AbstractEventLoop | None = None
        # Why nothing can be sent, or None if the port is open or on its first attempt.
        self.outage: LinkError | None = _NOT_OPEN

    def admit(self, job: Job[Any]) -> None:
        """Count a job until its `release`, or raise."""
        self.check_loop()
        if self.outage is not None and self._is_blocked(job):
            raise self.outage_error()
        if self.pending >= self._max_pending and not job.is_mandatory:
            hint = "Await commands before sending more, or raise max_pending."
            raise BusOverloadedError(f"{self.pending} commands are waiting already", hint=hint)
        self.pending += 1

    def check_loop(self) -> None:
        if self.loop is asyncio.get_running_loop() or self.loop is None:
            return
        if self.loop.is_closed():
            problem = "the event loop that opened this bus has ended"
            hint = "Open and close the bus inside each asyncio.run(), or keep one loop running."
        else:
            problem = "this bus is open on another event loop"
            hint = "Hand the call to that loop, with asyncio.run_coroutine_threadsafe()."
        raise located(WrongLoopError(problem, hint=hint), self._port)

    def use_loop(self, loop: asyncio.AbstractEventLoop | None) -> None:
        self.loop = loop

    def _is_blocked(self, job: Job[Any]) -> bool:
        if job.is_mandatory:
            return not (self.outage is CLOSED or isinstance(self.outage, SecondHostError))
        return job.needs_port or self.outage in (_NOT_OPEN, CLOSED)

    def release(self) -> None:
        self.pending -= 1

    def resume(self) -> None:
        self.outage = None

    def suspend(self, cause: LinkError) -> None:
        self.outage = cause

    def outage_error(self) -> LinkError:
        """Return a new error for the outage, as each caller's error names its own command."""
        assert self.outage is not None
        return type(self.outage)(self.outage.problem, hint=self.outage.hint)
