"""Open and lock a journal's files, and turn failures into `JournalError`."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from json import JSONDecodeError
from pathlib import Path, PurePath

from rr_async.errors import RRError
from rr_async.service.journal.layout import APPLICATION_ID, VERSION

# Python can be built without sqlite3. Everything except the journal must then still work.
try:
    import sqlite3
except ImportError:
    HAS_SQLITE = False
else:
    HAS_SQLITE = True

_MIN_DATABASE_BYTES = 512
# The first with `ON CONFLICT DO UPDATE`.
_MIN_SQLITE = (3, 24)
_LOCAL_DISK_HINT = "Put it on a local disk."
_UNCHANGED_HINT = "It was left as it is: give another path, or move it away."


class JournalError(RRError):
    """A journal cannot be used: it is damaged, foreign, too new, in use, or inaccessible.

    The message names the file and the cause. The file is never overwritten.
    """


class DiskError(JournalError):
    """The disk is full or failing. This may be temporary."""


class DamageError(JournalError):
    """The file holds something other than what was written."""


def damage_error(path: Path, cause: object) -> DamageError:
    hint = "Restore a copy, or move it away with its -wal file to start a new one."
    return DamageError(f"the journal {path} is damaged ({cause})", hint=hint)


def sidecar_path(path: Path, ending: str) -> Path:
    return path.with_name(f"{path.name}-{ending}")


@contextmanager
def translating_errors(path: Path) -> Iterator[None]:
    """Turn errors of SQLite and of the operating system into `JournalError`."""
    if not HAS_SQLITE:
        problem = f"the journal {path} cannot be used, as this Python was built without sqlite3"
        raise JournalError(problem, hint="Use a Python that has it, or do without a journal.")
    if sqlite3.sqlite_version_info < _MIN_SQLITE:
        needed, found = ".".join(map(str, _MIN_SQLITE)), sqlite3.sqlite_version
        problem = f"the journal {path} needs SQLite {needed} or later, and this Python has {found}"
        raise JournalError(problem, hint="Use a newer Python, or do without a journal.")
    try:
        yield
    except OSError as error:
        raise JournalError(f"the journal {path} cannot be reached ({error.strerror})") from error
    except JSONDecodeError as error:
        raise damage_error(path, "a row holds no JSON") from error
    except sqlite3.Error as error:
        code = _code_of(error)
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            raise DiskError(f"the disk of the journal {path} has failed ({error})") from error
        if code == sqlite3.SQLITE_NOTADB:
            raise _not_a_database(path) from error
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
            raise damage_error(path, error) from error
        if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            hint = "Close that program, such as a database viewer with unsaved changes."
            problem = f"another program has locked the journal {path}"
            raise JournalError(problem, hint=hint) from error
        hint = "Check this user's rights to the file, its -wal and -shm files, and its folder."
        raise JournalError(f"the journal {path} cannot be used ({error})", hint=hint) from error


def connect(path: Path, options: str, *, timeout: float = 2) -> sqlite3.Connection:
    uri = f"{uri_of(path)}?{options}"
    return sqlite3.connect(uri, uri=True, timeout=timeout, isolation_level=None)


def uri_of(path: PurePath) -> str:
    # SQLite accepts no host in a URI, so that of a UNC path must be part of the path.
    return re.sub("^file://(?!/)", "file:////", path.as_uri())


def refuse_network_path(path: PurePath) -> None:
    """Raise for a UNC path, unless it only is the long form of a drive's."""
    if path.drive.startswith("\\\\") and not path.drive.endswith(":"):
        problem = f"the journal {path} is on a network share, where SQLite's log does not work"
        raise JournalError(problem, hint=_LOCAL_DISK_HINT)


def enable_write_ahead_log(connection: sqlite3.Connection, path: Path) -> None:
    # Where SQLite cannot change the mode, it keeps the old one and reports no error.
    if connection.execute("PRAGMA journal_mode = WAL").fetchall() != [("wal",)]:
        problem = f"SQLite cannot keep a write-ahead log for the journal {path}"
        raise JournalError(problem, hint=_LOCAL_DISK_HINT)


def log_size(path: Path) -> int:
    try:
        return sidecar_path(path, "wal").stat().st_size
    except FileNotFoundError:
        return 0


def close(connection: sqlite3.Connection) -> None:
    with suppress(sqlite3.Error):
        connection.close()


def lock(path: Path) -> sqlite3.Connection:
    """Lock the journal, until the returned connection is closed or the process ends.

    SQLite's own lock on an empty file works on every platform, and within one process too.
    """
    if not path.parent.is_dir():
        raise JournalError(f"the folder of the journal {path} does not exist", hint="Create it.")
    connection = connect(sidecar_path(path, "lock"), "mode=rwc", timeout=0)
    try:
        connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        connection.close()
        if _code_of(error) != sqlite3.SQLITE_BUSY:
            raise
        hint = "Stop that one, or give this one a path of its own. An app can have only one worker."
        raise JournalError(f"another gateway has the journal {path} open", hint=hint) from None
    return connection


@contextmanager
def snapshot(path: Path) -> Iterator[sqlite3.Connection | None]:
    """Read the file as it is at one moment. Yield `None` if nothing has been written to it yet."""
    with translating_errors(path):
        if not _has_content(path):
            yield None
            return
        with _reading(path) as connection:
            yield connection if holds_journal(connection, path) else None


def holds_journal(connection: sqlite3.Connection, path: Path) -> bool:
    """Return True for a journal and False for an empty database. Raise for anything else."""
    [owner] = connection.execute("PRAGMA application_id").fetchone()
    [version] = connection.execute("PRAGMA user_version").fetchone()
    if owner != APPLICATION_ID:
        if owner or version or connection.execute("SELECT 1 FROM sqlite_master").fetchone():
            problem = f"{path} is another program's database, not a journal"
            raise JournalError(problem, hint=_UNCHANGED_HINT)
        return False
    if version > VERSION:
        problem = f"the journal {path} has format {version}, and this release reads up to {VERSION}"
        raise JournalError(problem, hint="Upgrade rr-async.")
    return True


def _has_content(path: Path) -> bool:
    try:
        status = path.stat()
    except FileNotFoundError:
        return False
    # SQLite would wait for ever on a pipe, and take a file of one byte for an empty one.
    if not stat.S_ISREG(status.st_mode):
        raise JournalError(f"the journal {path} is not a regular file", hint="Give a file's path.")
    if 0 < status.st_size < _MIN_DATABASE_BYTES:
        raise _not_a_database(path)
    return status.st_size > 0


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Open the file in a way that creates no other.

    Even to read, SQLite would create the -wal and -shm files, and leave them. If another user owns
    those, the gateway cannot start. No program has the journal open unless both exist, so without
    them it is read with no lock.
    """
    if all(sidecar_path(path, ending).exists() for ending in ("wal", "shm")):
        with closing(connect(path, "mode=ro")) as connection:
            connection.execute("BEGIN")
            yield connection
        return
    no_locks = "win32-none" if os.name == "nt" else "unix-none"
    options = f"mode=ro&vfs={no_locks}" if log_size(path) else "mode=ro&immutable=1"
    before = _size_and_mtime(path)
    try:
        with closing(connect(path, options)) as connection:
            # In this mode, the index of the log is kept in memory, and not in a -shm file.
            connection.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN")
            yield connection
    finally:
        if _size_and_mtime(path) != before:
            raise JournalError(f"the journal {path} changed while it was read", hint="Try again.")


def _size_and_mtime(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _not_a_database(path: Path) -> JournalError:
    problem = f"{path} is not a SQLite database: it is another kind of file, or a damaged journal"
    return JournalError(problem, hint=_UNCHANGED_HINT)


def _code_of(error: sqlite3.Error) -> int:
    # Errors of Python's own module, such as for invalid UTF-8, have no code.
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
