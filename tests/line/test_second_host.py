"""A converter that takes two clients sends each reply to both."""

import asyncio
import contextlib
from collections import Counter
from random import Random

import pytest

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.sim import Fault, local
from tests.support import frame, now, scanned, uids, until, virtual_time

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
async def other_host(line, tag, pause):
    """A program that reads another block again and again, and heeds no reply."""
    request = iso15693.ReadBlock(tag.uid, 1).request(rr.Model.RR9001).to_frame(1)

    async def keep_reading():
        while True:
            port.write(request)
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
    line.inject(Fault.STRAY_BEFORE, data=frame("04 07 0E") + frame("04 08 0E") + frame("04 09 0E"))
    with pytest.raises(rr.OutcomeUnknownError, match="second host"):
        await bus.reader(1).set_relay(True)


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
