"""A converter that takes two clients sends each reply to both."""

import asyncio
import contextlib
from collections import Counter
from itertools import cycle
from random import Random

import pytest

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.sim import Fault, local
from tests.support import frame, later, now, scanned, sent, uids, until, virtual_time

pytestmark = virtual_time


@pytest.fixture
def tag(line):
    line.max_hosts = 2
    (tag,) = line.add_reader(1).add_tags(1)
    tag.memory[:8] = b"oursthem"
    return tag


async def read(bus, tag, block=0):
    return (await bus.reader(1).execute(iso15693.ReadBlock(tag.uid, block))).data


@contextlib.asynccontextmanager
async def other_host(line, tag, pause, addresses=(1,)):
    """A program that reads another block again and again, and heeds no reply."""
    request = iso15693.ReadBlock(tag.uid, 1).request(rr.Model.RR9001)

    async def keep_reading():
        for address in cycle(addresses):
            port.write(request.to_frame(address))
            await asyncio.sleep(0.02 + pause)

    with contextlib.closing(local.connect(line.url, asyncio.Protocol(), baudrate=19200)) as port:
        task = asyncio.create_task(keep_reading())
        yield
        task.cancel()
        await asyncio.wait([task])


@pytest.mark.parametrize("pause", [0, 0.05, 3])
async def test_calls_fail_while_a_second_host_is_heard(line, bus, tag, pause):
    assert await read(bus, tag) == b"ours"
    async with other_host(line, tag, pause):
        await asyncio.sleep(pause + 0.2)
        for _ in range(60):
            with pytest.raises(rr.SecondHostError, match="second host"):
                await read(bus, tag)
            await asyncio.sleep(0.5)
    await asyncio.sleep(5.1)
    assert await read(bus, tag) == b"ours"


@pytest.mark.parametrize("delay", [0, 0.004, 0.016, 0.1])
@pytest.mark.parametrize("pause", [0, 0.02, 0.3])
async def test_two_busy_hosts_get_next_to_no_wrong_answers(line, tag, pause, delay):
    line.delay, random, outcomes = delay, Random(0), Counter()

    async def host(block, expected):
        await asyncio.sleep(block * 0.507)
        async with rr.Bus(line.url) as bus:
            while now() < 30:
                try:
                    outcomes["right" if await read(bus, tag, block) == expected else "wrong"] += 1
                except rr.RRError as error:
                    # Hosts that talk over each other get a CollisionError, with this hint.
                    outcomes["named" if "second host" in str(error) else "unnamed"] += 1
                    await asyncio.sleep(0.05)
                await asyncio.sleep(random.uniform(0, 2 * pause))

    await asyncio.gather(host(0, b"ours"), host(1, b"them"))
    assert (outcomes["named"] > 10, outcomes["unnamed"]) == (True, 0)
    assert outcomes["wrong"] <= 2


async def test_monitored_readers_are_offline_meanwhile(line, bus, tag):
    await read(bus, tag)
    async with rr.Monitor([bus.reader(1)], interval=0.5) as monitor:
        events = monitor.events()

        async def next_of(kind):
            async with asyncio.timeout(20):
                return await anext(event async for event in events if isinstance(event, kind))

        await next_of(rr.TagArrived)
        async with other_host(line, tag, 0.01):
            assert "second host" in (await next_of(rr.ReaderOffline)).reason
        await next_of(rr.ReaderOnline)
        assert monitor.snapshot() == {bus.reader(1): {tag.uid}}


async def test_a_relay_is_released_all_the_same(line, bus, tag):
    pulse = asyncio.create_task(bus.reader(1).pulse_relay(2))
    await until(lambda: line.readers[0].relay)
    await asyncio.sleep(0.1)
    async with other_host(line, tag, 0.7):
        await pulse
        assert not line.readers[0].relay
        with pytest.raises(rr.SecondHostError):
            await read(bus, tag)


async def test_a_command_on_the_wire_has_an_unknown_outcome(line, bus, tag):
    await read(bus, tag)
    line.inject(Fault.LATE_REPLY, delay=0.5)
    for number, delay in enumerate((0.1, 0.2)):
        later(delay, line, frame(f"06 01 00 AA 0{number}"))
    with pytest.raises(rr.OutcomeUnknownError, match="second host"):
        await bus.reader(1).execute(iso15693.Inventory())


async def test_of_two_fitting_replies_that_come_together_neither_is_taken(line, bus, tag):
    await read(bus, tag)
    line.inject(Fault.STRAY_BEFORE, cmd=0x20, data=frame("09 01 00 00" + b"them".hex()))
    assert (await read(bus, tag), bus.stats.retries) == (b"ours", 1)


async def test_the_refusal_says_why(line, bus, tag):
    await read(bus, tag)
    assert bus.refusal is None
    async with other_host(line, tag, 0.1):
        await until(lambda: bus.refusal, 1.5)
        assert "second host" in bus.refusal
    await until(lambda: bus.refusal is None, 5.2)
    async with other_host(line, tag, 10):
        await until(lambda: bus.refusal, 0.1)  # One reply shows that it is back.


async def test_a_host_whose_commands_are_heard_is_refused_at_its_second(line, bus, tag):
    line.echo = True
    # Its replies then look like copies of ours.
    await bus.reader(1).execute(iso15693.ReadBlocks(tag.uid, 1, 1))
    await asyncio.sleep(0.1)
    async with other_host(line, tag, 2):
        await asyncio.sleep(2)
        assert bus.refusal is None
        await asyncio.sleep(0.1)
        assert bus.refusal


async def test_a_busy_host_is_caught_though_its_replies_equal_ours(line, bus, tag):
    await read(bus, tag, 1)
    async with other_host(line, tag, 0.3):
        await until(lambda: bus.refusal, 2)


@pytest.mark.parametrize("start", [0.11, 0.15, 0.21])
async def test_joining_a_host_that_polls_many_readers_gives_no_wrong_answer(line, tag, start):
    for address in range(2, 17):
        line.add_reader(address)
    async with other_host(line, tag, 0.01, range(1, 17)):
        await asyncio.sleep(start)
        async with rr.Bus(line.url) as bus:
            with pytest.raises(rr.SecondHostError):
                await read(bus, tag)


async def test_listening_delays_neither_other_readers_nor_a_relay_s_release(line, bus, tag):
    line.add_reader(2)
    pulse = asyncio.create_task(bus.reader(1).pulse_relay(3))
    for number, delay in enumerate((1.5, 2)):
        later(delay, line, frame(f"06 01 00 AA 0{number}"))
    await asyncio.sleep(2.5)
    await bus.reader(2).info()
    assert [info.address async for info in bus.discover([1])] == [1]
    assert now() < 2.9
    await pulse
    assert now() < 3.1
    assert await read(bus, tag) == b"ours"
    assert 7 < now() < 7.3


async def test_an_unasked_reply_has_its_reader_fenced(line, bus, tag):
    await read(bus, tag)
    later(0.1, line, frame("04 01 0E"))
    await asyncio.sleep(0.2)
    await read(bus, tag)
    assert [record.cmd for record in line.log] == [0x00, 0x20, 0x00, 0x20]


@pytest.mark.parametrize(("after", "most_wrong"), [(0.01, 0), (0.04, 0), (0.07, 1), (0.1, 1)])
async def test_an_old_reply_on_a_slow_link_shifts_no_later_ones(line, tag, after, most_wrong):
    def repeat():
        for host in line._traffic.link.hosts:
            host.send(frame("09 01 00 00 DEADBEEF"))

    line.delay, tag.memory[:48] = 0.1, bytes(range(48))
    async with rr.Bus(line.url) as bus:
        await read(bus, tag)
        repeat()
        await asyncio.sleep(1)
        await read(bus, tag)
        asyncio.get_running_loop().call_later(after, repeat)
        wrong = [n for n in range(12) if await read(bus, tag, n) != tag.memory[4 * n :][:4]]
    assert len(wrong) <= most_wrong


async def test_a_link_that_has_become_quick_costs_one_repeated_read(line, tag):
    line.delay = 0.1
    async with rr.Bus(line.url) as bus:
        await read(bus, tag)
        for host in line._traffic.link.hosts:
            host.send(frame("09 01 00 00 DEADBEEF"))
        await read(bus, tag)
        line.delay = 0
        assert [await read(bus, tag) for _ in range(10)] == [b"ours"] * 10
    assert len(sent(line, 0x20)) == 2 + 10 + 1


@pytest.mark.parametrize(("after", "counted"), [(1, 1), (15, 2)])
async def test_a_timeout_excuses_one_reply_and_not_for_ever(line, bus, tag, after, counted):
    line.inject(Fault.LOST_REPLY, cmd=0x20)
    await read(bus, tag)
    for delay in (after, after + 1):
        later(delay, line, frame("09 01 00 00" + b"them".hex()))
    await asyncio.sleep(17)
    assert bus.stats.unasked_replies == counted


class TestNoFalseAlarm:
    async def keep_reading(self, bus, tag, seconds):
        """Return the longest time that a read took."""
        end, longest = now() + seconds, 0
        while (start := now()) < end:
            assert await read(bus, tag) == b"ours"
            longest = max(longest, now() - start)
            await asyncio.sleep(0.2)
        return longest

    @pytest.mark.parametrize(("period", "longest"), [(1, 0.05), (0.1, 2.3)])
    async def test_frames_from_an_unused_address(self, line, bus, tag, caplog, period, longest):
        for number in range(round(20 / period)):
            later(number * period + 0.105, line, frame("04 09 0E"))
        assert await self.keep_reading(bus, tag, 4) < longest
        assert await self.keep_reading(bus, tag, 16) < 0.05
        assert bus.stats.unasked_replies > 15
        assert caplog.text.count("did not ask for, the latest from address 9") == 1

    @pytest.mark.parametrize(("gap", "longest"), [(0, 0.3), (0.02, 2.6)])
    async def test_old_replies_on_connecting(self, line, bus, tag, gap, longest):
        for number in range(12):
            later(number * gap, line, frame(f"09 01 00 00 00 00 00 {number:02X}"))
        assert await self.keep_reading(bus, tag, 4) < longest

    async def test_replies_that_come_again_cost_one_pause(self, line, bus, tag):
        for number in range(1, 15):
            later(2 * number, line, frame("09 01 00 00" + b"ours".hex()))
        assert 4 < await self.keep_reading(bus, tag, 12) < 5.3
        assert await self.keep_reading(bus, tag, 18) < 0.3

    async def test_every_reply_twice(self, line, bus, tag):
        double = frame("09 01 00 00" + b"ours".hex())
        line.inject(Fault.STRAY_AFTER, cmd=0x20, times=100, data=double)
        assert await self.keep_reading(bus, tag, 4) < 0.05
        assert bus.stats.unasked_replies == line.injected[Fault.STRAY_AFTER]

    async def test_replies_that_come_after_their_successors(self, line, bus, tag):
        for block in range(2, 12):
            tag.memory[4 * block] = block
            line.inject(Fault.LOST_REPLY, cmd=0x20)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(read(bus, tag, block), 0.1)
            await read(bus, tag)
            later(0.1, line, frame("09 01 00 00" + tag.memory[4 * block :][:4].hex()))
            await asyncio.sleep(0.2)
            assert await self.keep_reading(bus, tag, 0.5) < 0.05
        assert bus.stats.unasked_replies == 0

    async def test_the_end_of_a_long_stall(self, line, bus, tag):
        readers = [bus.reader(line.add_reader(address).address) for address in range(2, 6)]
        async with rr.Monitor(readers, interval=0.5) as monitor:
            events = monitor.events()
            await asyncio.sleep(1)
            line.inject(Fault.HELD_REPLY, delay=90)
            await asyncio.sleep(102)
            assert all(reader.online for reader in readers)
        reasons = [event.reason async for event in events if isinstance(event, rr.ReaderOffline)]
        assert [reason for reason in reasons if "second host" in reason] == []
        assert bus.stats.skipped_frames > 50

    @pytest.mark.parametrize("latency", [0.012, 0.05, 0.2])
    async def test_two_readers_at_one_address_cost_that_address(self, line, bus, tag, latency):
        line.add_reader(2).add_tags(2)
        line.add_reader(2, latency=latency)

        async def keep_scanning():
            while True:
                with contextlib.suppress(rr.ReaderTimeoutError, rr.IncompleteScanError):
                    await scanned(bus.reader(2))
                await asyncio.sleep(0.05)

        scans = asyncio.create_task(keep_scanning())
        await self.keep_reading(bus, tag, 40)
        assert not scans.done()
        scans.cancel()
        assert bus.stats.readers[1].exchanges > 100

    async def test_replies_that_a_slow_scan_may_still_cause(self, line, bus, tag):
        await asyncio.sleep(2)
        await scanned(bus.reader(1))
        for delay in (0.1, 0.4, 3):
            later(delay, line, frame("04 01 0B"))
        await asyncio.sleep(3.1)
        assert bus.refusal is None

    async def test_heartbeats_are_no_commands(self, line, bus, tag):
        await read(bus, tag)
        for delay in (1, 2, 3):
            later(delay, line, frame("05 01 20 A0"))
            later(delay + 0.05, line, frame("09 01 00 00" + b"ours".hex()))
        await asyncio.sleep(4)
        assert await read(bus, tag) == b"ours"


async def test_lone_stray_frames_change_nothing(line, bus, tag):
    for _ in range(3):
        line.inject(Fault.STRAY_AFTER, cmd=0x20, data=frame("04 01 0E"))
        for _ in range(2):
            assert await read(bus, tag) == b"ours"
            await asyncio.sleep(16)


async def test_the_rest_of_a_killed_program_s_scan_is_one_answer(line, bus, tag):
    tags = [tag, *line.readers[0].add_tags(30)]
    async with rr.Bus(line.url) as killed:
        await killed.reader(1).info()
        await asyncio.sleep(60)
        await scanned(killed.reader(1))
    assert await scanned(bus.reader(1)) == uids(tags)
