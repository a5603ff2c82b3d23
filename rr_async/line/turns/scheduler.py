"""Whose turn it is on the line."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from enum import Enum, auto
from typing import Protocol

from rr_async.line.exchange.replies import Exchange
from rr_async.line.exchange.transceiver import TICK, Transceiver
from rr_async.line.jobs.queue import CALLER_TURNS


class Claim(Enum):
    NONE = auto()
    BACKGROUND = auto()
    FOREGROUND = auto()
    # A probe of an offline reader. These are rationed, so they may jump the queue.
    URGENT = auto()


class Contender(Protocol):
    def claim(self, now: float) -> Claim | float:
        """Say how much the line is wanted, or when to ask again."""

    def open_exchange(self) -> Exchange | None:
        """Use the turn, or pass if the work has just been cancelled."""

    def close_exchange(self, exchange: Exchange, now: float) -> None: ...


class Broadcasts(Contender, Protocol):
    """A contender whose claim changes with everyone else's."""

    def gate_opens(self, now: float) -> float | None:
        """Give the time until which new holds must wait, if they must."""


class Scheduler:
    """Two rings, each served in turn. Every step takes the same time however many jobs wait.

    `on_silence` is called after each turn that got no answer.
    """

    loop: asyncio.AbstractEventLoop

    def __init__(
        self, transceiver: Transceiver, on_silence: Callable[[Exchange, float], None]
    ) -> None:
        self._transceiver = transceiver
        self._on_silence = on_silence
        self._foreground: OrderedDict[Contender, None] = OrderedDict()
        self._background: OrderedDict[Contender, None] = OrderedDict()
        self._alarms: dict[Contender, asyncio.TimerHandle] = {}
        self._background_passed_over = 0
        self._caller_may_follow_up = False
        self._speaks_for_caller = False
        self._running = False
        self._has_loop = False
        self._speaker: Contender | None = None
        self._last_turn_ended = asyncio.Event()
        self.broadcasts: Broadcasts | None = None
        # Called whenever no background work is waiting, so that a poller can choose its next.
        self.on_spare_time: list[Callable[[], None]] = []

    @property
    def has_spare_time(self) -> bool:
        return self._running and not self._background

    def start(self) -> None:
        self._running = True

    def stop(self) -> None:
        """Give no more turns. The present one may still end."""
        self._running = False
        self._foreground.clear()
        self._background.clear()
        for alarm in self._alarms.values():
            alarm.cancel()
        self._alarms.clear()

    def use_loop(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop, self._has_loop = loop, True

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
            if self._background and claim is not Claim.BACKGROUND:
                self._background.pop(contender, None)
            if claim is Claim.FOREGROUND:
                self._foreground[contender] = None
            elif claim is Claim.NONE:
                self._foreground.pop(contender, None)
            elif claim is Claim.URGENT:
                self._foreground[contender] = None
                self._foreground.move_to_end(contender, last=False)
            else:
                self._foreground.pop(contender, None)
                if claim is Claim.BACKGROUND:
                    self._background[contender] = None
                elif not isinstance(claim, Claim):
                    self._alarms[contender] = self.loop.call_at(
                        claim + TICK, self.update, contender
                    )
        if self.broadcasts is not None and contender is not self.broadcasts:
            self.refile(self.broadcasts)

    def pump(self) -> None:
        """Start the next exchange, if the transceiver is free and anyone wants it."""
        if self._caller_may_follow_up:
            self._caller_may_follow_up = False
            if not self._foreground:
                # The caller just answered has not run yet. Its next command goes before polling.
                self.loop.call_soon(self.pump)
                return
        while (self._foreground or self._background) and self._transceiver.is_free:
            self._give_turn(self._next())
        if self.on_spare_time and self.has_spare_time:
            for callback in self.on_spare_time:
                callback()

    @property
    def is_idle(self) -> bool:
        return (
            not (self._foreground or self._background or self.broadcasts)
            and self._running
            and self._transceiver.is_free
        )

    def start_at_once(self, contender: Contender, exchange: Exchange) -> None:
        """Give a caller the line while it `is_idle`, as going through the rings would."""
        self._speaks_for_caller, self._speaker = True, contender
        self._transceiver.send(exchange)

    def _give_turn(self, contender: Contender) -> None:
        exchange = contender.open_exchange()
        if exchange is None:
            self.refile(contender)
        else:
            self._speaker = contender
            self._transceiver.send(exchange)

    def end_turn(self, exchange: Exchange, now: float) -> None:
        speaker, self._speaker = self._speaker, None
        assert speaker is not None
        self._caller_may_follow_up = self._speaks_for_caller and bool(self._background)
        speaker.close_exchange(exchange, now)
        self.refile(speaker)
        if not self._running:
            self._last_turn_ended.set()
        elif not exchange.answered:
            self._on_silence(exchange, now)

    def _next(self) -> Contender:
        if self._background:
            if not self._foreground or self._background_passed_over >= CALLER_TURNS:
                self._background_passed_over = 0
                self._speaks_for_caller = False
                return self._background.popitem(last=False)[0]
            self._background_passed_over += 1
        self._speaks_for_caller = True
        return self._foreground.popitem(last=False)[0]
