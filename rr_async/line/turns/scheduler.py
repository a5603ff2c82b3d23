"""Whose turn it is on the line."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Protocol

from rr_async.line.exchange.replies import Exchange
from rr_async.line.exchange.transceiver import Transceiver, clock_slack, clock_tick
from rr_async.line.jobs.priority import BACKGROUND, CALLER, URGENT, Priority, PriorityQueues

# The priority of the wanted turn, or the time to ask again, or None if no turn is wanted.
TurnRequest = Priority | float | None

# The most urgent exchanges of one hold that go in a row while a caller waits. Finding a card with a
# long UID takes about as many.
_MAX_SEQUENCE = 8


class Sender(Protocol):
    @property
    def is_held(self) -> bool:
        """Whether a task holds it, and so may follow one command with the next."""

    def turn_request(self, now: float) -> TurnRequest: ...

    def begin_exchange(self) -> Exchange | None:
        """Return the exchange for this turn, or None if the work has just been cancelled."""

    def end_exchange(self, exchange: Exchange, now: float) -> bool:
        """End the turn. Return False only if no further turn is wanted."""


class BroadcastSender(Sender, Protocol):
    """A sender whose request depends on those of all other senders."""

    def holds_blocked_until(self, now: float) -> float | None:
        """Return the time until which new holds must wait, or None if they need not."""


class Scheduler:
    """Gives turns by priority. Every step takes the same time however many jobs wait.

    `on_silence` is called after each turn that got no reply.
    """

    loop: asyncio.AbstractEventLoop

    def __init__(
        self, transceiver: Transceiver, on_silence: Callable[[Exchange, float], None]
    ) -> None:
        self._transceiver = transceiver
        self._on_silence = on_silence
        self._queues: PriorityQueues[Sender] = PriorityQueues()
        self._timers: dict[Sender, asyncio.TimerHandle] = {}
        self._awaits_follow_up = False
        # The held sender of the last exchange, if that was urgent and its next may follow at once.
        self._sequence_sender: Sender | None = None
        self._sequence_length = 0
        self._is_polling = False
        self._running = self._takes_polls = False
        self._has_loop = False
        self._current_sender: Sender | None = None
        self._last_turn_ended = asyncio.Event()
        self.broadcasts: BroadcastSender | None = None
        # Called while the line `has_spare_time`, so that pollers choose at the last moment.
        self.on_spare_time: deque[Callable[[], None]] = deque()

    @property
    def has_spare_time(self) -> bool:
        """Whether a background job would be sent now."""
        queues = self._queues
        if queues.background or queues.urgent or queues.recovery:
            return False
        if self._awaits_follow_up or not self._is_free():
            return False
        return self._takes_polls and (not queues.callers or queues.is_background_due)

    def is_idle_for(self, priority: Priority) -> bool:
        if any(self._queues.by_priority) or self.broadcasts:
            return False
        return self._is_free() and not (self._awaits_follow_up and priority is BACKGROUND)

    def _is_free(self) -> bool:
        return self._running and self._current_sender is None and self._transceiver.is_free()

    def start(self, *, polls: bool = True) -> None:
        self._running, self._takes_polls = True, polls

    def stop(self) -> None:
        """Give no more turns. The present one may still end."""
        self._running = False
        self._awaits_follow_up, self._sequence_sender = False, None
        for waiting in self._queues.by_priority:
            waiting.clear()
        for timer in self._timers.values():
            timer.cancel()
        self._timers.clear()

    def use_loop(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop, self._has_loop = loop, True
        self._timer_delay = clock_tick(loop) + clock_slack(loop)

    def abort_turn(self) -> None:
        """End the current turn without a result, as the port is lost."""
        self._current_sender = None
        self._last_turn_ended.set()

    async def wait_for_last_turn(self) -> None:
        """After `stop`, wait until the exchange on the wire has ended."""
        self._last_turn_ended = asyncio.Event()
        await self._last_turn_ended.wait()

    def expect_broadcast(self, broadcasts: BroadcastSender | None) -> None:
        self.broadcasts = broadcasts

    def pause_until(self, until: float) -> None:
        self._transceiver.pause_until(until)

    def update(self, sender: Sender) -> None:
        """Call this after a change to a sender, from outside the transceiver's callbacks."""
        self.reschedule(sender)
        self.start_next_turn()

    def reschedule(self, sender: Sender) -> None:
        """Put a sender in the queue that it asks for. If it is there, it keeps its position."""
        if not self._has_loop:
            return
        if self._timers and (timer := self._timers.pop(sender, None)):
            timer.cancel()
        request = sender.turn_request(self.loop.time())
        if self._running and sender is not self._current_sender:
            self._enqueue(sender, request)
        if self.broadcasts is not None and sender is not self.broadcasts:
            self.reschedule(self.broadcasts)

    def _enqueue(self, sender: Sender, request: TurnRequest) -> None:
        queues, place = self._queues, None
        if request is None:
            pass
        elif isinstance(request, Priority):
            place = queues.by_priority[request]
            place[sender] = None
        else:
            self._timers[sender] = self.loop.call_at(
                request + self._timer_delay, self.update, sender
            )
        for waiting in queues.by_priority:
            if waiting and waiting is not place:
                waiting.pop(sender, None)

    def start_next_turn(self) -> None:
        """Start the next exchange, if the transceiver is free and anyone wants it."""
        queues = self._queues
        while self.on_spare_time or any(queues.by_priority):
            if self.on_spare_time and not self._is_polling:
                self._offer_spare_time()
            priority = queues.next_priority()
            if priority is None or not self._is_free():
                return
            if priority is BACKGROUND and self._awaits_follow_up and not queues.callers:
                return
            if priority is CALLER and self._sequence_sender is not None:
                if self._sequence_sender in queues.urgent:
                    priority = URGENT
                    queues.urgent.move_to_end(self._sequence_sender, last=False)
                elif self._awaits_follow_up:
                    return
            sender, _ = queues.by_priority[priority].popitem(last=False)
            if (exchange := sender.begin_exchange()) is not None:
                self.start_turn(sender, exchange, priority)
                return
            self.reschedule(sender)

    def start_turn(self, sender: Sender, exchange: Exchange, priority: Priority) -> None:
        """Send an exchange. A sender may call this itself, if the line `is_idle_for` it."""
        self._queues.count_turn(priority)
        self._current_sender = sender
        self._transceiver.send(exchange)

    def end_turn(self, exchange: Exchange, now: float) -> None:
        sender, queues = self._current_sender, self._queues
        assert sender is not None
        # The sender keeps the line during this call, so jobs that listeners submit must wait.
        may_want_more = sender.end_exchange(exchange, now)
        self._current_sender = None
        if may_want_more or self.broadcasts:
            self.reschedule(sender)
        if not self._running:
            self._last_turn_ended.set()
            return
        if queues.last_served is URGENT and sender.is_held:
            self._sequence_length += 1
            self._sequence_sender = sender if self._sequence_length < _MAX_SEQUENCE else None
        elif self._sequence_length:
            self._sequence_sender, self._sequence_length = None, 0
        if self._sequence_sender is not None or (
            (self.on_spare_time or queues.background)
            and (
                queues.last_served is URGENT
                or (queues.last_served is CALLER and not queues.is_background_due)
            )
        ):
            # The task just answered has not run yet. Its next command goes before polling.
            self._awaits_follow_up = True
            self.loop.call_soon(self._stop_awaiting_follow_up)
        if not exchange.answered:
            self._on_silence(exchange, now)

    def _stop_awaiting_follow_up(self) -> None:
        self._awaits_follow_up = False
        self.start_next_turn()

    def _offer_spare_time(self) -> None:
        self._is_polling = True
        try:
            for callback in tuple(self.on_spare_time):
                if not self.has_spare_time:
                    break
                # Several monitors on one line take turns at choosing first.
                self.on_spare_time.rotate(-1)
                callback()
        finally:
            self._is_polling = False
