"""A sample of what the slow run of the readers' and tags' own tests covers, and what it cannot."""

import asyncio
import json

import pytest

import rr_async as rr
from rr_async import sim
from rr_async.client import Client
from rr_async.commands import iso15693
from rr_async.commands.reader import GetInfo
from tests.client.conftest import URL
from tests.service.support import CRATE, PALLET
from tests.support import now, scanned, uids, virtual_time

pytestmark = virtual_time


async def test_a_remote_reader_answers_as_the_gateways_own(rig, site):
    door, own = site.reader("door"), rig.gateway.site.reader("door")
    assert type(door) is rr.Reader
    assert list(site.readers) == ["door", "desk"]
    assert (door.address, door.port, door.model, door.online) == (1, own.port, own.model, True)
    assert await door.info() == await own.info()
    assert await door.tag(PALLET).read(0, 8) == b"pallet 1"
    errors = []
    for reader in (door, own):
        with pytest.raises(rr.NoTagError) as caught:
            await reader.execute(iso15693.ReadBlock("E004015000000099", 0))
        errors.append((str(caught.value), vars(caught.value) | {"may_have_changed": False}))
    assert errors[0] == errors[1]
    with pytest.raises(KeyError, match="door"):
        site.reader("dor")


async def test_a_scan_streams_and_its_body_may_use_the_reader(rig, site):
    tags, desk = rig.desk.add_tags(30), site.reader("desk")
    async for _ in site.reader("door").scan():
        assert await site.reader("door").tag(PALLET).read(0, 6) == b"pallet"
    rig.door.add_tags(10)
    times = [now() async for _ in site.reader("door").scan()]
    assert times[-1] - times[0] > 0.1
    assert await scanned(desk) == uids(tags)


async def test_calls_keep_their_order_and_blocks_nest(rig, site):
    door, order = site.reader("door"), []

    async def inner(name):
        async with door.exclusive():
            order.append(name)
            await door.info()
            order.append(name)

    async with door.exclusive():
        await asyncio.gather(inner("a"), inner("b"))
        outliving = asyncio.create_task(inner("c"))
        await asyncio.sleep(0)
    assert await rig.seconds_until_free("door") > 0
    await outliving
    assert order == list("aabbcc")
    writes = (iso15693.WriteBlock(PALLET, 5, bytes([n] * 4)) for n in range(5))
    await asyncio.gather(*map(door.execute, writes))
    assert rig.pallet.memory[20:24] == bytes([4] * 4)


async def test_a_hold_keeps_other_clients_out_for_as_long_as_it_is_used(rig, site):
    other = (await rig.client()).reader("door")
    async with site.reader("door").exclusive():
        waiting = asyncio.create_task(other.info())
        for _ in range(5):
            await asyncio.sleep(8)
            await site.reader("door").pulse_relay(0.1)
            await site.reader("door").info()
        assert not waiting.done()
    assert (await waiting).address == 1


async def test_only_a_read_of_several_commands_takes_a_hold(rig, site):
    async def holds(reading):
        rig.network.requests.clear()
        await reading
        return [json.loads(each.content)["hold"] is not None for each in rig.network.requests]

    tag = site.reader("door").tag(PALLET)
    assert await holds(tag.read(2, 30)) == [False, False]
    assert await holds(tag.read_block(9)) == [False]
    plain = rig.door.add(sim.Iso15693Tag(CRATE, multi_read=False))
    # Its size, the read that it refuses, two single reads, and the release.
    reading = site.reader("door").tag(plain.uid).read(0, 8)
    assert await holds(reading) == [False, False, True, True, False]


async def test_the_gateway_follows_relays_and_writes_as_its_own(rig, site):
    async def events_of(owner, data):
        events = rig.gateway.events()
        await owner.reader("door").tag(PALLET).write(0, data)
        await owner.reader("door").execute(iso15693.WriteAfi(PALLET, 7))
        async with owner.reader("desk").card() as card:
            await card.write(64, bytes(32))
        with pytest.raises(rr.NoTagError):
            await owner.reader("door").execute(iso15693.WriteBlock("E004015000000099", 0, b"none"))
        await owner.reader("door").pulse_relay(0.2)
        found = []
        async for event in events:
            if not event["initial"]:
                found.append({key: event[key] for key in event.keys() - {"id", "time"}})
            if event["active"] is False and not event["initial"]:
                await events.aclose()
        return found

    rig.desk.add(sim.ClassicCard("DEADBEEF"))
    remote = await events_of(site, b"new, three")
    assert [(event["type"], event["uid"]) for event in remote[:3]] == [
        ("tag_written", uid) for uid in (PALLET, PALLET, "DEADBEEF")
    ]
    assert remote[0]["data"] == b"new,".hex().upper()
    assert remote == await events_of(rig.gateway.site, b"new, again")


async def test_a_monitor_is_refused(site):
    with pytest.raises(ValueError, match=r"site\.events\(\)"):
        rr.Monitor([site.reader("door")])


async def test_a_command_of_ones_own_cannot_travel(site):
    class Mine(GetInfo):
        pass

    with pytest.raises(TypeError, match="library's own commands, not Mine"):
        await site.reader("door").execute(Mine())


async def test_a_client_works_only_while_it_is_open_and_opens_again(rig):
    client = Client(URL)
    with pytest.raises(RuntimeError, match="async with"):
        client.reader("door")
    async with client:
        door = client.reader("door")
        with pytest.raises(RuntimeError, match="open already"):
            await client.open()
        with pytest.raises(rr.WrongLoopError):
            await asyncio.to_thread(asyncio.run, door.info())
    assert len(rig.network.requests) == 1
    with pytest.raises(rr.LinkError, match="not open"):
        await door.info()
    async with client:
        assert client.reader("door") is door
        assert await door.info()
