"""Pulses of one reader's relay. Once the relay may be active, the bus must release it."""

import asyncio
import logging
from collections.abc import Callable

from rr_async.commands.reader import ReaderInfo, SetRelay
from rr_async.errors import (
    LinkError,
    OutcomeUnknownError,
    RRError,
    StatusError,
    UnsupportedError,
    located,
)
from rr_async.line.device import Device
from rr_async.line.exchange.replies import Exchange
from rr_async.line.jobs.base import Job
from rr_async.line.jobs.commands import RelayJob
from rr_async.line.jobs.priority import URGENT
from rr_async.line.observer import Observer
from rr_async.line.turns.station import Station

logger = logging.getLogger("rr_async")

# While the reader is offline or the port is lost, an attempt fails at once and uses no line time.
_RETRY_PAUSE = 0.25

# Its result is the error of the release, or None.
_Outcome = asyncio.Future[RRError | None]


class _Activation(RelayJob):
    """Starts the pulse's timer on sending, in case the port is lost, and again at the reply."""

    released: _Outcome

    def __init__(self, extend_pulse: Callable[[], _Outcome]) -> None:
        super().__init__(SetRelay(True))
        self._extend_pulse = extend_pulse

    def _exchange(self, device: Device, info: ReaderInfo) -> Exchange:
        self._extend_pulse()
        return super()._exchange(device, info)

    def _handle_reply(self, device: Device, exchange: Exchange, now: float) -> None:
        if exchange.answered:
            self.released = self._extend_pulse()
        super()._handle_reply(device, exchange, now)


class _Release(RelayJob):
    bypasses_holds = is_mandatory = True


class Relay:
    """`on_change` is called when `owes_release` may have changed."""

    def __init__(self, station: Station, on_change: Callable[[], None]) -> None:
        self._station = station
        self._on_change = on_change
        self._needs_release = False
        self._starting_pulses = 0
        self._release_at = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._release: _Release | None = None
        self._outcome: _Outcome | None = None
        self._has_warned = False

    @property
    def needs_release(self) -> bool:
        return self._needs_release

    @needs_release.setter
    def needs_release(self, needs_release: bool) -> None:
        self._needs_release = needs_release
        self._on_change()

    @property
    def owes_release(self) -> bool:
        """Unlike `needs_release`, this is true already before a pulse's command is sent."""
        return self._needs_release or self._starting_pulses > 0

    async def pulse(self, seconds: float, observer: Observer | None) -> None:
        activation = _Activation(lambda: self._extend(seconds))
        self._starting_pulses += 1
        try:
            if observer is not None:
                self._on_change()
                await observer.before_pulse()
            await self._station.run(activation)
        finally:
            self._starting_pulses -= 1
            self._on_change()
        if error := await asyncio.shield(activation.released):
            # Merged pulses share the outcome, but each caller needs an error of its own.
            own = type(error)(error.problem, hint=error.hint)
            own.may_have_changed = True
            raise self._located(own)

    async def release_for_closing(self) -> None:
        """End the pulse early."""
        self.cancel_release()
        try:
            await self._station.run(_Release(SetRelay(False)), URGENT)
        except RRError:
            return
        self.needs_release = False

    def bus_closed(self) -> None:
        self.cancel_release()
        if self.needs_release:
            error = _still_active("the bus is closed", "It is released if this bus opens again.")
            logger.error("%s", self._located(error))
            self._notify_callers(error)
        elif asyncio.get_running_loop().time() >= self._release_at:
            self._notify_callers(None)
        else:
            hint = "The relay is released. Await a pulse before closing the bus."
            problem = "the relay was active, but closing the bus cut the pulse short"
            self._notify_callers(LinkError(problem, hint=hint))

    def bus_opened(self) -> None:
        self._release_at = 0.0
        if self.needs_release:
            self._schedule_release(0)

    def note_activation(self) -> None:
        """The relay was made active. If no pulse is running, that was on purpose, and stays."""
        if self.needs_release and self._outcome is None:
            self.cancel_release()
            self.needs_release = False

    def _extend(self, seconds: float) -> _Outcome:
        loop = asyncio.get_running_loop()
        self.needs_release, self._has_warned = True, False
        self._release_at = max(self._release_at, loop.time() + seconds)
        self._schedule_release(self._release_at - loop.time())
        self._outcome = self._outcome or loop.create_future()
        return self._outcome

    def _schedule_release(self, seconds: float) -> None:
        self.cancel_release()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._send_release)

    def cancel_release(self) -> None:
        """Cancel the scheduled release. `needs_release` stays as it is."""
        if self._timer is not None:
            self._timer.cancel()
        if self._release is not None:
            self._release.abandon()
            self._station.queue.drop(self._release)
        self._timer = self._release = None

    def _send_release(self) -> None:
        if self._station.successor is not None:
            # It is gone, and another reader has its address.
            self.needs_release = False
            self._notify_callers(_still_active("the reader is gone", "Switch it off and on."))
            return
        self._release = _Release(SetRelay(False))
        self._release.on_end = self._release_ended
        self._station.submit(self._release, URGENT)

    def _release_ended(self, release: Job[None]) -> None:
        self._release = None
        if release.error is None:
            self.needs_release = False
            self._notify_callers(None)
            return
        cause = release.error.__cause__ or release.error
        problem = cause.problem if isinstance(cause, RRError) else str(cause)
        if isinstance(cause, StatusError | UnsupportedError):
            # Asking again would change nothing.
            self.needs_release = False
            error = _still_active(problem, "Check the reader's model.")
        else:
            self._schedule_release(_RETRY_PAUSE)
            error = _still_active(problem, "It is released as soon as the reader answers.")
        if not self._has_warned:
            self._has_warned = True
            logger.warning("%s", self._located(error))
        self._notify_callers(error)

    def _notify_callers(self, error: RRError | None) -> None:
        outcome, self._outcome = self._outcome, None
        if outcome is not None:
            outcome.set_result(error)

    def _located(self, error: RRError) -> RRError:
        return located(error, self._station.device.port, self._station.device.address, "SetRelay")


def _still_active(cause: str, hint: str) -> OutcomeUnknownError:
    return OutcomeUnknownError(f"the relay may still be active: {cause}", hint=hint)
