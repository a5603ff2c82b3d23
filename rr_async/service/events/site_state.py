"""The state of a site, held as the events that still tell of it."""

from collections.abc import Iterable, Iterator

from attrs import Factory, define

from rr_async.service.events.records import Record


@define
class ReaderState:
    """The latest events about a reader's health and input, and the arrival of each tag there."""

    health: Record | None = None
    input: Record | None = None
    tags: dict[str, Record] = Factory(dict)
    # Whether it has been fully looked at: in any run that the journal knows, and in this one.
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


class SiteState(dict[str, ReaderState]):
    """Each reader's state, by its name."""

    def __init__(self, records: Iterable[Record] = (), names: Iterable[str] = ()) -> None:
        super().__init__((name, ReaderState()) for name in names)
        for record in records:
            self.apply(record)

    def of(self, name: str) -> ReaderState:
        """Give a reader's state. A program may have added one that the site does not list."""
        return self.get(name) or self.setdefault(name, ReaderState())

    def apply(self, record: Record) -> Record | None:
        """Take in a change, and give the event that it outdates."""
        state = self.of(record["reader"])
        match record["type"]:
            case "tag_arrived":
                outdated = state.tags.pop(record["uid"], None)
                state.tags[record["uid"]] = record
            case "tag_left":
                outdated = state.tags.pop(record["uid"], None)
            case "input_changed":
                outdated, state.input = state.input, record
            case _:
                outdated, state.health = state.health, record
        return outdated

    def records(self, *, by_name: bool = False) -> list[Record]:
        """List the state. The order `by_name` is the same in every run, whatever the site file."""
        names = sorted(self) if by_name else self
        return [record for name in names for record in self[name].records()]
