"""A card that stays selected for one `async with` block."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

from rr_async.commands import Command
from rr_async.errors import RRError, StatusError
from rr_async.tags.antenna import Antenna, is_card_failure
from rr_async.wire.uid import Uid

R = TypeVar("R")
S = TypeVar("S", bound="Selected")

# The cards whose blocks the running task is inside. Tasks inherit them, as they do holds.
_open_cards: ContextVar[tuple["Selected", ...]] = ContextVar("rr_async.open_cards", default=())


class Selected(ABC):
    """A card that selects itself again whenever its state is in doubt."""

    def __init__(self, antenna: Antenna) -> None:
        self._antenna = antenna
        self._accepts_calls = True
        self._has_reader = True

    @abstractmethod
    async def _select(self) -> None: ...

    @abstractmethod
    def _deselect_command(self) -> Command[None]:
        """Return the command that leaves the card ready for its next user."""

    @property
    def _is_selected(self) -> bool:
        return self._antenna.selected is self

    @asynccontextmanager
    async def _hold(self) -> AsyncIterator[None]:
        """Hold the reader for one call, so that other tasks in the block wait."""
        self._require(self._accepts_calls)
        async with self._antenna.hold():
            self._require(self._accepts_calls)
            # Such a task gets here once a gateway has ended the block's hold, and by then another
            # card may be selected.
            if self not in _open_cards.get():
                raise RuntimeError(f"{self!r} was used by a task outside its `async with` block")
            yield

    def _require(self, usable: bool) -> None:
        if not usable:
            raise RuntimeError(f"{self!r} was used after its `async with` block ended")

    async def _ensure_selected(self) -> None:
        self._require(self._has_reader)
        if not self._is_selected:
            await self._select()
            self._antenna.selected = self

    async def _send(self, command: Command[R]) -> R:
        """Send to the selected card. After a failure or a cancellation, it counts as dropped."""
        await self._ensure_selected()
        result = await self._antenna.execute(command)
        self._antenna.selected = self
        return result

    async def _send_or_retry(self, command: Command[R]) -> R:
        """Send what is safe to repeat. A refusal may only mean that the card was restarted."""
        await self._ensure_selected()
        try:
            return await self._send(command)
        except StatusError as error:
            if not is_card_failure(error):
                raise
        return await self._send(command)

    async def _send_once(self, command: Command[R]) -> R:
        """Send what must not be repeated, to a card that has just shown that it is there."""
        self._antenna.selected = None
        return await self._send(command)

    async def _deselect(self) -> None:
        self._accepts_calls = False
        # The block's result or error matters more, and the next search also finds an active card.
        with suppress(RRError):
            async with self._antenna.exclusive():
                if self._is_selected:
                    await self._antenna.execute(self._deselect_command())


def wanted_uid(text: Uid | str | None, sizes: tuple[int, ...], kind: str) -> Uid | None:
    if text is None:
        return None
    uid = Uid(text)
    if (size := len(bytes(uid))) not in sizes:
        allowed = " or ".join(map(str, sizes))
        raise ValueError(f"the UID of {kind} has {allowed} bytes, but {uid} has {size}")
    return uid


@asynccontextmanager
async def using(antenna: Antenna, find: Callable[[], Awaitable[S]]) -> AsyncIterator[S]:
    """Hold the reader around the card that `find` selects. A cancellation leaves at once."""
    async with antenna.hold():
        antenna.selected = card = await find()
        outer = _open_cards.get()
        _open_cards.set((*(other for other in outer if other._has_reader), card))
        try:
            yield card
        except Exception:
            await card._deselect()
            raise
        else:
            await card._deselect()
        finally:
            _open_cards.set(outer)
            card._accepts_calls = card._has_reader = False
            if card._is_selected:
                antenna.selected = None
