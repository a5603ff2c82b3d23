import asyncio
import os
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import pytest

from rr_async.service import Gateway, JournalError
from rr_async.service.journal import journal, reading
from rr_async.service.journal.writing import Writer
from rr_async.sim import Iso15693Tag
from tests.service.journal.support import copy_as_if_killed, drain, running, sql, story, uid
from tests.service.support import CRATE, following, python, served, types_and_subjects
from tests.support import until
from tests.systems import IS_WINDOWS, needs_to_move_open_files


async def test_a_short_failure_of_the_disk_loses_nothing(path, disk, caplog):
    async with running(path) as run:
        run.arrive(1)
        subscription = run.feed.subscribe(100, await run.sent())
        disk.full = True
        run.visit(2, 3)
        await run.sent()
        assert story(await drain(subscription)) == "+2 -2 +3 -3"
        assert "disk is full" in run.journal.problem
        everything = await run.after("start")
        assert story(everything) == "+1 +2 -2 +3 -3"
        assert await run.history(order="desc") == everything[::-1]
        assert (await run.feed.last_seen(uid(3))) == everything[-1]
        disk.full = False
        await until(lambda: run.journal.problem is None)
    assert caplog.text.count("disk is full") == 1
    async with running(path) as run:
        assert await run.after("start") == everything


async def test_a_gateway_on_a_full_disk_is_degraded_and_goes_on(path, disk, rig):
    async with served(rig.site(), journal=path) as client, following(client) as stream:
        await stream.take(3)
        disk.full = True
        rig.desk.add(Iso15693Tag(CRATE))
        assert types_and_subjects(await stream.take(1)) == [("tag_arrived", CRATE)]
        assert (await client.get("/healthz")).json()["status"] == "degraded"
        disk.full = False
        await until(lambda: not client.gateway._context.feed.journal.problem)
        assert (await client.get("/healthz")).json()["status"] == "ok"


def test_a_loop_that_cancels_all_tasks_at_once_is_not_held_up(path):
    async def gateway(started):
        async with running(path) as run:
            try:
                started.set()
                await asyncio.Event().wait()
            finally:
                run.arrive(1)
                await run.journal.flush()

    async def main():
        task = asyncio.create_task(gateway(started := asyncio.Event()))
        await started.wait()
        return task

    assert asyncio.run(main()).cancelled()


async def test_a_long_failure_leaves_a_gap_that_is_announced(path, disk, monkeypatch):
    monkeypatch.setattr(journal, "_MAX_WAITING", 5)

    async def check(run):
        events = await run.after("start")
        assert story(events) == "+1 +2 lost =2 =3 +6"
        assert (events[2]["count"], events[2]["reason"]) == (6, reading.NOT_STORED)
        assert story(await run.after(live[1]["id"])) == "lost =2 =3 +6"
        assert story(await run.after(live[5]["id"])) == "+6"
        history = await run.history()
        assert (story(history), history[3]["count"]) == ("+1 +2 +3 lost +6", 5)
        assert history[3]["id"] not in [event["id"] for event in live]
        assert (await run.feed.last_seen(uid(1)))["type"] == "tag_left"

    async with running(path) as run:
        run.arrive(1, 2)
        subscription = run.feed.subscribe(100, await run.sent())
        disk.full = True
        run.arrive(3)
        await run.sent()
        run.leave(1)
        run.visit(4, 5)
        run.arrive(6)
        live = await drain(subscription)
        assert (story(live), run.journal.lost) == ("+3 -1 +4 -4 +5 -5 +6", 6)
        await check(run)
        disk.full = False
        await until(lambda: run.journal.problem is None)
        await check(run)
    async with running(path) as run:
        await check(run)
        assert story(await run.after(None)) == "=2 =3 =6"


async def test_a_kill_while_the_disk_fails_is_announced_at_the_next_start(path, disk, tmp_path):
    async with running(path) as run:
        run.arrive(1)
        stored = await run.sent()
        disk.full = True
        run.arrive(2)
        unstored = await run.sent()
        killed = copy_as_if_killed(path, tmp_path / "killed")
    disk.full = False
    for _ in range(2):
        async with running(killed) as run:
            lost, *state = await run.after(stored)
            assert (story([lost, *state]), lost["count"]) == ("lost =1", None)
            assert story(await run.after(unstored)) == "lost =1"
            assert story(await run.history()) == "+1 lost"


async def test_a_gateway_starts_on_a_full_disk(path, disk):
    async with running(path) as run:
        run.arrive(1)
        first = await run.sent()
        run.arrive(2)
    disk.full = True
    async with running(path) as run:
        run.arrive(3)
        assert story(await run.after(first)) == "+2 +3"
        assert story(await run.after("start")) == "+1 +2 +3"
        assert run.journal.problem


async def test_a_disk_that_hangs_does_not_stop_live_events(path, monkeypatch):
    async with running(path) as run:
        gate, commit = threading.Event(), Writer.commit
        monkeypatch.setattr(journal, "_DISK_TIMEOUT", 0.05)
        monkeypatch.setattr(Writer, "commit", lambda *given: gate.wait() and commit(*given))
        try:
            run.visit(1)
            assert story(await run.after("start")) == "+1 -1"
            assert "does not answer" in run.journal.problem
            monkeypatch.setattr(journal, "_DISK_TIMEOUT", 30)
            run.arrive(2)
        finally:
            gate.set()
        await until(lambda: run.journal.problem is None)
    assert sql(path, "SELECT count(*) FROM events") == [(3,)]


@needs_to_move_open_files
async def test_a_file_that_is_moved_away_is_noticed_and_stays_whole(path, tmp_path):
    async with running(path) as run:
        run.arrive(1)
        await run.sent()
        path.rename(tmp_path / "moved.db")
        run.arrive(2)
        await run.sent()
        assert "removed or replaced" in run.journal.problem
        with pytest.raises(JournalError, match="removed or replaced"):
            await run.history()
    async with running(tmp_path / "moved.db") as run:
        assert story(await run.history()) == "+1 +2"
    async with running(path) as run:
        assert story(await run.history()) == "lost"


def another_programs(path):
    path.unlink()
    sql(path, "CREATE TABLE events (name)")


def corrupt(path, start, end):
    data = bytearray(path.read_bytes())
    data[start:end] = b"\x55" * len(data[start:end])
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (another_programs, "another program's database"),
        (lambda path: sql(path, "PRAGMA user_version = 99"), "format 99, and this release reads"),
        (lambda path: path.write_text("[[bus]]\n" * 100), "not a SQLite database"),
        (lambda path: path.write_text("x"), "not a SQLite database"),
        (lambda path: corrupt(path, 0, 100), "not a SQLite database"),
        (lambda path: corrupt(path, -9000, -1000), "is damaged"),
        (lambda path: os.truncate(path, path.stat().st_size // 2), "is damaged"),
        (lambda path: sql(path, "DROP TABLE notes"), "is damaged"),
        (lambda path: sql(path, "UPDATE events SET details = '{'"), "is damaged"),
    ],
)
async def test_a_file_is_refused_with_its_cause_and_left_as_it_is(path, rig, change, cause):
    async with running(path) as run:
        run.arrive(1)
        run.visit(*range(2, 300))
    change(path)
    before = path.read_bytes()
    with pytest.raises(JournalError, match=cause) as caught:
        await Gateway(rig.site(), journal=path).lifespan().__aenter__()
    assert path.name in str(caught.value)
    assert path.read_bytes() == before
    assert not rig.line.log


@pytest.mark.parametrize(("name", "cause"), [("", "not a regular file"), ("no/j.db", "folder")])
async def test_a_path_that_cannot_be_a_journal(tmp_path, name, cause):
    with pytest.raises(JournalError, match=cause):
        await running(tmp_path / name).__aenter__()


async def test_odd_characters_in_a_path_are_no_options(tmp_path):
    async with running(path := tmp_path / "a #1 %41 ü&mode=ro.db") as run:
        run.arrive(1)
    assert sql(path, "SELECT count(*) FROM events") == [(1,)]


async def test_a_journal_has_one_gateway_by_any_name_in_any_process(path, tmp_path):
    if IS_WINDOWS:
        alias = path.with_name(path.name.upper())
    else:
        (alias := tmp_path / "alias.db").symlink_to(path)
    async with running(path) as run:
        with pytest.raises(JournalError, match="another gateway"):
            await running(alias).__aenter__()
        code = (
            "import asyncio, sys; from rr_async.service import Gateway, Site;"
            "asyncio.run(Gateway(Site.demo(), journal=sys.argv[1]).lifespan().__aenter__())"
        )
        with python(tmp_path / "log", "-c", code, path) as other:
            other.says("another gateway has the journal")
        run.arrive(1)
    async with running(path) as run:
        assert story(await run.history()) == "+1"


async def test_damage_that_a_start_did_not_reach_is_told_when_it_is_met(path):
    async with running(path) as run:
        run.visit(1, 2)
        run.arrive(3)
        await run.sent()
        sql(path, "DELETE FROM events WHERE position = 2")
        assert story(await run.after("start")) == "lost =3"
        assert "is damaged" in run.journal.problem


async def test_a_long_read_by_another_program_holds_up_no_event(path):
    async with running(path) as run:
        with closing(sqlite3.connect(path)) as db:
            db.executescript("BEGIN; SELECT * FROM events")
            run.arrive(1)
            await run.sent()
        assert run.journal.problem is None


async def long_journal(path, monkeypatch):
    """Return the offsets of the pages of its oldest, a middle and its newest event."""
    async with running(path) as run:
        run.visit(*range(3000))
    monkeypatch.setattr(reading, "_MAX_FULL_CHECK_BYTES", 0)
    monkeypatch.setattr(reading, "_ROWS_AT_EACH_END", 500)
    data, run_id = path.read_bytes(), run.journal.run
    rows = (f"{run_id}-{position}tag_left".encode() for position in (200, 3000, 5800))
    return [data.rindex(row) // 4096 * 4096 for row in rows]


@pytest.mark.parametrize("end", [0, -1])
async def test_a_large_file_that_is_damaged_at_an_end_is_refused(path, monkeypatch, end):
    page = (await long_journal(path, monkeypatch))[end]
    corrupt(path, page, page + 4096)
    before = path.read_bytes()
    with pytest.raises(JournalError, match="is damaged"):
        await running(path).__aenter__()
    assert path.read_bytes() == before


async def test_damage_deep_in_a_large_file_is_found_though_no_one_asks(path, monkeypatch, caplog):
    _, page, _ = await long_journal(path, monkeypatch)
    corrupt(path, page, page + 4096)
    monkeypatch.setattr(journal, "_INTEGRITY_CHECK_DELAY", 0)
    async with running(path) as run:
        await until(lambda: run.journal.problem)
        assert "is damaged" in run.journal.problem
        assert "is damaged" in caplog.text


async def test_a_long_check_does_not_delay_the_end(path, monkeypatch):
    endless = "WITH RECURSIVE n AS (SELECT 1 UNION ALL SELECT * FROM n) SELECT count(*) FROM n"
    monkeypatch.setattr(journal, "_INTEGRITY_CHECK_DELAY", 0)
    monkeypatch.setattr(reading, "_check_whole", lambda db, _: db.execute(endless))
    async with running(path) as run:
        await until(lambda: run.journal._integrity_check._db)
        run.arrive(1)
        await run.sent()
    assert run.journal.problem is None
    # SQLite removes its log when the last connection closes.
    assert not path.with_name("journal.db-wal").exists()


@pytest.mark.parametrize(("failures", "expected"), [(4, "+1 -1 +2"), (5, "lost =2")])
async def test_a_subscriber_outlasts_reads_that_fail_for_a_moment(
    path, monkeypatch, failures, expected
):
    monkeypatch.setattr(journal, "_RETRY_SECONDS", 0.01)
    follow, errors = reading.read_after, [JournalError("too many open files")] * failures

    def failing(*arguments):
        if errors:
            raise errors.pop()
        return follow(*arguments)

    monkeypatch.setattr(reading, "read_after", failing)
    async with running(path) as run:
        run.visit(1)
        run.arrive(2)
        assert story(await run.after("start")) == expected


def test_a_python_without_sqlite_lacks_only_the_journal(path):
    program = """
import asyncio, sys
sys.modules["_sqlite3"] = None
from rr_async.service import Gateway, JournalError, Site

async def main():
    async with (gateway := Gateway(Site.demo())).lifespan():
        print((await anext(gateway.events()))["type"])
    try:
        await Gateway(Site.demo(), journal=sys.argv[1]).lifespan().__aenter__()
    except JournalError as error:
        print(error)

asyncio.run(main())
"""
    said = subprocess.check_output([sys.executable, "-c", program, path], text=True)
    assert said.startswith("reader_online\n")
    assert "built without sqlite3" in said
