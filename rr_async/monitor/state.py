"""The present state, and its delivery to subscribers who each read at their own pace."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Self
from weakref import WeakSet

from attrs import Factory, define, evolve

from rr_async.monitor.events import (
    Change,
    Event,
    EventsLost,
    InputChanged,
    ReaderOffline,
    ReaderOnline,
    TagArrived,
    TagLeft,
    ZoneCounted,
)
from rr_async.monitor.options import Options
from rr_async.monitor.rules.evidence import MissShare
from rr_async.monitor.rules.stock import Stock
from rr_async.reader import Reader
from rr_async.wire.uid import Uid


@define
class FollowedReader:
    """What is known of one reader. It is kept as events, so state and changes cannot disagree."""

    options: Options
    health: ReaderOnline | ReaderOffline | None = None
    input: InputChanged | None = None
    # On the loop's clock: when the input was last read, and last read after a long gap.
    input_read_at: float = -math.inf
    input_gap_ended_at: float = -math.inf
    input_was_read: asyncio.Event = Factory(asyncio.Event)
    # The name of a zone whose door's contact is at this input.
    door_of: str | None = None
    tags: dict[Uid, TagArrived] = Factory(dict)
    # Arrivals that wait for their read. They are not in `tags` yet.
    unread: dict[Uid, TagArrived] = Factory(dict)
    # Whether `tags` was once complete, in this run or a stored one. Until then, finds are initial.
    is_known: bool = False
    # Whether its first complete look is over, with all its events posted.
    has_looked: bool = False
    # The times that its `max_interval` was not kept.
    late_looks: int = 0
    is_warned_of_air: bool = False
    missed_checks: MissShare = Factory(lambda: MissShare(memory=512))


class MonitorState:
    """Who is where. Every change of that comes through `post`."""

    def __init__(self, buffer_size: int) -> None:
        self.buffer_size = buffer_size
        self.entries: dict[Reader, FollowedReader] = {}
        # The readers that each tag is at, in the order in which it came to them.
        self.places: dict[Uid, tuple[Reader, ...]] = {}
        # Each zone's last event, and its stock.
        self.counted_zones: dict[str, tuple[ZoneCounted, Stock[Reader]]] = {}
        self.closed = False
        self.on_zone: list[Callable[[ZoneCounted], None]] = []
        self.on_event: list[Callable[[Change], None]] = []
        self.on_look: list[Callable[[Reader], None]] = []
        self.on_amend: list[Callable[[Reader], None]] = []
        # A subscriber that breaks out of its loop never says so.
        self.subscriptions: WeakSet[Subscriber] = WeakSet()
        # This also keeps alive the tasks that wait.
        self.news = asyncio.Event()

    def post(self, event: Change) -> None:
        self.store(event)
        self._offer(event)
        for listener in self.on_event:
            listener(event)

    def post_zone(self, event: ZoneCounted, stock: Stock[Reader]) -> None:
        self.counted_zones[event.zone] = event, stock
        self._offer(event)
        for listener in self.on_zone:
            listener(event)

    def _offer(self, event: Event) -> None:
        for subscription in self.subscriptions:
            subscription.offer(event)
        self.wake_subscribers()

    def store(self, event: Change) -> None:
        """Change the state, and tell no one."""
        entry = self.entries[event.reader]
        match event:
            case TagArrived(reader, uid):
                entry.tags[uid] = event
                self.places[uid] = (*self.places.get(uid, ()), reader)
            case TagLeft(reader, uid):
                del entry.tags[uid]
                if others := tuple(other for other in self.places.pop(uid) if other is not reader):
                    self.places[uid] = others
            case InputChanged():
                entry.input = event
            case _:
                entry.health = event

    def post_departure(self, reader: Reader, uid: Uid, reason: str = "") -> None:
        contents = self.entries[reader].tags[uid].contents
        self.post(TagLeft(reader, uid, datetime.now(UTC), contents=contents, reason=reason))

    def amend(self, event: TagArrived | ReaderOffline) -> None:
        """Correct what is kept of a tag that is present, or of an outage. That is no event."""
        entry = self.entries[event.reader]
        if isinstance(event, TagArrived):
            entry.tags[event.uid] = event
        else:
            entry.health = event
        self._tell_of_amendment(event.reader)

    def drop_input(self, reader: Reader) -> None:
        if self.entries[reader].input is not None:
            self.entries[reader].input = None
            self._tell_of_amendment(reader)

    def _tell_of_amendment(self, reader: Reader) -> None:
        for listener in self.on_amend:
            listener(reader)

    def end_first_look(self, reader: Reader) -> None:
        entry = self.entries[reader]
        entry.is_known = True
        if not entry.has_looked:
            entry.has_looked = True
            self.wake_subscribers()
            for listener in self.on_look:
                listener(reader)

    def close(self) -> None:
        self.closed = True
        self.wake_subscribers()

    def wake_subscribers(self) -> None:
        self.news.set()
        self.news.clear()

    def as_events(self) -> deque[Event]:
        events: deque[Event] = deque()
        for entry in self.entries.values():
            events.extend(filter(None, (entry.health, entry.input)))
            events.extend(entry.tags.values())
        for last, stock in self.counted_zones.values():
            tags = frozenset(stock.tags or ())
            events.append(evolve(last, taken=frozenset(), added=tags, opened=None, reason=""))
        return events


class Subscriber:
    """An async iterator of events. Cancelling a wait for the next one loses nothing."""

    def __init__(self, state: MonitorState) -> None:
        self._state = state
        self._initial = state.as_events()
        self._changes: deque[Event] = deque()
        self._lost = 0
        self._closed = False
        state.subscriptions.add(self)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        while not self._closed:
            if self._lost:
                count, self._lost = self._lost, 0
                self._initial = self._state.as_events()
                return EventsLost(count, datetime.now(UTC))
            if self._initial:
                return evolve(self._initial.popleft(), initial=True)
            if self._changes:
                return self._changes.popleft()
            if self._state.closed:
                break
            await self._state.news.wait()
        raise StopAsyncIteration

    async def aclose(self) -> None:
        self._closed = True
        self._state.subscriptions.discard(self)
        self._state.wake_subscribers()

    def offer(self, event: Event) -> None:
        if not self._lost and len(self._changes) < self._state.buffer_size:
            self._changes.append(event)
        else:
            self._lost += len(self._changes) + 1
            self._changes.clear()
