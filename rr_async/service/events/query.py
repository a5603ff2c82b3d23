"""A query of the event history, and a page of its results."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from itertools import islice
from typing import Self

from attrs import frozen

from rr_async.checks import check_int
from rr_async.service.event_types import ALL_TYPES
from rr_async.service.events.ids import EventId, position_of
from rr_async.service.events.records import Record, counted_uids, format_time, item_id_of
from rr_async.wire.text import quote_start, strip_invisible
from rr_async.wire.uid import Uid, iso15693_uid

MAX_EVENTS = 1000
UNKNOWN_AFTER_MESSAGE = (
    "after must be the id of an event in this history, such as the last answer's next"
)


@frozen
class HistoryPage:
    """Some events. If more match, pass `next` as `after` to get them."""

    events: list[Record]
    next: str | None


@frozen(kw_only=True)
class Query:
    """Filters, in the same format as the events' fields. Create one with `parse`."""

    uid: str | None
    reader: str | None
    zone: str | None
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
        zone: str | None = None,
        type: str | None = None,
        item: str | None = None,
        since: str | datetime | None = None,
        until: str | datetime | None = None,
        after: str | None = None,
        limit: int | None = None,
        order: str | None = None,
    ) -> Self:
        """Validate a user's filters, or raise `ValueError`. Only `until` is exclusive."""
        if type is not None and type not in ALL_TYPES:
            raise ValueError(
                f"type must be one of {', '.join(ALL_TYPES)}, not {quote_start(str(type))}"
            )
        if order not in (None, "asc", "desc"):
            raise ValueError(f"order must be asc or desc, not {quote_start(str(order))}")
        last = None if after is None else EventId.parse(after)
        if after is not None and last is None:
            raise ValueError(UNKNOWN_AFTER_MESSAGE)
        return cls(
            uid=None if uid is None else _parse_uid(uid),
            reader=reader,
            zone=zone,
            type=type,
            item=None if item is None else _parse_item(item),
            since=_parse_time("since", since),
            until=_parse_time("until", until),
            after=last,
            limit=100 if limit is None else check_int("limit", limit, 1, MAX_EVENTS),
            descending=order == "desc",
        )

    def search(self, records: Iterable[Record]) -> list[Record]:
        """Search events in memory, given oldest first.

        Return up to `limit + 1`, as the journal does: the last shows that there is a next page.
        """
        ordered = reversed(list(records)) if self.descending else records
        return list(islice(filter(self._matches, ordered), self.limit + 1))

    def page_of(self, found: list[Record]) -> HistoryPage:
        events = found[: self.limit]
        return HistoryPage(events, events[-1]["id"] if len(found) > self.limit else None)

    def _matches(self, record: Record) -> bool:
        return (
            (self.uid in (None, record["uid"]) or self.uid in counted_uids(record))
            and self.zone in (None, record["zone"])
            and self.item in (None, item_id_of(record))
            and self.reader in (None, record["reader"])
            and self.type in (None, record["type"])
            and (self.since is None or record["time"] >= self.since)
            and (self.until is None or record["time"] < self.until)
            and (self.after is None or self._comes_after(position_of(record), self.after.position))
        )

    def _comes_after(self, position: int, last: int) -> bool:
        return position < last if self.descending else position > last


def _parse_uid(text: str | Uid) -> str:
    """A backwards UID is refused, as it would match nothing. Those of SRI tags start with D0."""
    uid = Uid(text)
    is_iso15693 = len(bytes(uid)) == 8 and bytes(uid)[0] != 0xD0
    return str(iso15693_uid(uid) if is_iso15693 else uid)


def _parse_item(text: str) -> str:
    if not (item := strip_invisible(text)):
        raise ValueError("item must not be empty")
    return item


def _parse_time(name: str, value: str | datetime | None) -> str | None:
    if value is None:
        return None
    try:
        time = value if isinstance(value, datetime) else datetime.fromisoformat(value)
        if time.tzinfo is not None:
            # Events have whole milliseconds, so rounding up keeps both bounds exact.
            return format_time(time + timedelta(microseconds=-time.microsecond % 1000))
    except (ValueError, OverflowError):
        pass
    raise ValueError(
        f"{name} must be a time with its zone, such as 2030-01-02T12:00:00Z, "
        f"not {quote_start(str(value))}. In a URL, write + as %2B"
    )
