import asyncio
import tracemalloc
from datetime import UTC, datetime

from hypothesis import given
from hypothesis import strategies as st

import rr_async as rr
from rr_async.service import Site
from rr_async.service.feed.feed import Feed

NOW = datetime(2030, 1, 1, tzinfo=UTC)
UIDS = [rr.Uid(f"E00401500000000{number}") for number in range(6)]


@given(st.lists(st.sampled_from([*UIDS, "take", "take", "reconnect"]), max_size=80))
def test_a_subscriber_ends_with_the_true_state_however_it_lags_and_reconnects(steps):
    site = Site.demo()
    reader, feed = site.reader("shelf"), Feed(site, history=4)
    present, known, ids = set(), set(), []

    def learn(messages):
        for record in (message.record for message in messages):
            ids.append(record["id"])
            if record["type"] == "events_lost":
                known.clear()
            elif record["type"] == "tag_left":
                known.remove(record["uid"])
            else:
                assert record["uid"] not in known
                known.add(record["uid"])

    async def play():
        subscription = feed.subscribe(limit=3)
        for step in steps:
            if step == "take":
                learn(await subscription.take(1) if len(subscription) else [])
            elif step == "reconnect":
                subscription.close()
                subscription = feed.subscribe(3, ids[-1] if ids else None)
            else:
                feed.post((rr.TagLeft if step in present else rr.TagArrived)(reader, step, NOW))
                present.symmetric_difference_update({step})
            assert len(subscription) <= 3 + len(UIDS) + 1
        subscription.close()
        while batch := await subscription.take(2):
            learn(batch)

    asyncio.run(play())
    assert known == set(map(str, present))
    assert len(set(ids)) == len(ids)


async def test_a_replay_is_cheap_until_taken_and_keeps_to_its_moment():
    site = Site.demo()
    reader, feed = site.reader("shelf"), Feed(site, history=4)
    uids = [rr.Uid(f"E004{number:012X}") for number in range(2000)]
    for uid in uids:
        feed.post(rr.TagArrived(reader, uid, NOW))
    tracemalloc.start()
    try:
        subscription = feed.subscribe(limit=3)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 100 * len(uids)
    feed.post(rr.TagLeft(reader, uids[-1], NOW))
    state, [change] = await subscription.take(5000), await subscription.take(5000)
    assert [message.record["uid"] for message in state] == list(map(str, uids))
    assert (change.record["type"], change.record["initial"]) == ("tag_left", False)


async def test_a_subscriber_may_miss_as_many_events_as_the_history_holds():
    site = Site.demo()
    feed = Feed(site, history=4)
    start = str(feed.newest)
    for uid, expected in zip(UIDS, ["tag_arrived"] * 4 + ["events_lost"], strict=False):
        feed.post(rr.TagArrived(site.reader("shelf"), uid, NOW))
        [first] = await feed.subscribe(9, start).take(1)
        assert first.record["type"] == expected
