"""What callers ask of a reader. A job may take several exchanges."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from rr_async.commands.base import Command, Effect
from rr_async.commands.inventory import Scan
from rr_async.commands.reader import ReaderInfo, SetMode
from rr_async.commands.status import SUCCESS, WRONG_MODE, status_error
from rr_async.errors import (
    CollisionError,
    OutcomeUnknownError,
    ReaderTimeoutError,
    RRError,
    UnsupportedError,
    located,
)
from rr_async.line.device import Device
from rr_async.line.exchange.replies import Exchange
from rr_async.line.health.reader import CONVERTER_HINT, MAX_MISSES, SHARED_ADDRESS_HINT
from rr_async.line.jobs.priority import CALLER
from rr_async.wire.frames import Reply
from rr_async.wire.model import Model

R = TypeVar("R")

_RR3036 = Model.RR3036  # Looking it up is slow in Python 3.11.
_DIALECTS = 2
_MAX_WRONG_MODES = 2
_LINE_HINT = "Check the wiring and the termination. A slow reader needs `timeout` or `turnaround`."


def check_support(command: Command[Any], model: Model) -> None:
    if model not in command.models:
        # Scan is the one command that a model can have only in part.
        lack = "cannot scan by AFI" if isinstance(command, Scan) else "has no such command"
        problem = f"the model {model} {lack}"
        raise UnsupportedError(problem, hint=f"It needs {' or '.join(sorted(command.models))}.")


class Job(Generic[R]):
    """One request of a caller. The line finishes it, and the caller may only abandon it."""

    needs_port = True
    # Whether it fails while its reader is offline, and marks that reader as in use.
    needs_reader = True
    # Whether it runs during another task's hold, as it disturbs no tag.
    bypasses_holds = False
    # Whether it must be sent even when the queue is full or the bus is closing.
    is_mandatory = False
    # Whether the command that the caller asked for has gone on the wire.
    was_sent = False

    def __init__(self, name: str) -> None:
        self.name = name
        self.priority = CALLER
        self.queue: OrderedDict[Job[Any], None] | None = None
        self.finished = False
        self.error: BaseException | None = None
        self.result: R | None = None
        # For callers that use callbacks: called when the job ends, unless it was abandoned.
        self.on_end: Callable[[Job[R]], None] | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._abandoned = False

    @property
    def abandoned(self) -> bool:
        # A cancelled task cleans up one loop iteration later. Nothing may be sent in between.
        return self._abandoned or (self._waiter is not None and self._waiter.cancelled())

    def abandon(self) -> None:
        self._abandoned, self.on_end = True, None

    def succeed(self, result: R) -> None:
        self.result = result
        self._end()

    def fail(self, error: BaseException) -> None:
        self.error = error
        self._end()

    def _end(self) -> None:
        self.finished = True
        if self.on_end is None:
            self.wake()
        else:
            self.on_end(self)

    def next_update(self, loop: asyncio.AbstractEventLoop) -> asyncio.Future[None]:
        """Return a future for the next `wake`. Call this only while the job is unfinished."""
        self._waiter = loop.create_future()
        return self._waiter

    def wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def outcome(self, port: str, address: int) -> R:
        if self.error is None:
            return self.result  # type: ignore[return-value]
        self.locate_error(port, address)
        raise self.error

    def locate_error(self, port: str, address: int) -> None:
        if isinstance(self.error, RRError):
            located(self.error, port, address, self.name)
        if isinstance(self.error, CollisionError):
            self.error.addresses = (address,)


class InfoJob(Job[ReaderInfo]):
    """Answered by the reader's next successful check, so first use costs no extra GetInfo."""

    def __init__(self) -> None:
        super().__init__("GetInfo")


class Probe(InfoJob):
    """Asks whether a reader is at an address. Silence does not mark that address as offline."""

    needs_reader = False
    # An address change must not wait on a hold of the reader at the wanted address.
    bypasses_holds = True

    def __init__(self, timeout: float) -> None:
        super().__init__()
        self._min_timeout = timeout
        # Seconds that the next check waits.
        self.timeout = timeout
        self.misses = 0
        self._max_misses = _DIALECTS

    def note_check(self, check: Exchange, full_timeout: float, *, answered_late: bool) -> None:
        # Once a reader seems to be there, it gets the full timeout.
        is_alive = check.answered or answered_late
        self.timeout = full_timeout if is_alive else self._min_timeout
        if check.reply is not None and check.reply.status == SUCCESS:
            # A reader is there for certain, and detecting its dialect causes misses too.
            self._max_misses = 2 * MAX_MISSES
        elif is_alive or check.garbled:
            self._max_misses = max(self._max_misses, MAX_MISSES)

    def gives_up(self) -> bool:
        """Count a miss, and return whether it was the last one allowed."""
        self.misses += 1
        return self.misses >= self._max_misses


class ExchangeJob(Job[R]):
    """A job that sends commands, once its reader is identified, fenced and in the right mode."""

    _losses = _garbled_losses = _wrong_modes = 0

    def __init__(self, command: Command[Any]) -> None:
        Job.__init__(self, type(command).__name__)
        self.command = command
        self._unanswered = 0
        self._is_repeat = False
        self._mode_switch: Exchange | None = None

    def begin(self, device: Device, info: ReaderInfo) -> Exchange:
        if info.model not in self.command.models:
            check_support(self.command, info.model)
        if (
            info.model is _RR3036
            and (mode := self.command.needs_mode)
            and self._needs_mode_switch(device)
        ):
            device.forget_mode()
            exchange = self._mode_switch = device.exchange_for(SetMode(mode), info, Exchange)
        else:
            exchange, self.was_sent = self._exchange(device, info), True
        exchange.is_repeat, self._is_repeat = self._is_repeat, False
        return exchange

    def _needs_mode_switch(self, device: Device) -> bool:
        return self.command.needs_mode is not device.mode

    def handle_reply(self, device: Device, exchange: Exchange, now: float) -> None:
        if exchange is not self._mode_switch:
            self._handle_reply(device, exchange, now)
        elif exchange.reply is None:
            self._repeat_or_fail(device, exchange)
        elif exchange.reply.status == SUCCESS:
            device.track_command(exchange.command, exchange.reply, now)
        elif not device.disproves_rr3036(exchange.command, exchange.reply):
            self.fail(status_error(exchange.reply))
        elif device.health.named_model:
            hint = "Name it rr9001, or leave the model out."
            self.fail(UnsupportedError("it is named rr3036, but refuses SetMode", hint=hint))
        else:
            device.track_command(exchange.command, exchange.reply, now)

    def fail(self, error: BaseException) -> None:
        if self._unanswered and isinstance(error, RRError) and self.command.effect != Effect.READS:
            unknown = OutcomeUnknownError(
                f"the command was sent, but whether it took effect is unknown: {error.problem}",
                hint="Read the state back before sending it again.",
            )
            unknown.__cause__ = error
            error = unknown
        super().fail(error)

    def _exchange(self, device: Device, info: ReaderInfo) -> Exchange:
        raise NotImplementedError

    def _handle_reply(self, device: Device, exchange: Exchange, now: float) -> None:
        raise NotImplementedError

    def _retries_in_right_mode(self, device: Device, reply: Reply) -> bool:
        """Return whether to switch mode and repeat. In the wrong mode, a reader does nothing."""
        if reply.status != WRONG_MODE:
            return False
        device.forget_mode()
        self._wrong_modes += 1
        return self.command.needs_mode is not None and self._wrong_modes <= _MAX_WRONG_MODES

    def _repeat_or_fail(self, device: Device, exchange: Exchange) -> None:
        self._losses += 1
        self._garbled_losses += exchange.garbled
        self._is_repeat = True
        if self._losses <= device.timing.retries:
            return
        if self._garbled_losses == self._losses > 1:
            hint = (
                f"{SHARED_ADDRESS_HINT} If not, check the wiring and the termination, "
                "and for a second host."
            )
            if device.timing.networked:
                hint = f"{CONVERTER_HINT} {hint}"
            self.fail(CollisionError(f"all {self._losses} replies were garbled", hint=hint))
        else:
            tries = f", in {self._losses} tries" if self._losses > 1 else ""
            self.fail(ReaderTimeoutError(exchange.failure_reason + tries, hint=_LINE_HINT))
