"""One stream of JSON events for all subscribers, with a history to resume from.

Each event is encoded once, so it has the same id over SSE and over MQTT. A live event's id is
`RUN-POSITION`. A replayed one's is `RUN-POSITION-REPLAY-LEFT`, where LEFT counts down to 0: only a
subscriber that got the whole replay may resume from it.
"""

import asyncio
import json
import re
from collections import Counter, deque
from datetime import UTC, datetime
from itertools import islice

from attrs import Factory, define, frozen

from rr_async.monitor.events import Event
from rr_async.service.encoder import EventEncoder, Record, new_record
from rr_async.service.site import Site

_RESUMABLE_ID = re.compile(r"(?P<run>[0-9a-f]+)-(?P<position>[0-9]{1,20})(-[0-9]+-0)?")


@frozen
class Message:
    record: Record
    text: str

    @classmethod
    def of(cls, record: Record) -> "Message":
        return cls(record, json.dumps(record, separators=(",", ":")))


@define
class ReaderState:
    """The latest event about a reader's health, and the arrival of each tag that is there."""

    health: Record | None = None
    tags: dict[str, Record] = Factory(dict)

    @property
    def online(self) -> bool:
        return self.health is not None and self.health["type"] == "reader_online"

    @property
    def reason(self) -> str | None:
        return "it has not answered yet" if self.health is None else self.health["reason"]


class Replay:
    """The state at one moment. It is encoded as it is taken, since a large site's would otherwise
    stall the event loop, and cost tens of megabytes for each subscriber.
    """

    def __init__(self, stem: str, notice: Record | None, state: deque[Record]) -> None:
        self._stem = stem
        self._notice = notice
        self._records = state
        if notice is not None:
            state.appendleft(notice)

    def __len__(self) -> int:
        return len(self._records)

    def popleft(self) -> Message:
        record = self._records.popleft()
        changed = {"id": f"{self._stem}-{len(self)}", "initial": record is not self._notice}
        return Message.of(record | changed)


class Feed:
    def __init__(self, site: Site, history: int) -> None:
        self._site = site
        self._encoder = EventEncoder(site)
        self._history: deque[Message] = deque(maxlen=history)
        self._replays = 0
        self._subscriptions: set[Subscription] = set()
        self.readers = self._blank_state()
        self.counts: Counter[str] = Counter()

    def post(self, event: Event) -> None:
        message = Message.of(self._encoder.encode(event))
        self._apply(message.record)
        self._history.append(message)
        self.counts[message.record["type"]] += 1
        for subscription in self._subscriptions:
            subscription.offer(message)

    def subscribe(self, limit: int, last_id: str | None = None) -> "Subscription":
        """Start with the present state, or with what came after `last_id`.

        The subscriber may fall `limit` events behind, and must call `close`.
        """
        first = self.replay() if last_id is None else self._since(last_id)
        subscription = Subscription(self, limit, first)
        self._subscriptions.add(subscription)
        return subscription

    def unsubscribe(self, subscription: "Subscription") -> None:
        self._subscriptions.discard(subscription)

    def replay(self, lost_because: str | None = None, count: int | None = None) -> Replay:
        """Give the present state under new ids, after an `events_lost` if there is a reason."""
        notice = None
        if lost_because is not None:
            notice = new_record("", "events_lost", datetime.now(UTC))
            notice |= {"reason": lost_because, "count": count}
        records: deque[Record] = deque()
        for state in self.readers.values():
            records.extend(filter(None, (state.health, *state.tags.values())))
        self._replays += 1
        stem = f"{self._encoder._run}-{self._encoder._count}-{self._replays}"
        return Replay(stem, notice, records)

    def _since(self, last_id: str) -> deque[Message] | Replay:
        match = _RESUMABLE_ID.fullmatch(last_id)
        if match and match["run"] == self._encoder._run:
            missed = self._encoder._count - int(match["position"])
            if missed > len(self._history):
                return self.replay("the history does not reach back that far", missed)
            if missed >= 0:
                return deque(islice(self._history, len(self._history) - missed, None))
        return self.replay("this run of the gateway cannot resume from that id")

    def _blank_state(self) -> dict[str, ReaderState]:
        return {name: ReaderState() for name in self._site.readers}

    def _apply(self, record: Record) -> None:
        if record["type"] == "events_lost":
            self.readers = self._blank_state()
            return
        state = self.readers.setdefault(record["reader"], ReaderState())
        if record["type"] == "tag_arrived":
            state.tags[record["uid"]] = record
        elif record["type"] == "tag_left":
            del state.tags[record["uid"]]
        else:
            state.health = record


class Subscription:
    """A bounded queue. Once full, it gives what it holds, then `events_lost` and the state."""

    def __init__(self, feed: Feed, limit: int, first: deque[Message] | Replay) -> None:
        self._feed = feed
        self._limit = limit
        # Apart from the changes, so that a large state cannot itself overflow the queue.
        self._catching_up = first
        self._changes: deque[Message] = deque()
        self._news = asyncio.Event()
        self._closed = False
        self._untold = 0
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._catching_up) + len(self._changes)

    def offer(self, message: Message) -> None:
        if self._untold or len(self._changes) >= self._limit:
            self._untold += 1
            self.dropped += 1
        else:
            self._changes.append(message)
        self._news.set()

    def announce_loss(self, reason: str, count: int | None = None) -> None:
        self._catching_up = self._feed.replay(reason, count)

    async def take(self, most: int) -> list[Message]:
        """Wait for events, and give up to `most`. Give none once closed and drained."""
        while not self:
            if self._untold:
                self.announce_loss("more events waited than the buffer holds", self._untold)
                self._untold = 0
            elif self._closed:
                return []
            else:
                self._news.clear()
                await self._news.wait()
        source = self._catching_up or self._changes
        return [source.popleft() for _ in range(min(most, len(source)))]

    def close(self) -> None:
        self._closed = True
        self._feed.unsubscribe(self)
        self._news.set()
