"""Turn a monitor's events into the JSON event."""

from datetime import datetime

from rr_async.contents.summary import Contents, from_json, to_json
from rr_async.errors import RRError
from rr_async.monitor.events import (
    Event,
    EventsLost,
    InputChanged,
    ReaderOffline,
    ReaderOnline,
    TagArrived,
    TagLeft,
    ZoneCounted,
)
from rr_async.reader import Reader
from rr_async.service.config.site import Site
from rr_async.service.events.ids import new_run
from rr_async.service.events.records import Record, format_time, new_record
from rr_async.wire.uid import Uid

EVENT_TYPES = {
    TagArrived: "tag_arrived",
    TagLeft: "tag_left",
    ReaderOnline: "reader_online",
    ReaderOffline: "reader_offline",
    InputChanged: "input_changed",
    ZoneCounted: "zone_counted",
    EventsLost: "events_lost",
}


class EventEncoder:
    """Turns the events of a site's monitor into flat dicts, for `json.dumps` or `csv.DictWriter`.

    Each has all of `EVENT_FIELDS`, with `None` where one does not apply.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self._run = new_run()
        self._count = 0

    def encode(self, event: Event) -> Record:
        """Return the event with a new id, which no other encoder or later run will use."""
        self._count += 1
        return record_of(self._site, event) | {"id": f"{self._run}-{self._count}"}


def record_of(site: Site, event: Event) -> Record:
    record = new_record(EVENT_TYPES[type(event)], event.time, initial=event.initial)
    if not isinstance(event, EventsLost | ZoneCounted):
        record |= location_of(site, event.reader)
    match event:
        case TagArrived():
            record["uid"] = str(event.uid)
            record["dsfid"] = event.dsfid
            record["data"] = None if event.data is None else event.data.hex().upper()
            record["error"] = None if event.error is None else event.error.problem
            record["contents"] = None if event.contents is None else to_json(event.contents)
            record["reason"] = event.reason or None
        case TagLeft():
            record["uid"] = str(event.uid)
            record["contents"] = None if event.contents is None else to_json(event.contents)
            record["reason"] = event.reason or None
        case InputChanged():
            record["high"] = event.high
            record["reason"] = event.reason or None
        case ReaderOffline():
            record["reason"] = event.reason
        case ZoneCounted():
            record["zone"] = event.zone
            record["taken"] = sorted(map(str, event.taken))
            record["added"] = sorted(map(str, event.added))
            record["incomplete"] = {site.name_of(it): why for it, why in event.incomplete.items()}
            record["opened"] = None if event.opened is None else format_time(event.opened)
            record["reason"] = event.reason or None
        case EventsLost():
            record["count"] = event.count
    return record


def arrival_of(site: Site, record: Record) -> TagArrived:
    """Turn a stored `tag_arrived` back into the monitor's event."""
    return TagArrived(
        site.reader(record["reader"]),
        Uid(record["uid"]),
        datetime.fromisoformat(record["time"]),
        dsfid=record["dsfid"],
        data=None if record["data"] is None else bytes.fromhex(record["data"]),
        error=None if record["error"] is None else RRError(record["error"]),
        contents=None if record["contents"] is None else _contents_of(record["contents"]),
        reason=record["reason"] or "",
    )


def input_of(site: Site, record: Record) -> InputChanged:
    """Turn a stored `input_changed` back into the monitor's event."""
    reader, time = site.reader(record["reader"]), datetime.fromisoformat(record["time"])
    return InputChanged(reader, record["high"], time, reason=record["reason"] or "")


def _contents_of(stored: object) -> Contents:
    # Stored contents that cannot be parsed must not prevent a gateway from starting.
    try:
        return from_json(stored)
    except ValueError as error:
        return Contents(error=f"the stored contents are not understood: {error}")


def location_of(site: Site, reader: Reader) -> Record:
    bus, name = site.bus_name_of(reader), site.name_of(reader)
    return {"bus": bus, "reader": name, "address": reader.address}
