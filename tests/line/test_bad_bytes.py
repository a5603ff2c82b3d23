"""Whatever the line does to the bytes, a caller gets its own answer or a typed error."""

import asyncio

import pytest

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.sim import Fault, Iso15693Tag
from tests.support import MODELS, frame, later, now, scanned, sent, uids, virtual_time

pytestmark = virtual_time

STRAYS = [b"\x00", b"\xff", b"\x04", b"\x0d", b"\x94", bytes.fromhex("55 AA 0D 0A")]


async def exercise(line, bus, model):
    """Scan, read, write and miss, and check that all is right without a retry."""
    tags, reader = line.readers[0].add_tags(20), bus.reader(1)
    assert await scanned(reader) == uids(tags)
    if model != "lite":
        await reader.tag(tags[0].uid).write(0, bytes(range(112)))
        assert await reader.tag(tags[0].uid).read() == bytes(range(112))
        with pytest.raises(rr.NoTagError):
            await reader.execute(iso15693.ReadBlock("E004010000000000", 0))
    assert await scanned(reader, renew=False) == []
    assert (bus.stats.retries, bus.stats.timeouts, line.overlaps) == (0, 0, 0)


@pytest.mark.parametrize("delivery", ["frames", "bytes", "batches", "replies"])
@pytest.mark.parametrize("echo", [False, "whole", "split"])
@pytest.mark.parametrize("model", MODELS)
async def test_echo_and_chunking_need_no_setting(line, bus, model, echo, delivery):
    line.add_reader(1, model)
    line.echo, line.delivery = echo, delivery
    await exercise(line, bus, model)
    assert (bus.stats.skipped_bytes, bus.stats.skipped_frames) == (0, 0)


@pytest.mark.parametrize("data", STRAYS, ids=bytes.hex)
@pytest.mark.parametrize("fault", [Fault.STRAY_BEFORE, Fault.STRAY_AFTER])
@pytest.mark.parametrize("model", ["rr9001", "rr3036"])
async def test_stray_bytes_around_every_reply_are_skipped_and_counted(
    line, bus, model, fault, data
):
    line.add_reader(1, model)
    line.delivery = "replies"
    line.inject(fault, times=1000, data=data)
    await exercise(line, bus, model)
    await asyncio.sleep(1)
    assert bus.stats.skipped_bytes == len(data) * line.injected[fault]


async def test_power_on_bytes_on_an_idle_line(line, bus):
    line.add_reader(1).power_on(stray=True)
    await asyncio.sleep(0.005)
    await exercise(line, bus, "rr9001")
    assert bus.stats.skipped_bytes == 4


@pytest.mark.parametrize("fault", [Fault.FOREIGN_FRAME, Fault.UNASKED_FRAME])
@pytest.mark.parametrize("model", ["rr9001", "rr3036"])
async def test_unasked_and_foreign_frames_are_skipped_and_counted(line, bus, model, fault):
    line.add_reader(1, model)
    line.inject(fault, times=1000)
    await exercise(line, bus, model)
    assert bus.stats.skipped_frames == line.injected[fault] > 30


async def test_a_frame_of_the_wrong_shape_from_the_right_reader_is_skipped(line, bus):
    line.add_reader(1).input = False
    line.inject(Fault.STRAY_BEFORE, cmd=0x06, data=frame("06 01 00 01 01"))
    assert await bus.reader(1).get_input() is False
    assert (bus.stats.skipped_frames, bus.stats.retries) == (1, 0)


async def test_an_unlisted_status_is_named_if_nothing_else_comes(line):
    line.add_reader(1)
    async with rr.Bus(line.url, retries=0) as bus:
        await bus.reader(1).info()
        line.readers[0].latency = 0.5
        call = asyncio.create_task(bus.reader(1).get_input())
        await asyncio.sleep(0.1)
        line.readers[0].power_on(stray=frame("04 01 20"))
        with pytest.raises(rr.ReaderTimeoutError, match="unlisted status 20"):
            await call


class TestTagMemoryThatLooksLikeAFrame:
    @pytest.fixture
    def read(self, line, bus):
        tag = line.add_reader(1).add(Iso15693Tag("E008010000000001"))
        # "No tag", from this very reader.
        tag.memory[:8] = b"\x00" + frame("04 01 0E") + b"\x00\x00"

        async def read():
            block = await bus.reader(1).execute(iso15693.ReadBlock(tag.uid, 0, 8))
            assert block.data == tag.memory[:8]

        return read

    @pytest.mark.parametrize("delivery", ["frames", "bytes", "batches"])
    async def test_is_data(self, line, bus, read, delivery):
        line.delivery = delivery
        await read()
        assert bus.stats.retries == 0

    @pytest.mark.parametrize("offset", range(14))
    async def test_is_not_believed_inside_a_damaged_reply(self, line, bus, read, offset):
        line.inject(Fault.DAMAGED_REPLY, cmd=0x20, offset=offset)
        await read()
        assert bus.stats.retries == 1

    @pytest.mark.parametrize("keep", range(1, 14))
    async def test_is_not_believed_inside_a_cut_reply(self, line, bus, read, keep):
        line.inject(Fault.CUT_REPLY, cmd=0x20, keep=keep)
        await read()
        assert bus.stats.retries == 1


class TestADamagedScan:
    @pytest.mark.parametrize("position", [0, 7, -1])
    @pytest.mark.parametrize("fault", [Fault.DAMAGED_REPLY, Fault.CUT_REPLY])
    @pytest.mark.parametrize("model", MODELS)
    async def test_still_gives_every_tag_once(self, line, bus, model, fault, position):
        tags = line.add_reader(1, model).add_tags(20)
        line.inject(fault, cmd=0x01, frame=position)
        assert await scanned(bus.reader(1)) == uids(tags)
        assert (line.injected[fault], line.overlaps, bus.stats.retries) == (1, 0, 1)

    @pytest.mark.parametrize("keep", range(2, 14))
    async def test_a_tag_frame_cut_anywhere_after_its_address(self, line, bus, keep):
        tags = line.add_reader(1).add_tags(3)
        line.inject(Fault.CUT_REPLY, cmd=0x01, frame=1, keep=keep)
        assert await scanned(bus.reader(1)) == uids(tags)

    @pytest.mark.parametrize("model", MODELS)
    async def test_a_lost_continuation_starts_over(self, line, bus, model):
        tags = line.add_reader(1, model, scan_time=0.3).add_tags(100)
        line.inject(Fault.LOST_REPLY, cmd=0x01, state=0x02)
        assert await scanned(bus.reader(1)) == uids(tags)

    @pytest.mark.parametrize("model", MODELS)
    async def test_is_incomplete_if_it_may_not_renew(self, line, bus, model):
        line.add_reader(1, model).add_tags(3)
        line.inject(Fault.DAMAGED_REPLY, cmd=0x01)
        with pytest.raises(rr.IncompleteScanError, match="renew=True"):
            await scanned(bus.reader(1), renew=False)
        assert len(sent(line, 0x01)) == 1

    async def test_is_incomplete_if_every_round_is_damaged(self, line, bus):
        line.add_reader(1).add_tags(3)
        line.inject(Fault.DAMAGED_REPLY, cmd=0x01, frame=1, times=100)
        with pytest.raises(rr.IncompleteScanError, match="garbled"):
            await scanned(bus.reader(1))
        assert len(sent(line, 0x01)) == 3

    async def test_one_round_is_repeated_only_if_renewed(self, line, bus):
        tags = line.add_reader(1).add_tags(3)
        line.inject(Fault.DAMAGED_REPLY, cmd=0x01, frame=1)
        assert uids((await bus.reader(1).execute(iso15693.Scan())).tags) == uids(tags)
        line.inject(Fault.DAMAGED_REPLY, cmd=0x01)
        with pytest.raises(rr.OutcomeUnknownError):
            await bus.reader(1).execute(iso15693.Scan(renew=False))


@pytest.mark.parametrize("known", [False, True])
async def test_endless_garbage_ends_in_a_typed_error_and_recovery(line, bus, known):
    line.add_reader(1)
    reader = bus.reader(1)
    if known:
        await reader.info()
    line.babble()
    started = now()
    with pytest.raises(rr.ReaderTimeoutError, match="garbled"):
        await scanned(reader)
    assert now() - started < 8
    line.babble(False)
    await asyncio.sleep(10)
    assert await reader.get_input()


@pytest.mark.parametrize("model", MODELS)
async def test_a_scan_that_never_ends_raises_in_bounded_time(line, bus, model):
    line.add_reader(1, model).add_tags(3)
    line.inject(Fault.ENDLESS_SCAN)
    started = now()
    with pytest.raises(rr.IncompleteScanError):
        await scanned(bus.reader(1))
    assert now() - started < 20


async def test_a_reader_that_needs_a_pause_gets_it(line):
    line.add_reader(1, turnaround=0.02)
    async with rr.Bus(line.url, turnaround=0.02) as bus:
        await exercise(line, bus, "rr9001")
    await asyncio.sleep(1)
    async with rr.Bus(line.url) as hasty:
        with pytest.raises(rr.ReaderTimeoutError, match="turnaround"):
            await hasty.reader(1).get_input()


@pytest.mark.parametrize("second", [{"version": (9, 9)}, {"latency": 0.003}, {}])
async def test_two_readers_with_one_address_are_named_as_a_cause(line, bus, second):
    line.add_reader(1).add_tags(1)
    line.add_reader(1, **second).add_tags(1)
    with pytest.raises(rr.RRError, match="Two readers may share this address"):
        await scanned(bus.reader(1))


async def test_a_scan_that_still_finds_tags_outlasts_its_retries(line, bus):
    tags = line.add_reader(1).add_tags(3)
    for position in (0, 1, 1):
        line.inject(Fault.DAMAGED_REPLY, cmd=0x01, frame=position)
    assert await scanned(bus.reader(1)) == uids(tags)


async def test_bytes_just_before_a_deadline_are_followed_by_15_ms_of_silence(line, bus):
    line.add_reader(1)
    await bus.reader(1).info()
    line.inject(Fault.LOST_COMMAND)
    deadline = now() + 1 + 12 / 1920
    later(1 + 12 / 1920 - 0.002, line, frame("04 09 0E"))
    await bus.reader(1).get_input()
    fence = line.log[2]
    assert fence.time - len(fence.frame) / 1920 == pytest.approx(deadline + 0.013, abs=0.001)
