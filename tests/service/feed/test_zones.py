"""A zone's events add up to its stock, whatever happens between two runs."""

import pytest

from rr_async.monitor.hooks import zones_of
from rr_async.service.journal.writing import Writer
from tests.service.cabinet import DRILL, FILE, SAW, brief, zone_table
from tests.service.journal.support import copy_as_if_killed, drain
from tests.support import until


async def stock_in_replay(gateway):
    events = await drain(gateway._context.feed.subscribe(100))
    return {e["zone"]: e["added"] for e in events if e["zone"] and e["initial"] and not e["taken"]}


async def settled_counts(gateway):
    """Wait until each zone has been counted in this run, and return all events of zones."""
    zones, feed = zones_of(gateway.site.monitor).values(), gateway._context.feed
    await until(lambda: not any(zone.door and zone.stock.is_in_doubt for zone in zones))
    await feed.wait_until_all_sent()
    return [event for event in await drain(feed.subscribe(100, "start")) if event["zone"]]


@pytest.fixture
async def counted(cabinet):
    """A cabinet whose journal has the first count."""
    async with cabinet.running():
        first = await cabinet.next_count()
        assert (brief(first), first["initial"]) == (("tools", [], [DRILL, SAW]), True)
    return cabinet


async def test_a_restart_gives_no_event_and_the_next_close_only_its_difference(counted):
    async with counted.running() as gateway:
        assert len(await settled_counts(gateway)) == 1
        await counted.take_drill()
        _, event = await counted.next_counts(2)
        assert brief(event) == ("tools", [DRILL], [])
        assert (event["reason"], event["incomplete"], event["reader"]) == (None, {}, None)
        assert event["opened"] < event["time"]
    async with counted.running() as gateway:
        assert await stock_in_replay(gateway) == {"tools": [SAW]}
        assert (await settled_counts(gateway))[1:] == [event]


async def test_nobody_is_charged_with_a_change_while_the_gateway_was_down(counted):
    counted.low.remove(counted.saw)
    async with counted.running() as gateway:
        [_, event] = await settled_counts(gateway)
    assert (brief(event), event["opened"]) == (("tools", [SAW], []), None)
    assert "not watched" in event["reason"]


@pytest.mark.parametrize("takes", [True, False], ids=["taken", "nothing"])
async def test_an_opening_gets_one_event_after_whichever_commit_a_kill_comes(
    counted, tmp_path, monkeypatch, takes
):
    def commit_and_copy(writer, pending):
        more = commit(writer, pending)
        if pending.records:
            copies.append(copy_as_if_killed(writer.path, tmp_path / f"kill-{len(copies)}"))
        return more

    commit, copies = Writer.commit, []
    async with counted.running() as gateway:
        await settled_counts(gateway)
        with monkeypatch.context() as patch:
            patch.setattr(Writer, "commit", commit_and_copy)
            await counted.open()
            if takes:
                counted.top.remove(counted.drill)
                await until(lambda: not gateway._context.feed.readers["top"].tags)
            await counted.close()
            await counted.next_counts(2)
    has_opened = []
    for counted.journal in copies:
        async with counted.running() as gateway:
            [_, event] = await settled_counts(gateway)
        assert brief(event) == ("tools", [DRILL] * takes, [])
        assert bool(event["opened"]) != bool(event["reason"])
        has_opened.append(bool(event["opened"]))
    # Only the last copy has the event of the run that watched the door.
    assert has_opened == [False] * max(len(copies) - 1, 1) + [True]


async def test_an_event_stays_owed_through_a_run_that_only_renames(counted, monkeypatch):
    async with counted.running():
        await counted.open()
        monkeypatch.setattr("rr_async.monitor.zones.Zone.book", lambda *_: None)
        await counted.close()
    renamed = {"more": zone_table("kit", ["up", "low"], "up"), "names": ["up", "low", "desk"]}
    async with counted.running(**renamed):
        pass
    monkeypatch.undo()
    async with counted.running(**renamed) as gateway:
        *_, start, owed = await settled_counts(gateway)
    assert (brief(start), brief(owed)) == (("kit", [], [DRILL, SAW]), ("kit", [], []))


@pytest.mark.parametrize(
    ("site", "events", "reason", "stock"),
    [
        ({"more": ""}, [("tools", [DRILL, SAW], [])], "taken out of the site", {}),
        (
            {"more": zone_table("kit")},
            [("tools", [DRILL, SAW], []), ("kit", [], [DRILL, SAW])],
            "renamed",
            {"kit": [DRILL, SAW]},
        ),
        (
            {"more": zone_table(readers=["top", "desk"])},
            [("tools", [SAW], [FILE])],
            "readers were changed",
            {"tools": [DRILL, FILE]},
        ),
        (
            {"more": zone_table(readers=["top"], door=None), "names": ["top"]},
            [("tools", [SAW], [])],
            "readers were changed",
            {"tools": [DRILL]},
        ),
        (
            {"more": zone_table(readers=["b", "a"], door="a"), "names": ["a", "b"]},
            [],
            "",
            {"tools": [DRILL, SAW]},
        ),
    ],
    ids=["removed", "renamed", "other readers", "reader removed", "readers renamed"],
)
async def test_a_zone_that_was_changed_between_runs(counted, site, events, reason, stock):
    for _ in range(2):
        async with counted.running(**site) as gateway:
            _, *found = await settled_counts(gateway)
            assert list(map(brief, found)) == events
            assert all(reason in each["reason"] and not each["opened"] for each in found)
            assert await stock_in_replay(gateway) == stock


async def test_a_zone_that_a_program_adds_is_served_too(cabinet):
    async with cabinet.running("") as gateway:
        desk = gateway.site.reader("desk")
        gateway.site.monitor.add_zone("desk", [desk])
        await gateway.site.monitor.count()
        assert brief(await cabinet.next_count()) == ("desk", [], [FILE])
