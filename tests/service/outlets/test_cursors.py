"""A cursor belongs to one destination and to one history of the journal."""

import shutil

import pytest

from rr_async.service import Gateway
from rr_async.service.config.site import mqtt_entry_of
from rr_async.service.journal.files import sidecar_path
from rr_async.service.outlets.cursors import Cursors
from rr_async.service.outlets.delivery import delivering
from rr_async.service.outlets.mqtt.destination import MqttDestination
from tests.service.journal.support import copy_as_if_killed, present_tags, running, sql, story
from tests.service.outlets.broker import JOURNAL, Broker, Subscriber, is_idle
from tests.service.support import PALLET, wait_until_ready
from tests.support import until


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal.db"


async def deliver(run, key="a", limit=None):
    """Return what a destination gets at the start of a run, and acknowledge it."""
    cursors = Cursors(run.feed, [key])
    events = (await run.after(cursors.resume(key)))[:limit]
    if events:
        cursors.advance(key, events[-1]["id"])
    await run.journal.flush()
    return events


async def test_a_stop_or_a_kill_is_not_taken_for_a_restored_copy(path, tmp_path):
    async with running(path) as run:
        run.arrive(1)
        await run.sent()
        assert story(await deliver(run)) == "lost =1"
        run.arrive(2)
    async with running(path) as run:
        assert story(await deliver(run)) == "+2"
        run.arrive(3)
        await run.sent()
        killed = copy_as_if_killed(path, tmp_path / "killed")
    async with running(killed) as run:
        assert story(await deliver(run)) == "+3"


@pytest.mark.parametrize("keeps_head", [True, False], ids=["in place", "on a new machine"])
async def test_after_a_restored_copy_the_state_comes_and_then_its_backlog(
    path, tmp_path, keeps_head
):
    async with running(path) as run:
        run.arrive(1)
        await run.sent()
        await deliver(run)
        run.arrive(2)
        await run.sent()
        sql(path, f"VACUUM INTO '{tmp_path}/copy.db'")
        run.arrive(3)
    shutil.copy(tmp_path / "copy.db", path)
    if not keeps_head:
        sidecar_path(path, "head").unlink()
    # This run ends before it has looked at the cursor.
    async with running(path):
        pass
    async with running(path) as run:
        [lost] = await deliver(run, limit=1)
        assert (lost["type"], "was replaced" in lost["reason"]) == ("events_lost", True)
    async with running(path) as run:
        assert story(await deliver(run)) == "=1 +2"
        assert await deliver(run) == []


async def test_a_destination_that_was_left_out_of_a_run_starts_anew(path):
    for number, (key, state) in enumerate([("a", ""), ("b", " =0"), ("a", " =0 =1")]):
        async with running(path) as run:
            assert story(await deliver(run, key)) == f"lost{state}"
            run.arrive(number)


async def run_until_idle(site):
    async with (gateway := Gateway(site)).lifespan():
        await wait_until_ready(gateway)
        await until(lambda: is_idle(gateway))


@pytest.mark.parametrize("change", ["name", "prefix", "broker"])
async def test_a_new_name_prefix_or_broker_gets_the_state(broker, rig, tmp_path, change):
    broker.start()
    await run_until_idle(rig.site(f"{broker.table()}\n{JOURNAL}"))
    if change == "broker":
        broker.stop()
        broker.port = Broker(tmp_path).port
        broker.start()
    name, prefix = {"name": ("yard", "rr-async"), "prefix": ("hall", "p")}.get(
        change, ("hall", "rr-async")
    )
    async with Subscriber(broker).connected() as heard:
        table = broker.table(name, f"topic_prefix = '{prefix}'")
        await run_until_idle(rig.site(f"{table}\n{JOURNAL}"))
        await heard.until(lambda: len(heard.events(name, prefix)) == 4)
    assert story(heard.events(name, prefix)[:3]) == "lost online online"
    assert present_tags(heard.events(name, prefix)) == {("door", PALLET)}


async def test_the_cursor_of_an_earlier_release_is_taken_over(broker, rig, path):
    broker.start()
    async with running(path, rig.site()) as run:
        run.journal.set_note("mqtt_retained", ["rr-async/hall/readers/door"])
        run.visit(1, at="desk")
        run.journal.set_note("mqtt_last_id", await run.sent())
        run.visit(2, at="desk")
    sidecar_path(path, "head").unlink()
    async with Subscriber(broker).connected() as heard:
        await run_until_idle(rig.site(f"{broker.table()}\n{JOURNAL}"))
        await heard.until(lambda: len(heard.events()) > 2)
    assert story(heard.events()[:3]) == "+2 -2 online"
    assert sql(path, "SELECT value FROM notes WHERE name = 'mqtt_last_id'") == [("null",)]


async def test_an_earlier_releases_cursor_is_not_taken_for_another_gateway(broker, rig, path):
    broker.start()
    async with running(path, rig.site()) as run:
        run.journal.set_note("mqtt_retained", ["rr-async/yard/readers/door"])
        run.journal.set_note("mqtt_last_id", await run.sent())
    async with Subscriber(broker).connected() as heard:
        await run_until_idle(rig.site(f"{broker.table()}\n{JOURNAL}"))
        await heard.until(heard.events)
    assert heard.events()[0]["type"] == "events_lost"


async def test_a_new_cursor_is_committed_before_the_first_event(broker, rig, path):
    async with running(path, site := rig.site(broker.table())) as run:
        destination = await MqttDestination.create(site, mqtt_entry_of(site), run.feed)
        async with delivering(run.feed, [destination]):
            [[stored]] = sql(path, "SELECT value FROM notes WHERE name = 'cursors'")
    assert destination.key in stored
