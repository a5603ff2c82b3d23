"""A question to the history, and its answer."""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import islice
from typing import Self

from attrs import frozen

from rr_async.checks import check_int
from rr_async.service.events.ids import EventId, position_of
from rr_async.service.events.records import TYPES, Record, item_of, stamp
from rr_async.wire.uid import Uid

MOST_EVENTS = 1000
UNKNOWN_AFTER = "after must be the id of an event in this history, such as the last answer's next"


@frozen
class Page:
    """Some events. If more match, `next` is the `after` that gives them."""

    events: list[Record]
    next: str | None


@frozen(kw_only=True)
class Query:
    """Filters, in the spelling of the events' own fields. Make one with `parse`."""

    uid: str | None
    reader: str | None
    type: str | None
    item: str | None
    since: str | None
    until: str | None
    after: EventId | None
    limit: int
    descending: bool

    @classmethod
    def parse(
        cls,
        *,
        uid: str | Uid | None = None,
        reader: str | None = None,
        type: str | None = None,
        item: str | None = None,
        since: str | datetime | None = None,
        until: str | datetime | None = None,
        after: str | None = None,
        limit: int | None = None,
        order: str | None = None,
    ) -> Self:
        """Check what a user asked, or raise `ValueError`. `since` counts in, and `until` not."""
        if type is not None and type not in TYPES:
            raise ValueError(f"type must be one of {', '.join(TYPES)}, not {type!r}")
        if order not in (None, "asc", "desc"):
            raise ValueError(f"order must be asc or desc, not {order!r}")
        last = None if after is None else EventId.parse(after)
        if after is not None and last is None:
            raise ValueError(UNKNOWN_AFTER)
        return cls(
            uid=None if uid is None else str(Uid(uid)),
            reader=reader,
            type=type,
            item=item,
            since=_time("since", since),
            until=_time("until", until),
            after=last,
            limit=100 if limit is None else check_int("limit", limit, 1, MOST_EVENTS),
            descending=order == "desc",
        )

    def among(self, records: Iterable[Record]) -> list[Record]:
        """Search events in memory, given oldest first. Like the journal, find one too many."""
        records = records if self.item is None else self._of_item(records)
        ordered = reversed(list(records)) if self.descending else records
        return list(islice(filter(self._matches, ordered), self.limit + 1))

    def page_of(self, found: list[Record]) -> Page:
        events = found[: self.limit]
        return Page(events, events[-1]["id"] if len(found) > self.limit else None)

    def _of_item(self, records: Iterable[Record]) -> Iterator[Record]:
        """Give the arrivals that hold the item, and the departures that end them."""
        visits: set[tuple[str, str]] = set()
        for record in records:
            visit = record["reader"], record["uid"]
            if item_of(record) == self.item or visit in visits:
                visits ^= {visit}
                yield record

    def _matches(self, record: Record) -> bool:
        return (
            self.uid in (None, record["uid"])
            and self.reader in (None, record["reader"])
            and self.type in (None, record["type"])
            and (self.since is None or record["time"] >= self.since)
            and (self.until is None or record["time"] < self.until)
            and (self.after is None or self._is_beyond(position_of(record), self.after.position))
        )

    def _is_beyond(self, position: int, last: int) -> bool:
        return position < last if self.descending else position > last


def _time(name: str, value: str | datetime | None) -> str | None:
    if value is None:
        return None
    try:
        time = value if isinstance(value, datetime) else datetime.fromisoformat(value)
        if time.tzinfo is not None:
            # Events have whole milliseconds, so rounding up keeps both bounds exact.
            return stamp(time + timedelta(microseconds=-time.microsecond % 1000))
    except (ValueError, OverflowError):
        pass
    raise ValueError(
        f"{name} must be a time with its zone, such as 2030-01-02T12:00:00Z, not {str(value)!r}. "
        "In a URL, write + as %2B"
    )
