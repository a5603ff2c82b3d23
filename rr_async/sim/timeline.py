"""The scheduled events of one line, which share one timer."""

import asyncio
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any, TypeVar

T = TypeVar("T")


class Timeline:
    """Events at absolute times, so that a late timer delays nothing that follows it.

    An event gets the time at which it was due. Code that adds an event from outside another
    event must call `catch_up` before and `set_timer` after.
    """

    def __init__(self) -> None:
        self.now = 0.0
        self.loop: asyncio.AbstractEventLoop | None = None
        self.running = False
        # Called from the timer alone, and so never from inside the host's own write.
        self.after_events: Callable[[], None] = lambda: None
        self._events: list[tuple[float, int, Callable[[float, Any], None], Any]] = []
        self._order = count()
        self._timer: asyncio.Handle | None = None
        self._timer_due = 0.0
        self._in_event = False

    def use_running_loop(self) -> bool:
        """Use the running loop. Return True if it is a new one, with a clock of its own."""
        loop = asyncio.get_running_loop()
        is_new = loop is not self.loop
        if is_new:
            self.stop()
            self._events.clear()
            self.loop, self.now = loop, loop.time()
        return is_new

    def stop(self) -> None:
        """Cancel the timer. Events stay, as readers keep working when their host is gone."""
        self.running = False
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def at(self, when: float, event: Callable[[float, T], None], argument: T) -> None:
        heappush(self._events, (when, next(self._order), event, argument))

    def catch_up(self) -> float:
        """Run what is overdue, and return the time."""
        if self.loop is None or self._in_event or self.loop.is_closed():
            return self.now
        if self._run(self.loop.time()):
            self.at(self.now, _do_nothing, None)
        return self.now

    def set_timer(self) -> None:
        if not (self._events and self.running and self.loop):
            return
        due = self._events[0][0]
        if self._timer is not None:
            if self._timer_due <= due:
                return
            self._timer.cancel()
        self._timer_due = due
        if due <= self.now:
            self._timer = self.loop.call_soon(self._fire, self.loop)
        else:
            self._timer = self.loop.call_at(due, self._fire, self.loop)

    def _fire(self, loop: asyncio.AbstractEventLoop) -> None:
        self._timer = None
        try:
            # uvloop rounds to milliseconds, so its timers can be early by its own clock.
            self._run(max(self._timer_due, loop.time()))
        finally:
            self.set_timer()
        self.after_events()

    def _run(self, until: float) -> bool:
        if until > self.now:
            self.now = until
        events = self._events
        if not events or events[0][0] > self.now:
            return False
        self._in_event = True
        try:
            while events and events[0][0] <= self.now:
                when, _, event, argument = heappop(events)
                event(when, argument)
        finally:
            self._in_event = False
        return True


def _do_nothing(when: float, nothing: None) -> None:
    """Make the timer fire, so that `after_events` also follows events that ran outside it."""
