"""Commit to a journal file, and trim it. All of this runs on the journal's one writing thread."""

from __future__ import annotations

import json
import os
import time
from contextlib import suppress
from itertools import chain, groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rr_async.service.events.ids import position_of
from rr_async.service.events.records import Record
from rr_async.service.journal import files, reading
from rr_async.service.journal.backlog import Backlog, Gap
from rr_async.service.journal.files import JournalError, explaining
from rr_async.service.journal.layout import NEVER, SCHEMA, hour_of, row_of

if TYPE_CHECKING:  # Not every Python has it.
    import sqlite3

_SETTINGS = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;  -- macOS syncs no further than the disk's cache without it
PRAGMA journal_size_limit = 8000000;
PRAGMA cache_size = -32000;
"""
# With no rollback file, a crash cannot leave one that only a writer could clear up.
_NEW_FILE = "PRAGMA journal_mode = OFF; PRAGMA auto_vacuum = INCREMENTAL;"
# A commit that seemed to fail may have been stored, so each statement can be repeated.
_INSERT = "INSERT INTO events {} ON CONFLICT (position) DO UPDATE SET ended = excluded.ended"
_END = """
WITH endings (outdated, since) AS ({})
UPDATE events SET ended = (SELECT since FROM endings WHERE outdated = position)
WHERE position IN (SELECT outdated FROM endings)
"""
# Rows of one statement. SQLite before 3.32 takes at most 999 values.
_CHUNKS = (64, 8, 1)
_WIDEN_HOUR = """
INSERT INTO hours VALUES (?, ?, ?)
ON CONFLICT (hour) DO UPDATE SET first = min(first, excluded.first), last = max(last, excluded.last)
"""
_NEXT_FLOOR = """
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
# So many trimmed runs stay known, that a subscriber from one of them gets all that is kept.
_OLD_RUNS = 1000
# A stop cannot be told from a step of the clock, so it counts for at most this part of `keep`.
_LONGEST_STOP = 0.1


class Writer:
    def __init__(self, path: Path, run: str, keep_days: float, max_mb: float) -> None:
        self.path = path
        self.size = 0
        self._run = run
        self._keep = keep_days * 86_400
        self._most_bytes = max_mb * 1_000_000
        self._lock: sqlite3.Connection | None = None
        self._db: sqlite3.Connection | None = None
        self._file: os.stat_result | None = None
        self._stored = 0
        self._changes = 0
        self._birth = 0.0

    def open(self) -> reading.Stored:
        """Take the file for this run, and read what it starts from. This writes nothing to it."""
        with explaining(self.path):
            self.path = Path(os.path.realpath(self.path))
            # Refuse what is no journal before a lock file is put beside it.
            with files.snapshot(self.path):
                self._lock = files.lock(self.path)
        stored = reading.load(self.path)
        stop = min(max(time.time() - stored.clock, 0), self._keep * _LONGEST_STOP)
        self._stored, self._birth = stored.position, time.monotonic() - stored.age - stop
        return stored

    def close(self) -> None:
        for connection in filter(None, (self._db, self._lock)):
            files.close(connection)

    def commit(self, backlog: Backlog) -> bool:
        """Store all of it or nothing, and trim a little. Say if there is more to trim."""
        with explaining(self.path):
            db = self._connection()
            age = time.monotonic() - self._birth
            with db:
                db.execute("BEGIN IMMEDIATE")
                self._store(db, backlog, age)
                more = self._trim(db, age, steps=5 + 2 * len(backlog.records) // _EVENTS_PER_TRIM)
                # A gateway with nothing to store leaves the disk alone.
                if db.total_changes != self._changes:
                    head = backlog.position, age, time.time()
                    db.execute("UPDATE journal SET position = ?, age = ?, clock = ?", head)
            try:
                self.check_in_place()
            except JournalError:
                # The log goes by the name, and must not be taken for that of the next file there.
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                raise
            self._stored, self._changes = backlog.position, db.total_changes
            return more

    def check_in_place(self) -> None:
        """Notice a file that has lost its name, as SQLite does not. Any thread may call this."""
        with explaining(self.path), suppress(FileNotFoundError):
            if self._file is None or os.path.samestat(self._file, self.path.stat()):
                return
        problem = f"the journal {self.path} was removed or replaced while it was open"
        raise JournalError(problem, hint="Restart the gateway.")

    def _connection(self) -> sqlite3.Connection:
        if self._db is None:
            db = files.connect(self.path, "mode=rwc")
            try:
                db.executescript(_SETTINGS if self.path.stat().st_size else _NEW_FILE + _SETTINGS)
                if not files.holds_journal(db, self.path):
                    db.executescript(SCHEMA)
                self._file = self.path.stat()
            except BaseException:
                db.close()
                raise
            self._db, self._changes = db, db.total_changes
        return self._db

    def _store(self, db: sqlite3.Connection, backlog: Backlog, age: float) -> None:
        if backlog.gap is not None:
            self._store_gap(db, backlog.gap, age)
        self._store_events(db, backlog.records, age)
        _for_all(db, _END, list(backlog.endings.items()))
        notes = ((name, json.dumps(value)) for name, value in backlog.notes.items())
        db.executemany("INSERT OR REPLACE INTO notes VALUES (?, ?)", notes)
        db.execute(
            "INSERT INTO runs VALUES (?, ?) "
            "ON CONFLICT (run) DO UPDATE SET last = excluded.last WHERE last < excluded.last",
            (self._run, backlog.position),
        )

    def _store_gap(self, db: sqlite3.Connection, gap: Gap, age: float) -> None:
        db.execute("UPDATE events SET ended = ? WHERE ended = ?", (gap.until, NEVER))
        _for_all(db, _END, [(position_of(record), NEVER) for record in gap.state])
        self._store_events(db, gap.remains(self._run, self._stored), age)
        bounds = self._stored, gap.until, gap.counted
        db.execute("INSERT OR REPLACE INTO gaps VALUES (?, ?, ?)", bounds)

    def _store_events(self, db: sqlite3.Connection, records: list[Record], age: float) -> None:
        _for_all(db, _INSERT, [row_of(record, age) for record in records])
        for hour, group in groupby(records, lambda record: hour_of(record["time"])):
            events = list(group)
            db.execute(_WIDEN_HOUR, (hour, position_of(events[0]), position_of(events[-1])))

    def _trim(self, db: sqlite3.Connection, age: float, steps: int) -> bool:
        """Drop the oldest history, but nothing that this commit adds: nobody was sent that yet."""
        [floor] = db.execute("SELECT floor FROM journal").fetchone()
        for _ in range(steps):
            too_old = NEVER if self._measure(db) > self._most_bytes else age - self._keep - 1
            limits = floor, self._stored, _EVENTS_PER_TRIM, too_old
            [floor] = db.execute(_NEXT_FLOOR, limits).fetchone()
            if floor is None:
                return self._shrink(db)
            db.execute("UPDATE journal SET floor = ?", [floor])
            db.execute("DELETE FROM events WHERE ended <= ?", [floor])
            db.execute("DELETE FROM gaps WHERE until <= ?", [floor])
            db.execute(_DROP_EMPTY_HOURS, [floor])
            db.execute(_DROP_OLD_RUNS, [floor, _OLD_RUNS])
        return True

    def _measure(self, db: sqlite3.Connection) -> int:
        """Note the file's size, and give the bytes of it that are in use."""
        size, pages, free = (
            int(db.execute(f"PRAGMA {name}").fetchone()[0])
            for name in ("page_size", "page_count", "freelist_count")
        )
        self.size = size * pages
        return size * (pages - free)

    def _shrink(self, db: sqlite3.Connection) -> bool:
        """Give room back, as after `max_mb` was lowered. Say if there is more to give."""
        for _ in range(_PAGES_PER_SHRINK):
            before = self.size
            if before <= self._most_bytes:
                return False
            db.execute("PRAGMA incremental_vacuum(1)").fetchall()
            self._measure(db)
            if self.size == before:
                return False
        return True


def _for_all(db: sqlite3.Connection, statement: str, rows: list[tuple[Any, ...]]) -> None:
    """Fill in many rows as the statement's `VALUES`.

    `executemany` gives up the GIL at each row, and then waits for a busy event loop to return it.
    """
    done = 0
    for size in _CHUNKS:
        while len(chunk := rows[done : done + size]) == size:
            marks = ", ".join([f"({', '.join('?' * len(chunk[0]))})"] * size)
            db.execute(statement.format(f"VALUES {marks}"), list(chain.from_iterable(chunk)))
            done += size
