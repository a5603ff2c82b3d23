"""Pulses of one reader's relay. Once it may be active, the bus owes its release."""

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
from rr_async.line.jobs.commands import CommandJob
from rr_async.line.jobs.priority import URGENT
from rr_async.line.turns.station import Station

logger = logging.getLogger("rr_async")

# While the reader or the port is away, a try fails at once and costs the line nothing.
_RETRY_PAUSE = 0.25

# Gives what went wrong with the release, or None.
_Outcome = asyncio.Future[RRError | None]


class _Activation(CommandJob[None]):
    """The pulse counts from its reply, and from its sending in case the port is lost."""

    released: _Outcome

    def __init__(self, extend_pulse: Callable[[], _Outcome]) -> None:
        super().__init__(SetRelay(True))
        self._extend_pulse = extend_pulse

    def _exchange(self, device: Device, info: ReaderInfo) -> Exchange:
        self._extend_pulse()
        return super()._exchange(device, info)

    def _conclude(self, device: Device, exchange: Exchange, now: float) -> None:
        if exchange.answered:
            self.released = self._extend_pulse()
        super()._conclude(device, exchange, now)


class _Release(CommandJob[None]):
    passes_holds = is_owed = True


class Relay:
    def __init__(self, station: Station) -> None:
        self._station = station
        self.is_owed_release = False
        self._release_at = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._release: _Release | None = None
        self._outcome: _Outcome | None = None
        self._has_warned = False

    async def pulse(self, seconds: float) -> None:
        activation = _Activation(lambda: self._extend(seconds))
        await self._station.run(activation)
        if error := await asyncio.shield(activation.released):
            # Merged pulses share the outcome, but each caller needs an error of its own.
            raise self._located(type(error)(error.problem, hint=error.hint))

    async def release_for_closing(self) -> None:
        """Cut the pulse short."""
        self.call_off()
        try:
            await self._station.run(_Release(SetRelay(False)), URGENT)
        except RRError:
            return
        self.is_owed_release = False

    def bus_closed(self) -> None:
        self.call_off()
        if self.is_owed_release:
            error = _still_active("the bus is closed", "It is released if this bus opens again.")
            logger.error("%s", self._located(error))
            self._tell_callers(error)
        elif asyncio.get_running_loop().time() >= self._release_at:
            self._tell_callers(None)
        else:
            hint = "The relay is released. Await a pulse before closing the bus."
            self._tell_callers(LinkError("closing the bus cut the pulse short", hint=hint))

    def bus_opened(self) -> None:
        self._release_at = 0.0
        if self.is_owed_release:
            self._try_in(0)

    def _extend(self, seconds: float) -> _Outcome:
        loop = asyncio.get_running_loop()
        self.is_owed_release, self._has_warned = True, False
        self._release_at = max(self._release_at, loop.time() + seconds)
        self._try_in(self._release_at - loop.time())
        self._outcome = self._outcome or loop.create_future()
        return self._outcome

    def _try_in(self, seconds: float) -> None:
        self.call_off()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._send_release)

    def call_off(self) -> None:
        """Drop the release that is planned. It is still owed."""
        if self._timer is not None:
            self._timer.cancel()
        if self._release is not None:
            self._release.abandon()
            self._station.queue.drop(self._release)
        self._timer = self._release = None

    def _send_release(self) -> None:
        if self._station.successor is not None:
            # It is gone, and another reader has its address.
            self.is_owed_release = False
            self._tell_callers(_still_active("the reader is gone", "Switch it off and on."))
            return
        self._release = _Release(SetRelay(False))
        self._release.on_end = self._release_ended
        self._station.submit(self._release, URGENT)

    def _release_ended(self, release: Job[None]) -> None:
        self._release = None
        if release.error is None:
            self.is_owed_release = False
            self._tell_callers(None)
            return
        cause = release.error.__cause__ or release.error
        problem = cause.problem if isinstance(cause, RRError) else str(cause)
        if isinstance(cause, StatusError | UnsupportedError):
            # Asking again would change nothing.
            self.is_owed_release = False
            error = _still_active(problem, "Check the reader's model.")
        else:
            self._try_in(_RETRY_PAUSE)
            error = _still_active(problem, "It is released as soon as the reader answers.")
        if not self._has_warned:
            self._has_warned = True
            logger.warning("%s", self._located(error))
        self._tell_callers(error)

    def _tell_callers(self, error: RRError | None) -> None:
        outcome, self._outcome = self._outcome, None
        if outcome is not None:
            outcome.set_result(error)

    def _located(self, error: RRError) -> RRError:
        return located(error, self._station.device.port, self._station.device.address, "SetRelay")


def _still_active(cause: str, hint: str) -> OutcomeUnknownError:
    return OutcomeUnknownError(f"the relay may still be active: {cause}", hint=hint)
