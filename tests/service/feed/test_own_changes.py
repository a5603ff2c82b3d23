"""What a gateway's callers do to relays and tags shows in its events and in its state."""

import asyncio
import threading
from contextlib import suppress

import pytest

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.commands.reader import SetRelay
from rr_async.contents.library import Item
from rr_async.monitor.hooks import entry_of
from rr_async.service import Gateway, Site
from rr_async.service.events.query import Query
from rr_async.service.feed import owed_releases
from rr_async.service.journal.writing import Writer
from rr_async.sim import ClassicCard, Fault, Iso15693Tag, SimLine, Timing, UltralightCard
from tests.service.journal.support import Disk, copy_as_if_killed, sql
from tests.service.support import PALLET, following, served, wait_until_ready
from tests.support import sent, until

SET_RELAY, WRITE_BLOCK, WRITE_AFI = 0x07, 0x21, 0x27
READ = "read = { offset = 0, length = 4 }"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal.db"


async def events_of(gateway, kind, *fields):
    feed = gateway._context.feed
    if feed.journal:
        await feed.journal.flush()
    events = (await feed.history(Query.parse(type=kind))).events
    return [tuple(event[name] for name in fields) for event in events]


def served_tag(gateway, reader, uid):
    return gateway._context.feed.readers[reader].tags[uid]


# Relays


async def test_routes_and_callers_alike_leave_a_trace_of_the_relay(client):
    door = client.gateway.site.reader("door")
    await client.put("/api/readers/door/relay", json={"active": True})
    await door.execute(SetRelay(False))
    await door.pulse_relay(0.01)
    await client.put("/api/readers/desk/relay", json={"active": True})
    changes = await events_of(client.gateway, "relay_changed", "reader", "active", "reason")
    assert changes == [("door", True, None), ("door", False, None)] * 2
    async with following(client) as stream:
        assert "relay_changed" not in [event["type"] for event in await stream.take(3)]


async def test_a_relay_that_may_have_switched_is_not_called_active_or_released(rig):
    async with served(rig.site(timeout=0.1)) as client:
        site = client.gateway.site
        await site.buses["dock"].broadcast(SetRelay(False), "rr9001")
        rig.line.inject(Fault.PORT_LOST, address=1, cmd=SET_RELAY)
        with pytest.raises(rr.OutcomeUnknownError):
            await site.reader("door").set_relay(True)
        assert await events_of(client.gateway, "relay_changed", "reader", "active", "reason") == [
            ("door", None, "the reader did not confirm that the relay was released"),
            ("door", None, "the reader did not confirm that the relay was made active"),
        ]


async def test_the_release_at_the_stop_is_stored_and_nothing_stays_owed(rig, path):
    async with (gateway := Gateway(rig.site(), journal=path)).lifespan():
        pulse = asyncio.create_task(gateway.site.reader("door").pulse_relay(60))
        await until(lambda: rig.door.relay)
    with pytest.raises(rr.LinkError):
        await pulse
    stored = sql(path, "SELECT details FROM events WHERE type = 'relay_changed'")
    assert stored == [('{"active":true}',), ('{"active":false}',)]
    assert sql(path, "SELECT value FROM notes WHERE name = 'owed_releases'") == [("{}",)]


async def crash_after(site, path, action, is_done):
    """Return the journal as a kill would leave it, once the action has come so far."""
    async with (gateway := Gateway(site, journal=path)).lifespan():
        task = asyncio.create_task(action(next(iter(site.readers.values()))))
        await until(is_done)
        journal = gateway._context.feed.journal
        await journal.flush()
        killed = await journal._on_writing_thread(copy_as_if_killed, path, path.parent / "killed")
    with suppress(rr.LinkError):
        await task
    return killed


async def crash_in_a_pulse(site, path, door):
    killed = await crash_after(site, path, lambda at: at.pulse_relay(60), lambda: door.relay)
    door.relay = True
    return killed


async def test_an_owed_release_waits_over_runs_for_its_reader_and_is_made_once(rig, path):
    killed = await crash_in_a_pulse(rig.site(), path, rig.door)
    rig.line.unplug()
    async with (gateway := Gateway(rig.site(), journal=killed)).lifespan():
        await until(lambda: not gateway._context.feed.readers["door"].online)
    assert rig.door.relay
    async with (gateway := Gateway(rig.site(door="gate", bus="hall"), journal=killed)).lifespan():
        rig.line.plug()
        await until(lambda: not rig.door.relay)
        await wait_until_ready(gateway)
        await gateway.site.reader("gate").set_relay(True)
        changes = await events_of(gateway, "relay_changed", "reader", "active")
    assert changes[-2:] == [("gate", False), ("gate", True)]
    async with served(rig.site(), journal=killed) as client:
        await client.gateway.site.reader("door").get_input()
    assert rig.door.relay


async def test_the_only_reader_of_a_line_gets_its_release_under_its_name(path):
    line = SimLine(timing=Timing.INSTANT)
    door = line.add_reader(3, "rr9001")
    killed = await crash_in_a_pulse(Site.from_url(line.url, [255], interval=0.05), path, door)
    async with (gateway := Gateway(Site.from_url(line.url, [255]), journal=killed)).lifespan():
        await until(lambda: gateway._context.feed.counts["relay_changed"])
        changes = await events_of(gateway, "relay_changed", "reader", "address", "active")
    assert (changes[-1], door.relay) == (("bus-255", 3, False), False)


async def test_a_bus_with_a_new_url_makes_the_release_that_it_owes(rig, path):
    killed = await crash_in_a_pulse(rig.site(), path, rig.door)
    async with rig.line.serve_tcp() as url, Gateway(rig.site(url=url), journal=killed).lifespan():
        await until(lambda: not rig.door.relay)


async def test_a_release_that_is_owed_on_a_bus_that_is_gone_is_logged(rig, path, caplog):
    killed = await crash_in_a_pulse(rig.site(), path, rig.door)
    async with Gateway(Site.demo(), journal=killed).lifespan():
        assert "may still be active at the addresses [1] of bus 'dock'" in caplog.text


async def test_a_relay_that_was_set_on_purpose_stays_whatever_pulses_came_before(rig, path):
    async def pulse_and_set(door):
        await door.pulse_relay(0.01)
        await door.set_relay(True)
        unsent = asyncio.create_task(door.pulse_relay(1))
        await asyncio.sleep(0)
        await asyncio.sleep(0)
        unsent.cancel()
        done.append(await asyncio.wait([unsent]))

    done = []
    killed = await crash_after(rig.site(), path, pulse_and_set, lambda: done)
    async with served(rig.site(), journal=killed) as client:
        await client.gateway.site.reader("door").get_input()
    assert (rig.door.relay, len(sent(rig.line, SET_RELAY))) == (True, 3)


@pytest.mark.parametrize("patience", [30, 0.05], ids=["slow disk", "disk that hangs"])
async def test_the_release_is_stored_before_the_relay_is_switched(rig, path, monkeypatch, patience):
    monkeypatch.setattr(owed_releases, "_MAX_WAIT", patience)
    async with served(rig.site(), journal=path) as client:
        gate, commit, door = threading.Event(), Writer.commit, client.gateway.site.reader("door")
        monkeypatch.setattr(Writer, "commit", lambda *given: gate.wait() and commit(*given))
        try:
            pulse = asyncio.create_task(door.pulse_relay(0.01))
            await asyncio.wait([pulse], timeout=0.2 if patience == 30 else 4)
            assert len(sent(rig.line, SET_RELAY)) == (0 if patience == 30 else 2)
        finally:
            gate.set()
        await pulse


async def test_a_door_opens_on_a_full_disk(rig, path, monkeypatch):
    monkeypatch.setattr(owed_releases, "_MAX_WAIT", 300)
    disk = Disk(monkeypatch)
    async with served(rig.site(), journal=path) as client:
        disk.full = True
        response = await client.post("/api/readers/door/relay/pulse", json={"seconds": 0.01})
    assert (response.status_code, len(sent(rig.line, SET_RELAY))) == (204, 2)


# Tags


@pytest.mark.parametrize("has_journal", [True, False])
async def test_a_new_item_is_served_at_once_and_its_departure_is_filed_under_it(
    rig, path, has_journal
):
    rig.pallet.memory[:] = bytes(len(rig.pallet.memory))
    async with served(rig.site("contents = true"), journal=path if has_journal else None) as client:
        body = {"item": {"id": "888"}}
        await client.put(f"/api/readers/door/tags/{PALLET}/contents", json=body)
        for route in ("/api/tags", f"/api/tags/{PALLET}"):
            assert '"id":"888"' in (await client.get(route)).text
        rig.door.remove(rig.pallet)
        await until(lambda: not client.gateway._context.feed.readers["door"].tags)
        events = (await client.get("/api/history?item=888")).json()["events"]
    assert [(event["type"], event["dsfid"]) for event in events] == [
        ("tag_written", rig.pallet.dsfid),
        ("tag_left", None),
    ]


async def test_what_a_caller_wrote_is_served_also_after_a_restart(rig, path):
    async with served(rig.site(READ), journal=path) as client:
        door = client.gateway.site.reader("door")
        since = served_tag(client.gateway, "door", PALLET)["time"]
        await door.tag(PALLET).write(0, b"0123456789")
        await door.execute(iso15693.WriteBlock(PALLET, 0, b"ABCD"))
        written = await events_of(client.gateway, "tag_written", "uid", "data", "reason")
        assert entry_of(client.gateway.site.monitor, door).tags[rr.Uid(PALLET)].data == b"ABCD"
    assert written == [(PALLET, "30313233", None), (PALLET, "41424344", None)]
    async with served(rig.site(READ), journal=path) as client:
        [tag] = (await client.get("/api/tags")).json()
    assert (tag["data"], tag["since"]) == ("41424344", since)


async def test_a_new_afi_is_told_and_the_tag_is_not_read_again(rig):
    async with served(rig.site("contents = true")) as client:
        tag = client.gateway.site.reader("door").tag(PALLET)
        await tag.write_item(Item(id="7"), overwrite=True)
        rig.pallet.memory[:] = bytes(len(rig.pallet.memory))
        await tag.set_secured(False)
        written = await events_of(client.gateway, "tag_written", "afi", "contents")
        assert [(afi, contents["item"]["id"]) for afi, contents in written] == [
            (None, "7"),
            (0xC2, "7"),
        ]


async def test_an_afi_that_may_not_be_stored_is_not_told(client, rig):
    rig.line.inject(Fault.PORT_LOST, address=1, cmd=WRITE_AFI)
    with pytest.raises(rr.OutcomeUnknownError):
        await client.gateway.site.reader("door").tag(PALLET).set_secured(False)
    [(afi, reason)] = await events_of(client.gateway, "tag_written", "afi", "reason")
    assert (afi, "may have changed" in reason) == (None, True)


async def test_a_refused_write_leaves_no_event_and_a_partial_one_has_a_reason(rig):
    rig.pallet.locked_blocks.add(1)
    async with served(rig.site(READ)) as client:
        tag = client.gateway.site.reader("door").tag(PALLET)
        with pytest.raises(rr.LockedError):
            await tag.write(4, b"no")
        with pytest.raises(rr.IncompleteWriteError):
            await tag.write(0, b"01234567")
        [(data, reason)] = await events_of(client.gateway, "tag_written", "data", "reason")
    assert (data, "may have changed the tag" in reason) == ("30313233", True)


async def test_a_tag_that_cannot_be_read_after_a_write_is_not_served_as_it_was(rig):
    async with served(rig.site(f"{READ}\ncontents = true")) as client:
        door = client.gateway.site.reader("door")
        async with door.exclusive():
            rig.line.inject(Fault.LATE_REPLY, cmd=WRITE_BLOCK, delay=0.1)
            write = asyncio.create_task(door.execute(iso15693.WriteBlock(PALLET, 0, b"ABCD")))
            await until(lambda: rig.pallet.memory[:4] == b"ABCD" or sent(rig.line, WRITE_BLOCK))
            rig.door.remove(rig.pallet)
            await asyncio.gather(write, return_exceptions=True)
            tag = served_tag(client.gateway, "door", PALLET)
    assert tag["data"] is None
    assert all("no tag" in error for error in (tag["error"], tag["contents"]["error"]))


async def test_a_cancelled_write_is_noticed_all_the_same(rig):
    async with served(rig.site(READ)) as client:
        rig.line.inject(Fault.LATE_REPLY, cmd=WRITE_BLOCK, delay=0.2)
        write = asyncio.create_task(
            client.gateway.site.reader("door").tag(PALLET).write(0, b"ABCD")
        )
        await until(lambda: sent(rig.line, WRITE_BLOCK))
        write.cancel()
        await until(lambda: served_tag(client.gateway, "door", PALLET)["data"] == "41424344")
        [[reason]] = await events_of(client.gateway, "tag_written", "reason")
    assert (write.cancelled(), "cancelled" in reason) == (True, True)


async def test_another_reader_that_hears_the_tag_serves_the_new_data_too(rig):
    rig.desk.add(Iso15693Tag(PALLET, data=b"pall"))
    async with served(rig.site(READ)) as client:
        await until(lambda: client.gateway._context.feed.readers["desk"].tags)
        tag = client.gateway.site.reader("door").tag(PALLET)
        await tag.write(0, b"ABCD")
        await tag.write(8, b"beyond what is served")
        assert await events_of(client.gateway, "tag_written", "reader", "data", "reason") == [
            ("door", "41424344", None),
            ("desk", "41424344", "it was written at 'door'"),
            ("door", "41424344", None),
        ]


async def test_cards_and_readers_that_the_site_does_not_list_leave_a_trace_too(rig):
    card = rig.desk.add(UltralightCard("04112233445566"))
    rig.line.add_reader(3, "rr3036").add(ClassicCard("11223344"))
    async with served(rig.site("cards = true\ncontents = true")) as client:
        gateway, uid = client.gateway, str(card.uid)
        await until(lambda: gateway._context.feed.readers["desk"].tags)
        body = {"ndef": [{"kind": "text", "text": "hi"}], "allow_special": True}
        (await client.put(f"/api/readers/desk/tags/{uid}/contents", json=body)).raise_for_status()
        assert served_tag(gateway, "desk", uid)["contents"]["ndef"][0]["text"] == "hi"
        async with gateway.site.buses["dock"].reader(3).card() as purse:
            await purse.init_value(4, 10)
            await purse.decrement(4, 3)
        written = await events_of(gateway, "tag_written", "reader", "uid")
        assert written == [("desk", uid)] + [("dock-3", "11223344")] * 2
        assert list(gateway._context.feed.readers) == ["door", "desk"]


async def test_a_card_stays_usable_in_its_block_though_each_write_reads_it_again(rig):
    rig.desk.add(ClassicCard("11223344"))
    async with served(rig.site("cards = true\ncontents = true")) as client:
        async with client.gateway.site.reader("desk").card() as purse:
            await purse.init_value(4, 10)
            await purse.decrement(4, 3)
            await purse.write_block(5, b"x" * 16)
            assert (await purse.read_value(4), await purse.read_block(5)) == (7, b"x" * 16)
        assert len(await events_of(client.gateway, "tag_written")) == 3
