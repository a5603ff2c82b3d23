"""Whose turn it is, among one client's tasks at one reader. No I/O.

A client has one call at a time at each reader, so its calls keep their order, and only its
outermost hold concerns the gateway.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from rr_async.commands import Command
from rr_async.errors import BusOverloadedError
from rr_async.tags.antenna import StandsAlone

MAX_WAITING = 1000

# The blocks that the running task is inside, at any reader, outermost first. Tasks inherit them.
_blocks: ContextVar[tuple["ExclusiveBlock", ...]] = ContextVar("rr_async.client.blocks", default=())


class RemoteHold:
    """The gateway's hold for an outermost block, and for all blocks inside that."""

    def __init__(self, turn: "Turn", stands_alone: StandsAlone | None) -> None:
        self.turn = turn
        self._stands_alone = stands_alone
        # The number and the stream of the call that opened it, once that is sent.
        self.number: int | None = None
        self.stream: asyncio.Task[None] | None = None
        self.is_lost = False
        self.was_cancelled = False
        # Whether its last field command was OpenRf, which may never have reached the gateway.
        self.wants_field_on = False
        self.release_sent: asyncio.Event | None = None

    def is_needed_for(self, command: Command[Any]) -> bool:
        return self.number is not None or not (self._stands_alone and self._stands_alone(command))

    def give_up(self) -> None:
        """Refuse this hold's later calls, and let the client's other tasks have the reader."""
        self.is_lost = True
        if self.stream is not None:
            self.stream.cancel()
        self.turn.end()


class ExclusiveBlock:
    """An `exclusive()` block. It is over once it is left, and all that began in it has ended."""

    def __init__(self, turns: "Turns", hold: RemoteHold, on_over: Callable[[], None]) -> None:
        self.turns = turns
        self.hold = hold
        self.lock = asyncio.Lock()
        self.is_open = True
        self._users = 1
        self._on_over = on_over

    def add_user(self) -> None:
        self._users += 1

    def remove_user(self) -> None:
        self._users -= 1
        if not self._users:
            self._on_over()


class Turn:
    """`block` is the one that it was taken in, or None outside all."""

    def __init__(self, block: ExclusiveBlock | None) -> None:
        self.block = block
        self.undo: list[Callable[[], None]] = []

    def end(self) -> None:
        while self.undo:
            self.undo.pop()()


class Turns:
    """`busy_readers` bounds how many readers the whole client uses at once."""

    def __init__(self, busy_readers: asyncio.Semaphore) -> None:
        self._busy_readers = busy_readers
        self._lock = asyncio.Lock()
        self._waiting = 0

    def innermost_block(self) -> ExclusiveBlock | None:
        """Return the block at this reader that the running task is inside, if there is one."""
        return next((it for it in reversed(_blocks.get()) if it.is_open and it.turns is self), None)

    async def take(self) -> Turn:
        if self._waiting >= MAX_WAITING:
            hint = "Await commands before sending more."
            raise BusOverloadedError(f"{self._waiting} commands are waiting already", hint=hint)
        turn = Turn(self.innermost_block())
        needed: list[asyncio.Lock | asyncio.Semaphore]
        if turn.block is not None:
            turn.block.add_user()
            turn.undo.append(turn.block.remove_user)
            needed = [turn.block.lock]
        else:
            # A task that holds one reader must not wait for others that hold one.
            is_holding = any(block.is_open for block in _blocks.get())
            needed = [self._lock] if is_holding else [self._lock, self._busy_readers]
        self._waiting += 1
        try:
            for each in needed:
                await each.acquire()
                turn.undo.append(each.release)
        except BaseException:
            turn.end()
            raise
        finally:
            self._waiting -= 1
        return turn


@contextmanager
def inside(block: ExclusiveBlock) -> Iterator[None]:
    outer = _blocks.get()
    _blocks.set((*(other for other in outer if other.is_open), block))
    try:
        yield
    finally:
        _blocks.set(outer)
        block.is_open = False
        block.remove_user()
