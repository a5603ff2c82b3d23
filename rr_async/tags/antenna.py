"""The part of a reader that tag objects use: its commands, its field and its selected card."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from typing import Any, Protocol, TypeVar

import anyio

from rr_async.commands import Command
from rr_async.commands.reader import CloseRf, OpenRf
from rr_async.errors import (
    NoTagError,
    OutcomeUnknownError,
    ReaderTimeoutError,
    RRError,
    StatusError,
    UnsupportedError,
)
from rr_async.line.observer import WriteObserver
from rr_async.tags.capabilities import CapabilityCache
from rr_async.tags.changes import STORING_COMMANDS, WriteCounts
from rr_async.wire.model import Model

R = TypeVar("R")
E = TypeVar("E", bound=RRError)

# Whether a command of a call is right without a hold, which through a gateway costs a request.
StandsAlone = Callable[[Command[Any]], bool]

ATTEMPTS = 3

# The statuses that report a failure of the card, and not of the reader.
TYPE_A_FAILED, SRI_FAILED, TYPE_B_FAILED = 0x10, 0x11, 0x1B


def _never(command: Command[Any]) -> bool:
    return False


def is_card_failure(error: StatusError) -> bool:
    return error.status in (TYPE_A_FAILED, SRI_FAILED, TYPE_B_FAILED)


def _unsupported_by_model(command: Command[R]) -> UnsupportedError:
    if Model.RR9001 in command.models:
        hint = "Use an RR9001, an RR9201 or an RR3036."
        return UnsupportedError("a Lite only scans, and cannot read or write tags", hint=hint)
    problem = "this model works with ISO15693 tags only, and not with ISO14443 cards or SRI tags"
    return UnsupportedError(problem, hint="Use an RR3036.")


class CommandRunner(Protocol):
    """All that tag objects need of a `Reader`, apart from holding it."""

    @property
    def port(self) -> str: ...

    @property
    def address(self) -> int: ...

    async def execute(self, command: Command[R]) -> R: ...


class Antenna:
    """The state that one reader's tag objects share.

    `generation` returns a number that changes whenever the reader may have been replaced. A reader
    that `is_shared` with other processes may have been used by them between two holds.
    """

    def __init__(
        self,
        reader: CommandRunner,
        exclusive: Callable[[StandsAlone], AbstractAsyncContextManager[None]],
        generation: Callable[[], int],
        observer: Callable[[], WriteObserver | None] = lambda: None,
        *,
        is_shared: bool = False,
    ) -> None:
        self._reader = reader
        self._exclusive = exclusive
        self.observer = observer
        self._is_shared = is_shared
        self.capabilities = CapabilityCache(generation)
        self.writes = WriteCounts()
        self._must_reopen_field = False
        # The object whose card is selected. Card commands carry no UID, so only it may send them.
        self.selected: object | None = None
        # Whether an ISO14443A request may have been heard since the field last seemed empty.
        self.cards_may_be_awake = False

    @property
    def address(self) -> int:
        return self._reader.address

    def locate(self, error: E) -> E:
        error.port, error.address = self._reader.port, self._reader.address
        return error

    def exclusive(self) -> AbstractAsyncContextManager[None]:
        return self._exclusive(_never)

    @asynccontextmanager
    async def hold(self, stands_alone: StandsAlone = _never) -> AsyncIterator[None]:
        """Hold the reader. If a failed field cycle left the field off, switch it on first."""
        async with self._exclusive(stands_alone):
            self.cards_may_be_awake |= self._is_shared
            if self._must_reopen_field:
                await self.reopen_field()
            yield

    async def execute(self, command: Command[R]) -> R:
        """Run a command. Any command may end a selection, so its owner must claim it again."""
        self.selected = None
        try:
            with self.writes.counting() if isinstance(command, STORING_COMMANDS) else nullcontext():
                return await self._reader.execute(command)
        except UnsupportedError:
            # The caller used a tag object, so the command's name would not help.
            raise self.locate(_unsupported_by_model(command)) from None

    async def try_execute(self, command: Command[R]) -> R | None:
        """Run a command. Return `None` if the reader reports that the card failed."""
        try:
            return await self.execute(command)
        except StatusError as error:
            if not is_card_failure(error):
                raise
            return None

    async def execute_or_repeat(self, command: Command[R]) -> R:
        """Run a command that is safe to repeat, and once more if the tag may have missed it."""
        try:
            return await self.execute(command)
        except StatusError as error:
            if not (isinstance(error, NoTagError) or is_card_failure(error)):
                raise
        return await self.execute(command)

    async def retry_on_lost_reply(self, sequence: Callable[[], Awaitable[R]]) -> R:
        """Run a sequence that stores nothing, from its start again if a reply is lost.

        Its commands may not be repeated alone, since each moves a card to another state.
        """
        for _ in range(ATTEMPTS):
            try:
                return await sequence()
            except OutcomeUnknownError as error:
                lost = error
        problem = f"replies were lost in {ATTEMPTS} attempts to reach a card"
        hint = "Check the reader's power and wiring."
        raise self.locate(ReaderTimeoutError(problem, hint=hint)) from lost

    async def cycle_field(self) -> None:
        """Restart every card. Call this only once a command has shown that the field is on.

        A cancellation waits for the end, or the field would stay off.
        """
        cycle = asyncio.create_task(self._close_and_open())
        cycle.add_done_callback(lambda task: task.cancelled() or task.exception())
        try:
            await asyncio.wait([cycle])
        except asyncio.CancelledError:
            with anyio.CancelScope(shield=True):
                await asyncio.wait([cycle])
            raise
        cycle.result()

    async def _close_and_open(self) -> None:
        try:
            await self.execute(CloseRf())
        finally:
            await self.reopen_field()

    async def reopen_field(self) -> None:
        """Switch the field on. If that fails, the next `hold` tries again."""
        self._must_reopen_field = True
        await self.execute(OpenRf())
        self._must_reopen_field = False
