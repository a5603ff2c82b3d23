"""The public face of the monitor."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from datetime import UTC, datetime
from typing import Self

import anyio
from anyio.abc import TaskGroup

from rr_async.line.background import SpareTime
from rr_async.monitor.board import Board, Subscription
from rr_async.monitor.events import Event, ReaderOffline, TagLeft
from rr_async.monitor.options import Options
from rr_async.monitor.poller import Poller
from rr_async.monitor.watch import Watch
from rr_async.reader import Reader, background_of
from rr_async.wire.uid import Uid


class Monitor:
    """Follows which tags are at which readers, on any number of buses.

    It polls in the time that callers leave, and stays right while they use the same readers.

    Args:
        readers: The readers to start with.
        afi: Follow only the ISO15693 tags of this application family.
        cards: On RR3036 readers, follow ISO14443A cards too.
        read: `(offset, length)` of bytes to read from each ISO15693 tag that arrives.
        interval: The least seconds between two scans of a reader, and two checks of a tag.
        renew_interval: Seconds between renewed scans, which find a tag whose frame was lost.
        buffer_size: How many events a subscriber may fall behind before it gets `EventsLost`.
    """

    def __init__(
        self,
        readers: Iterable[Reader] = (),
        *,
        afi: int | None = None,
        cards: bool = False,
        read: tuple[int, int] | None = None,
        interval: float = 0.0,
        renew_interval: float = 200.0,
        buffer_size: int = 4096,
    ) -> None:
        self._options = Options(
            afi=afi,
            cards=cards,
            read=read,
            interval=interval,
            renew_interval=renew_interval,
            buffer_size=buffer_size,
        )
        self._board = Board(buffer_size)
        self._pollers: dict[SpareTime, Poller] = {}
        self._running: dict[Reader, tuple[Watch, anyio.CancelScope]] = {}
        self._tasks: TaskGroup | None = None
        self._host: asyncio.Task[None] | None = None
        self._closing = asyncio.Event()
        for reader in readers:
            self.add(reader)

    @property
    def readers(self) -> tuple[Reader, ...]:
        return tuple(self._board.tags)

    def snapshot(self) -> dict[Reader, frozenset[Uid]]:
        """The tags at each reader now. For an offline reader, they are the last known."""
        return {reader: frozenset(tags) for reader, tags in self._board.tags.items()}

    def events(self) -> AsyncIterator[Event]:
        """Subscribe: the present state first, marked `initial`, and then every change.

        The iteration ends when the monitor closes. Cancelling a wait for an event loses none.
        """
        return Subscription(self._board)

    def add(self, reader: Reader) -> None:
        """Follow one more reader. One that is followed already stays as it is."""
        if not isinstance(reader, Reader):
            raise TypeError(f"expected a Reader from bus.reader(), not {type(reader).__name__}")
        if self._board.closed:
            raise RuntimeError("the monitor is closed")
        if reader not in self._board.tags:
            self._board.tags[reader] = {}
            if self._tasks is not None:
                self._start_watch(self._tasks, reader)

    def remove(self, reader: Reader) -> None:
        """Stop following a reader. Its tags get their `TagLeft`, and it gets `ReaderOffline`."""
        board, now = self._board, datetime.now(UTC)
        if reader not in board.tags:
            raise ValueError(f"{reader!r} is not followed by this monitor")
        self._stop_watch(reader)
        for uid in list(board.tags[reader]):
            board.post(TagLeft(reader, uid, now))
        if reader in board.health:
            board.post(ReaderOffline(reader, now, reason="it was removed from the monitor"))
            del board.health[reader]
        del board.tags[reader]

    async def start(self) -> None:
        """Start polling. `aclose` may be awaited by another task."""
        if self._host is not None or self._board.closed:
            raise RuntimeError("a monitor can be started only once")
        # The task group lives in a task of its own, so that errors in the caller's block come out
        # as themselves.
        self._host = asyncio.create_task(self._run_watches(), name="rr_async monitor")

    async def aclose(self) -> None:
        """Stop polling, and end all subscriptions once they have read what is buffered."""
        self._tasks = None
        for reader in list(self._running):
            self._stop_watch(reader)
        self._board.close()
        self._closing.set()
        if self._host is not None:
            with anyio.CancelScope(shield=True):
                await asyncio.shield(self._host)

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    async def _run_watches(self) -> None:
        try:
            async with anyio.create_task_group() as tasks:
                if not self._board.closed:
                    self._tasks = tasks
                    for reader in self._board.tags:
                        self._start_watch(tasks, reader)
                await self._closing.wait()
        finally:
            self._board.close()

    def _start_watch(self, tasks: TaskGroup, reader: Reader) -> None:
        line = background_of(reader).spare_time
        if line not in self._pollers:
            self._pollers[line] = Poller(line)
        watch = Watch(reader, self._pollers[line], self._board, self._options)
        scope = anyio.CancelScope()
        self._running[reader] = watch, scope

        async def run() -> None:
            with scope:
                if not scope.cancel_called:
                    await watch.run()

        tasks.start_soon(run, name=f"rr_async watch {reader!r}")

    def _stop_watch(self, reader: Reader) -> None:
        if reader in self._running:
            watch, scope = self._running.pop(reader)
            watch.stop()
            scope.cancel()
            line = background_of(reader).spare_time
            if not self._pollers[line].watches:
                del self._pollers[line]
