"""Whose turn it is on the line."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Protocol

from rr_async.line.exchange.replies import Exchange
from rr_async.line.exchange.transceiver import TICK, Transceiver, clock_slack
from rr_async.line.jobs.priority import BACKGROUND, CALLER, URGENT, Priority, Rota

# How much the line is wanted, or when to ask again, or None if it is not wanted.
Claim = Priority | float | None


class Contender(Protocol):
    def claim(self, now: float) -> Claim: ...

    def open_exchange(self) -> Exchange | None:
        """Use the turn, or pass if the work has just been cancelled."""

    def close_exchange(self, exchange: Exchange, now: float) -> bool:
        """End the turn. Return False only if nothing more is wanted."""


class Broadcasts(Contender, Protocol):
    """A contender whose claim changes with everyone else's."""

    def gate_opens(self, now: float) -> float | None:
        """Give the time until which new holds must wait, if they must."""


class Scheduler:
    """Gives turns by its `Rota`. Every step takes the same time however many jobs wait.

    `on_silence` is called after each turn that got no answer.
    """

    loop: asyncio.AbstractEventLoop

    def __init__(
        self, transceiver: Transceiver, on_silence: Callable[[Exchange, float], None]
    ) -> None:
        self._transceiver = transceiver
        self._on_silence = on_silence
        self._rota: Rota[Contender] = Rota()
        self._alarms: dict[Contender, asyncio.TimerHandle] = {}
        self._awaits_follow_up = False
        self._is_polling = False
        self._running = self._takes_polls = False
        self._has_loop = False
        self._speaker: Contender | None = None
        self._last_turn_ended = asyncio.Event()
        self.broadcasts: Broadcasts | None = None
        # Called while the line `has_spare_time`, so that pollers choose at the last moment.
        self.on_spare_time: deque[Callable[[], None]] = deque()

    @property
    def has_spare_time(self) -> bool:
        """Whether a background job would be sent now."""
        rota = self._rota
        if rota.background or rota.urgent or rota.recovery:
            return False
        if self._awaits_follow_up or not self._is_free():
            return False
        return self._takes_polls and (not rota.callers or rota.owes_background)

    def is_idle_for(self, priority: Priority) -> bool:
        if any(self._rota.by_priority) or self.broadcasts:
            return False
        return self._is_free() and not (self._awaits_follow_up and priority is BACKGROUND)

    def _is_free(self) -> bool:
        return self._running and self._speaker is None and self._transceiver.is_free()

    def start(self, *, polls: bool = True) -> None:
        self._running, self._takes_polls = True, polls

    def stop(self) -> None:
        """Give no more turns. The present one may still end."""
        self._running = False
        self._awaits_follow_up = False
        for waiting in self._rota.by_priority:
            waiting.clear()
        for alarm in self._alarms.values():
            alarm.cancel()
        self._alarms.clear()

    def use_loop(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop, self._has_loop = loop, True
        self._alarm_delay = TICK + clock_slack(loop)

    def cut_turn(self) -> None:
        """The port is gone, and the present turn with it."""
        self._speaker = None
        self._last_turn_ended.set()

    async def wait_for_last_turn(self) -> None:
        """After `stop`, wait until the exchange on the wire has ended."""
        self._last_turn_ended = asyncio.Event()
        await self._last_turn_ended.wait()

    def expect_broadcast(self, broadcasts: Broadcasts | None) -> None:
        self.broadcasts = broadcasts

    def keep_quiet(self, until: float) -> None:
        self._transceiver.keep_quiet(until)

    def update(self, contender: Contender) -> None:
        """Call this after a change to a contender, from outside the transceiver's callbacks."""
        self.refile(contender)
        self.pump()

    def refile(self, contender: Contender) -> None:
        """Give a contender the place that it now deserves. If it has it, it keeps it."""
        if not self._has_loop:
            return
        if self._alarms and (alarm := self._alarms.pop(contender, None)):
            alarm.cancel()
        claim = contender.claim(self.loop.time())
        if self._running and contender is not self._speaker:
            self._file(contender, claim)
        if self.broadcasts is not None and contender is not self.broadcasts:
            self.refile(self.broadcasts)

    def _file(self, contender: Contender, claim: Claim) -> None:
        rota, place = self._rota, None
        if claim is None:
            pass
        elif isinstance(claim, Priority):
            place = rota.by_priority[claim]
            place[contender] = None
        else:
            self._alarms[contender] = self.loop.call_at(
                claim + self._alarm_delay, self.update, contender
            )
        for waiting in rota.by_priority:
            if waiting and waiting is not place:
                waiting.pop(contender, None)

    def pump(self) -> None:
        """Start the next exchange, if the transceiver is free and anyone wants it."""
        rota = self._rota
        while self.on_spare_time or any(rota.by_priority):
            if self.on_spare_time and not self._is_polling:
                self._offer_spare_time()
            priority = rota.next_priority()
            if priority is None or not self._is_free():
                return
            if priority is BACKGROUND and self._awaits_follow_up and not rota.callers:
                return
            contender, _ = rota.by_priority[priority].popitem(last=False)
            if (exchange := contender.open_exchange()) is not None:
                self.start_turn(contender, exchange, priority)
                return
            self.refile(contender)

    def start_turn(self, contender: Contender, exchange: Exchange, priority: Priority) -> None:
        """Give the line away. A contender may ask for this itself, if the line `is_idle_for` it."""
        self._rota.count_turn(priority)
        self._speaker = contender
        self._transceiver.send(exchange)

    def end_turn(self, exchange: Exchange, now: float) -> None:
        speaker, rota = self._speaker, self._rota
        assert speaker is not None
        # It keeps the line meanwhile, so that what listeners submit cannot start in the middle.
        may_want_more = speaker.close_exchange(exchange, now)
        self._speaker = None
        if may_want_more or self.broadcasts:
            self.refile(speaker)
        if not self._running:
            self._last_turn_ended.set()
            return
        if (self.on_spare_time or rota.background) and (
            rota.last_served is URGENT or (rota.last_served is CALLER and not rota.owes_background)
        ):
            # The task just answered has not run yet. Its next command goes before polling.
            self._awaits_follow_up = True
            self.loop.call_soon(self._stop_awaiting_follow_up)
        if not exchange.answered:
            self._on_silence(exchange, now)

    def _stop_awaiting_follow_up(self) -> None:
        self._awaits_follow_up = False
        self.pump()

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
