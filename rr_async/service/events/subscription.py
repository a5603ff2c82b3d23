"""One subscriber's way through a feed."""

import asyncio
import json
from collections import deque
from collections.abc import Iterable
from typing import Protocol, Self

from attrs import frozen

from rr_async.service.events.ids import EventId, position_of
from rr_async.service.events.records import Record

_compact_json = json.JSONEncoder(separators=(",", ":")).encode


@frozen
class Message:
    record: Record
    text: str

    @classmethod
    def of(cls, record: Record) -> Self:
        return cls(record, _compact_json(record))


class Replay:
    """The state at one position. It is encoded as it is taken, since a large site's would otherwise
    stall the event loop, and cost tens of megabytes for each subscriber.
    """

    def __init__(self, last_id: EventId, records: Iterable[Record]) -> None:
        self._last_id = last_id
        self._records = deque(records)

    def __len__(self) -> int:
        return len(self._records)

    def popleft(self) -> Message:
        record = self._records.popleft()
        event_id = str(self._last_id._replace(left=len(self)))
        return Message.of(record | {"id": event_id, "initial": record["type"] != "events_lost"})


class Source(Protocol):
    """What a subscription needs of its feed."""

    news: asyncio.Event

    @property
    def newest(self) -> EventId: ...

    async def follow(self, last: EventId) -> tuple[deque[Message] | Replay, EventId, int]: ...

    def replay(self, lost_because: str, count: int) -> Replay: ...

    def unsubscribe(self, subscription: "Subscription") -> None: ...


class Subscription:
    """A bounded queue. Once full, it gives what it holds. Then it reads on from the journal, or
    with none gives `events_lost` and the state.

    Cancelling a wait loses nothing.
    """

    def __init__(
        self, feed: Source, limit: int, first: deque[Message] | Replay | EventId, *, reads_on: bool
    ) -> None:
        self._feed = feed
        self._limit = limit
        self._reads_on = reads_on
        # Apart from the changes, so that a large state cannot itself overflow the queue.
        self._catching_up = deque[Message]() if isinstance(first, EventId) else first
        self._changes: deque[Message] = deque()
        # If set, what follows this id has yet to be fetched from the journal.
        self._behind = first if isinstance(first, EventId) else None
        self._closed = False
        self._untold = 0
        self.dropped = 0

    def __len__(self) -> int:
        """Count the events that it holds in memory."""
        return len(self._catching_up) + len(self._changes)

    @property
    def waiting(self) -> int:
        if self._behind is None:
            return len(self)
        return len(self) + max(0, self._feed.newest.position - self._behind.position)

    def offer(self, message: Message) -> None:
        if self._behind is not None:
            return
        if not self._untold and len(self._changes) < self._limit:
            self._changes.append(message)
        elif self._reads_on:
            self._behind = EventId(self._feed.newest.run, position_of(message.record) - 1)
        else:
            self._untold += 1
            self.dropped += 1

    async def take(self, most: int) -> list[Message]:
        """Wait for events, and give up to `most`. Give none once closed and drained."""
        while not self:
            if self._untold:
                reason = "more events waited than the buffer holds"
                self._catching_up, self._untold = self._feed.replay(reason, self._untold), 0
            elif self._closed:
                return []
            elif self._behind is None:
                await self._feed.news.wait()
            elif self._behind == self._feed.newest:
                self._behind = None
            else:
                await self._read_on(self._behind)
        source = self._catching_up or self._changes
        return [source.popleft() for _ in range(min(most, len(source)))]

    def close(self) -> None:
        self._closed = True
        self._feed.unsubscribe(self)

    async def _read_on(self, last: EventId) -> None:
        messages, reached, lost = await self._feed.follow(last)
        # Another task may have been taking too.
        if self._behind is last:
            self._catching_up, self._behind = messages, reached
            self.dropped += lost


class Events:
    """A subscription as an async iterator of events, which the caller may change or keep."""

    def __init__(self, subscription: Subscription) -> None:
        self._subscription = subscription

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Record:
        # A caller that never awaits anything else must not starve the readers while it catches up.
        await asyncio.sleep(0)
        for message in await self._subscription.take(1):
            record: Record = json.loads(message.text)
            return record
        raise StopAsyncIteration

    async def aclose(self) -> None:
        self._subscription.close()
