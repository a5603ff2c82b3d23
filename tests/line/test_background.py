"""The interface that a monitor has to the line."""

import asyncio

import pytest

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.commands import reader as commands
from rr_async.line.background import enter_background
from rr_async.reader import background_of
from rr_async.sim import Fault
from tests.support import scanned, until, virtual_time

pytestmark = virtual_time

POLL, CALL, URGENT = commands.OpenRf(), commands.GetInput(), commands.SetRelay(False)
LETTERS = {0x02: "p", 0x06: "c", 0x07: "u"}


class Follower:
    def __init__(self, reader):
        self.reader, self.background = reader, background_of(reader)
        self.tags, self.exchanges, self.fields, self.unheard = [], [], [], 0

    def on_health_change(self):
        self.fields.append(self.background.field_switched_off)

    def on_tags(self, afi, tags):
        self.tags += [tag.uid for tag in tags]

    def on_unheard_tags(self):
        self.unheard += 1

    def on_exchange(self, command, sent_at, ended_at):
        self.exchanges.append((command, ended_at - sent_at))

    def keep_polling(self):
        spare_time = self.background.spare_time
        spare_time.subscribe(lambda: self.background.send(POLL, lambda poll: None))


async def follow(line, bus, address, model="rr9001"):
    line.add_reader(address, model)
    await bus.reader(address).info()
    follower = Follower(bus.reader(address))
    await follower.background.attach(follower)
    line.log.clear()
    return follower


def turns(line):
    return "".join(LETTERS[record.cmd] for record in line.log)


@pytest.mark.parametrize("polled", [1, 2])
async def test_polls_get_one_turn_in_five_beside_a_caller(line, bus, polled):
    followers = {address: await follow(line, bus, address) for address in (1, 2)}
    followers[polled].background.send(POLL, lambda poll: None)
    followers[polled].keep_polling()
    for _ in range(12):
        await bus.reader(1).execute(CALL)
    assert turns(line).startswith("pccccpccccpcccc")


async def test_two_pollers_share_the_spare_time(line, bus):
    for address in (1, 2):
        (await follow(line, bus, address)).keep_polling()
    await bus.reader(1).execute(CALL)
    await until(lambda: len(line.log) > 7)
    assert sorted(record.address for record in list(line.log)[1:7]) == [1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize("door", [1, 2])
async def test_urgent_polls_go_first_but_callers_get_every_other_turn(line, bus, door):
    followers = {address: await follow(line, bus, address) for address in (1, 2)}
    followers[1].background.send(POLL, lambda poll: None)
    calls = asyncio.gather(*(bus.reader(1).execute(CALL) for _ in range(2)))
    await asyncio.sleep(0)
    polls = [followers[door].background.send(URGENT, lambda _: 0, urgent=True) for _ in range(4)]
    await calls
    await until(lambda: polls[-1].finished)
    assert turns(line) == "pucucuu"


async def test_an_urgent_task_follows_up_before_any_poll(line, bus):
    (await follow(line, bus, 1)).keep_polling()
    door = await follow(line, bus, 2)
    enter_background(urgent=True)
    for _ in range(6):
        await door.reader.execute(URGENT)
    assert "uuuuuu" in turns(line)


async def test_a_poll_waits_for_a_hold_even_if_sent_from_inside_it(line, bus):
    follower, ended = await follow(line, bus, 1), []
    async with follower.reader.exclusive():
        follower.background.send(CALL, ended.append, urgent=True)
        dropped = follower.background.send(POLL, ended.append)
        await asyncio.sleep(1)
        assert follower.background.held
        assert not line.log
        follower.background.cancel(dropped)
    await asyncio.sleep(1)
    assert [(poll.result, poll.error) for poll in ended] == [(line.readers[0].input, None)]
    assert (turns(line), bus.stats.pending) == ("c", 0)


async def test_a_refused_poll_ends_at_once_with_its_place(line, bus):
    follower, ended = await follow(line, bus, 1), []
    follower.background.send(commands.Beep(0.1, 0.1, 1), ended.append)
    assert isinstance(ended[0].error, rr.UnsupportedError)
    assert (ended[0].error.address, ended[0].error.command) == (1, "Beep")


async def test_every_exchange_is_reported_with_its_cost(line, bus):
    follower = await follow(line, bus, 1)
    await follower.reader.get_input()
    assert follower.exchanges == [(CALL, pytest.approx(12 / 1920 + 0.002, abs=1e-5))]


async def test_an_inventory_is_heard_like_a_scan(line, bus):
    follower = await follow(line, bus, 1)
    (tag,) = line.readers[0].add_tags(1)
    await follower.reader.execute(iso15693.Inventory())
    with pytest.raises(rr.NoTagError):
        await follower.reader.execute(iso15693.Inventory())
    assert (follower.tags, follower.unheard) == ([tag.uid], 0)
    line.readers[0].power_off()
    with pytest.raises(rr.OutcomeUnknownError):
        await follower.reader.execute(iso15693.Inventory())
    assert follower.unheard == 1


async def test_a_field_is_switched_off_until_it_is_asked_for(line, bus):
    follower = await follow(line, bus, 1)
    await follower.reader.close_rf()
    await follower.reader.open_rf()
    await bus.broadcast(commands.CloseRf(), "rr9001")
    assert follower.fields == [True, False, True]
    line.unplug()
    await until(lambda: not bus.connected)
    with pytest.raises(rr.LinkError):
        await follower.reader.open_rf()
    assert not follower.background.field_switched_off


async def test_a_holder_s_field_cycle_does_not_count_as_switching_off(line, bus):
    follower = await follow(line, bus, 1)
    async with follower.reader.exclusive():
        await follower.reader.close_rf()
        await follower.reader.open_rf()
        await follower.reader.close_rf()
        assert follower.fields == []
    assert follower.fields == [True]


async def test_a_port_that_is_lost_during_a_scan_may_have_hidden_tags(line, bus):
    follower = await follow(line, bus, 1)
    line.readers[0].add_tags(3)
    line.inject(Fault.PORT_LOST, cmd=0x01)
    with pytest.raises(rr.LinkError):
        await scanned(follower.reader)
    assert (follower.tags, follower.unheard) == ([], 1)
