"""The journal beside programs that read or lock it, and in places where it cannot work."""

import os
import sqlite3
import threading
from contextlib import closing
from pathlib import PureWindowsPath

import pytest

from rr_async.service import JournalError
from rr_async.service.events.query import Query
from rr_async.service.journal import files, journal, reading
from tests.service.journal.support import copy_as_if_killed, running, sql, story
from tests.support import until


@pytest.mark.parametrize("state", ["stopped", "killed", "copied without -shm"])
async def test_a_read_gets_all_events_and_leaves_nothing_behind(path, tmp_path, state):
    async with running(path) as run:
        run.visit(1)
        await run.sent()
        if state != "stopped":
            path = copy_as_if_killed(path, tmp_path / "copy")
    if state == "copied without -shm":
        files.sidecar_path(path, "shm").unlink()

    def folder():
        return {f.name: f.name.endswith("shm") or f.read_bytes() for f in path.parent.iterdir()}

    before = folder()
    assert story(reading.search(path, Query.parse())) == "+1 -1"
    assert folder() == before


async def test_a_read_with_no_lock_is_refused_if_the_file_changed_meanwhile(path):
    async with running(path):
        pass
    with pytest.raises(JournalError, match="changed while it was read"), files.snapshot(path):
        os.utime(path, (0, 0))


async def swell_the_log(run):
    for number in range(5):
        run.arrive(number, data=bytes(1_000_000))
        await run.sent()


async def test_an_open_query_that_swells_the_log_is_reported_until_it_ends(
    path, monkeypatch, caplog
):
    monkeypatch.setattr(journal, "_RETRY_SECONDS", 0.01)
    async with running(path) as run:
        with closing(sqlite3.connect(path)) as viewer:
            viewer.executescript("BEGIN; SELECT * FROM events")
            await swell_the_log(run)
            await until(lambda: run.journal.problem)
            assert run.journal.size >= sum(f.stat().st_size for f in path.parent.glob("*-wal"))
            assert run.journal.size > run.journal._writer.size + 10_000_000
        await until(lambda: run.journal.problem is None)
        assert files.log_size(path) == 0
    assert caplog.text.count("keeps a query open") == 1


async def test_a_large_commit_or_a_short_query_raises_no_alarm(path, monkeypatch, caplog):
    monkeypatch.setattr(journal, "_RETRY_SECONDS", 30)
    async with running(path) as run:
        with closing(sqlite3.connect(path)) as viewer:
            viewer.executescript("BEGIN; SELECT * FROM events")
            await swell_the_log(run)
        run.arrive(9, data=bytes(5_000_000))
        await run.sent()
        assert files.log_size(path) == 0
    assert not caplog.text


async def test_the_journals_own_long_check_raises_no_alarm(path, monkeypatch, caplog):
    ended = threading.Event()
    monkeypatch.setattr(journal, "_RETRY_SECONDS", 0.001)
    monkeypatch.setattr(journal, "_INTEGRITY_CHECK_DELAY", 0)
    monkeypatch.setattr(reading, "_check_whole", lambda *_: ended.wait())
    async with running(path) as run:
        try:
            await until(lambda: run.journal._integrity_check.is_running)
            await swell_the_log(run)
            for number in range(10, 15):
                run.arrive(number)
                await run.journal.flush()
            assert (files.log_size(path) > 10_000_000, caplog.text) == (True, "")
        finally:
            ended.set()


async def test_a_locked_file_is_not_blamed_on_rights(path, monkeypatch):
    async with running(path):
        pass
    monkeypatch.setitem(files.connect.__kwdefaults__, "timeout", 0)
    with closing(sqlite3.connect(path)) as viewer:
        viewer.execute("BEGIN IMMEDIATE")
        with pytest.raises(JournalError, match="another program has locked") as caught:
            await running(path).__aenter__()
    assert "rights" not in str(caught.value)


async def test_a_disk_that_allows_no_write_ahead_log_is_refused(path, monkeypatch):
    connect = files.connect
    # Without locks, SQLite refuses WAL mode as it does where there is no shared memory.
    monkeypatch.setattr(files, "connect", lambda at, how, **_: connect(at, f"{how}&nolock=1"))
    with pytest.raises(JournalError, match="cannot keep a write-ahead log"):
        await running(path).__aenter__()
    assert sql(path, "SELECT * FROM sqlite_master") == []


async def test_an_old_sqlite_is_named(path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 23, 1))
    with pytest.raises(JournalError, match=r"needs SQLite 3\.24 or later"):
        await running(path).__aenter__()
    assert not path.exists()


def test_a_unc_path_can_be_read_but_not_written():
    shared = PureWindowsPath(r"\\server\share\a b.db")
    assert files.uri_of(shared) == "file:////server/share/a%20b.db"
    with pytest.raises(JournalError, match="on a network share"):
        files.refuse_network_path(shared)
    assert files.uri_of(PureWindowsPath(r"C:\j.db")) == "file:///C:/j.db"
    for local in (r"C:\j.db", r"\\?\C:\j.db"):
        files.refuse_network_path(PureWindowsPath(local))
