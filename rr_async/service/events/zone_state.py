"""A zone's stock and what is out, kept as the events that last named each tag."""

from collections import Counter
from collections.abc import Iterable

from rr_async.service.events.records import Record

# Things that are used up never return, so only about this many takings are remembered.
MAX_TAKINGS = 1000


class ZoneRecords:
    """Applying only `records` gives the same state again, so a journal may trim all the others."""

    def __init__(self) -> None:
        # By UID, oldest first: the event that added each tag of the stock, or took each other one.
        self.stock: dict[str, Record] = {}
        self.out: dict[str, Record] = {}
        # By id, oldest first: those events and the latest, and for how many tags each stands.
        self._events: dict[str, Record] = {}
        self._tag_counts: Counter[str] = Counter()

    @property
    def last(self) -> Record:
        return next(reversed(self._events.values()))

    def records(self) -> Iterable[Record]:
        return self._events.values()

    def as_one_record(self) -> Record:
        """Return the event for a replay, which adds the whole stock."""
        return self.last | {
            "taken": [],
            "added": sorted(self.stock),
            "opened": None,
            "reason": None,
        }

    def apply(self, record: Record) -> list[Record]:
        """Apply a `zone_counted`, and return the events that are no longer needed."""
        earlier = {self.last["id"]} if self._events else set()
        if record["initial"]:
            earlier.update(self._events)
            self.stock, self.out, self._tag_counts = {}, {}, Counter()
        for tags, uids in ((self.out, record["taken"]), (self.stock, record["added"])):
            for uid in uids:
                if old := self.stock.pop(uid, None) or self.out.pop(uid, None):
                    self._tag_counts[old["id"]] -= 1
                    earlier.add(old["id"])
                tags[uid] = record
        superseded = [self._drop(key) for key in earlier if not self._tag_counts[key]]
        self._events[record["id"]] = record
        self._tag_counts[record["id"]] = len(record["taken"]) + len(record["added"])
        if len(self._events) > MAX_TAKINGS + len(self.stock):
            superseded += self._forget_oldest_taking()
        return superseded

    def _drop(self, key: str) -> Record:
        del self._tag_counts[key]
        return self._events.pop(key)

    def _forget_oldest_taking(self) -> list[Record]:
        """A tag that an older event names must stay, or that event would count for it again."""
        named: set[str] = set()
        for key, event in list(self._events.items())[:-1]:
            out = [uid for uid in event["taken"] if self.out.get(uid) is event]
            if len(out) == self._tag_counts[key] and named.isdisjoint(out):
                for uid in out:
                    del self.out[uid]
                return [self._drop(key)]
            named.update(event["taken"], event["added"])
        return []
