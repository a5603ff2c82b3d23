"""Gather the writes of one call on a tag, so that a line's observer hears of them once."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from contextvars import ContextVar
from typing import Any

from rr_async.commands import Command
from rr_async.errors import OutcomeUnknownError, StatusError
from rr_async.tags.antenna import Antenna
from rr_async.tags.changes import NO_CLEAR_ANSWER
from rr_async.wire.uid import Uid

_writes: ContextVar[list[Command[Any]] | None] = ContextVar("writes", default=None)


def is_observing() -> bool:
    return _writes.get() is not None


@asynccontextmanager
async def observing(antenna: Antenna, uid: Uid) -> AsyncIterator[None]:
    """Report the block's writes as it ends, unless an outer block will. Hold the reader."""
    if (observer := antenna.observer()) is None or is_observing():
        yield
        return
    commands: list[Command[Any]] = []
    failure = None
    _writes.set(commands)
    try:
        yield
    except BaseException as error:
        failure = error
        raise
    finally:
        _writes.set(None)
        if commands and not isinstance(failure, GeneratorExit):
            await observer.after_write(antenna.address, uid, commands, failure)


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
        if may_have_changed and (commands := _writes.get()) is not None:
            commands.append(command)
