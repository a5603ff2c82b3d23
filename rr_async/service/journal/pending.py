"""The changes that wait to be written to the journal. No I/O."""

from typing import Any

from attrs import Factory, define, frozen

from rr_async.service.events.ids import EventId, position_of
from rr_async.service.events.records import Record, new_record
from rr_async.service.journal.reading import NOT_STORED


@frozen
class Gap:
    """Events from `time` up to position `until` were discarded. `state` is the state after them."""

    until: int
    state: list[Record]
    time: str
    # False if an earlier run lost events, and their number is unknown.
    counted: bool = True

    def surviving_records(self, run: str, stored: int) -> list[Record]:
        """Return the state's events after position `stored`, and one `events_lost` notice."""
        kept = {at: record for record in self.state if (at := position_of(record)) > stored}
        for position in range(stored + 1, self.until + 1):
            if position not in kept:
                # The notice takes the position of a lost event, with an id that no replay uses.
                kept[position] = new_record("events_lost", reason=NOT_STORED) | {
                    "id": str(EventId(run, position, replay=0)),
                    "time": self.time,
                    "count": self.until - stored - len(kept) if self.counted else None,
                }
                break
        return [kept[position] for position in sorted(kept)]


@define
class PendingWrites:
    """An optional gap, followed by consecutive events up to `position`."""

    position: int
    gap: Gap | None = None
    records: list[Record] = Factory(list)
    # Maps the position of each superseded event to the position that superseded it.
    superseded: dict[int, int] = Factory(dict)
    notes: dict[str, Any] = Factory(dict)

    def __bool__(self) -> bool:
        return bool(self.gap or self.records or self.superseded or self.notes)

    def copy(self) -> "PendingWrites":
        return PendingWrites(
            self.position, self.gap, self.records.copy(), self.superseded.copy(), self.notes.copy()
        )

    def after(self, position: int) -> list[Record]:
        return self.records[max(0, len(self.records) - (self.position - position)) :]

    def replace_with_gap(self, state: list[Record]) -> None:
        """Discard the events, and keep only the `state` after them."""
        time, counted = self.records[0]["time"], True
        if self.gap is not None:
            time, counted = self.gap.time, self.gap.counted
        self.gap = Gap(self.position, state, time, counted)
        self.records, self.superseded = [], {}

    def remove(self, written: "PendingWrites") -> None:
        if self.gap is written.gap:
            self.gap = None
        self.records = self.after(written.position)
        for position in written.superseded:
            self.superseded.pop(position, None)
        for name, value in written.notes.items():
            if self.notes[name] is value:
                del self.notes[name]
