"""Gather the writes of one call on a tag, so that a line's observer hears of them once."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from contextvars import ContextVar
from typing import Any

from attrs import Factory, define

from rr_async.commands import Command
from rr_async.errors import OutcomeUnknownError, StatusError
from rr_async.tags.antenna import Antenna
from rr_async.tags.changes import NO_CLEAR_ANSWER
from rr_async.wire.uid import Uid


@define
class Writes:
    """The commands of one call that may have changed its tag."""

    uid: Uid
    commands: list[Command[Any]] = Factory(list)


_writes: ContextVar[Writes | None] = ContextVar("writes", default=None)


def is_observing() -> bool:
    return _writes.get() is not None


def observed_uid() -> Uid | None:
    return None if (writes := _writes.get()) is None else writes.uid


@contextmanager
def gathering(writes: Writes | None) -> Iterator[None]:
    """Add the block's writes to `writes`, which the caller reports."""
    _writes.set(writes)
    try:
        yield
    finally:
        _writes.set(None)


@asynccontextmanager
async def observing(antenna: Antenna, uid: Uid) -> AsyncIterator[None]:
    """Report the block's writes as it ends, unless an outer block will. Hold the reader."""
    if (observer := antenna.observer()) is None or is_observing():
        yield
        return
    writes, failure = Writes(uid), None
    try:
        with gathering(writes):
            yield
    except BaseException as error:
        failure = error
        raise
    finally:
        if writes.commands and not isinstance(failure, GeneratorExit):
            await observer.after_write(antenna.address, uid, writes.commands, failure)


@contextmanager
def noting_write(command: Command[Any]) -> Iterator[None]:
    """Add the command that this block sends to the call's writes, unless it had no effect."""
    may_have_changed = False
    try:
        yield
        may_have_changed = True
    except (OutcomeUnknownError, StatusError, asyncio.CancelledError) as error:
        may_have_changed = not isinstance(error, StatusError) or error.status in NO_CLEAR_ANSWER
        raise
    finally:
        if may_have_changed and (writes := _writes.get()) is not None:
            writes.commands.append(command)
