"""A reader with a deadline is served on time, whatever callers ask of the others."""

import asyncio
from random import Random

import pytest

import rr_async as rr
from rr_async.line.background import enter_background
from rr_async.reader import background_of
from rr_async.sim import ClassicCard, Fault, Iso15693Tag
from tests.line.test_background import CALL, URGENT, Follower, follow, turns
from tests.support import scanned, sent, uids, virtual_time

pytestmark = virtual_time

INVENTORY, CONTINUED, RENEWED, RENEWED_BY_AFI = 0x00, 0x02, 0x06, 0x07


async def add_door(line, bus, max_interval=0.1):
    line.add_reader(9)
    door = background_of(bus.reader(9))
    await door.attach(Follower(bus.reader(9)), max_interval=max_interval)
    return door


def states(line):
    return [record.state for record in sent(line, 0x01)]


@pytest.mark.parametrize("model", ["rr9001", "rr3036"])
async def test_short_card_taps_are_seen_while_a_caller_scans_shelves(line, bus, model):
    door, random = line.add_reader(9, "rr3036"), Random(0)
    shelves = {address: line.add_reader(address, model).add_tags(20) for address in range(4)}
    cards = [ClassicCard(f"010203{number:02X}") for number in range(10)]

    async def keep_scanning(address):
        while not tapping.done():
            assert await scanned(bus.reader(address)) == uids(shelves[address])

    async def tap():
        for card in cards:
            await asyncio.sleep(random.uniform(0.3, 0.8))
            door.add(card)
            await asyncio.sleep(0.3)
            door.remove(card)

    async with rr.Monitor([bus.reader(9)], cards=True, iso15693=False, max_interval=0.1) as monitor:
        events = monitor.events()
        tapping = asyncio.create_task(tap())
        await asyncio.gather(*map(keep_scanning, shelves))
    assert [e.uid async for e in events if isinstance(e, rr.TagArrived)] == uids(cards)


async def test_the_urgent_commands_of_one_hold_are_one_turn_of_up_to_eight(line, bus):
    await follow(line, bus, 1)
    door = await follow(line, bus, 2)
    calls = asyncio.gather(*(bus.reader(1).execute(CALL) for _ in range(5)))
    await asyncio.sleep(0)
    enter_background(urgent=True)
    async with door.reader.exclusive():
        for _ in range(11):
            await door.reader.execute(URGENT)
    await calls
    assert turns(line) == "c" + "u" * 8 + "c" + "uuu" + "ccc"


async def test_another_door_does_not_let_a_caller_into_such_a_turn(line, bus):
    await follow(line, bus, 1)
    door, other = await follow(line, bus, 2), await follow(line, bus, 3)
    calls = asyncio.gather(*(bus.reader(1).execute(CALL) for _ in range(2)))
    await asyncio.sleep(0)
    asyncio.get_running_loop().call_soon(
        lambda: other.background.send(URGENT, lambda _: 0, urgent=True)
    )
    enter_background(urgent=True)
    async with door.reader.exclusive():
        for _ in range(3):
            await door.reader.execute(URGENT)
    await calls
    assert [record.address for record in line.log][:5] == [1, 2, 2, 2, 1]


async def test_a_deadline_stays_when_a_reader_moves_to_its_address(line, bus):
    line.add_reader(1)
    line.add_reader(2)
    await background_of(bus.reader(9)).attach(Follower(bus.reader(9)), max_interval=0.1)
    await bus.reader(2).set_address(9)
    await scanned(bus.reader(1))
    assert states(line)[0] == RENEWED_BY_AFI


@pytest.mark.parametrize("count", [0, 2, 600])
async def test_a_scan_beside_a_door_takes_one_tag_in_each_turn(line, bus, count):
    tags = line.add_reader(1).add_tags(count)
    await add_door(line, bus)
    assert await scanned(bus.reader(1)) == uids(tags)
    assert states(line) == [RENEWED_BY_AFI, *[INVENTORY] * (count + 1), CONTINUED]


async def test_a_scan_stays_whole_where_steps_would_help_no_one(line, bus):
    line.add_reader(1, "lite")
    line.add_reader(2, scan_time=0.5)
    line.add_reader(3)
    door = await add_door(line, bus, max_interval=0.5)
    for address in (1, 2, 9):
        await scanned(bus.reader(address))
    door.detach()
    await scanned(bus.reader(3))
    assert states(line) == [RENEWED] * 4


@pytest.mark.parametrize("afi", [None, 0x00, 0x07, 0xD0, 0xDD, 0xDE, 0xEE])
@pytest.mark.parametrize("model", ["rr9001", "rr3036"])
async def test_steps_find_the_same_tags_as_a_whole_scan(line, bus, model, afi):
    site, reader = line.add_reader(1, model), bus.reader(1)
    for value in (0x00, 0x07, 0xDD, 0xDE, 0xEE, 0xFF):
        site.add(Iso15693Tag(f"E0040100000000{value:02X}", afi=value))
    whole = await scanned(reader, afi=afi)
    await add_door(line, bus)
    assert await scanned(reader, afi=afi) == whole != []
    assert await scanned(reader, afi=afi, renew=False) == []


async def test_a_lost_step_starts_the_scan_over_or_makes_it_incomplete(line, bus):
    site, reader = line.add_reader(1), bus.reader(1)
    tags = site.add_tags(3)
    await add_door(line, bus)
    line.inject(Fault.LOST_REPLY, cmd=0x01, state=INVENTORY)
    assert await scanned(reader) == uids(tags)
    site.add_tags(1)
    line.inject(Fault.LOST_REPLY, cmd=0x01, state=INVENTORY)
    with pytest.raises(rr.IncompleteScanError):
        await scanned(reader, renew=False)


async def test_steps_leave_a_field_that_is_off_alone(line, bus):
    line.add_reader(1).add_tags(1)
    await add_door(line, bus)
    await bus.reader(1).close_rf()
    with pytest.raises(rr.FieldOffError):
        await scanned(bus.reader(1))


async def test_steps_end_though_a_tag_does_not_stay_quiet(line, bus):
    site = line.add_reader(1)
    (tag,) = site.add_tags(1)
    await add_door(line, bus)

    async def flicker():
        while CONTINUED not in states(line):
            await asyncio.sleep(0.02)
            site.remove(tag)
            site.add(tag)

    flickering = asyncio.create_task(flicker())
    async with asyncio.timeout(1):
        assert await scanned(bus.reader(1)) == [tag.uid]
    flickering.cancel()
    assert states(line).count(INVENTORY) == 7
