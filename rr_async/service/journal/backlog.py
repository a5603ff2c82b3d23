"""What has yet to be written. No I/O."""

from typing import Any

from attrs import Factory, define, frozen

from rr_async.service.events.ids import EventId, position_of
from rr_async.service.events.records import Record, new_record
from rr_async.service.journal.reading import NOT_STORED


@frozen
class Gap:
    """Events up to `until` were given up, from `time` on. `state` is what they led to."""

    until: int
    state: list[Record]
    time: str
    # False if an earlier run sent events that nobody could count.
    counted: bool = True

    def remains(self, run: str, stored: int) -> list[Record]:
        """Give what the history can show beyond `stored`: the state's part, and a notice."""
        kept = {at: record for record in self.state if (at := position_of(record)) > stored}
        for position in range(stored + 1, self.until + 1):
            if position not in kept:
                # It stands in the place of a lost event, under an id that no replay has.
                kept[position] = new_record("events_lost", reason=NOT_STORED) | {
                    "id": str(EventId(run, position, replay=0)),
                    "time": self.time,
                    "count": self.until - stored - len(kept) if self.counted else None,
                }
                break
        return [kept[position] for position in sorted(kept)]


@define
class Backlog:
    """A gap, if there is one, and then events with no hole between them, up to `position`."""

    position: int
    gap: Gap | None = None
    records: list[Record] = Factory(list)
    # The position of an outdated event, and the position from which it is so.
    endings: dict[int, int] = Factory(dict)
    notes: dict[str, Any] = Factory(dict)

    def __bool__(self) -> bool:
        return bool(self.gap or self.records or self.endings or self.notes)

    def copy(self) -> "Backlog":
        return Backlog(
            self.position, self.gap, self.records.copy(), self.endings.copy(), self.notes.copy()
        )

    def after(self, position: int) -> list[Record]:
        return self.records[max(0, len(self.records) - (self.position - position)) :]

    def give_up(self, state: list[Record]) -> None:
        """Keep only the `state` that the events have led to."""
        time, counted = self.records[0]["time"], True
        if self.gap is not None:
            time, counted = self.gap.time, self.gap.counted
        self.gap = Gap(self.position, state, time, counted)
        self.records, self.endings = [], {}

    def remove(self, written: "Backlog") -> None:
        if self.gap is written.gap:
            self.gap = None
        self.records = self.after(written.position)
        for position in written.endings:
            self.endings.pop(position, None)
        for name, value in written.notes.items():
            if self.notes[name] is value:
                del self.notes[name]
