"""Commit to a journal file, and trim it. All of this runs on the journal's one writing thread."""

from __future__ import annotations

import json
import os
import time
from contextlib import suppress
from itertools import chain, groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rr_async.service.events.ids import EventId, position_of
from rr_async.service.events.records import Record
from rr_async.service.journal import files, reading
from rr_async.service.journal.files import JournalError, translating_errors
from rr_async.service.journal.head import read_head, write_head
from rr_async.service.journal.layout import (
    MIGRATIONS,
    NOT_ENDED,
    SCHEMA,
    hour_of,
    row_of,
    zone_key_rows,
)
from rr_async.service.journal.pending import Gap, PendingWrites

if TYPE_CHECKING:  # Not every Python has it.
    import sqlite3

# SQLite empties its log into the file at 4 MB, unless a query that is open still needs it.
MAX_LOG_BYTES = 8_000_000
_SETTINGS = f"""
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;  -- macOS syncs no further than the disk's cache without it
PRAGMA journal_size_limit = {MAX_LOG_BYTES};
PRAGMA cache_size = -32000;
"""
# A new file is set up with no rollback file. After a crash, only a writer could remove that.
_NEW_FILE = "PRAGMA journal_mode = OFF; PRAGMA auto_vacuum = INCREMENTAL;"
# A commit that seemed to fail may have been stored, so each statement can be repeated.
_INSERT = "INSERT INTO events {} ON CONFLICT (position) DO UPDATE SET ended = excluded.ended"
_MARK_SUPERSEDED = """
WITH superseded (previous, since) AS ({})
UPDATE events SET ended = (SELECT since FROM superseded WHERE previous = position)
WHERE position IN (SELECT previous FROM superseded)
"""
# Rows of one statement. SQLite before 3.32 takes at most 999 values.
_CHUNK_SIZES = (64, 8, 1)
_UPDATE_HOUR_INDEX = """
INSERT INTO hours VALUES (?, ?, ?)
ON CONFLICT (hour) DO UPDATE SET first = min(first, excluded.first), last = max(last, excluded.last)
"""
_SELECT_TRIM_POSITION = """
SELECT max(position) FROM (
    SELECT position, age FROM events WHERE position > ? AND position <= ? ORDER BY position LIMIT ?
) WHERE age <= ?
"""
_DROP_EMPTY_HOURS = """
DELETE FROM hours
WHERE last <= ? AND NOT EXISTS (SELECT 1 FROM events WHERE position BETWEEN first AND last)
"""
_DROP_OLD_RUNS = "DELETE FROM runs WHERE last < ? AND rowid <= (SELECT max(rowid) FROM runs) - ?"
_EVENTS_PER_TRIM = 200
_PAGES_PER_SHRINK = 256
# This many trimmed runs stay known, so that a subscriber from one of them gets all that is kept.
_MAX_TRIMMED_RUNS = 1000
# Downtime looks the same as a jump of the clock, so it counts for at most this part of `keep_days`.
_MAX_DOWNTIME_SHARE = 0.1


class Writer:
    def __init__(self, path: Path, run: str, keep_days: float, max_mb: float) -> None:
        self.path = path
        self.size = self.log_size = 0
        self._run = run
        self._keep_seconds = keep_days * 86_400
        self._max_bytes = max_mb * 1_000_000
        self._lock: sqlite3.Connection | None = None
        self._db: sqlite3.Connection | None = None
        self._file: os.stat_result | None = None
        self._stored_position = 0
        self._total_changes = 0
        self._age_origin = 0.0

    def open(self) -> reading.StoredStart:
        """Lock the file, and read what this run starts from. This writes nothing to it."""
        with translating_errors(self.path):
            self.path = Path(os.path.realpath(self.path))
            files.refuse_network_path(self.path)
            # Refuse a file that is not a journal, before a lock file is created beside it.
            with files.snapshot(self.path):
                self._lock = files.lock(self.path)
        stored = reading.load(self.path, read_head(self.path))
        downtime = min(max(time.time() - stored.clock, 0), self._keep_seconds * _MAX_DOWNTIME_SHARE)
        self._stored_position, self._age_origin = (
            stored.position,
            time.monotonic() - stored.age - downtime,
        )
        return stored

    def close(self) -> None:
        for connection in filter(None, (self._db, self._lock)):
            files.close(connection)

    def commit(self, pending: PendingWrites) -> bool:
        """Store and trim in one transaction. Return whether there is more to trim."""
        with translating_errors(self.path):
            db = self._connection()
            age = time.monotonic() - self._age_origin
            with db:
                db.execute("BEGIN IMMEDIATE")
                self._store(db, pending, age)
                more = self._trim(db, age, steps=5 + 2 * len(pending.records) // _EVENTS_PER_TRIM)
                # A gateway with nothing to store leaves the disk alone.
                if db.total_changes != self._total_changes:
                    head = pending.position, age, time.time()
                    db.execute("UPDATE journal SET position = ?, age = ?, clock = ?", head)
            try:
                self.check_not_moved()
            except JournalError:
                # SQLite finds the -wal file by name, and would apply it to a new file at this path.
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                raise
            if db.total_changes != self._total_changes:
                write_head(self.path, EventId(self._run, pending.position))
            self._stored_position, self._total_changes = pending.position, db.total_changes
            self._limit_log(db)
            return more

    def check_not_moved(self) -> None:
        """Raise if the file was moved or removed, which SQLite ignores. This is thread-safe."""
        with translating_errors(self.path), suppress(FileNotFoundError):
            if self._file is None or os.path.samestat(self._file, self.path.stat()):
                return
        problem = f"the journal {self.path} was removed or replaced while it was open"
        raise JournalError(problem, hint="Restart the gateway.")

    def _connection(self) -> sqlite3.Connection:
        if self._db is None:
            db = files.connect(self.path, "mode=rwc")
            try:
                if not self.path.stat().st_size:
                    db.executescript(_NEW_FILE)
                files.enable_write_ahead_log(db, self.path)
                db.executescript(_SETTINGS)
                if not files.holds_journal(db, self.path):
                    db.executescript(SCHEMA)
                _migrate(db)
                self._file = self.path.stat()
            except BaseException:
                db.close()
                raise
            self._db, self._total_changes = db, db.total_changes
        return self._db

    def _limit_log(self, db: sqlite3.Connection) -> None:
        """Empty a log that is too large, if no query prevents it. This waits for none."""
        if files.log_size(self.path) > MAX_LOG_BYTES:
            [patience] = db.execute("PRAGMA busy_timeout").fetchone()
            try:
                db.executescript("PRAGMA busy_timeout = 0; PRAGMA wal_checkpoint(TRUNCATE)")
            finally:
                db.execute(f"PRAGMA busy_timeout = {patience}")
        self.log_size = files.log_size(self.path)

    def _store(self, db: sqlite3.Connection, pending: PendingWrites, age: float) -> None:
        if pending.gap is not None:
            self._store_gap(db, pending.gap, age)
        self._store_events(db, pending.records, age)
        _execute_in_chunks(db, _MARK_SUPERSEDED, list(pending.superseded.items()))
        notes = ((name, json.dumps(value)) for name, value in pending.notes.items())
        db.executemany("INSERT OR REPLACE INTO notes VALUES (?, ?)", notes)
        db.execute(
            "INSERT INTO runs VALUES (?, ?) "
            "ON CONFLICT (run) DO UPDATE SET last = excluded.last WHERE last < excluded.last",
            (self._run, pending.position),
        )

    def _store_gap(self, db: sqlite3.Connection, gap: Gap, age: float) -> None:
        db.execute("UPDATE events SET ended = ? WHERE ended = ?", (gap.until, NOT_ENDED))
        _execute_in_chunks(
            db, _MARK_SUPERSEDED, [(position_of(record), NOT_ENDED) for record in gap.state]
        )
        self._store_events(db, gap.surviving_records(self._run, self._stored_position), age)
        bounds = self._stored_position, gap.until, gap.counted
        db.execute("INSERT OR REPLACE INTO gaps VALUES (?, ?, ?)", bounds)

    def _store_events(self, db: sqlite3.Connection, records: list[Record], age: float) -> None:
        _execute_in_chunks(db, _INSERT, [row_of(record, age) for record in records])
        _execute_in_chunks(db, "INSERT OR IGNORE INTO zone_keys {}", zone_key_rows(records))
        for hour, group in groupby(records, lambda record: hour_of(record["time"])):
            events = list(group)
            db.execute(_UPDATE_HOUR_INDEX, (hour, position_of(events[0]), position_of(events[-1])))

    def _trim(self, db: sqlite3.Connection, age: float, steps: int) -> bool:
        """Delete the oldest history, but not this commit's events, which are not yet sent."""
        [floor] = db.execute("SELECT floor FROM journal").fetchone()
        for _ in range(steps):
            too_old = (
                NOT_ENDED
                if self._update_size(db) > self._max_bytes
                else age - self._keep_seconds - 1
            )
            limits = floor, self._stored_position, _EVENTS_PER_TRIM, too_old
            [floor] = db.execute(_SELECT_TRIM_POSITION, limits).fetchone()
            if floor is None:
                return self._shrink(db)
            db.execute("UPDATE journal SET floor = ?", [floor])
            db.execute("DELETE FROM events WHERE ended <= ?", [floor])
            db.execute("DELETE FROM gaps WHERE until <= ?", [floor])
            db.execute(_DROP_EMPTY_HOURS, [floor])
            db.execute(_DROP_OLD_RUNS, [floor, _MAX_TRIMMED_RUNS])
        return True

    def _update_size(self, db: sqlite3.Connection) -> int:
        """Update `size`, and return how many of the file's bytes are in use."""
        size, pages, free = (
            int(db.execute(f"PRAGMA {name}").fetchone()[0])
            for name in ("page_size", "page_count", "freelist_count")
        )
        self.size = size * pages
        return size * (pages - free)

    def _shrink(self, db: sqlite3.Connection) -> bool:
        """Release free pages, as after `max_mb` was lowered. Return whether more remain."""
        for _ in range(_PAGES_PER_SHRINK):
            before = self.size
            if before <= self._max_bytes:
                return False
            db.execute("PRAGMA incremental_vacuum(1)").fetchall()
            self._update_size(db)
            if self.size == before:
                return False
        return True


def _migrate(db: sqlite3.Connection) -> None:
    """Each step is one transaction, so a kill leaves a whole file of one format or the next."""
    [version] = db.execute("PRAGMA user_version").fetchone()
    for number, statements in enumerate(MIGRATIONS[version - 1 :], version + 1):
        db.executescript(f"BEGIN IMMEDIATE; {statements}; PRAGMA user_version = {number}; COMMIT")


def _execute_in_chunks(db: sqlite3.Connection, statement: str, rows: list[tuple[Any, ...]]) -> None:
    """Run a statement with many rows at a time as its `VALUES`.

    `executemany` releases the GIL at each row, and then waits for a busy event loop to return it.
    """
    done = 0
    for size in _CHUNK_SIZES:
        while len(chunk := rows[done : done + size]) == size:
            placeholders = ", ".join([f"({', '.join('?' * len(chunk[0]))})"] * size)
            db.execute(statement.format(f"VALUES {placeholders}"), list(chain.from_iterable(chunk)))
            done += size
