import asyncio
import contextvars

import pytest

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.commands import reader as commands
from rr_async.sim import Fault
from tests.support import MODELS, frame, now, scanned, sent, uids, virtual_time

pytestmark = virtual_time


async def test_replies_that_arrive_apart_are_all_given(line, bus):
    line.add_reader(1).input = False
    line.add_reader(2, latency=0.1)
    line.add_reader(3, "lite", latency=0.2)
    result = await bus.broadcast(commands.GetInput(), "rr9001")
    assert [(r.address, r.result) for r in result.replies] == [(1, False), (2, True), (3, None)]
    assert (result.replies[2].error.status, result.collided) == (0x02, False)
    assert [record.frame for record in line.log] == [frame("05 FF 06 F0")]


async def test_colliding_replies_are_reported_and_not_read(line, bus):
    sites = [line.add_reader(address) for address in range(5)]
    result = await bus.broadcast(commands.SetRelay(True), rr.Model.RR9001)
    assert (result.replies, result.collided) == ((), True)
    assert all(site.relay for site in sites)
    assert len(line.log) == 1


@pytest.mark.parametrize("model", ["rr9001", "rr3036"])
async def test_a_broadcast_scan_gives_each_readers_round(line, bus, model):
    tags = {a: line.add_reader(a, model, latency=a / 2).add_tags(3) for a in (0, 1)}
    result = await bus.broadcast(iso15693.Scan(), model)
    assert {r.address: uids(r.result.tags) for r in result.replies} == {
        address: uids(tags[address]) for address in tags
    }


async def test_a_stream_with_a_damaged_frame_is_not_given_as_complete(line, bus):
    line.add_reader(1).add_tags(3)
    line.inject(Fault.DAMAGED_REPLY, frame=1)
    assert await bus.broadcast(iso15693.Scan(), "rr9001") == rr.BroadcastResult((), collided=True)


async def test_a_broadcast_address_change_needs_an_opt_in(line, bus):
    site = line.add_reader(1)
    with pytest.raises(ValueError, match="allow_address_change"):
        await bus.broadcast(commands.WriteAddress(9), "rr9001")
    assert not line.log
    await bus.broadcast(commands.WriteAddress(9), "rr9001", allow_address_change=True)
    assert site.address == 9


async def test_a_command_that_the_model_lacks_is_refused(bus):
    with pytest.raises(rr.UnsupportedError):
        await bus.broadcast(commands.SetRelay(True), "rr3036")


async def test_deadlines_follow_a_broadcast_scan_time(line, bus):
    tags = line.add_reader(1).add_tags(600)
    await bus.reader(1).info()
    await bus.broadcast(commands.WriteScanTime(20), "rr9001")
    assert await scanned(bus.reader(1)) == uids(tags)
    assert bus.stats.retries == 0


async def test_a_broadcast_waits_for_holders_but_not_for_its_own_hold(line, bus):
    site = line.add_reader(1)
    broadcast = asyncio.create_task(bus.broadcast(commands.CloseRf(), "rr9001"))
    async with bus.reader(1).exclusive():
        await asyncio.sleep(10)
        await bus.broadcast(commands.SetRelay(True), "rr9001")
        assert (site.rf_on, site.relay) == (True, True)
    await broadcast
    assert not site.rf_on


async def test_overlapping_holds_do_not_starve_a_broadcast(line, bus):
    async def hold_again_and_again(address):
        await asyncio.sleep(address / 10)
        for _ in range(100):
            async with bus.reader(address).exclusive():
                await asyncio.sleep(0.3)

    holders = asyncio.gather(*map(hold_again_and_again, (1, 2)))
    await asyncio.sleep(1)
    started = now()
    await bus.broadcast(commands.OpenRf(), "rr9001")
    assert now() - started < 1.5
    await holders


async def test_a_waiting_broadcast_cannot_deadlock_a_holder(line, bus):
    go = asyncio.Event()

    async def help_the_holder():
        await go.wait()
        async with bus.reader(2).exclusive():
            return "helped"

    helper = asyncio.create_task(help_the_holder())
    broadcast = asyncio.create_task(bus.broadcast(commands.OpenRf(), "rr9001"))
    async with asyncio.timeout(10), bus.reader(1).exclusive():
        await asyncio.sleep(0.1)
        go.set()
        assert await helper == "helped"
    await broadcast


async def test_a_broadcast_between_rounds_renews_the_scan(line, bus):
    tags = line.add_reader(1, "rr3036").add_tags(40)
    scan = asyncio.create_task(scanned(bus.reader(1)))
    await asyncio.sleep(0.1)
    await bus.broadcast(iso15693.Scan(renew=False), "rr3036")
    assert await scan == uids(tags)


async def test_losing_the_port_after_a_broadcast_is_an_unknown_outcome(line, bus):
    line.add_reader(1)
    line.inject(Fault.PORT_LOST)
    with pytest.raises(rr.OutcomeUnknownError):
        await bus.broadcast(commands.SetRelay(True), "rr9001")


@pytest.mark.parametrize("delay", [1.1, 1.5, 2.5])
async def test_a_late_reply_is_not_taken_for_a_broadcasts(line, delay):
    (tag,) = line.add_reader(1).add_tags(1)
    tag.memory[::4] = range(tag.blocks)
    line.inject(Fault.LATE_REPLY, cmd=0x20, delay=delay)
    async with rr.Bus(line.url, retries=0) as bus:
        with pytest.raises(rr.ReaderTimeoutError):
            await bus.reader(1).execute(iso15693.ReadBlock(tag.uid, 0))
        result = await bus.broadcast(iso15693.ReadBlock(tag.uid, 1), "rr9001")
    assert [reply.result.data[0] for reply in result.replies] == ([] if result.collided else [1])


async def test_a_broadcast_waits_for_a_beeping_reader(line, bus):
    site = line.add_reader(1, "rr3036")
    await bus.reader(1).beep(1, 1, 2)
    await bus.broadcast(commands.CloseRf(), "rr3036")
    assert not site.rf_on


async def test_two_holders_that_both_broadcast_are_told_of_the_deadlock(bus):
    async def hold_and_broadcast(address):
        async with bus.reader(address).exclusive():
            await asyncio.sleep(0.1 * address)
            return await bus.broadcast(commands.OpenRf(), "rr9001")

    both = asyncio.gather(*map(hold_and_broadcast, (1, 2)), return_exceptions=True)
    results = await asyncio.wait_for(both, 10)
    assert [type(result) for result in results] == [rr.BroadcastResult, RuntimeError]


class TestTheOnlyReader:
    @pytest.mark.parametrize("treatment", ["refuse", "ignore", "answer"])
    @pytest.mark.parametrize("model", MODELS)
    async def test_is_found_and_then_addressed(self, line, bus, model, treatment):
        tags = line.add_reader(42, model, foreign_get_info=treatment).add_tags(2)
        reader = bus.reader(rr.BROADCAST)
        assert reader.address == 255
        assert await asyncio.gather(scanned(reader), scanned(reader)) == [uids(tags)] * 2
        assert reader.address == 42
        assert bus.reader(42).model == model
        assert [record.cmd for record in line.log if record.address == 255] == [0, 0]

    @pytest.mark.parametrize("second", [{}, {"latency": 0.3}, {"foreign_get_info": "ignore"}])
    async def test_is_refused_if_there_are_several(self, line, bus, second):
        line.add_reader(1, foreign_get_info="ignore")
        line.add_reader(2, "rr3036" if "foreign_get_info" in second else "rr9001", **second)
        with pytest.raises(rr.CollisionError, match="several readers"):
            await bus.reader(rr.BROADCAST).set_address(9)
        assert not sent(line, 0x03)

    async def test_may_be_missing(self, bus):
        with pytest.raises(rr.ReaderTimeoutError, match="no reader answered"):
            await bus.reader(rr.BROADCAST).info()

    async def test_follows_a_broadcast_address_change(self, line, bus):
        line.add_reader(1)
        reader = bus.reader(rr.BROADCAST)
        await reader.info()
        await bus.broadcast(commands.WriteAddress(9), "rr9001", allow_address_change=True)
        assert (await reader.info()).address == 9

    async def test_is_found_by_a_holder_while_another_task_searches(self, line, bus):
        line.add_reader(1)
        stranger = asyncio.create_task(bus.reader(rr.BROADCAST).info())
        async with asyncio.timeout(10), bus.reader(1).exclusive():
            await asyncio.sleep(0.1)
            assert (await bus.reader(rr.BROADCAST).info()).address == 1
        assert (await stranger).address == 1


@pytest.mark.parametrize("ending", ["cancel", "close"])
async def test_a_broadcast_that_waits_for_a_hold_can_end_unsent(line, bus, ending):
    site = line.add_reader(1)
    outside = contextvars.copy_context()
    async with bus.reader(1).exclusive():
        waiting = asyncio.create_task(
            bus.broadcast(commands.SetRelay(True), "rr9001"), context=outside
        )
        await asyncio.sleep(0.1)
        if ending == "cancel":
            waiting.cancel()
        else:
            await bus.aclose()
        with pytest.raises(asyncio.CancelledError if ending == "cancel" else rr.LinkError):
            await waiting
    await asyncio.sleep(5)
    assert (site.relay, bus.stats.pending) == (False, 0)
