"""A gateway's events, across lost connections and restarts."""

import asyncio
import logging
import weakref
from typing import Self
from urllib.parse import quote

from rr_async.client.connection import Connection
from rr_async.client.failures import AccessError
from rr_async.errors import RRError
from rr_async.service.events.records import Record

logger = logging.getLogger("rr_async.client")

# The gateway sends a comment every 10 s.
_SILENCE_SECONDS = 25.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
# Beyond this, the stream is not read, and the events wait in the gateway.
_MAX_UNREAD = 256


class EventFollower:
    """An async iterator. A task reads ahead, so that cancelling a wait loses no event."""

    def __init__(self, connection: Connection, after: str | None) -> None:
        connection.check_open()
        inbox = self._inbox = _Inbox(after)
        self._task = connection.spawn(inbox.fill(connection))
        self._task.add_done_callback(lambda _: inbox.has_news.set())
        # A caller that leaves its loop with `break` must not keep one of the gateway's streams.
        weakref.finalize(self, _cancel_from_any_thread, self._task)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Record:
        inbox = self._inbox
        while not self._task.cancelled():
            if not inbox.unread.empty():
                return inbox.unread.get_nowait()
            if self._task.done():
                self._task.result()
            inbox.has_news.clear()
            await inbox.has_news.wait()
        raise StopAsyncIteration

    async def aclose(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])


class _Inbox:
    def __init__(self, after: str | None) -> None:
        self.unread: asyncio.Queue[Record] = asyncio.Queue(_MAX_UNREAD)
        self.has_news = asyncio.Event()
        self._last_id = after
        self._pause = _FIRST_PAUSE

    async def fill(self, connection: Connection) -> None:
        while True:
            # Text that needs quoting is no id, and the gateway answers it with `events_lost`.
            headers = {"last-event-id": quote(self._last_id[:200])} if self._last_id else {}
            try:
                await connection.follow(
                    "/events", self._put, headers=headers, silence=_SILENCE_SECONDS
                )
            except AccessError:
                raise
            except RRError as error:
                if self._pause == _FIRST_PAUSE:
                    logger.warning("The events are interrupted, and will resume. %s", error)
                self._pause = min(self._pause * 2, _LONGEST_PAUSE)
            await asyncio.sleep(self._pause)

    async def _put(self, event: Record) -> None:
        self._last_id, self._pause = event["id"], _FIRST_PAUSE
        await self.unread.put(event)
        self.has_news.set()


def _cancel_from_any_thread(task: asyncio.Task[None]) -> None:
    if not (task.done() or task.get_loop().is_closed()):
        task.get_loop().call_soon_threadsafe(task.cancel)
