"""The one JSON event of server-sent events, MQTT, the journal and `rr-async watch`."""

from datetime import UTC, datetime
from typing import Any, TypeAlias

Record: TypeAlias = dict[str, Any]

# The keys of every event, in order. New ones go at the end, so that CSV columns keep their place.
EVENT_FIELDS = (
    "id",
    "type",
    "time",
    "initial",
    "bus",
    "reader",
    "address",
    "uid",
    "dsfid",
    "data",
    "error",
    "reason",
    "count",
    "high",
    "contents",
)
TAG_TYPES = ("tag_arrived", "tag_left")
TYPES = (*TAG_TYPES, "reader_online", "reader_offline", "input_changed", "events_lost")

BLANK: Record = dict.fromkeys(EVENT_FIELDS) | {"initial": False}


def stamp(time: datetime) -> str:
    """Give the text of an event's `time`. Such texts sort as their times do."""
    return time.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def new_record(kind: str, time: datetime | None = None, **fields: Any) -> Record:
    """Make an event that has no id yet. Its time is now, unless given."""
    return {**BLANK, "type": kind, "time": stamp(time or datetime.now(UTC)), **fields}


def item_of(record: Record) -> str | None:
    """Give the id of the library item that an event's tag holds."""
    item = record["contents"] and record["contents"]["item"]
    return item["id"] if item else None
