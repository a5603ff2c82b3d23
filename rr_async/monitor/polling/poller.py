"""Feed one line with polls, each chosen at the moment when the line is free for it."""

import asyncio
from typing import Protocol

from rr_async.line.background import SpareTime, clock_tick
from rr_async.monitor.rules.deadlines import Deadlines
from rr_async.monitor.rules.evidence import LineEvidence
from rr_async.monitor.rules.policy import NEVER, NOW, Lane, Policy

# Long enough for a task to wake and send its next command.
_TASK_START_TICKS = 2


class Claimant(Protocol):
    def take_turn(self, lane: Lane, now: float) -> None:
        """Start a poll. One that cannot may pass, and must then claim again later."""


class Poller:
    """What the followed readers of one line share.

    A poll for a held or busy reader leaves the line free, so the next is chosen at once.
    """

    def __init__(self, spare_time: SpareTime) -> None:
        self.policy: Policy[Claimant] = Policy()
        self.deadlines = Deadlines()
        self.evidence = LineEvidence()
        # Until then, renewals are made in short steps where that is cheap.
        self.short_steps_until = NOW
        self.zone_doors: set[Claimant] = set()
        self.readers = 0
        self.readers_ever = 0
        self._spare_time = spare_time
        self._loop = asyncio.get_running_loop()
        self._tick = clock_tick(self._loop)
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = NEVER
        self._paused_until = NOW
        self._is_dispatching = False

    def join(self) -> None:
        if not self.readers:
            self._spare_time.subscribe(self._dispatch)
        self.readers += 1
        self.readers_ever += 1

    def leave(self) -> None:
        self.readers -= 1
        if not self.readers:
            self._spare_time.unsubscribe(self._dispatch)
            if self._alarm is not None:
                self._alarm.cancel()

    def wait_for_task(self) -> None:
        """Leave the line free for a moment, as a task is about to use it."""
        self._paused_until = self._loop.time() + _TASK_START_TICKS * self._tick

    def task_ended(self) -> None:
        self._paused_until = NOW

    def claims_changed(self) -> None:
        # Otherwise the line calls when it is free.
        if self.deadlines.urgent or self._spare_time.available:
            self._dispatch()

    def _dispatch(self) -> None:
        if self._is_dispatching:
            return
        self._is_dispatching = True
        try:
            self._wake_at(self._give_turns(self._loop.time()))
        finally:
            self._is_dispatching = False

    def _give_turns(self, now: float) -> float:
        """Return when to come back, if the line does not call first."""
        policy, again = self.policy, NEVER
        if self.deadlines.urgent:
            while (claimant := policy.take_urgent(now)) is not None:
                claimant.take_turn(Lane.URGENT, now)
            again = policy.next_urgent(now)
        while self._spare_time.available:
            if now < self._paused_until:
                return min(again, self._paused_until)
            if (turn := policy.take(now)) is None:
                return min(again, policy.next_due())
            turn[0].take_turn(turn[1], now)
        return again

    def _wake_at(self, when: float) -> None:
        if when < self._alarm_at:
            if self._alarm is not None:
                self._alarm.cancel()
            self._alarm, self._alarm_at = self._loop.call_at(when + self._tick, self._ring), when

    def _ring(self) -> None:
        self._alarm, self._alarm_at = None, NEVER
        self._dispatch()
