"""Feed one line with polls, each chosen at the last moment."""

import asyncio
from typing import Protocol

from rr_async.line.background import TICK, SpareTime
from rr_async.monitor.policy import Policy
from rr_async.monitor.presence import NEVER, Presence, Step


class Pollable(Protocol):
    presence: Presence

    def assign(self, step: Step) -> None: ...


class Poller:
    """Keeps one poll ready behind the exchange on the wire.

    A poll that waits for a held or busy reader does not count, so it holds up no other reader.
    """

    def __init__(self, spare_time: SpareTime) -> None:
        self._spare_time = spare_time
        self._policy = Policy()
        self._loop = asyncio.get_running_loop()
        self._alarm: asyncio.TimerHandle | None = None
        self._idle: dict[Presence, Pollable] = {}
        # The watch that was given a step, and has not yet queued it.
        self._starting: Pollable | None = None
        self.watches = 0
        self.watches_ever = 0

    def join(self) -> None:
        if not self.watches:
            self._spare_time.subscribe(self.dispatch)
        self.watches += 1
        self.watches_ever += 1

    def leave(self, watch: Pollable) -> None:
        self.watches -= 1
        self.withdraw(watch)
        if not self.watches:
            self._spare_time.unsubscribe(self.dispatch)
            self._set_alarm(NEVER)

    def offer(self, watch: Pollable) -> None:
        """A watch is ready for its next step."""
        watch.presence.plan_check()
        self._idle[watch.presence] = watch
        self.dispatch()

    def withdraw(self, watch: Pollable) -> None:
        self._idle.pop(watch.presence, None)
        self.started(watch)
        self.dispatch()

    def started(self, watch: Pollable) -> None:
        if self._starting is watch:
            self._starting = None

    def dispatch(self) -> None:
        if self._starting is not None or not self._spare_time.available:
            return
        choice = self._policy.choose(self._idle, self._loop.time())
        if isinstance(choice, tuple):
            presence, step = choice
            self._starting = self._idle.pop(presence)
            self._starting.assign(step)
        else:
            self._set_alarm(choice)

    def _set_alarm(self, when: float) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        self._alarm = None if when == NEVER else self._loop.call_at(when + TICK, self.dispatch)
