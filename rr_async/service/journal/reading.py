"""What is asked of a journal file. Any thread or process may ask, while a gateway writes or not."""

from __future__ import annotations

import json
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

from attrs import Factory, frozen

from rr_async.service.events.ids import EventId, position_of
from rr_async.service.events.query import UNKNOWN_AFTER, Query
from rr_async.service.events.records import TAG_TYPES, Record
from rr_async.service.events.site_state import SiteState
from rr_async.service.journal.files import damaged, snapshot
from rr_async.service.journal.layout import NEVER, RECORD_COLUMNS, hour_of, record_of

if TYPE_CHECKING:  # Not every Python has it.
    import sqlite3

TRIMMED = "the journal does not reach back that far"
NOT_STORED = "the journal could not be written"
CHANGES_PER_READ = 256
# Checking every page of a larger file would make a start as slow as the journal is long.
_LARGEST_CHECKED = 32_000_000
# Of such a file, a start reads so many rows at each end of the events and of their indexes.
_EDGE = 2000


@frozen
class Stored:
    """What a run starts from."""

    position: int = 0
    age: float = 0
    clock: float = 0
    state: list[Record] = Factory(list)
    notes: dict[str, Any] = Factory(dict)


@frozen
class Changes:
    """The events that follow an id, up to and with `position`."""

    position: int
    records: list[Record]


@frozen
class State:
    """The state at `position`. With a `reason`, the events on the way there are lost."""

    position: int
    records: list[Record]
    reason: str | None = None
    count: int | None = None


def load(path: Path) -> Stored:
    with snapshot(path) as db:
        if db is None:
            return Stored()
        is_small = path.stat().st_size <= _LARGEST_CHECKED
        (_check_whole if is_small else _check_edges)(db, path)
        if not (head := db.execute("SELECT position, age, clock FROM journal").fetchone()):
            raise damaged(path, "its position is missing")
        position, age, clock = head
        notes = {name: json.loads(value) for name, value in db.execute("SELECT * FROM notes")}
        return Stored(position, age, clock, _state_at(db, position), notes)


class Inspection:
    """A check of every page, which may take minutes."""

    def __init__(self) -> None:
        self._db: sqlite3.Connection | None = None
        self._lock = threading.Lock()

    def run(self, path: Path) -> None:
        with snapshot(path) as db:
            try:
                self._db = db
                if db is not None:
                    _check_whole(db, path)
            finally:
                with self._lock:
                    self._db = None

    def interrupt(self) -> None:
        """Have `run` raise `JournalError`, if it is checking now. Any thread may call this."""
        with self._lock:
            if self._db is not None:
                self._db.interrupt()


def follow(path: Path, last: EventId, newest: int, run: str) -> Changes | State | None:
    """Give what a subscriber needs after `last`, or `None` if that is no id of this journal.

    If `last` lies within a replay, that is the state which was being replayed.
    """
    with snapshot(path) as db:
        if db is None or not _knows(db, last, run):
            return None
        [floor] = db.execute("SELECT floor FROM journal").fetchone()
        start = max(last.position, floor)
        gap = "SELECT * FROM gaps WHERE until > ? ORDER BY after LIMIT 1"
        after, until, counted = db.execute(gap, [start]).fetchone() or (NEVER, NEVER, False)
        if start >= after and not (last.left and last.position == after == start):
            count = until - last.position if counted else None
            return State(until, _state_at(db, until), NOT_STORED, count)
        if start > last.position:
            return State(start, _state_at(db, start), TRIMMED, start - last.position)
        if last.left:
            return State(start, _state_at(db, start))
        end = min(after, newest, start + CHANGES_PER_READ)
        changes = "WHERE position > ? AND position <= ? ORDER BY position"
        records = _select(db, changes, [start, end])
        if len(records) != end - start:
            raise damaged(path, f"events are missing after position {start}")
        return Changes(end, records)


def search(path: Path, query: Query, newest: int = NEVER, run: str | None = None) -> list[Record]:
    """Find one event more than the query's limit, up to the position `newest`."""
    with snapshot(path) as db:
        last = query.after
        if last is not None and not _knows(db, last, run):
            raise ValueError(UNKNOWN_AFTER)
        if db is None:
            return []
        low, high = _positions_of_hours(db, query)
        if last is not None and query.descending:
            high = min(high, last.position - 1)
        elif last is not None:
            low = max(low, last.position + 1)
        tests = {
            "position >= ?": low,
            "position <= ?": min(high, newest),
            "uid = ?": query.uid,
            "item = ?": query.item,
            "reader = ?": query.reader,
            "type = ?": query.type,
            "time >= ?": query.since,
            "time < ?": query.until,
        }
        asked = {test: value for test, value in tests.items() if value is not None}
        order = "DESC" if query.descending else "ASC"
        clauses = f"{_way_in(query)} {' AND '.join(asked)} ORDER BY position {order} LIMIT ?"
        return _select(db, clauses, [*asked.values(), query.limit + 1])


def uids_with(path: Path, digits: str, most: int) -> list[str]:
    """Find UIDs by a part. At worst this reads the whole of one index."""
    uids = "SELECT DISTINCT uid FROM events INDEXED BY by_uid WHERE uid NOTNULL AND instr(uid, ?)"
    with snapshot(path) as db:
        return [uid for [uid] in db.execute(f"{uids} LIMIT ?", [digits, most])] if db else []


def _check_whole(db: sqlite3.Connection, path: Path) -> None:
    [verdict] = db.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise damaged(path, verdict.splitlines()[-1])


def _check_edges(db: sqlite3.Connection, path: Path) -> None:
    """Read the small tables, and the pages that the next commits and trims will need."""
    for table in ("hours", "runs", "gaps"):
        db.execute(f"SELECT count(*) FROM {table} NOT INDEXED").fetchone()
    for order in ("ASC", "DESC"):
        for column in ("position", "ended", "uid", "item", "reader"):
            edge = f"SELECT {column} FROM events WHERE {column} NOTNULL ORDER BY 1 {order} LIMIT ?"
            db.execute(f"SELECT count(*) FROM ({edge})", [_EDGE]).fetchone()


def _way_in(query: Query) -> str:
    """Name the narrowest index. With no statistics, SQLite would take any of them."""
    if query.uid is not None:
        return "INDEXED BY by_uid WHERE"
    if query.item is not None:
        return "INDEXED BY by_item WHERE"
    if query.type is not None and query.type not in TAG_TYPES:
        return "INDEXED BY by_type WHERE uid IS NULL AND"
    return "WHERE"


def _positions_of_hours(db: sqlite3.Connection, query: Query) -> tuple[int, int]:
    if query.since is None and query.until is None:
        return 0, NEVER
    hours = hour_of(query.since or "0"), hour_of(query.until or "~")
    bounds = "SELECT min(first), max(last) FROM hours WHERE hour BETWEEN ? AND ?"
    low, high = db.execute(bounds, hours).fetchone()
    return low or 0, high or 0


def _knows(db: sqlite3.Connection | None, last: EventId, own_run: str | None) -> bool:
    # The caller's own run may not be in the file yet.
    if last.run == own_run:
        return True
    # A resting tag's arrival may outlive the row of its run.
    known = (
        "SELECT 1 FROM runs WHERE run = :run AND last >= :position UNION ALL "
        "SELECT 1 FROM events WHERE position = :position AND id = :run || '-' || :position"
    )
    return db is not None and db.execute(known, last._asdict()).fetchone() is not None


def _state_at(db: sqlite3.Connection, position: int) -> list[Record]:
    records = _select(db, "INDEXED BY by_end WHERE ended > ? AND position <= ?", [position] * 2)
    return SiteState(sorted(records, key=position_of)).records(by_name=True)


def _select(db: sqlite3.Connection, clauses: str, values: list[Any]) -> list[Record]:
    return list(
        map(record_of, db.execute(f"SELECT {RECORD_COLUMNS} FROM events {clauses}", values))
    )
