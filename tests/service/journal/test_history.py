import itertools
import random
from datetime import timedelta

import pytest

import rr_async as rr
from rr_async.service import EVENT_FIELDS, Site
from rr_async.service.events.query import Query
from rr_async.service.events.records import item_id_of
from rr_async.service.feed.feed import Feed
from tests.service.journal.support import NOON, Run, item, running, story, uid


@pytest.fixture(params=["journal", "memory"])
async def run(request, path):
    if request.param == "journal":
        async with running(path) as run:
            yield run
    else:
        site = Site.demo()
        yield Run(site, Feed(site, 1000))


async def pages(run, **filters):
    found, after = [], None
    while True:
        page = await run.feed.history(Query.parse(**filters, after=after))
        assert page.events or not found
        found += page.events
        if (after := page.next) is None:
            return found


async def test_any_mix_of_filters_gives_what_a_plain_search_does(run):
    draw, subscription = random.Random(1), run.feed.subscribe(1000)
    for _ in range(40):
        at = draw.choice(["shelf", "workbench"])
        time = NOON + timedelta(minutes=draw.randrange(0, 240, 30))
        run.visit(draw.randrange(3), at=at, time=time)
        run.feed.post(rr.ReaderOffline(run.site.reader(at), time, reason=str(draw.random())))
    await run.sent()
    events = [message.record for message in await subscription.take(1000)]
    assert len(events) == 120
    choices = {
        "uid": [None, uid(1)],
        "reader": [None, "shelf"],
        "type": [None, "tag_left", "reader_offline"],
        "since": [None, "2030-01-02T12:30:00.000Z"],
        "until": [None, "2030-01-02T14:30:00.000Z"],
    }
    for values in itertools.product(*choices.values()):
        asked = dict(zip(choices, values, strict=True))
        expected = [
            event
            for event in events
            if all(asked[key] in (None, event[key]) for key in ("uid", "reader", "type"))
            and (asked["since"] or "0") <= event["time"] < (asked["until"] or "9")
        ]
        assert await pages(run, **asked, limit=8) == expected
        assert await pages(run, **asked, limit=8, order="desc") == expected[::-1]


async def test_values_are_taken_as_people_spell_them(run):
    run.arrive(0xAB)
    assert story(await run.history(uid="e0:04:00:00:00:00:00:ab")) == "+171"
    assert await run.history(since="2030-01-02T13:00+01:00")
    assert await run.history(until="2030-01-02T12:00:00.0001Z")
    assert not await run.history(since="2030-01-02T12:00:00.0001Z")
    assert not await run.history(reader="' OR 1 --\0")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("uid", "E0"),
        ("type", "arrival"),
        ("since", "2030-01-02T12:00"),
        ("until", "0001-01-01T00:00+10:00"),
        ("order", "newest"),
        ("limit", 0),
        ("limit", 1001),
        ("after", "start"),
        ("after", "0123456789abcdef-1"),
    ],
)
async def test_a_bad_question_is_refused_by_name(run, name, value):
    with pytest.raises(ValueError, match=f"(?i){name}"):
        await run.history(**{name: value})


async def test_where_a_tag_is_or_was_last_seen(run):
    async def seen():
        await run.sent()
        event = await run.feed.last_seen(uid(1).lower())
        return event and (event["type"], event["reader"])

    assert await seen() is None
    run.arrive(1, at="workbench")
    run.arrive(1, at="shelf")
    assert await seen() == ("tag_arrived", "shelf")
    run.leave(1, at="shelf")
    assert await seen() == ("tag_arrived", "workbench")
    run.leave(1, at="workbench")
    assert await seen() == ("tag_left", "workbench")


async def test_an_items_history_has_its_departures_and_follows_it_from_tag_to_tag(run):
    for number, item_id in [(1, "A1"), (2, "B2"), (1, "B2"), (3, "A1")]:
        run.arrive(number, contents=item(item_id))
        run.leave(number)
    run.arrive(1)
    events = await run.history(item="A1")
    assert story(events) == "+1 -1 +3 -3"
    assert tuple(events[0]) == EVENT_FIELDS
    assert events[0]["contents"]["item"]["owner"] == "XX-Demo"
    assert story(await pages(run, item="B2", type="tag_left", order="desc", limit=1)) == "-1 -2"


def items_of(events):
    return [item_id_of(event) for event in events]


async def test_a_written_tag_is_replayed_and_leaves_as_its_new_item(run):
    run.arrive(1, 2, contents=item("A1"))
    run.write(1, "B2")
    run.write(1, "C3")
    state = await run.after(None)
    assert (story(state), items_of(state)) == ("=1 =2", ["C3", "A1"])
    run.leave(1)
    run.write(1, "D4")
    assert story(await run.history(item="A1")) == "+1 +2"
    assert story(await run.history(item="C3")) == "w1 -1"
    assert story(await run.history(type="tag_written")) == "w1 w1 w1"
    assert story([await run.feed.last_seen(uid(1))]) == "-1"
    assert story(await run.after(None)) == "=2"
