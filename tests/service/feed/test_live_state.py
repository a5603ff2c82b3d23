"""What is stored or old never passes for the present."""

import pytest

import rr_async as rr
from rr_async.monitor.hooks import entry_of
from rr_async.service import Site
from rr_async.sim import Air, Fault, SimLine, Timing
from tests.service.journal.support import story
from tests.service.support import metrics, served, started
from tests.support import until


@pytest.fixture(params=["journal", "memory"])
def journal(request, tmp_path):
    return tmp_path / "journal.db" if request.param == "journal" else None


async def door_of(client):
    return (await client.get("/api/readers")).json()[0]


async def replay_of(client):
    events = client.gateway.events()
    await events.aclose()
    return [event async for event in events]


async def test_after_a_restart_no_reader_is_online_until_it_answers(rig, tmp_path):
    async with served(rig.site(), journal=tmp_path / "j"):
        pass
    rig.line.inject(Fault.LATE_REPLY, address=1, delay=1)
    async with started(rig.site(), journal=tmp_path / "j") as client:
        changed = []
        client.gateway._context.feed.on_reader_change.append(changed.append)
        door = await door_of(client)
        assert (door["online"], door["reason"]) == (False, "it has not answered yet")
        assert (await client.get("/healthz")).json() == {"status": "degraded"}
        assert (await metrics(client))["rr_async_reader_online", "dock", "door"] == 0
        await until(lambda: {"door", "desk"} <= set(changed))
        assert (await client.get("/healthz")).json() == {"status": "ok"}
        assert not client.gateway._context.feed.counts


async def test_an_offline_readers_reason_follows_the_cause(rig, journal):
    rig.line.unplug()
    rig.door.power_off()
    async with started(rig.site(timeout=0.05), journal=journal) as client:
        state = client.gateway._context.feed.readers["door"]
        await until(lambda: state.health)
        first = (await door_of(client))["reason"]
        rig.line.plug()
        await until(lambda: "answer" in state.reason)
        assert "answer" not in first
        assert "answer" in (await door_of(client))["reason"]
        [offline] = [each for each in await replay_of(client) if each["reader"] == "door"]
        assert "answer" in offline["reason"]


async def test_an_input_that_is_no_longer_followed_is_not_served(rig, journal):
    async with served(rig.site("input = true"), journal=journal) as client:
        site, state = client.gateway.site, client.gateway._context.feed.readers["door"]
        await until(lambda: state.input)
        assert (await door_of(client))["input"] is True
        site.monitor.add(site.reader("door"), input=False)
        await until(lambda: not state.input)
        assert (await door_of(client))["input"] is None
        assert "changed" not in story(await replay_of(client))
    async with served(rig.site("input = true"), journal=journal) as client:
        await until(lambda: client.gateway._context.feed.counts["input_changed"])
        assert (await client.get("/api/history?order=desc&type=input_changed")).json()["events"][0][
            "initial"
        ]


async def test_a_stored_input_goes_when_the_reader_is_now_a_model_without_one(rig, tmp_path):
    def site():
        return Site.from_url(rig.line.url, [1], input=True, interval=0.02)

    for expected in (True, None):
        async with served(site(), journal=tmp_path / "j") as client:
            state = client.gateway._context.feed.readers["bus-1"]
            await until(lambda state=state, expected=expected: bool(state.input) == bool(expected))
            assert (await door_of(client))["input"] is expected
        rig.line.remove_reader(rig.door)
        rig.door = rig.line.add_reader(1, "rr3036")


async def test_an_input_that_changed_during_an_outage_has_a_reason(rig):
    async with served(rig.site("input = true")) as client:
        state = client.gateway._context.feed.readers["door"]
        await until(lambda: state.input)
        rig.line.unplug()
        await until(lambda: not state.online)
        rig.door.input = False
        rig.line.plug()
        await until(lambda: not state.input["high"])
        assert "notic" in state.input["reason"]
        rig.door.input = True
        await until(lambda: state.input["high"])
        assert state.input["reason"] is None


async def test_a_reader_that_a_program_stopped_following_is_not_online(client):
    client.gateway.site.monitor.remove(client.gateway.site.reader("door"))
    door = await door_of(client)
    assert (door["online"], door["stale"], "removed" in door["reason"]) == (False, True, True)


@pytest.mark.slow
async def test_the_only_reader_of_a_line_keeps_its_true_address_and_its_tags(tmp_path):
    line = SimLine(timing=Timing.INSTANT)
    shelf = line.add_reader(3, "rr9001")
    [tag] = shelf.add_tags(1)

    async def run(name, address=255):
        site = Site.from_url(line.url, [address], name=name, interval=0.02)
        async with started(site, journal=tmp_path / "j") as client:
            [state] = client.gateway._context.feed.readers.values()
            await until(lambda: state.looked_in_this_run)
            [served_tag] = (await client.get("/api/tags")).json()
            assert {each["address"] for each in await replay_of(client)} == {served_tag["address"]}
            return served_tag["address"], state.tags[str(tag.uid)]["reason"]

    assert [await run("a"), await run("a")] == [(3, None)] * 2
    assert await run("b") == (3, "the reader was renamed from 'a-255'")
    assert await run("b", 3) == (3, "the reader was renamed from 'b-255'")
    assert await run("b") == (3, "the reader was renamed from 'b-3'")
    async with rr.Bus(line.url) as bus:
        await bus.reader(3).execute(rr.commands.reader.WriteAddress(9))
    assert (await run("b"))[0] == 9


async def test_the_share_of_missed_checks_is_served():
    line = SimLine(timing=Timing.INSTANT, air=Air(miss_rate=0.3))
    line.add_reader(1, "rr9001").add_tags(5)
    site = Site.from_url(line.url, [1], interval=0.005)
    async with served(site) as client:
        await until(lambda: entry_of(site.monitor, site.reader("bus-1")).missed_checks.checks > 100)
        assert 0.01 < (await door_of(client))["missed_check_share"] < 0.6
        gauge = (await metrics(client))["rr_async_reader_missed_check_share", "bus", "bus-1"]
        assert 0.01 < gauge < 0.6
