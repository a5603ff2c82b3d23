"""One stream of JSON events for all subscribers, with a history to resume from and to ask.

Each event is encoded once, so it has the same id over SSE and over MQTT. With a journal, an event
is held back until that has cleared it, and so is its effect on `readers`.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Iterable
from itertools import count, islice
from weakref import WeakSet

from rr_async.monitor.events import Change
from rr_async.service.config.site import Site
from rr_async.service.events.encoder import record_of
from rr_async.service.events.ids import START, EventId, new_run, position_of
from rr_async.service.events.query import UNKNOWN_AFTER, Page, Query
from rr_async.service.events.records import Record, new_record
from rr_async.service.events.site_state import SiteState
from rr_async.service.events.subscription import Message, Replay, Subscription
from rr_async.service.journal.files import JournalError
from rr_async.service.journal.journal import Journal
from rr_async.service.journal.reading import Changes
from rr_async.service.restart import as_change, note_look, restored_picture
from rr_async.wire.uid import Uid

STARTED = "the gateway has started"
_CANNOT_RESUME = "this run of the gateway cannot resume from that id"


class Feed:
    def __init__(self, site: Site, history: int, journal: Journal | None = None) -> None:
        """The `journal` must have cleared all that it was given so far."""
        self._site = site
        self.journal = journal
        self.counts: Counter[str] = Counter()
        # Setting and clearing it wakes all who wait. It also keeps their tasks alive.
        self.news = asyncio.Event()
        if journal is None:
            self.newest = EventId(new_run(), 0)
            self.readers = SiteState(names=site.readers)
        else:
            self.newest = EventId(journal.run, journal.position)
            self.readers = restored_picture(site, journal)
            journal.on_cleared = self._send_cleared
        self._history: deque[Message] = deque(maxlen=history if journal is None else 0)
        # Events, and between them the names of readers that have been fully looked at.
        self._held: deque[Record | str] = deque()
        self._replays = count(1)
        # A subscriber that breaks out of its loop never says so.
        self._subscriptions: WeakSet[Subscription] = WeakSet()

    # What the monitor tells

    def post(self, event: Change) -> None:
        record = record_of(self._site, event)
        if self.journal is None:
            record["id"] = f"{self.newest.run}-{self.newest.position + 1}"
        elif (change := as_change(self.journal, record)) is not None:
            self.journal.append(record := change)
        else:
            return
        self._held.append(record)
        self._send_cleared()

    def post_look(self, name: str) -> None:
        """Say that all events of a reader's first complete look have been posted."""
        if self.journal is not None:
            note_look(self.journal, name)
        self._held.append(name)
        self._send_cleared()

    # Subscribers

    def subscribe(self, limit: int, last_id: str | None = None) -> Subscription:
        """Start with the present state, or with what came after `last_id`.

        Up to `limit` events wait in memory for the subscriber.
        """
        first = self.replay() if last_id is None else self._after(last_id)
        subscription = Subscription(self, limit, first, reads_on=self.journal is not None)
        self._subscriptions.add(subscription)
        return subscription

    def unsubscribe(self, subscription: Subscription) -> None:
        self._subscriptions.discard(subscription)
        self._wake()

    def close(self) -> None:
        for subscription in list(self._subscriptions):
            subscription.close()

    def id_before_state(self) -> str:
        """Make a `last_id` that is followed by `events_lost` and the state as it is now.

        It stays good across restarts, so a new subscriber can store it before it gets anything.
        """
        return str(self._new_replay(self.newest.position)._replace(left=len(self._state()) + 1))

    def replay(self, lost_because: str | None = None, count: int | None = None) -> Replay:
        """Give the present state under new ids, after an `events_lost` if there is a reason."""
        records = _after_loss(self._state(), lost_because, count)
        return Replay(self._new_replay(self.newest.position), records)

    async def follow(self, last: EventId) -> tuple[deque[Message] | Replay, EventId, int]:
        """Give the next events from the journal, the id that they reach, and how many were lost."""
        assert self.journal is not None
        try:
            found = await self.journal.follow(last)
        except JournalError:
            return self.replay("the journal cannot be read"), self.newest, 0
        if found is None:
            return self.replay("the journal cannot resume from that id"), self.newest, 0
        reached = self.newest._replace(position=found.position)
        if isinstance(found, Changes):
            return deque(map(Message.of, found.records)), reached, 0
        if found.reason is None:
            return _rest_of_replay(last, found.records), reached, 0
        records = _after_loss(found.records, found.reason, found.count)
        return Replay(self._new_replay(found.position), records), reached, found.count or 0

    # Questions

    async def wait_for_look(self, names: Iterable[str]) -> None:
        """Return once any of these readers has ever been fully looked at."""
        states = [self.readers[name] for name in names]
        while not any(state.looked for state in states):
            await self.news.wait()

    async def history(self, query: Query) -> Page:
        """Search the journal, or with none the events in memory."""
        if self.journal is not None:
            return query.page_of(await self.journal.search(query))
        if query.after is not None and query.after.run != self.newest.run:
            raise ValueError(UNKNOWN_AFTER)
        return query.page_of(query.among(message.record for message in self._history))

    async def last_seen(self, uid: str | Uid) -> Record | None:
        """Give the tag's arrival at the reader that it came to last, or else its last departure."""
        uid = str(Uid(uid))
        if (arrival := self._arrival_of(uid)) is not None:
            return arrival
        events = (await self.history(Query.parse(uid=uid, order="desc", limit=1))).events
        if (arrival := self._arrival_of(uid)) is not None or not events:
            return arrival
        if events[0]["type"] == "tag_left":
            return events[0]
        reason = "its departure was not stored: the time is that of its arrival"
        return events[0] | {"type": "tag_left", "reason": reason}

    async def uids_with(self, digits: str, most: int) -> list[str]:
        """Find the first UIDs that hold these digits, of tags present or in the history."""
        uids = {uid for state in self.readers.values() for uid in state.tags}
        uids.update(filter(None, (message.record["uid"] for message in self._history)))
        if self.journal is not None:
            uids.update(await self.journal.uids_with(digits, most))
        return sorted(uid for uid in uids if digits in uid)[:most]

    def _arrival_of(self, uid: str) -> Record | None:
        arrivals = (state.tags[uid] for state in self.readers.values() if uid in state.tags)
        return max(arrivals, key=position_of, default=None)

    def _send_cleared(self) -> None:
        while self._held:
            if isinstance(held := self._held[0], str):
                state = self.readers.of(held)
                state.looked = state.looked_in_this_run = True
            elif self.journal is None or self.newest.position < self.journal.cleared:
                self._send(Message.of(held))
            else:
                break
            self._held.popleft()
            self._wake()

    def _send(self, message: Message) -> None:
        self.newest = EventId(self.newest.run, self.newest.position + 1)
        self.readers.apply(message.record)
        self._history.append(message)
        self.counts[message.record["type"]] += 1
        for subscription in self._subscriptions:
            subscription.offer(message)

    def _wake(self) -> None:
        self.news.set()
        self.news.clear()

    def _state(self) -> list[Record]:
        return self.readers.records(by_name=self.journal is not None)

    def _new_replay(self, position: int) -> EventId:
        return EventId(self.newest.run, position, next(self._replays))

    def _after(self, last_id: str) -> deque[Message] | Replay | EventId:
        run, newest = self.newest.run, self.newest.position
        last = EventId(run, 0) if last_id == START else EventId.parse(last_id)
        if last is None or (last.run == run and last.position > newest):
            return self.replay(_CANNOT_RESUME)
        if last[:2] == (run, newest) and last.left > len(state := self._state()):
            return _rest_of_replay(last, state)
        if self.journal is not None:
            return deque() if last == self.newest else last
        if last.run != run or last.left:
            return self.replay(_CANNOT_RESUME)
        if (missed := newest - last.position) > len(self._history):
            return self.replay("the history does not reach back that far", missed)
        return deque(islice(self._history, len(self._history) - missed, None))


def _after_loss(state: list[Record], reason: str | None, count: int | None) -> list[Record]:
    return (
        state if reason is None else [new_record("events_lost", reason=reason, count=count), *state]
    )


def _rest_of_replay(last: EventId, state: list[Record]) -> Replay:
    return Replay(last, _after_loss(state, STARTED, None)[-last.left :])
