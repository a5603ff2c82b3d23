"""The state of a site, kept as the events that no later event has superseded."""

from collections.abc import Iterable, Iterator

from attrs import Factory, define

from rr_async.service.events.records import Record


@define
class ReaderRecords:
    """The latest events about a reader's health and input, and the arrival of each tag there."""

    health: Record | None = None
    input: Record | None = None
    tags: dict[str, Record] = Factory(dict)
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
        return filter(None, (self.health, self.input, *self.tags.values()))


class SiteState(dict[str, ReaderRecords]):
    """Each reader's state, by its name."""

    def __init__(self, records: Iterable[Record] = (), names: Iterable[str] = ()) -> None:
        super().__init__((name, ReaderRecords()) for name in names)
        for record in records:
            self.apply(record)

    def get_or_add(self, name: str) -> ReaderRecords:
        """Return a reader's state. A program may monitor a reader that the site does not list."""
        return self.get(name) or self.setdefault(name, ReaderRecords())

    def apply(self, record: Record) -> Record | None:
        """Apply a change, and return the earlier event that it supersedes."""
        state = self.get_or_add(record["reader"])
        match record["type"]:
            case "tag_arrived":
                previous = state.tags.pop(record["uid"], None)
                state.tags[record["uid"]] = record
            case "tag_left":
                previous = state.tags.pop(record["uid"], None)
            case "input_changed":
                previous, state.input = state.input, record
            case _:
                previous, state.health = state.health, record
        return previous

    def follow(self, record: Record) -> None:
        """Apply any event of a subscription, as a subscriber does."""
        if record["type"] == "events_lost":
            self.clear()
        else:
            self.apply(record)

    def records(self, *, by_name: bool = False) -> list[Record]:
        """Return the state as events. The order `by_name` does not depend on the site file."""
        names = sorted(self) if by_name else self
        return [record for name in names for record in self[name].records()]
