"""The format of a journal file. Stored files must open in every later release.

An event is part of the state from its `position` until the position in `ended`. So the one table
gives the history, and the state at any position. Where events are missing, because they were
trimmed or never stored, those that make up the state after the missing range are still there.
"""

import json
from typing import Any

from rr_async.service.events.ids import position_of
from rr_async.service.events.records import EMPTY_RECORD, Record, counted_uids, item_id_of

_ZONE_INDEX = """
-- Finds each `zone_counted` by the UIDs in it, and by "zone " and the zone's name.
CREATE TABLE zone_keys (
    key TEXT NOT NULL, position INTEGER NOT NULL, PRIMARY KEY (key, position)
) WITHOUT ROWID;
CREATE INDEX zone_keys_by_position ON zone_keys (position);
CREATE TRIGGER zone_event_trimmed AFTER DELETE ON events WHEN old.type = 'zone_counted'
BEGIN DELETE FROM zone_keys WHERE position = old.position; END
"""
# The statements that turn format 1 into 2, 2 into 3, and so on. A file is read with no migration.
MIGRATIONS = (
    # A departure has `contents` of its own, which a write may have changed since the arrival.
    f"DROP TRIGGER item_left; {_ZONE_INDEX}",
)
VERSION = 1 + len(MIGRATIONS)
APPLICATION_ID = int.from_bytes(b"RRaj")
# The `ended` of an event that is part of the present state.
NOT_ENDED = 2**63 - 1

SCHEMA = f"""
BEGIN IMMEDIATE;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};

CREATE TABLE journal (
    position INTEGER NOT NULL,  -- of the newest event
    floor INTEGER NOT NULL,     -- the history up to this position is trimmed
    age REAL NOT NULL,          -- the journal's age in seconds, on a monotonic clock
    clock REAL NOT NULL         -- the Unix time at that age
);
INSERT INTO journal VALUES (0, 0, 0, 0);

CREATE TABLE events (
    position INTEGER PRIMARY KEY,
    ended INTEGER NOT NULL,
    age INTEGER NOT NULL,       -- the journal's age when this was stored
    item TEXT,                  -- the id of the library item that the tag holds
    id TEXT NOT NULL,
    type TEXT NOT NULL,
    time TEXT NOT NULL,
    bus TEXT,
    reader TEXT,
    address INTEGER,
    uid TEXT,
    details TEXT NOT NULL       -- a JSON object of the other fields, if they are set
);
CREATE INDEX by_end ON events (ended);
CREATE INDEX by_uid ON events (uid) WHERE uid IS NOT NULL;
CREATE INDEX by_item ON events (item) WHERE item IS NOT NULL;
CREATE INDEX by_type ON events (type) WHERE uid IS NULL;
CREATE INDEX by_reader ON events (reader);

-- The positions of each hour. Times need not rise with positions, as a clock may be set back.
CREATE TABLE hours (
    hour TEXT PRIMARY KEY, first INTEGER NOT NULL, last INTEGER NOT NULL
) WITHOUT ROWID;

-- The last position of each start of a gateway. An id beyond it was sent, but never stored.
CREATE TABLE runs (run TEXT NOT NULL UNIQUE, last INTEGER NOT NULL);

-- Positions that could not be stored: from `after`, exclusive, to `until`, inclusive.
CREATE TABLE gaps (after INTEGER PRIMARY KEY, until INTEGER NOT NULL, counted INTEGER NOT NULL);

-- JSON values that must agree with the events, such as the last id that the broker acknowledged.
CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
{_ZONE_INDEX};
COMMIT;
"""

_OWN_COLUMNS = ("id", "type", "time", "bus", "reader", "address", "uid")
_DETAILS = tuple(name for name in EMPTY_RECORD if name not in _OWN_COLUMNS)
RECORD_COLUMNS = ", ".join((*_OWN_COLUMNS, "details"))

_compact_json = json.JSONEncoder(separators=(",", ":")).encode


def row_of(record: Record, age: float) -> tuple[Any, ...]:
    position = position_of(record)
    ended = position if record["type"] in ("tag_left", "events_lost") else NOT_ENDED
    details = {name: record[name] for name in _DETAILS if record[name] is not EMPTY_RECORD[name]}
    own = (record[name] for name in _OWN_COLUMNS)
    return position, ended, int(age), item_id_of(record), *own, _compact_json(details)


def record_from_row(row: tuple[Any, ...]) -> Record:
    """Return the event of a row of `RECORD_COLUMNS`. Fields newer than the row are null."""
    record = EMPTY_RECORD.copy()
    record.update(zip(_OWN_COLUMNS, row, strict=False), **json.loads(row[-1]))
    return record


def zone_key(name: str) -> str:
    return f"zone {name}"


def zone_key_rows(records: list[Record]) -> list[tuple[str, int]]:
    return [
        (key, position_of(record))
        for record in records
        if record["zone"] is not None
        for key in (zone_key(record["zone"]), *counted_uids(record))
    ]


def hour_of(time: str) -> str:
    return time[: len("2030-01-02T12")]
