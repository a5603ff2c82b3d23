"""A client's exclusive use of a reader. However it ends, the reader is left in order."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import Context, copy_context
from typing import Any

from rr_async.commands import Command
from rr_async.commands.reader import CloseRf, OpenRf
from rr_async.errors import LinkError, RRError
from rr_async.reader import Reader, antenna_of
from rr_async.service.remote import protocol
from rr_async.tags.observed_writes import Writes, gathering
from rr_async.wire.uid import Uid

# More than a call on the largest tag sends.
_MAX_UNREPORTED_WRITES = 2048


def hold_ended_error() -> LinkError:
    return LinkError(
        "the gateway no longer holds the reader for this block, so the command was not sent",
        hint=f"A hold ends with its connection, or after {protocol.MAX_IDLE_SECONDS:g} s without a "
        "command. Leave the block, and start again.",
    )


class ClientHold:
    def __init__(self, reader: Reader, number: int) -> None:
        self.number = number
        # Tasks that run in a copy of this are inside the hold. None unless the reader is held.
        self.context: Context | None = None
        self.has_begun = False
        self._reader = reader
        self._antenna = antenna_of(reader)
        self._ended = asyncio.Event()
        self._was_left_in_order = False
        self._calls: set[asyncio.Task[None]] = set()
        self._idle_timer: asyncio.TimerHandle | None = None
        self._last_field_command: Command[Any] | None = None
        self._writes: Writes | None = None

    async def keep(self, on_held: Callable[[], object]) -> None:
        """Hold the reader until `end`. Cancel this only before the hold `has_begun`."""
        async with self._antenna.hold():
            if self._ended.is_set():
                raise hold_ended_error()
            self.context, self.has_begun = copy_context(), True
            on_held()
            self._restart_idle_timer()
            await self._ended.wait()
            if self._calls:
                await asyncio.wait(self._calls)
            await self._restore_field()
            await self.report_writes(LinkError("its client was cancelled, or went away"))

    def end(self, *, in_order: bool = False) -> None:
        if self._ended.is_set():
            return
        self._ended.set()
        self.context, self._was_left_in_order = None, in_order
        self._restart_idle_timer()
        for call in self._calls:
            call.cancel()

    def add(self, call: asyncio.Task[None]) -> None:
        """The hold is not idle while `call` runs, and cancels it if it ends first."""
        self._calls.add(call)
        call.add_done_callback(self._call_ended)
        self._restart_idle_timer()

    async def execute(self, command: Command[Any], tag: Uid | None) -> Any:
        if (writes := self._writes) and tag and writes.uid != tag:
            await self.report_writes(asyncio.CancelledError())
        elif writes and len(writes.commands) >= _MAX_UNREPORTED_WRITES:
            await self.report_writes(None)
        if tag is not None:
            self._writes = self._writes or Writes(tag)
        with gathering(None if tag is None else self._writes), self._following_field(command):
            return await self._reader.execute(command)

    async def report_writes(self, failure: BaseException | None) -> None:
        """Tell the gateway of the writes of one call on a tag, as a local call does at its end."""
        writes, self._writes = self._writes, None
        if writes and writes.commands and (observer := self._antenna.observer()) is not None:
            await observer.after_write(self._reader.address, writes.uid, writes.commands, failure)

    @contextmanager
    def _following_field(self, command: Command[Any]) -> Iterator[None]:
        if isinstance(command, CloseRf | OpenRf):
            self._last_field_command = command
        yield
        if isinstance(command, OpenRf):
            self._last_field_command = None

    async def _restore_field(self) -> None:
        """Only a client that switched the field off, and left in order, wants it to stay off."""
        last = self._last_field_command
        if last is not None and not (isinstance(last, CloseRf) and self._was_left_in_order):
            # After a failure, the next hold tries again.
            with suppress(RRError):
                await self._antenna.reopen_field()

    def _call_ended(self, call: asyncio.Task[None]) -> None:
        self._calls.discard(call)
        self._restart_idle_timer()

    def _restart_idle_timer(self) -> None:
        if self._idle_timer is not None:
            self._idle_timer.cancel()
        if not (self._calls or self._ended.is_set()):
            loop = asyncio.get_running_loop()
            self._idle_timer = loop.call_later(protocol.MAX_IDLE_SECONDS, self.end)
