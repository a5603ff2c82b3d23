"""Run one exchange at a time over a transport, and enforce its deadline."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from rr_async.line.exchange.replies import Exchange
from rr_async.line.exchange.trace import TrafficListener
from rr_async.line.settings import Timing
from rr_async.wire.frames import LONGEST_FRAME, Reply
from rr_async.wire.parser import FrameParser, Noise

# The pause that the manuals require after a command collided with other bytes.
_RESYNC_PAUSE = 0.015
_FINEST_TICK = 0.001
_ECHOES_AWAITED = 4
# Well above the probes that discovery sends within a slow link's round trip.
_COMMANDS_REMEMBERED = 64
# A few seconds of a busy line.
_REPLIES_REMEMBERED = 256


def clock_tick(loop: asyncio.AbstractEventLoop) -> float:
    """Return how early a timer may fire: 1 ms on uvloop, 15.6 ms on Windows before Python 3.13."""
    return max(_FINEST_TICK, getattr(loop, "_clock_resolution", 0.0))


def clock_slack(loop: asyncio.AbstractEventLoop) -> float:
    """Return the extra seconds that timers need on a low-resolution clock."""
    return 2 * tick if (tick := clock_tick(loop)) > _FINEST_TICK else 0.0


class Stray(NamedTuple):
    """An intact frame that no exchange wanted."""

    reply: Reply
    heard_at: float
    # Whether it has the same bytes as a recent reply of ours.
    is_copy: bool
    # Whether it is such a copy, and came right behind the original.
    is_double: bool
    # The address of a reply of ours that came too close before or behind for a command in between.
    next_to: int | None


class TurnScheduler(Protocol):
    """The part of the scheduler that the transceiver calls."""

    def end_turn(self, exchange: Exchange, now: float) -> None: ...

    def start_next_turn(self) -> None:
        """No exchange is running, so the next may start if the transceiver `is_free`."""


class Transceiver:
    """`on_stray` gets each intact frame that no exchange wanted."""

    def __init__(
        self,
        timing: Timing,
        parser: FrameParser,
        trace: TrafficListener,
        on_stray: Callable[[Stray], None],
    ) -> None:
        self._timing = timing
        self.trace = trace
        self._on_stray = on_stray
        self._parser = parser
        # The longest wait for a frame that is still arriving. It bounds continuous noise.
        self._longest_wait = LONGEST_FRAME * timing.byte + 2 * timing.silence
        self._transport: asyncio.Transport | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._extended_deadline = -math.inf
        self._paused_until: float | None = None
        self._idle_noise_limit = math.inf
        self._line_echoes = False
        self._recently_taken: deque[bytes] = deque(maxlen=_REPLIES_REMEMBERED)
        self._taken_at = -math.inf
        self._awaited_echoes: deque[bytes] = deque(maxlen=_ECHOES_AWAITED)
        self._recently_sent: deque[bytes] = deque(maxlen=_COMMANDS_REMEMBERED)
        self.exchange: Exchange | None = None
        self.last_heard = -math.inf
        self.skipped_bytes = 0
        self.skipped_frames = 0

    @property
    def crc_errors(self) -> int:
        return self._parser.crc_errors

    def is_free(self) -> bool:
        """Return whether a command may be sent now. A partly received frame must end first."""
        return (
            self.exchange is None
            and self._paused_until is None
            and not self._parser.partial
            and self._transport is not None
            # A transport closes one loop iteration before we are notified, and uvloop's then raises
            # on writing.
            and not self._transport.is_closing()
        )

    def attach(self, transport: asyncio.Transport, scheduler: TurnScheduler) -> None:
        self._scheduler = scheduler
        self._loop = asyncio.get_running_loop()
        self._tick, self._slack = clock_tick(self._loop), clock_slack(self._loop)
        self._transport = transport
        self.last_heard = self._loop.time()

    def detach(self) -> None:
        """Forget the transport, and any exchange on it."""
        if self._timer is not None:
            self._timer.cancel()
        self._transport = self._timer = self.exchange = self._paused_until = None
        self._timer_at = self._idle_noise_limit = math.inf
        self._taken_at = -math.inf
        self._line_echoes = False
        self._parser.flush()

    def give_up_exchange(self) -> None:
        """Forget the running exchange, without calling `end_turn`."""
        self.exchange = None

    def send(self, exchange: Exchange) -> None:
        assert self._transport is not None
        self._transport.write(exchange.frame)
        self.exchange = exchange
        self._awaited_echoes.append(exchange.frame)
        self._recently_sent.append(exchange.frame)
        exchange.start(self._loop.time())
        self.trace.sent(exchange)
        if exchange.deadline < self._timer_at:
            self._set_timer(exchange.deadline)

    def pause_until(self, until: float) -> None:
        self._paused_until = max(until, self._paused_until or until)

    def data_received(self, chunk: bytes) -> None:
        self.last_heard = now = self._loop.time()
        self._dispatch(self._parser.feed(chunk), now)
        if self.exchange is not None and self.exchange.done:
            self._end_exchange(self.exchange, now)
        self._advance(now)

    def _dispatch(self, pieces: list[bytes | Noise], now: float) -> None:
        for position, piece in enumerate(pieces):
            exchange = self.exchange if self.exchange and not self.exchange.done else None
            if not isinstance(piece, bytes):
                self.skipped_bytes += len(piece.data)
                self.trace.skipped(piece.data, "skipped")
                if exchange:
                    exchange.skip(piece.data)
            elif self._is_echo(piece, exchange):
                self.trace.skipped(piece, "echo")
            elif exchange and exchange.take(Reply.from_frame(piece)):
                self.trace.received(piece, exchange)
                self._recently_taken.append(piece)
                self._taken_at = now
            elif piece in self._recently_sent:
                # Too late to show that the line echoes, as a late reply may have these bytes too.
                self.trace.skipped(piece, "echo")
            else:
                self.skipped_frames += 1
                self.trace.received(piece, None)
                behind = pieces[position + 1 : position + 2] or [self._parser.partial]
                self._on_stray(self._stray(piece, now, behind[0]))

    def _stray(self, frame: bytes, now: float, behind: bytes | Noise) -> Stray:
        reply, next_to, is_double = Reply.from_frame(frame), None, False
        if now - self._taken_at < self._timing.shortest_exchange(reply):
            next_to, is_double = self._recently_taken[-1][1], frame == self._recently_taken[-1]
        elif self.exchange is not None and isinstance(behind, bytes) and behind:
            is_ours = behind[1:2] in (b"", bytes([self.exchange.address]))
            next_to = self.exchange.address if is_ours else None
        return Stray(reply, now, frame in self._recently_taken, is_double, next_to)

    def _is_echo(self, frame: bytes, exchange: Exchange | None) -> bool:
        if exchange and frame == exchange.frame:
            self._line_echoes = True
            self._awaited_echoes.clear()
            return True
        # An earlier command's echo can be late. But a true reply may have the same bytes as that
        # command, so look for it only on a line that echoes, and before the present echo.
        return self._line_echoes and frame in self._awaited_echoes

    def _end_exchange(self, exchange: Exchange, now: float) -> None:
        self.exchange = None
        if not exchange.answered:
            self.trace.unanswered(exchange)
            if self.last_heard + _RESYNC_PAUSE + self._slack > now:
                self.pause_until(self.last_heard + _RESYNC_PAUSE)
        if self._timing.turnaround:
            self.pause_until(self.last_heard + self._timing.turnaround + self._tick)
        self._scheduler.end_turn(exchange, now)

    def _advance(self, now: float) -> None:
        if not self._parser.partial or self.exchange is not None:
            self._idle_noise_limit = math.inf
        elif self._idle_noise_limit == math.inf:
            self._idle_noise_limit = now + self._longest_wait
        if self.exchange is None:
            self._scheduler.start_next_turn()
        # The timer moves to a later time only when it fires, so most exchanges set no timer.
        if (due := self._next_due()) < self._timer_at:
            self._set_timer(due)

    def _next_due(self) -> float:
        exchange = self.exchange
        if exchange is not None:
            if self._parser.partial or exchange.awaits_silence:
                silence_ends = self.last_heard + self._timing.silence
                return min(silence_ends, exchange.deadline + self._longest_wait)
            return exchange.deadline
        if self._parser.partial:
            return min(self.last_heard + self._timing.silence, self._idle_noise_limit)
        return math.inf if self._paused_until is None else self._paused_until

    def _set_timer(self, when: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer_at = when
        self._timer = self._loop.call_at(when + self._slack, self._on_timer)

    def _on_timer(self) -> None:
        # A loop may round a timer down.
        now = max(self._loop.time() - self._slack, self._timer_at)
        self._timer, self._timer_at = None, math.inf
        due = self._next_due()
        if due <= now:
            expects_input = self.exchange is not None or self._parser.partial
            if expects_input and self._extended_deadline != due:
                # If the loop was blocked, input may be waiting, and uvloop runs timers first.
                # Extend the deadline by the time lost, and by at least one loop iteration.
                self._extended_deadline = due
                self._set_timer(now + self._tick + min(now - due, self._timing.timeout))
                return
            self._give_up_waiting(now)
        self._advance(now)

    def _give_up_waiting(self, now: float) -> None:
        self._dispatch(self._parser.flush(), now)
        if self._paused_until is not None and self._paused_until <= now:
            self._paused_until = None
        if (exchange := self.exchange) is not None:
            if exchange.awaits_silence and not exchange.done:
                exchange.on_silence(now)
            if exchange.done or exchange.deadline <= now:
                self._end_exchange(exchange, now)
