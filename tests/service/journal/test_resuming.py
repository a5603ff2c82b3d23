import asyncio
import random
import threading

import pytest

from rr_async.service.journal import journal
from rr_async.service.journal.writing import Writer
from tests.service.journal.support import (
    copy_as_if_killed,
    drain,
    present_tags,
    running,
    sql,
    story,
    uid,
)
from tests.service.support import TIMEOUT
from tests.support import until


async def test_nothing_shows_before_it_is_committed_and_commits_are_shared(path, monkeypatch):
    async with running(path) as run:
        gate, sizes, commit = threading.Event(), [], Writer.commit

        def slow_commit(writer, pending):
            sizes.append(len(pending.records))
            gate.wait()
            return commit(writer, pending)

        monkeypatch.setattr(Writer, "commit", slow_commit)
        subscription = run.feed.subscribe(100)
        run.arrive(0)
        await until(lambda: sizes)
        run.arrive(*range(1, 50))
        run.feed.post_first_look("shelf")
        shelf = run.feed.readers["shelf"]
        early = len(subscription), dict(shelf.tags), shelf.looked, await run.feed.last_seen(uid(0))
        gate.set()
        assert early == (0, {}, False, None)
        [first] = await subscription.take(1)
        assert sql(path, "SELECT id FROM events LIMIT 1") == [(first.record["id"],)]
        await run.sent()
        assert (sizes, len(shelf.tags), shelf.looked) == ([1, 49], 50, True)


async def test_the_file_is_in_wal_mode_and_every_commit_is_synced(path):
    async with running(path) as run:

        def settings():
            db = run.journal._writer._db
            return [
                db.execute(f"PRAGMA {x}").fetchone()[0] for x in ("journal_mode", "synchronous")
            ]

        assert await run.journal._on_writing_thread(settings) == ["wal", 2]


async def test_a_note_is_stored_soon_though_no_event_follows(path, monkeypatch):
    monkeypatch.setattr(journal, "_RETRY_SECONDS", 0.01)
    async with running(path) as run:
        gate, entered, commit = threading.Event(), [], Writer.commit
        monkeypatch.setattr(
            Writer, "commit", lambda *given: entered.append(1) or (gate.wait() and commit(*given))
        )
        run.journal.set_note("acknowledged", 1)
        await until(lambda: entered)
        run.journal.set_note("acknowledged", 2)
        gate.set()
        await until(lambda: ("acknowledged", "2") in sql(path, "SELECT * FROM notes"))


async def test_every_id_resumes_across_restarts_and_events_stay_as_they_were(path):
    sent = []
    for number in range(3):
        async with running(path) as run:
            subscription = run.feed.subscribe(100, await run.sent())
            run.arrive(number, dsfid=0, data=b"\x01")
            run.visit(9)
            await run.sent()
            sent += await drain(subscription)
    async with running(path) as run:
        assert story(sent) == "+0 +9 -9 +1 +9 -9 +2 +9 -9"
        assert await run.after("start") == sent
        for index, event in enumerate(sent, 1):
            assert await run.after(event["id"]) == sent[index:]


async def test_a_replay_that_was_cut_short_goes_on_and_no_change_is_missed(path):
    async with running(path) as run:
        run.arrive(1, 2)
        run.arrive(3, at="dock-door")
        replay = await run.after(None)
        run.leave(2)
        run.visit(4)
    async with running(path) as run:
        assert story(replay) == "=3 =1 =2"
        rest = await run.after(replay[0]["id"])
        assert (rest[:2], story(rest[2:])) == (replay[1:], "-2 +4 -4")
        assert await run.after(replay[-1]["id"]) == rest[2:]


async def test_a_slow_subscriber_reads_on_from_disk_and_then_live(path):
    async with running(path) as run:
        subscription = run.feed.subscribe(5)
        run.visit(*range(400))
        await run.sent()
        assert (len(subscription), subscription.waiting) == (5, 800)
        got = await drain(subscription, 300)
        run.visit(400)
        await run.sent()
        got += await drain(subscription)
        run.arrive(401)
        got += [message.record for message in await subscription.take(1)]
        assert got == await run.history()
        assert (len(got), subscription.dropped) == (803, 0)


async def test_cancelling_a_read_from_disk_loses_nothing(path):
    async with running(path) as run:
        run.visit(1, 2)
        await run.sent()
        subscription = run.feed.subscribe(5, "start")
        taking = asyncio.ensure_future(subscription.take(1))
        await asyncio.sleep(0)
        assert taking.cancel()
        assert story(await drain(subscription)) == "+1 -1 +2 -2"


async def test_ids_from_beyond_a_restored_copy_are_not_reused_and_do_not_resume(path, tmp_path):
    async with running(path) as run:
        run.arrive(1)
        shared = await run.sent()
        backup = copy_as_if_killed(path, tmp_path / "backup")
        run.arrive(2, 3)
        undone = await run.after(shared)
    async with running(backup) as run:
        run.arrive(4, 5, 6)
        new = await run.after(shared)
        assert story(new) == "+4 +5 +6"
        assert not {event["id"] for event in new} & {event["id"] for event in undone}
        assert story(await run.after(undone[0]["id"])) == "lost =1 =4 =5 =6"


@pytest.mark.parametrize(
    "last_id", ["?", "0", "abc-1", "abc-1-1-1", "{run}-2", "{run}-" + "9" * 30]
)
async def test_a_foreign_id_gets_the_state(path, last_id):
    async with running(path) as run:
        run.arrive(1)
        assert story(await run.after(last_id.format(run=run.journal.run))) == "lost =1"


@pytest.mark.parametrize("seed", range(12))
async def test_a_subscriber_misses_nothing_untold(path, disk, monkeypatch, seed):
    """Kills, a failing disk and trimming, in any order, and a subscriber that comes and goes."""
    monkeypatch.setattr(journal, "_MAX_WAITING", 6)
    draw, got, is_gentle = random.Random(seed), [], seed % 3 == 0
    steps = ["move"] * 4 + ["take", "take", "reconnect"] + ["disk", "trim"] * (not is_gentle)

    def subscribe():
        return run.feed.subscribe(3, got[-1]["id"] if got else "start")

    for life in range(6):
        async with running(path) as run:
            subscription = subscribe()
            for step in draw.choices(steps, k=30):
                if step == "move":
                    for number in draw.sample(range(6), 3):
                        is_there = uid(number) in run.journal.state.get_or_add("shelf").tags
                        (run.leave if is_there else run.arrive)(number)
                    await run.sent()
                elif step == "take":
                    got += await drain(subscription, draw.randint(1, 9))
                elif step == "reconnect":
                    subscription = subscribe()
                elif step == "disk":
                    disk.full = not disk.full
                    await until(lambda run=run: disk.full or not run.journal.problem)
                else:
                    run.journal._writer._age_origin -= 100 * 86_400
            present = {("shelf", tag) for tag in run.feed.readers["shelf"].tags}
            if life == 5:
                got += await drain(subscription)
                assert present_tags(got) == present
                assert not is_gentle or got == await run.history()
            folder = path.parent / "next"
            killed = await run.journal._on_writing_thread(copy_as_if_killed, path, folder)
        path = killed
    assert len({event["id"] for event in got}) == len(got)


async def test_a_large_commit_is_sent_over_many_turns_of_the_loop(path):
    async with running(path) as run:
        run.visit(*range(1000))
        positions, late = [0], None
        async with asyncio.timeout(TIMEOUT):
            while positions[-1] < 2000:
                await asyncio.sleep(0)
                if run.feed.newest.position != positions[-1]:
                    positions.append(run.feed.newest.position)
                    late = late or asyncio.create_task(drain(run.feed.subscribe(5000, "start"), 1))
        assert positions == list(range(0, 2001, 200))
        assert story(await late) == "+0"


async def test_two_tasks_that_share_a_subscription_get_each_event_once(path):
    async with running(path) as run:
        run.visit(1, 2)
        await run.sent()
        subscription = run.feed.subscribe(5, "start")
        taken = await asyncio.gather(subscription.take(1), subscription.take(1))
        records = [message.record for [message] in taken] + await drain(subscription)
        assert sorted(story(records).split()) == ["+1", "+2", "-1", "-2"]
