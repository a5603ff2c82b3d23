import asyncio

import anyio
import pytest

import rr_async as rr
from rr_async.commands import iso14443a, iso15693
from rr_async.commands import reader as commands
from rr_async.sim import ClassicCard, Fault
from tests.support import now, sent, virtual_time

pytestmark = virtual_time

LOSSES = [Fault.DAMAGED_REPLY, Fault.CUT_REPLY, Fault.LOST_REPLY]


@pytest.fixture
async def tag(line, bus):
    """A tag at reader 1, whose blocks each start with their own number."""
    (tag,) = line.add_reader(1).add_tags(1)
    tag.memory[::4] = range(tag.blocks)
    await bus.reader(1).info()
    line.log.clear()
    return tag


async def read(bus, tag, block):
    return (await bus.reader(1).execute(iso15693.ReadBlock(tag.uid, block))).data[0]


@pytest.mark.parametrize("fault", [*LOSSES, Fault.LOST_COMMAND])
async def test_a_safe_command_is_repeated_after_a_fence(line, bus, tag, fault):
    line.inject(fault)
    assert await read(bus, tag, 5) == 5
    assert [record.cmd for record in line.log] == [0x20, 0x00, 0x20]
    assert (line.overlaps, bus.stats.retries, bus.stats.timeouts) == (0, 1, 1)


async def test_a_reply_that_was_plainly_damaged_frees_the_line_early(line, bus, tag):
    line.inject(Fault.DAMAGED_REPLY, offset=5)
    started = now()
    await read(bus, tag, 5)
    assert now() - started < 0.12
    assert bus.stats.crc_errors == 1


async def test_other_noise_does_not_free_the_line(line, bus, tag):
    line.readers[0].latency = 0.5
    line.add_reader(2)
    reading = asyncio.create_task(read(bus, tag, 5))
    await asyncio.sleep(0.1)
    line.readers[1].power_on(stray=bytes(range(20)))
    assert (await reading, bus.stats.retries, line.overlaps) == (5, 0, 0)


async def test_a_retry_queues_behind_other_readers(line, bus, tag):
    line.add_reader(2)
    await bus.reader(2).info()
    line.log.clear()
    line.inject(Fault.DAMAGED_REPLY, address=1)
    await asyncio.gather(read(bus, tag, 5), *(bus.reader(2).get_input() for _ in range(3)))
    assert [record.address for record in line.log] == [1, 2, 1, 2, 1, 2]


async def test_retries_are_bounded(line, bus, tag):
    line.inject(Fault.LOST_REPLY, cmd=0x20, times=100)
    with pytest.raises(rr.ReaderTimeoutError, match="reader 1, ReadBlock: no reply came, in 3"):
        await read(bus, tag, 5)
    assert len(sent(line, 0x20)) == 3


async def test_a_write_that_is_never_confirmed_is_an_unknown_outcome(line, bus, tag):
    line.inject(Fault.LOST_REPLY, cmd=0x21, times=100)
    with pytest.raises(rr.OutcomeUnknownError) as caught:
        await bus.reader(1).execute(iso15693.WriteBlock(tag.uid, 1, b"done"))
    assert not isinstance(caught.value, TimeoutError)


async def test_a_refused_repeat_does_not_deny_the_first_write(line, bus, tag):
    line.inject(Fault.LOST_REPLY, cmd=0x21)
    asyncio.get_running_loop().call_later(0.5, line.readers[0].remove, tag)
    with pytest.raises(rr.OutcomeUnknownError, match="no tag answered"):
        await bus.reader(1).execute(iso15693.WriteBlock(tag.uid, 1, b"done"))
    assert tag.memory[4:8] == b"done"


async def test_already_locked_is_success_only_for_a_repeat(line, bus, tag):
    line.inject(Fault.LOST_REPLY, cmd=0x22)
    await bus.reader(1).execute(iso15693.LockBlock(tag.uid, 1))
    with pytest.raises(rr.LockedError):
        await bus.reader(1).execute(iso15693.LockBlock(tag.uid, 1))


@pytest.mark.parametrize("fault", [*LOSSES, Fault.LATE_REPLY, Fault.PORT_LOST])
async def test_a_decrement_is_sent_exactly_once(line, bus, fault):
    card = line.add_reader(1, "rr3036").add(ClassicCard("01020304"))
    run = bus.reader(1).execute
    await run(iso14443a.Request())
    await run(iso14443a.Select(await run(iso14443a.Anticoll())))
    await run(iso14443a.AuthenticateKey(iso14443a.KeyType.A, 1, b"\xff" * 6))
    await run(iso14443a.InitValue(4, 100))
    line.inject(fault, cmd=0x70)
    with pytest.raises(rr.OutcomeUnknownError, match="reader 1, Value"):
        await run(iso14443a.Value(iso14443a.ValueOperation.DECREMENT, 4, 30, 4))
    await asyncio.sleep(30)
    assert len(sent(line, 0x70)) == 1
    assert card.memory[64:68] == (70).to_bytes(4, "little")


@pytest.mark.parametrize("delay", [0.99, 1.0, 1.01, 1.03, 1.05, 1.1, 1.3, 1.6, 2.0])
@pytest.mark.parametrize("fault", [Fault.LATE_REPLY, Fault.HELD_REPLY])
@pytest.mark.parametrize("echo", [False, True])
async def test_a_late_reply_is_never_taken_for_the_next_commands(line, echo, fault, delay):
    (tag,) = line.add_reader(1).add_tags(1)
    tag.memory[::4] = range(tag.blocks)
    line.echo, line.readers[0].input = echo, True
    line.inject(fault, cmd=0x20, delay=delay)
    async with rr.Bus(line.url, retries=0) as bus:
        calls = [read(bus, tag, 1), bus.reader(1).get_input(), read(bus, tag, 2), read(bus, tag, 3)]
        first, *rest = await asyncio.gather(*calls, return_exceptions=True)
    assert first == 1 or isinstance(first, rr.ReaderTimeoutError)
    assert rest == [True, 2, 3]


async def test_a_cancelled_callers_reply_is_not_taken_for_the_next(line, bus, tag):
    line.inject(Fault.LATE_REPLY, delay=0.5)
    with anyio.move_on_after(0.1):
        await read(bus, tag, 1)
    assert await read(bus, tag, 2) == 2
    assert (len(line.log), line.overlaps) == (2, 0)


async def test_a_cancelled_callers_command_is_not_repeated(line, bus, tag):
    line.inject(Fault.LOST_COMMAND)
    with anyio.move_on_after(0.1):
        await bus.reader(1).set_relay(True)
    await asyncio.sleep(10)
    assert (line.readers[0].relay, bus.stats.pending) == (False, 0)


async def test_a_leftover_fence_reply_is_not_taken_for_eight_other_bytes(line, bus):
    site, run = line.add_reader(1, "rr3036"), bus.reader(1).execute
    await run(iso14443a.WriteEeprom(0x30, b"my bytes"))
    line.inject(Fault.LOST_REPLY, cmd=0x61)
    # The first fence's answer arrives during the second, whose own is held up until the repeat.
    line.inject(Fault.HELD_REPLY, cmd=0x00, delay=0.04)
    line.inject(Fault.HELD_REPLY, cmd=0x00, delay=0.2)
    assert await run(iso14443a.ReadEeprom(0x30, 8)) == b"my bytes"
    assert (site.mode, bus.stats.skipped_frames) == ("iso14443a", 1)


async def test_a_late_eight_byte_reply_is_not_taken_for_a_fence(line, bus):
    line.add_reader(1, "rr3036", scan_time=2)
    run = bus.reader(1).execute
    await run(iso14443a.WriteEeprom(0x30, b"my bytes"))
    line.inject(Fault.HELD_REPLY, cmd=0x61, delay=1.02)
    assert await run(iso14443a.ReadEeprom(0x30, 8)) == b"my bytes"
    info = await run(commands.GetInfo())
    assert (info.model, info.scan_time) == ("rr3036", 2)
