"""One subscriber's queue of events, and its position in the feed."""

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
class EncodedEvent:
    """An event with its JSON text, which all subscribers share."""

    record: Record
    text: str

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(record, _compact_json(record))


class StateReplay:
    """The state at one position, as a queue of events.

    Each event is encoded only when it is taken. Encoding a large site's state at once would stall
    the event loop, and cost tens of megabytes for each subscriber.
    """

    def __init__(self, last_id: EventId, records: Iterable[Record]) -> None:
        self._last_id = last_id
        self._records = deque(records)

    def __len__(self) -> int:
        return len(self._records)

    def popleft(self) -> EncodedEvent:
        record = self._records.popleft()
        event_id = str(self._last_id._replace(remaining=len(self)))
        return EncodedEvent.from_record(
            record | {"id": event_id, "initial": record["type"] != "events_lost"}
        )


class FeedProtocol(Protocol):
    """The part of `Feed` that a subscription uses."""

    changed: asyncio.Event

    @property
    def newest(self) -> EventId: ...

    async def read_after(
        self, last: EventId
    ) -> tuple[deque[EncodedEvent] | StateReplay, EventId, int]: ...

    def replay(self, lost_because: str, count: int) -> StateReplay: ...

    def unsubscribe(self, subscription: "FeedSubscription") -> None: ...


class FeedSubscription:
    """A bounded queue of events. Cancelling a wait loses nothing.

    After an overflow, it first returns what it has queued. Then it continues from the journal or,
    without a journal, returns `events_lost` and the state.
    """

    def __init__(
        self,
        feed: FeedProtocol,
        limit: int,
        first: deque[EncodedEvent] | StateReplay | EventId,
        *,
        has_journal: bool,
    ) -> None:
        self._feed = feed
        self._limit = limit
        self._has_journal = has_journal
        # Kept separately from the changes, so that a large state cannot overflow the queue.
        self._catch_up_events = deque[EncodedEvent]() if isinstance(first, EventId) else first
        self._changes: deque[EncodedEvent] = deque()
        # If this is set, the events after this id must still be read from the journal.
        self._resume_after = first if isinstance(first, EventId) else None
        self._closed = False
        self._unreported_drops = 0
        self.dropped = 0

    def __len__(self) -> int:
        """Return how many events are queued in memory."""
        return len(self._catch_up_events) + len(self._changes)

    @property
    def waiting(self) -> int:
        if self._resume_after is None:
            return len(self)
        return len(self) + max(0, self._feed.newest.position - self._resume_after.position)

    def offer(self, message: EncodedEvent) -> None:
        if self._resume_after is not None:
            return
        if not self._unreported_drops and len(self._changes) < self._limit:
            self._changes.append(message)
        elif self._has_journal:
            self._resume_after = EventId(self._feed.newest.run, position_of(message.record) - 1)
        else:
            self._unreported_drops += 1
            self.dropped += 1

    async def take(self, limit: int) -> list[EncodedEvent]:
        """Wait for events, and return at most `limit`. Return [] when closed and empty."""
        while not self:
            if self._unreported_drops:
                reason = "more events waited than the buffer holds"
                self._catch_up_events, self._unreported_drops = (
                    self._feed.replay(reason, self._unreported_drops),
                    0,
                )
            elif self._closed:
                return []
            elif self._resume_after is None:
                await self._feed.changed.wait()
            elif self._resume_after == self._feed.newest:
                self._resume_after = None
            else:
                await self._read_from_journal(self._resume_after)
        source = self._catch_up_events or self._changes
        return [source.popleft() for _ in range(min(limit, len(source)))]

    def restart(self, last: EventId) -> None:
        """Drop what is queued, and continue from the journal after this id."""
        self._catch_up_events, self._changes, self._resume_after = deque(), deque(), last

    def close(self) -> None:
        self._closed = True
        self._feed.unsubscribe(self)

    async def _read_from_journal(self, last: EventId) -> None:
        messages, reached, lost = await self._feed.read_after(last)
        # Another task may have read from this subscription in the meantime.
        if self._resume_after is last:
            self._catch_up_events, self._resume_after = messages, reached
            self.dropped += lost


class JsonEventIterator:
    """A subscription as an async iterator of events, each a new dict that the caller owns."""

    def __init__(self, subscription: FeedSubscription) -> None:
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
