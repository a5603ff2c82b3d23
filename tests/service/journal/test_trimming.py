import time
from datetime import timedelta
from types import SimpleNamespace

import pytest

from rr_async.service.events.records import item_id_of, new_record
from rr_async.service.journal import reading, writing
from tests.service.journal.support import NOON, drain, present_tags, running, sql, story, uid
from tests.support import until

DAY = 86_400


@pytest.fixture
def clocks(monkeypatch):
    """The journal's two clocks. `wall` can be stepped alone."""
    clocks = SimpleNamespace(wall=time.time(), steady=0)
    fake = SimpleNamespace(time=lambda: clocks.wall, monotonic=lambda: clocks.steady)
    monkeypatch.setattr(writing, "time", fake)

    def pass_days(days):
        clocks.wall += days * DAY
        clocks.steady += days * DAY

    clocks.pass_days = pass_days
    return clocks


async def test_old_events_go_and_the_state_stays(path, clocks):
    async with running(path, keep_days=30) as run:
        run.arrive(1, 2)
        early = await run.sent()
        run.visit(3)
        at_the_edge = await run.sent()
        clocks.pass_days(29)
        run.leave(2)
        assert story(await run.history()) == "+1 +2 +3 -3 -2"
        clocks.pass_days(2)
        run.arrive(4)
        assert story(await run.history()) == "+1 +2 -2 +4"
    async with running(path, keep_days=30) as run:
        overtaken = await run.after(early)
        assert story(overtaken) == "lost =1 =2 -2 +4"
        assert (overtaken[0]["count"], overtaken[0]["reason"]) == (2, reading.TRIMMED)
        assert await run.after(overtaken[0]["id"]) == overtaken[1:]
        assert story(await run.after(at_the_edge)) == "-2 +4"
        clocks.pass_days(1000)
        run.visit(5)
        assert story(await run.history()) == "+1 +4 +5 -5"
        assert story(await run.after(None)) == "=1 =4"


async def test_a_tags_last_write_stays_as_long_as_the_tag_and_other_traces_go(path, clocks):
    async with running(path, keep_days=30) as run:
        run.arrive(1, 2)
        for number, item_id in [(1, "A"), (1, "B"), (2, "C"), (3, "D")]:
            run.write(number, item_id)
        run.leave(2)
        run.feed.post_record(new_record("relay_changed", reader="shelf", active=True))
        await run.sent()
        clocks.pass_days(31)
        run.arrive(4)
        assert story(await run.history()) == "+1 w1 +4"
    async with running(path) as run:
        for last_id, expected in [(None, "=1 =4"), ("start", "lost =1 +4")]:
            events = await run.after(last_id)
            assert (story(events), item_id_of(events[-2])) == (expected, "B")


async def test_an_idle_gateway_trims_too(path, clocks, monkeypatch):
    monkeypatch.setattr("rr_async.service.journal.journal._IDLE_TRIM_SECONDS", 0.01)
    async with running(path) as run:
        run.visit(1)
        await run.sent()
        clocks.pass_days(91)
        await until(lambda: not sql(path, "SELECT * FROM events"))
        assert not sql(path, "SELECT * FROM hours")


@pytest.mark.parametrize("years", [-50, 50])
async def test_a_clock_that_steps_changes_no_order_and_empties_nothing(path, clocks, years):
    stepped = NOON + timedelta(days=365 * years)
    async with running(path) as run:
        run.visit(1)
        await run.sent()
        clocks.wall += years * 365 * DAY
        run.visit(2, time=stepped)
    for _ in range(3):
        clocks.wall += years * 365 * DAY
        async with running(path) as run:
            run.visit(3)
    async with running(path) as run:
        assert story(await run.history()) == "+1 -1 +2 -2" + " +3 -3" * 3
        around = {"since": stepped, "until": stepped + timedelta(seconds=1)}
        assert story(await run.history(**around)) == "+2 -2"
        assert len(await run.history(since=NOON, until=NOON + timedelta(hours=1))) == 8


async def test_nights_in_which_the_gateway_is_off_count(path, clocks):
    for number in range(12):
        async with running(path, keep_days=10) as run:
            run.visit(number)
            oldest = (await run.history())[0]
        clocks.wall += DAY
    assert oldest["uid"] == uid(1)


async def test_the_size_is_kept_and_a_subscriber_that_is_overtaken_is_told(path):
    async with running(path, max_mb=1) as run:
        subscription = run.feed.subscribe(2)
        run.arrive(0)
        for start in range(1, 8000, 200):
            run.visit(*range(start, start + 200))
            await run.sent()
        await run.journal.flush()
        events = await drain(subscription)
        assert story(events[:4]) == "+0 +1 lost =0"
        assert present_tags(events) == {("shelf", uid(0))}
        kept = [event for event in events[3:] if not event["initial"]]
        assert len(kept) > 3000
        assert 2 + events[2]["count"] + len(kept) == 16_001
    assert path.stat().st_size <= 1_000_000


async def test_a_lower_limit_gives_the_room_back(path):
    async with running(path) as run:
        run.visit(*range(8000))
    assert path.stat().st_size > 2_000_000
    async with running(path, max_mb=1) as run:
        await until(lambda: run.journal._writer.size <= 1_000_000)
    assert path.stat().st_size <= 1_000_000


async def test_a_state_that_is_larger_than_the_limit_is_kept(path):
    async with running(path, max_mb=1) as run:
        run.arrive(*range(1000), data=bytes(1000))
    async with running(path, max_mb=1) as run:
        assert len(await run.after(None)) == 1000


async def test_a_page_may_end_on_an_arrival_that_outlived_its_run(path, clocks, monkeypatch):
    monkeypatch.setattr(writing, "_MAX_TRIMMED_RUNS", 0)
    async with running(path, keep_days=30) as run:
        run.arrive(1, 2)
    async with running(path, keep_days=30) as run:
        run.visit(3)
        await run.sent()
        clocks.pass_days(31)
        run.arrive(4)
        [first] = await run.history(limit=1)
        assert sql(path, "SELECT run FROM runs") == [(run.journal.run,)]
        assert story(await run.history(after=first["id"])) == "+2 +4"


async def test_a_commit_that_is_over_the_limit_trims_none_of_its_own_events(path, monkeypatch):
    async with running(path, max_mb=1) as run:
        counts, commit = [], writing.Writer.commit

        def commit_and_count(writer, pending):
            more = commit(writer, pending)
            counts.append(writer._db.execute("SELECT count(*) FROM events").fetchone()[0])
            return more

        monkeypatch.setattr(writing.Writer, "commit", commit_and_count)
        for number in range(3):
            run.arrive(number, data=bytes(300_000))
            run.leave(number)
        await run.sent()
    assert counts[0] == 6
