from contextlib import asynccontextmanager
from datetime import timedelta

import pytest

import rr_async as rr
from rr_async.service import Site
from rr_async.service.feed.feed import Feed
from rr_async.service.journal import journal
from tests.service.journal.support import NOON, Run, running, sql, uid


def post_count(run, taken=(), added=(), zone="tools", time=NOON):
    tags = (frozenset(rr.Uid(uid(number)) for number in numbers) for numbers in (taken, added))
    run.feed.post_zone(rr.ZoneCounted(zone, *tags, {}, None, time))


def stock_after(events):
    stock = set()
    for event in events:
        if event["type"] == "events_lost":
            stock.clear()
        elif event["zone"]:
            assert stock >= set(event["taken"])
            assert stock.isdisjoint(event["added"])
            stock ^= {*event["taken"], *event["added"]}
    return sorted(stock)


@asynccontextmanager
async def in_memory(_):
    site = Site.demo()
    yield Run(site, Feed(site, 100))


@pytest.mark.parametrize("start", [running, in_memory])
async def test_history_by_zone_and_by_uid(start, path):
    async with start(path) as run:
        run.arrive(1)
        post_count(run, added=[1, 2])
        post_count(run, added=[3], zone="keys")
        run.leave(1)
        post_count(run, taken=[1], time=NOON + timedelta(hours=2))
        post_count(run, added=[1], zone="keys")
        ids = [event["id"] for event in await run.history()]
        for filters, expected in [
            ({"zone": "tools"}, [1, 4]),
            ({"zone": uid(1)}, []),
            ({"uid": uid(1)}, [0, 1, 3, 4, 5]),
            ({"uid": uid(2)}, [1]),
            ({"uid": uid(1), "zone": "keys"}, [5]),
            ({"uid": uid(1), "type": "zone_counted"}, [1, 4, 5]),
            ({"uid": uid(1), "type": "tag_left"}, [3]),
            ({"uid": uid(1), "reader": "shelf"}, [0, 3]),
            ({"uid": uid(1), "order": "desc", "limit": 3}, [5, 4, 3]),
            ({"uid": uid(1), "after": ids[1], "limit": 2}, [3, 4]),
            ({"zone": "tools", "since": "2030-01-02T13:00Z"}, [4]),
            ({"type": "zone_counted"}, [1, 2, 4, 5]),
        ]:
            found = await run.history(**filters)
            assert [ids.index(event["id"]) for event in found] == expected, filters


async def test_a_count_is_sent_only_once_it_is_stored(path):
    async with running(path) as run:
        post_count(run, added=[1])
        assert not run.feed.readers.zones
        await run.feed.wait_until_all_sent()
        assert sql(path, "SELECT type FROM events") == [("zone_counted",)]
        assert list(run.feed.readers.zones["tools"].stock) == [uid(1)]


async def test_the_stock_and_what_is_out_survive_trimming(path):
    async with running(path, max_mb=1) as run:
        post_count(run, added=[1, 2, 3])
        post_count(run, taken=[2], time=NOON + timedelta(hours=1))
        first = await run.sent()
        for _ in range(10):
            for _ in range(200):
                post_count(run, taken=[3])
                post_count(run, added=[3])
            await run.sent()
    async with running(path, max_mb=1) as run:
        events = await run.after(first)
        assert events[0]["type"] == "events_lost"
        assert stock_after(events) == stock_after(await run.after(None)) == [uid(1), uid(3)]
        [(out, event)] = run.feed.readers.zones["tools"].out.items()
        assert (out, event["time"]) == (uid(2), "2030-01-02T13:00:00.000Z")
    orphans = "SELECT * FROM zone_keys WHERE position NOT IN (SELECT position FROM events)"
    assert sql(path, orphans) == []


async def test_the_stock_survives_events_that_could_not_be_stored(path, disk, monkeypatch):
    monkeypatch.setattr(journal, "_MAX_WAITING", 5)
    async with running(path) as run:
        post_count(run, added=[1, 2])
        first = await run.sent()
        disk.full = True
        post_count(run, taken=[1])
        await run.sent()
        run.visit(7, 8, 9)
        post_count(run, added=[3])
        disk.full = False
    async with running(path) as run:
        events = await run.after(first)
        assert events[0]["type"] == "events_lost"
        assert stock_after(events) == stock_after(await run.after(None)) == [uid(2), uid(3)]
        assert len(await run.history(uid=uid(1))) == 2
