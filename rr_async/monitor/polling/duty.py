"""What all polls of a reader share: their turns, their cost, their deadline and their failures."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import nullcontext
from typing import Any

from attrs import define

from rr_async.commands import Command
from rr_async.commands.inventory import Scan
from rr_async.commands.reader import OpenRf
from rr_async.errors import FieldOffError, RRError
from rr_async.line.background import Background, Poll, enter_background
from rr_async.monitor.polling.poller import Poller
from rr_async.monitor.rules.deadlines import Obstacle
from rr_async.monitor.rules.pings import Ping
from rr_async.monitor.rules.policy import NEVER, NOW, Lane
from rr_async.monitor.state import FollowedReader, MonitorState
from rr_async.reader import Reader

logger = logging.getLogger("rr_async.monitor")

# Seconds of rest after failures in a row. A reader in trouble must not take the whole line.
RESTS = (0.0, 0.1, 0.5, 2.0)
_MAX_FAILURE_CHARGE = 0.1
# Seconds by which a confirmation that goes first counts as older than it is.
_HEAD_START = 2.0

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


@define
class DutyContext:
    """The reader at which duties are done, and what they report to."""

    reader: Reader
    background: Background
    poller: Poller
    state: MonitorState
    entry: FollowedReader
    spawn: Spawn
    clock: Callable[[], float]
    # Called after each poll that may have changed something.
    on_change: Callable[[], None]


class Duty:
    """One thing to keep asking a reader, a poll at a time.

    A poll of one command runs on callbacks, as a task for each would cost a large site too much
    CPU. A sequence of commands runs in a task that holds the reader.
    """

    # Whether `max_interval` applies.
    looks = True
    _on_reply: Callable[[Poll[Any]], None]

    def __init__(self, context: DutyContext) -> None:
        self._reader, self._background = context.reader, context.background
        self._poller, self._entry, self._clock = context.poller, context.entry, context.clock
        # The rest stays in there: from 30 attributes on, CPython makes an object big and slow.
        self._context = context
        self._options = context.entry.options
        self._policy = context.poller.policy
        self.is_active = False
        # The lane of the poll under way.
        self.lane: Lane | None = None
        self._poll: Poll[Any] | None = None
        self._task: asyncio.Task[None] | None = None
        self._holds = False
        # Whether the claims in the other lanes will still stand after this poll.
        self._is_routine = False
        self._seconds = 0.0
        self._sent_at = self._looked_at = self._confirmed_at = self._rest_until = NOW
        self._failures = 0

    @property
    def is_caught_up(self) -> bool:
        """Whether it has posted all that it found when the reader came online."""
        return True

    def set_active(self, active: bool) -> None:
        if active != self.is_active and self.looks and self._options.max_interval:
            self._poller.deadlines.urgent += 1 if active else -1
        self.is_active = active
        self._looked_at = self._rest_until = NOW
        self._failures, self._is_routine = 0, False
        if not active:
            self._policy.withdraw(self)

    def stop(self) -> None:
        self.set_active(False)
        if self._task is not None:
            self._task.cancel()
        if self._poll is not None:
            self._background.cancel(self._poll)

    def file_claims(self) -> None:
        if self.lane is not None:
            self._is_routine = False
        elif self.is_active:
            self._claim()

    def take_turn(self, lane: Lane, now: float) -> None:
        self._is_routine = False
        if self.lane is None:
            self.lane, self._seconds = lane, 0.0
            if lane is Lane.CONFIRM:
                self._confirmed_at = now
            self._start(lane, now)

    def note_exchange(self, command: Command[Any], sent_at: float, ended_at: float) -> None:
        """The reader had an exchange. Unless someone else holds it, take that for this poll's."""
        if self._holds or (self._poll is not None and not self._background.held):
            self._seconds += ended_at - sent_at
            self._sent_at = sent_at
            if self._holds and self._options.max_interval:
                self._poller.wait_for_task()

    def _claim(self) -> None:
        raise NotImplementedError

    def _claim_again(self, lane: Lane) -> None:
        raise NotImplementedError

    def _start(self, lane: Lane, now: float) -> None:
        raise NotImplementedError

    def _claim_look(self, due: float, not_before: float = NOW, *, at_once: bool = False) -> None:
        not_before = max(not_before, self._rest_until)
        self._policy.claim(self, Lane.LOOK, max(due, not_before))
        if self.looks and (max_interval := self._options.max_interval):
            period = 0.0 if at_once else self._poller.deadlines.period(max_interval)
            due, deadline = self._looked_at + period, self._looked_at + max_interval
            self._policy.claim(self, Lane.URGENT, max(due, not_before), deadline)

    def _claim_confirmation(self, due: float, *, is_awaited: bool = True) -> None:
        """Readers take turns, so that a tray at one holds up no event at another.

        Doors go first, and work that no event `is_awaited` from goes last.
        """
        due = max(due, self._rest_until)
        head_start = _HEAD_START * (is_awaited + bool(self._options.max_interval))
        rank = max(due, self._confirmed_at) - head_start
        self._policy.claim(self, Lane.CONFIRM, due, rank)

    def _note_look(self, when: float, obstacle: Obstacle = Obstacle.BUSY) -> None:
        """A command that would find what is new was sent. Count it if it was late."""
        last, self._looked_at = self._looked_at, when
        limit = self._options.max_interval
        if limit and limit < when - last < NEVER and self.is_active:
            self._entry.late_looks += 1
            if cause := self._poller.deadlines.explain(limit, last, when - last, obstacle):
                text = "%r went %.2f s without a look, though its max_interval is %g s: %s."
                logger.warning(text, self._reader, when - last, limit, cause)

    # Running a poll

    def _send(self, command: Command[Any], done: Callable[[Poll[Any]], None]) -> None:
        background, urgent = self._background, self.lane is Lane.URGENT
        self._on_reply = done
        if type(command) is Scan:
            poll = background.send_scan(command, self._handle_reply, urgent=urgent)
        elif isinstance(command, Ping):
            poll = background.send_ping(command, self._handle_reply, urgent=urgent)
        else:
            poll = background.send(command, self._handle_reply, urgent=urgent)
        # One that was refused has ended already.
        if not poll.finished:
            self._poll = poll

    def _handle_reply(self, poll: Poll[Any]) -> None:
        try:
            self._on_reply(poll)
        except Exception as error:
            # A fault of ours must not leave this reader unpolled for good.
            if self.lane is None:
                raise
            self._end(error)

    def _run(self, work: Callable[[], Awaitable[object]], *, holding: bool = True) -> None:
        """Do `work` in a task, and end the poll."""

        async def run() -> None:
            # At a door, no other reader's poll may come between the commands of a sequence.
            enter_background(urgent=bool(self._options.max_interval))
            failure = None
            try:
                async with self._reader.exclusive() if holding else nullcontext():
                    self._holds = holding
                    await work()
            except Exception as error:
                failure = error
            finally:
                self._task, self._holds = None, False
            self._poller.task_ended()
            self._end(failure)

        self._task = self._context.spawn(run())
        self._poller.wait_for_task()

    def _end(self, error: BaseException | None = None) -> None:
        """End the poll under way."""
        lane, now = self.lane, self._clock()
        assert lane is not None
        # A timeout is no fault of its lane, whose other polls must not wait for seconds after it.
        seconds = self._seconds if error is None else min(self._seconds, _MAX_FAILURE_CHARGE)
        self._policy.charge(lane, seconds, now)
        self._poll = None
        if error is None:
            self._failures = 0
        elif self._recover(error, now):
            return
        self.lane = None
        if self._is_routine and error is None:
            self._claim_again(lane)
        else:
            self.file_claims()
            self._context.on_change()

    def _recover(self, error: BaseException, now: float) -> bool:
        """Rest after a failure. Return whether the poll goes on, to switch the field on."""
        if not isinstance(error, RRError):
            logger.error("polling %r failed", self._reader, exc_info=error)
        elif self._failures == len(RESTS) - 1 and self._background.online:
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
        if not self._background.field_switched_off:
            logger.info("%r had its field off: switching it on", self._reader)
            await self._reader.execute(OpenRf())
