"""Read a journal file. Any thread or process may do so, even while a gateway writes to it."""

from __future__ import annotations

import json
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

from attrs import Factory, frozen

from rr_async.service.event_types import TAG_TYPES
from rr_async.service.events.ids import EventId, position_of
from rr_async.service.events.query import UNKNOWN_AFTER_MESSAGE, Query
from rr_async.service.events.records import Record
from rr_async.service.events.site_state import SiteState
from rr_async.service.journal.files import damage_error, snapshot
from rr_async.service.journal.layout import (
    NOT_ENDED,
    RECORD_COLUMNS,
    hour_of,
    record_from_row,
    zone_key,
)

if TYPE_CHECKING:  # Not every Python has it.
    import sqlite3

TRIMMED = "the journal does not reach back that far"
NOT_STORED = "the journal could not be written"
CHANGES_PER_READ = 256
# Checking every page of a larger file would make a start as slow as the journal is long.
_MAX_FULL_CHECK_BYTES = 32_000_000
# For a larger file, a start reads this many rows at each end of the events and of their indexes.
_ROWS_AT_EACH_END = 2000


@frozen
class StoredStart:
    """The stored values that a run starts from."""

    position: int = 0
    age: float = 0
    clock: float = 0
    state: list[Record] = Factory(list)
    notes: dict[str, Any] = Factory(dict)
    # Whether the file has the event that was last committed at its path.
    is_latest: bool = False


@frozen
class StoredChanges:
    """The events that follow an id, up to and including `position`."""

    position: int
    records: list[Record]


@frozen
class StoredState:
    """The state at `position`. With a `reason`, the events that led to it are lost."""

    position: int
    records: list[Record]
    reason: str | None = None
    count: int | None = None


def load(path: Path, last_committed: EventId | None) -> StoredStart:
    with snapshot(path) as db:
        if db is None:
            return StoredStart()
        is_small = path.stat().st_size <= _MAX_FULL_CHECK_BYTES
        (_check_whole if is_small else _check_both_ends)(db, path)
        if not (head := db.execute("SELECT position, age, clock FROM journal").fetchone()):
            raise damage_error(path, "its position is missing")
        position, age, clock = head
        notes = {name: json.loads(value) for name, value in db.execute("SELECT * FROM notes")}
        is_latest = last_committed is not None and _is_known_id(db, last_committed, None)
        return StoredStart(position, age, clock, _state_at(db, position), notes, is_latest)


class IntegrityCheck:
    """A check of every page, which may take minutes."""

    def __init__(self) -> None:
        self._db: sqlite3.Connection | None = None
        self._lock = threading.Lock()

    @property
    def is_running(self) -> bool:
        return self._db is not None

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
        """Make `run` raise `JournalError`, if it is checking now. Any thread may call this."""
        with self._lock:
            if self._db is not None:
                self._db.interrupt()


def read_after(
    path: Path, last: EventId, newest: int, run: str
) -> StoredChanges | StoredState | None:
    """Return what a subscriber needs after `last`, or `None` if this journal has no such id.

    If `last` is from the middle of a replay, return the state that was being replayed.
    """
    with snapshot(path) as db:
        if db is None or not _is_known_id(db, last, run):
            return None
        [floor] = db.execute("SELECT floor FROM journal").fetchone()
        start = max(last.position, floor)
        gap = "SELECT * FROM gaps WHERE until > ? ORDER BY after LIMIT 1"
        after, until, counted = db.execute(gap, [start]).fetchone() or (NOT_ENDED, NOT_ENDED, False)
        if start >= after and not (last.remaining and last.position == after == start):
            count = until - last.position if counted else None
            return StoredState(until, _state_at(db, until), NOT_STORED, count)
        if start > last.position:
            return StoredState(start, _state_at(db, start), TRIMMED, start - last.position)
        if last.remaining:
            return StoredState(start, _state_at(db, start))
        end = min(after, newest, start + CHANGES_PER_READ)
        changes = "events WHERE position > ? AND position <= ? ORDER BY position"
        records = _select(db, changes, [start, end])
        if len(records) != end - start:
            raise damage_error(path, f"events are missing after position {start}")
        return StoredChanges(end, records)


def search(
    path: Path, query: Query, newest: int = NOT_ENDED, run: str | None = None
) -> list[Record]:
    """Return up to `query.limit + 1` matching events, none of them after position `newest`."""
    with snapshot(path) as db:
        last = query.after
        if last is not None and not _is_known_id(db, last, run):
            raise ValueError(UNKNOWN_AFTER_MESSAGE)
        if db is None:
            return []
        low, high = _positions_of_hours(db, query)
        if last is not None and query.descending:
            high = min(high, last.position - 1)
        elif last is not None:
            low = max(low, last.position + 1)
        conditions: dict[str, Any] = {
            "position >= ?": low,
            "position <= ?": min(high, newest),
            "item = ?": query.item,
            "reader = ?": query.reader,
            "type = ?": query.type,
            "time >= ?": query.since,
            "time < ?": query.until,
        }
        found = _search_zone_events(db, query, conditions)
        if query.zone is None:
            conditions["uid = ?"] = query.uid
            found += _first_matches(db, query, f"events {_index_clause(query)}", conditions)
        return sorted(found, key=position_of, reverse=query.descending)[: query.limit + 1]


def _search_zone_events(
    db: sqlite3.Connection, query: Query, conditions: dict[str, Any]
) -> list[Record]:
    """Find them by their zone or their tags, for which `events` has no column."""
    zone = None if query.zone is None else zone_key(query.zone)
    has_index = db.execute("SELECT 1 FROM sqlite_master WHERE name = 'zone_keys'").fetchone()
    if not (has_index and (query.uid or zone)):
        return []
    is_of_zone = "EXISTS (SELECT 1 FROM zone_keys WHERE key = ? AND position = events.position)"
    keys = {"key = ?": query.uid or zone, is_of_zone: query.uid and zone}
    source = "zone_keys CROSS JOIN events USING (position) WHERE"
    return _first_matches(db, query, source, conditions | keys)


def _first_matches(
    db: sqlite3.Connection, query: Query, source: str, conditions: dict[str, Any]
) -> list[Record]:
    used = {condition: value for condition, value in conditions.items() if value is not None}
    order = "DESC" if query.descending else "ASC"
    clauses = f"{source} {' AND '.join(used)} ORDER BY position {order} LIMIT ?"
    return _select(db, clauses, [*used.values(), query.limit + 1])


def find_uids(path: Path, digits: str, limit: int) -> list[str]:
    """Find UIDs that contain these digits. At worst this reads the whole of one index."""
    uids = "SELECT DISTINCT uid FROM events INDEXED BY by_uid WHERE uid NOTNULL AND instr(uid, ?)"
    with snapshot(path) as db:
        return [uid for [uid] in db.execute(f"{uids} LIMIT ?", [digits, limit])] if db else []


def _check_whole(db: sqlite3.Connection, path: Path) -> None:
    [result] = db.execute("PRAGMA quick_check(1)").fetchone()
    if result != "ok":
        raise damage_error(path, result.splitlines()[-1])


def _check_both_ends(db: sqlite3.Connection, path: Path) -> None:
    """Read the small tables, and the pages that the next commits and trims will need."""
    for table in ("hours", "runs", "gaps"):
        db.execute(f"SELECT count(*) FROM {table} NOT INDEXED").fetchone()
    for order in ("ASC", "DESC"):
        for column in ("position", "ended", "uid", "item", "reader"):
            rows = f"SELECT {column} FROM events WHERE {column} NOTNULL ORDER BY 1 {order} LIMIT ?"
            db.execute(f"SELECT count(*) FROM ({rows})", [_ROWS_AT_EACH_END]).fetchone()


def _index_clause(query: Query) -> str:
    """Choose the most selective index. Without statistics, SQLite might choose any of them."""
    if query.uid is not None:
        return "INDEXED BY by_uid WHERE"
    if query.item is not None:
        return "INDEXED BY by_item WHERE"
    if query.type is not None and query.type not in TAG_TYPES:
        return "INDEXED BY by_type WHERE uid IS NULL AND"
    return "WHERE"


def _positions_of_hours(db: sqlite3.Connection, query: Query) -> tuple[int, int]:
    if query.since is None and query.until is None:
        return 0, NOT_ENDED
    hours = hour_of(query.since or "0"), hour_of(query.until or "~")
    bounds = "SELECT min(first), max(last) FROM hours WHERE hour BETWEEN ? AND ?"
    low, high = db.execute(bounds, hours).fetchone()
    return low or 0, high or 0


def _is_known_id(db: sqlite3.Connection | None, last: EventId, own_run: str | None) -> bool:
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
    records = _select(
        db, "events INDEXED BY by_end WHERE ended > ? AND position <= ?", [position] * 2
    )
    return SiteState(sorted(records, key=position_of)).records(by_name=True)


def _select(db: sqlite3.Connection, clauses: str, values: list[Any]) -> list[Record]:
    return list(map(record_from_row, db.execute(f"SELECT {RECORD_COLUMNS} FROM {clauses}", values)))
