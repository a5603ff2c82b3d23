"""One stream of JSON events for all subscribers, with a history for resuming and for queries.

Each event is encoded once, so it has the same id over SSE and over MQTT. With a journal, an event
is sent, and changes `readers`, only after the journal has committed it or the disk has failed.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Callable, Iterable
from itertools import count, islice
from weakref import WeakSet

from rr_async.monitor.events import Change, ReaderOffline, ZoneCounted
from rr_async.monitor.state import FollowedReader
from rr_async.service.config.site import Site
from rr_async.service.events.encoder import record_of
from rr_async.service.events.ids import START, EventId, new_run, position_of
from rr_async.service.events.query import UNKNOWN_AFTER_MESSAGE, HistoryPage, Query
from rr_async.service.events.records import Record, new_record
from rr_async.service.events.site_state import SiteState
from rr_async.service.feed.restart import (
    drop_input,
    record_first_look,
    repeats_stored_health,
    restored_state,
)
from rr_async.service.feed.subscription import EncodedEvent, FeedSubscription, StateReplay
from rr_async.service.journal.files import JournalError
from rr_async.service.journal.journal import Journal
from rr_async.service.journal.reading import StoredChanges
from rr_async.wire.uid import Uid

_STARTED = "the gateway has started"
_CANNOT_RESUME = "this run of the gateway cannot resume from that id"
_MAX_REPLAY_EVENTS = 10**9


class Feed:
    def __init__(self, site: Site, history: int, journal: Journal | None = None) -> None:
        """The `journal` must be flushed: no event in it may still wait to be sent."""
        self._site = site
        self.journal = journal
        self.counts: Counter[str] = Counter()
        # Setting and clearing it wakes every waiter. It also holds a reference to their tasks.
        self.changed = asyncio.Event()
        if journal is None:
            self.newest = EventId(new_run(), 0)
            self.readers = SiteState(names=site.readers)
        else:
            self.newest = EventId(journal.run, journal.position)
            self.readers = restored_state(site, journal)
            journal.on_sendable = self._send_ready
        self._history: deque[EncodedEvent] = deque(maxlen=history if journal is None else 0)
        # Events that wait for their commit, and changes to `readers` that must wait for those.
        self._unsent: deque[Record | Callable[[], None]] = deque()
        self._replay_numbers = count(1)
        # The reason and count for each id from `id_before_state`, until it is used.
        self._loss_notices: dict[tuple[object, ...], tuple[str, int | None]] = {}
        # Each is called with the name of a reader whose tags or status may have changed.
        self.on_reader_change: list[Callable[[str], None]] = []
        # The same for a zone that was counted, and for a reader that has completed its first look.
        self.on_zone_change: list[Callable[[str], None]] = []
        self.on_first_look: list[Callable[[str], None]] = []
        # Weak references, because a subscriber that breaks out of its loop never unsubscribes.
        self._subscriptions: WeakSet[FeedSubscription] = WeakSet()

    # Input

    def post(self, event: Change) -> None:
        record = record_of(self._site, event)
        if self.journal is not None and repeats_stored_health(self.journal, record):
            self._report_change(record["reader"])
        else:
            self.post_record(record)

    def post_zone(self, event: ZoneCounted) -> None:
        self.post_record(record_of(self._site, event))

    def post_record(self, record: Record) -> None:
        if self.journal is None:
            record["id"] = f"{self.newest.run}-{self.newest.position + 1}"
        else:
            self.journal.append(record)
        self._unsent.append(record)
        self._send_ready()

    async def wait_until_sent(self, record: Record) -> None:
        while self.newest.position < position_of(record):
            await self.changed.wait()

    async def wait_until_all_sent(self) -> None:
        """Wait for the events that have been posted so far."""
        self._after_unsent((is_sent := asyncio.Event()).set)
        await is_sent.wait()

    def post_first_look(self, name: str) -> None:
        """Record that all events of a reader's first complete look have been posted."""
        if self.journal is not None:
            record_first_look(self.journal, name)

        def mark_looked() -> None:
            state = self.readers.get_or_add(name)
            state.looked = state.looked_in_this_run = True
            for listener in self.on_first_look:
                listener(name)

        self._after_unsent(mark_looked)

    def amend(self, name: str, entry: FollowedReader) -> None:
        """Follow what the monitor corrects with no event, so that a replay is true too."""
        reason = entry.health.reason if isinstance(entry.health, ReaderOffline) else None
        has_input = entry.input is not None
        if self.journal is not None and not has_input:
            drop_input(self.journal, name)

        def correct() -> None:
            state = self.readers.get_or_add(name)
            state.input = state.input if has_input else None
            if reason is not None and state.health is not None:
                state.health = state.health | {"reason": reason}
            self._report_change(name)

        self._after_unsent(correct)

    # Subscribers

    def subscribe(self, limit: int, last_id: str | None = None) -> FeedSubscription:
        """Return a subscription that starts with the present state, or just after `last_id`.

        Up to `limit` events wait in memory for the subscriber.
        """
        first = self.replay() if last_id is None else self._resume_from(last_id)
        subscription = FeedSubscription(self, limit, first, has_journal=self.journal is not None)
        self._subscriptions.add(subscription)
        return subscription

    def unsubscribe(self, subscription: FeedSubscription) -> None:
        self._subscriptions.discard(subscription)
        self._wake_waiters()

    def close(self) -> None:
        for subscription in list(self._subscriptions):
            subscription.close()

    def id_before_state(
        self, position: int | None = None, reason: str = _STARTED, count: int | None = None
    ) -> EventId:
        """Return an id that is followed by `events_lost`, the state, and the later events.

        That is the present state, or with a journal the state at any `position`. The id stays valid
        across restarts, so a new subscriber can store it before its first event.
        """
        last = self._new_replay_id(self.newest.position if position is None else position)
        self._loss_notices[last[:3]] = reason, count
        return last._replace(remaining=_MAX_REPLAY_EVENTS)

    def replay(self, lost_because: str | None = None, count: int | None = None) -> StateReplay:
        """Return the present state with new ids. With a reason, `events_lost` comes first."""
        return self.replay_of(self.readers, self.newest.position, lost_because, count)

    def replay_of(
        self, state: SiteState, position: int, lost_because: str | None, count: int | None
    ) -> StateReplay:
        records = state.records(by_name=self.journal is not None)
        notice_and_state = _replayed(records, lost_because, count)
        return StateReplay(self._new_replay_id(position), notice_and_state)

    async def read_after(
        self, last: EventId
    ) -> tuple[deque[EncodedEvent] | StateReplay, EventId, int]:
        """Return the journal's next events, the id that they end at, and how many were lost."""
        assert self.journal is not None
        try:
            found = await self.journal.read_after(last)
        except JournalError:
            return self.replay("the journal cannot be read"), self.newest, 0
        if found is None:
            return self.replay("the journal cannot resume from that id"), self.newest, 0
        reached = self.newest._replace(position=found.position)
        if isinstance(found, StoredChanges):
            return deque(map(EncodedEvent.from_record, found.records)), reached, 0
        if found.reason is None:
            return self._rest_of_replay(last, found.records), reached, 0
        records = _replayed(found.records, found.reason, found.count)
        return StateReplay(self._new_replay_id(found.position), records), reached, found.count or 0

    # Queries

    async def wait_for_look(self, names: Iterable[str]) -> None:
        """Wait until one of these readers has completed a look, in this run or an earlier one."""
        states = [self.readers[name] for name in names]
        while not any(state.looked for state in states):
            await self.changed.wait()

    async def history(self, query: Query) -> HistoryPage:
        """Search the journal. Without a journal, search the events in memory."""
        if self.journal is not None:
            return query.page_of(await self.journal.search(query))
        if query.after is not None and query.after.run != self.newest.run:
            raise ValueError(UNKNOWN_AFTER_MESSAGE)
        return query.page_of(query.search(message.record for message in self._history))

    async def last_seen(self, uid: str | Uid) -> Record | None:
        """Return the latest arrival of a tag that is present, or else its last departure."""
        uid = str(Uid(uid))
        if (arrival := self._latest_arrival(uid)) is not None:
            return arrival
        events = []
        for kind in ("tag_arrived", "tag_left"):
            query = Query.parse(uid=uid, type=kind, order="desc", limit=1)
            events += (await self.history(query)).events
        if (arrival := self._latest_arrival(uid)) is not None or not events:
            return arrival
        if (last := max(events, key=position_of))["type"] == "tag_left":
            return last
        reason = "its departure was not stored: the time is that of its arrival"
        return last | {"type": "tag_left", "reason": reason}

    async def find_uids(self, digits: str, limit: int) -> list[str]:
        """Return up to `limit` UIDs that contain these digits, of present or past tags."""
        uids = {uid for state in self.readers.values() for uid in state.tags}
        uids.update(filter(None, (message.record["uid"] for message in self._history)))
        if self.journal is not None:
            uids.update(await self.journal.find_uids(digits, limit))
        return sorted(uid for uid in uids if digits in uid)[:limit]

    def _latest_arrival(self, uid: str) -> Record | None:
        arrivals = (state.tags[uid] for state in self.readers.values() if uid in state.tags)
        return max(arrivals, key=position_of, default=None)

    def _after_unsent(self, change: Callable[[], None]) -> None:
        self._unsent.append(change)
        self._send_ready()

    def _send_ready(self) -> None:
        while self._unsent:
            if callable(unsent := self._unsent[0]):
                unsent()
            elif self.journal is None or self.newest.position < self.journal.sendable_position:
                self._send(EncodedEvent.from_record(unsent))
            else:
                break
            self._unsent.popleft()
            self._wake_waiters()

    def _send(self, message: EncodedEvent) -> None:
        self.newest = EventId(self.newest.run, self.newest.position + 1)
        self.readers.apply(message.record)
        self._history.append(message)
        self.counts[message.record["type"]] += 1
        for subscription in self._subscriptions:
            subscription.offer(message)
        if message.record["zone"] is None:
            self._report_change(message.record["reader"])
        else:
            for listener in self.on_zone_change:
                listener(message.record["zone"])

    def _report_change(self, name: str) -> None:
        for listener in self.on_reader_change:
            listener(name)

    def _wake_waiters(self) -> None:
        self.changed.set()
        self.changed.clear()

    def _state_events(self) -> list[Record]:
        return _replayed(self.readers.records(by_name=self.journal is not None))

    def _new_replay_id(self, position: int) -> EventId:
        return EventId(self.newest.run, position, next(self._replay_numbers))

    def _rest_of_replay(self, last: EventId, state: list[Record]) -> StateReplay:
        reason, count = self._loss_notices.pop(last[:3], (_STARTED, None))
        return StateReplay(last, _replayed(state, reason, count)[-last.remaining :])

    def _resume_from(self, last_id: str) -> deque[EncodedEvent] | StateReplay | EventId:
        run, newest = self.newest.run, self.newest.position
        last = EventId(run, 0) if last_id == START else EventId.parse(last_id)
        if last is None or (last.run == run and last.position > newest):
            return self.replay(_CANNOT_RESUME)
        if last[:2] == (run, newest) and last.remaining > len(state := self._state_events()):
            return self._rest_of_replay(last, state)
        if self.journal is not None:
            return deque() if last == self.newest else last
        if last.run != run or last.remaining:
            return self.replay(_CANNOT_RESUME)
        if (missed := newest - last.position) > len(self._history):
            return self.replay("the history does not reach back that far", missed)
        return deque(islice(self._history, len(self._history) - missed, None))


def _replayed(
    state: list[Record], lost_because: str | None = None, count: int | None = None
) -> list[Record]:
    """Return the events of a replay. Arrivals show the writes, and one event a zone's stock."""
    records = [record for record in state if record["type"] not in ("tag_written", "zone_counted")]
    zones = SiteState(record for record in state if record["type"] == "zone_counted").zones
    records += [zone.as_one_record() for zone in zones.values()]
    if lost_because is None:
        return records
    return [new_record("events_lost", reason=lost_because, count=count), *records]
