"""The state of a site, kept as the events that no later event has superseded."""

from collections.abc import Iterable, Iterator
from itertools import chain

from attrs import Factory, define

from rr_async.service.events.records import READ_FIELDS, Record
from rr_async.service.events.zone_state import ZoneRecords
from rr_async.wire.frames import BROADCAST


def relocated(record: Record, location: Record) -> Record:
    """Return an event with a reader's present bus, name and address, as far as that is known."""
    address = record["address"] if location["address"] == BROADCAST else location["address"]
    return record | {"bus": location["bus"], "reader": location["reader"], "address": address}


@define
class ReaderRecords:
    """The latest events about a reader's health and input, and the arrival of each tag there."""

    health: Record | None = None
    input: Record | None = None
    # An arrival here has the `READ_FIELDS` of the tag's last write, if there was one since.
    tags: dict[str, Record] = Factory(dict)
    writes: dict[str, Record] = Factory(dict)
    # Whether it has completed a look: in any run that the journal knows, and in this run.
    looked: bool = False
    looked_in_this_run: bool = False

    @property
    def online(self) -> bool:
        return self.health is not None and self.health["type"] == "reader_online"

    @property
    def reason(self) -> str | None:
        return "it has not answered yet" if self.health is None else self.health["reason"]

    @property
    def stale(self) -> bool:
        return not (self.online and self.looked_in_this_run)

    def records(self) -> Iterator[Record]:
        return filter(None, (self.health, self.input, *self.tags.values(), *self.writes.values()))

    def apply(self, record: Record) -> Iterable[Record | None]:
        uid = record["uid"]
        match record["type"]:
            case "tag_arrived" | "tag_left":
                superseded = [self.tags.pop(uid, None), self.writes.pop(uid, None)]
                if record["type"] == "tag_arrived":
                    self.tags[uid] = record
            case "tag_written" if uid in self.tags:
                superseded, self.writes[uid] = [self.writes.get(uid)], record
                self.tags[uid] = self.tags[uid] | {name: record[name] for name in READ_FIELDS}
            case "input_changed":
                superseded, self.input = [self.input], record
            case "reader_online" | "reader_offline":
                superseded, self.health = [self.health], record
                # The only reader of a line may turn out to have a new address.
                self.input = self.input and relocated(self.input, record)
                self.tags |= {uid: relocated(tag, record) for uid, tag in self.tags.items()}
            case _:
                superseded = [record]
        return superseded


class SiteState(dict[str, ReaderRecords]):
    """Each reader's state, by its name. `zones` has that of each zone that was ever counted."""

    def __init__(self, records: Iterable[Record] = (), names: Iterable[str] = ()) -> None:
        super().__init__((name, ReaderRecords()) for name in names)
        self.zones: dict[str, ZoneRecords] = {}
        for record in records:
            self.apply(record)

    def get_or_add(self, name: str) -> ReaderRecords:
        """Return a reader's state. A program may monitor a reader that the site does not list."""
        return self.get(name) or self.setdefault(name, ReaderRecords())

    def apply(self, record: Record) -> list[Record]:
        """Apply a change, and return the events that it ends: itself, if it leaves no state."""
        if record["type"] == "zone_counted":
            return self.zones.setdefault(record["zone"], ZoneRecords()).apply(record)
        name = record["reader"]
        state = self.get(name) or ReaderRecords()
        superseded = list(filter(None, state.apply(record)))
        if name not in self and any(state.records()):
            self[name] = state
        return superseded

    def follow(self, record: Record) -> None:
        """Apply any event of a subscription, as a subscriber does."""
        if record["type"] == "events_lost":
            self.clear()
            self.zones.clear()
        else:
            self.apply(record)

    def records(self, *, by_name: bool = False) -> list[Record]:
        """Return the state as events. The order `by_name` does not depend on the site file."""
        names = sorted(self) if by_name else self
        zones = (self.zones[name] for name in sorted(self.zones))
        states = chain[ReaderRecords | ZoneRecords]((self[name] for name in names), zones)
        return [record for state in states for record in state.records()]
