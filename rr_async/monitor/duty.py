"""What all polls of a reader share: their turns, their cost, their deadline and their failures."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import nullcontext
from typing import Any

from attrs import define

from rr_async.commands import Command
from rr_async.commands.reader import OpenRf
from rr_async.errors import FieldOffError, RRError
from rr_async.line.background import Background, Poll, enter_background
from rr_async.monitor.board import Board, Entry
from rr_async.monitor.deadlines import Obstacle
from rr_async.monitor.policy import NEVER, NOW, Lane
from rr_async.monitor.poller import Poller
from rr_async.reader import Reader

logger = logging.getLogger("rr_async.monitor")

# Seconds of rest after failures in a row. A reader in trouble must not take the whole line.
RESTS = (0.0, 0.1, 0.5, 2.0)
_HEAD_START = 1.0

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


@define
class Post:
    """The reader at which duties are done, and what they report to."""

    reader: Reader
    background: Background
    poller: Poller
    board: Board
    entry: Entry
    spawn: Spawn
    clock: Callable[[], float]
    # Called after each poll, and whenever else a duty's claims may have changed.
    on_change: Callable[[], None]


class Duty:
    """One thing to keep asking a reader, a poll at a time.

    A poll of one command runs on callbacks, as a task for each would cost a large site too much
    CPU. A sequence of commands runs in a task that holds the reader.
    """

    # Whether `max_interval` applies.
    looks = True

    def __init__(self, post: Post) -> None:
        self._post = post
        self._options = post.entry.options
        self._policy = post.poller.policy
        self.is_active = False
        # The lane of the poll under way.
        self._lane: Lane | None = None
        self._poll: Poll[Any] | None = None
        self._task: asyncio.Task[None] | None = None
        self._holds = False
        self._seconds = 0.0
        self._sent_at = self._looked_at = self._confirmed_at = self._rest_until = NOW
        self._failures = 0

    @property
    def is_caught_up(self) -> bool:
        """Whether it has posted all that it found when the reader came online."""
        return True

    def set_active(self, active: bool) -> None:
        if active != self.is_active and self.looks and self._options.max_interval:
            self._post.poller.deadlines.urgent += 1 if active else -1
        self.is_active = active
        self._looked_at = self._rest_until = NOW
        self._failures = 0
        if not active:
            self._policy.withdraw(self)

    def stop(self) -> None:
        self.set_active(False)
        if self._task is not None:
            self._task.cancel()
        if self._poll is not None and not self._poll.finished:
            self._post.background.cancel(self._poll)

    def file_claims(self) -> None:
        if self.is_active and self._lane is None:
            self._claim()

    def take_turn(self, lane: Lane, now: float) -> None:
        if self._lane is None:
            self._lane, self._seconds = lane, 0.0
            if lane is Lane.CONFIRM:
                self._confirmed_at = now
            self._start(lane, now)

    def note_exchange(self, command: Command[Any], sent_at: float, ended_at: float) -> None:
        """The reader had an exchange. Unless someone else holds it, take that for this poll's."""
        if self._lane is None:
            return
        if self._holds or (self._task is None and not self._post.background.held):
            self._seconds += ended_at - sent_at
            self._sent_at = sent_at
            if self._holds and self._options.max_interval:
                self._post.poller.wait_for_task()

    def _claim(self) -> None:
        raise NotImplementedError

    def _start(self, lane: Lane, now: float) -> None:
        raise NotImplementedError

    def _claim_look(self, due: float, not_before: float = NOW, *, at_once: bool = False) -> None:
        not_before = max(not_before, self._rest_until)
        self._policy.claim(self, Lane.LOOK, max(due, not_before))
        if self.looks and (max_interval := self._options.max_interval):
            period = 0.0 if at_once else self._post.poller.deadlines.period(max_interval)
            due, deadline = self._looked_at + period, self._looked_at + max_interval
            self._policy.claim(self, Lane.URGENT, max(due, not_before), deadline)

    def _claim_confirmation(self, due: float) -> None:
        # Readers take turns, so that a tray at one holds up no event at another. Doors go first.
        due = max(due, self._rest_until)
        rank = max(due, self._confirmed_at) - (_HEAD_START if self._options.max_interval else 0)
        self._policy.claim(self, Lane.CONFIRM, due, rank)

    def _note_look(self, when: float, obstacle: Obstacle = Obstacle.BUSY) -> None:
        """A command that would find what is new was sent. Count it if it was late."""
        last, self._looked_at = self._looked_at, when
        limit = self._options.max_interval
        if limit and limit < when - last < NEVER and self.is_active:
            self._post.entry.late_looks += 1
            if cause := self._post.poller.deadlines.explain(limit, last, obstacle):
                text = "%r went %.2f s without a look, though its max_interval is %g s: %s."
                logger.warning(text, self._post.reader, when - last, limit, cause)

    # Running a poll

    def _send(self, command: Command[Any], done: Callable[[Poll[Any]], None]) -> None:
        self._poll = self._post.background.send(command, done, urgent=self._lane is Lane.URGENT)

    def _run(self, work: Callable[[], Awaitable[None]], *, holding: bool = True) -> None:
        """Do `work` in a task, and end the poll."""

        async def run() -> None:
            # At a door, no other reader's poll may come between the commands of a sequence.
            enter_background(urgent=bool(self._options.max_interval))
            failure = None
            try:
                async with self._post.reader.exclusive() if holding else nullcontext():
                    self._holds = holding
                    await work()
            except Exception as error:
                failure = error
            finally:
                self._task, self._holds = None, False
            self._post.poller.task_ended()
            self._end(failure)

        self._task = self._post.spawn(run())
        self._post.poller.wait_for_task()

    def _end(self, error: BaseException | None = None, *, is_free: bool = False) -> None:
        """End the poll under way. One that `is_free` does not count against its lane's share."""
        lane, now = self._lane, self._post.clock()
        assert lane is not None
        if lane is Lane.URGENT or not is_free:
            self._policy.charge(lane, self._seconds, now)
        self._poll = None
        if error is None:
            self._failures = 0
        elif self._recover(error, now):
            return
        self._lane = None
        self.file_claims()
        self._post.on_change()

    def _recover(self, error: BaseException, now: float) -> bool:
        """Rest after a failure. Return whether the poll goes on, to switch the field on."""
        if not isinstance(error, RRError):
            logger.error("polling %r failed", self._post.reader, exc_info=error)
        elif self._failures == len(RESTS) - 1 and self._post.background.online:
            logger.warning("polling keeps failing: %s", error)
        # Even the first rest is not nothing, or a poll that is refused at once would spin.
        self._rest_until = now + max(RESTS[min(self._failures, len(RESTS) - 1)], 1e-4)
        self._failures += 1
        if isinstance(error, FieldOffError) and self.is_active and self._failures % 2:
            self._seconds = 0.0
            self._run(self._switch_field_on)
            return True
        return False

    async def _switch_field_on(self) -> None:
        # Asked only under the hold, as a caller may have switched it off while this waited.
        if not self._post.background.field_switched_off:
            logger.info("%r had its field off: switching it on", self._post.reader)
            await self._post.reader.execute(OpenRf())
