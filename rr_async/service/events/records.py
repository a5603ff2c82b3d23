"""The JSON event, which server-sent events, MQTT, the journal and `rr-async watch` all use."""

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
    "active",
    "afi",
    "zone",
    "taken",
    "added",
    "incomplete",
    "opened",
)
# What is read from a tag when it arrives, and again after a write.
READ_FIELDS = ("dsfid", "data", "error", "contents")

EMPTY_RECORD: Record = dict.fromkeys(EVENT_FIELDS) | {"initial": False}


def format_time(time: datetime) -> str:
    """Return the text for an event's `time`. These texts sort in the order of time."""
    return time.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def new_record(kind: str, time: datetime | None = None, **fields: Any) -> Record:
    """Return an event that has no id yet. The default time is now."""
    return {**EMPTY_RECORD, "type": kind, "time": format_time(time or datetime.now(UTC)), **fields}


def item_id_of(record: Record) -> str | None:
    """Return the id of the library item that an event's tag holds."""
    item = record["contents"] and record["contents"]["item"]
    return item["id"] if item else None


def counted_uids(record: Record) -> list[str]:
    """Return the UIDs that a zone's event has as taken or added. Other events have none."""
    return [] if record["zone"] is None else [*record["taken"], *record["added"]]
