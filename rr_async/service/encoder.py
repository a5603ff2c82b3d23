"""The one JSON event of server-sent events, MQTT and `rr-async watch`."""

import secrets
from datetime import UTC, datetime
from typing import Any, TypeAlias

from rr_async.monitor.events import (
    Event,
    EventsLost,
    ReaderOffline,
    ReaderOnline,
    TagArrived,
    TagLeft,
)
from rr_async.service.site import Site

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
)

EVENT_TYPES = {
    TagArrived: "tag_arrived",
    TagLeft: "tag_left",
    ReaderOnline: "reader_online",
    ReaderOffline: "reader_offline",
    EventsLost: "events_lost",
}


class EventEncoder:
    """Turns the events of a site's monitor into flat dicts, for `json.dumps` or `csv.DictWriter`.

    Each has all of `EVENT_FIELDS`, with `None` where one does not apply.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        # Random, because a clock may be set back and a counter would have to be stored.
        self._run = secrets.token_hex(8)
        self._count = 0

    def encode(self, event: Event) -> Record:
        """Give the event with a new id, which no other encoder or later run will use."""
        self._count += 1
        record = new_record(f"{self._run}-{self._count}", EVENT_TYPES[type(event)], event.time)
        record["initial"] = event.initial
        if not isinstance(event, EventsLost):
            record["bus"] = self._site.bus_name_of(event.reader)
            record["reader"] = self._site.name_of(event.reader)
            record["address"] = event.reader.address
        match event:
            case TagArrived():
                record["uid"] = str(event.uid)
                record["dsfid"] = event.dsfid
                record["data"] = None if event.data is None else event.data.hex().upper()
                record["error"] = None if event.error is None else event.error.problem
            case TagLeft():
                record["uid"] = str(event.uid)
            case ReaderOffline():
                record["reason"] = event.reason
            case EventsLost():
                record["count"] = event.count
        return record


def new_record(event_id: str, kind: str, time: datetime) -> Record:
    stamp = time.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    known = {"id": event_id, "type": kind, "time": stamp, "initial": False}
    return dict.fromkeys(EVENT_FIELDS) | known
