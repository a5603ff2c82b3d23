import pytest

import rr_async as rr
from rr_async.errors import IncompleteWriteError
from rr_async.sim import Fault, SriTag
from tests.support import virtual_time
from tests.tags.rig import open_rig

pytestmark = virtual_time

UID = "D0021C1122334455"
INITIATE, SELECT, COMPLETION, WRITE, GET_UID, SLOT_MARKER = 0x01, 0x02, 0x03, 0x05, 0x08, 0x0B
READ, RESET_TO_INVENTORY = 0x04, 0x09


def several(rig, count, **options):
    return [
        rig.add(SriTag(f"D0021C00000000{n:02X}", data=bytes([n]), **options)).uid
        for n in range(count)
    ]


@pytest.mark.parametrize(("name", "size"), [("sri512", 64), ("sri4k", 512)])
async def test_read_and_write(name, size):
    async with open_rig() as rig:
        chip = rig.add(SriTag(UID, name))
        expected = chip.memory[: size - 7] + b"hello" + b"\xff\xff"
        async with rig.reader.sri() as tag:
            await tag.write(size - 7, b"hello")
            assert (tag.uid, await tag.read()) == (chip.uid, expected)
            with pytest.raises(ValueError, match="past the end"):
                await tag.write(size - 1, b"no")
        assert chip.memory == expected


@pytest.mark.parametrize("count", [0, 1, 2, 20])
async def test_several_tags_are_listed_and_reached(count):
    async with open_rig(seed=count) as rig:
        uids = several(rig, count)
        assert await rig.reader.sri_tags() == await rig.reader.sri_tags() == uids
        for uid in uids[-2:]:
            async with rig.reader.sri(uid) as tag:
                assert await tag.read(28, 1) == bytes(uid)[-1:]
        with pytest.raises(rr.NoTagError, match="not in the field"):
            async with rig.reader.sri(UID):
                pass


async def test_tags_that_draw_the_same_chip_id():
    async with open_rig() as rig:
        uids = several(rig, 2, chip_ids=[7] * 6)
        with pytest.raises(rr.TagCollisionError, match="give a UID"):
            async with rig.reader.sri():
                pass
        assert await rig.reader.sri_tags() == uids


async def test_tags_that_can_never_be_told_apart():
    async with open_rig() as rig:
        several(rig, 2, chip_ids=[7] * 1000)
        with pytest.raises(rr.IncompleteScanError):
            await rig.reader.sri_tags()


@pytest.mark.parametrize("fault", [Fault.LOST_REPLY, Fault.MISSED_TAG])
@pytest.mark.parametrize("cmd", [INITIATE, SELECT, COMPLETION, GET_UID, SLOT_MARKER])
async def test_a_list_is_complete_despite_faults(fault, cmd):
    async with open_rig() as rig:
        uids = several(rig, 3)
        rig.line.inject(fault, cmd=cmd, state=0x11, times=2)
        assert await rig.reader.sri_tags() == uids


@pytest.mark.parametrize("block", [0, 4, 5, 6, 255])
async def test_special_blocks_need_the_opt_in(block):
    async with open_rig() as rig:
        rig.add(SriTag(UID))
        async with rig.reader.sri() as tag:
            with pytest.raises(ValueError, match="allow_special"):
                await tag.write_block(block, bytes(4))
            assert WRITE not in rig.sent()
            await tag.write_block(block, b"\0\xff\xff\xff", allow_special=True)
            assert await tag.read_block(block) == b"\0\xff\xff\xff"


async def test_a_write_that_the_tag_ignores_is_noticed():
    async with open_rig() as rig:
        rig.add(SriTag(UID))
        async with rig.reader.sri() as tag:
            await tag.write_block(255, b"\xff\xff\xff\xfd", allow_special=True)  # Locks block 9.
            with pytest.raises(IncompleteWriteError, match="block 9 reads back wrong") as caught:
                await tag.write(28, b"x" * 16)
            assert caught.value.written == 8


async def test_the_reload_counter_opens_the_one_time_blocks():
    async with open_rig() as rig:
        chip = rig.add(SriTag(UID))
        async with rig.reader.sri() as tag:
            await tag.write_block(0, bytes(4), allow_special=True)
            await tag.write_block(6, b"\xff\xff\xdf\xff", allow_special=True)
            await tag.write_block(0, b"anew", allow_special=True)
        assert chip.memory[:4] == b"anew"


async def test_a_write_whose_reply_is_lost_is_confirmed_and_not_repeated():
    async with open_rig() as rig:
        chip = rig.add(SriTag(UID))
        rig.line.inject(Fault.LOST_REPLY, cmd=WRITE, state=0x11)
        async with rig.reader.sri() as tag:
            await tag.write_block(7, b"once")
        assert (rig.sent().count(WRITE), chip.memory[28:32]) == (1, b"once")


@pytest.mark.parametrize("count", [1, 3])
async def test_a_tag_that_fades_while_selected_is_still_listed(count):
    async with open_rig() as rig:
        uids = several(rig, count)
        for cmd in (GET_UID, RESET_TO_INVENTORY):
            rig.line.inject(Fault.MISSED_TAG, cmd=cmd, state=0x11)
        assert await rig.reader.sri_tags() == uids


async def test_a_read_back_shows_that_the_tag_listens_for_the_next_write():
    async with open_rig() as rig:
        rig.add(SriTag(UID))
        async with rig.reader.sri() as tag:
            rig.sent()
            await tag.write(28, bytes(12))
            assert rig.sent() == [READ] + [WRITE, READ] * 3


async def test_a_write_reaches_a_tag_that_was_restarted():
    async with open_rig() as rig:
        chip = rig.add(SriTag(UID))
        async with rig.reader.sri() as tag:
            for block in (7, 255):
                assert [seen async for seen in rig.reader.scan()] == []
                await tag.write_block(block, b"\xff\xff\xff\x7f", allow_special=True)
        assert chip.memory[28:32] == chip.system == b"\xff\xff\xff\x7f"


async def test_a_lost_slot_does_not_restart_the_search():
    async with open_rig() as rig:
        uids = several(rig, 3)
        rig.line.inject(Fault.LOST_REPLY, cmd=SLOT_MARKER, state=0x11, times=5)
        assert await rig.reader.sri_tags() == uids


async def test_a_system_block_that_does_not_take_its_bits_is_reported():
    async with open_rig() as rig:
        rig.add(SriTag(UID))
        async with rig.reader.sri() as tag:
            rig.line.inject(Fault.MISSED_TAG, cmd=WRITE)
            with pytest.raises(IncompleteWriteError, match="system block"):
                await tag.write_block(255, bytes(4), allow_special=True)


@pytest.mark.parametrize("cmd", [SELECT, GET_UID])
async def test_the_only_tag_may_miss_a_step_of_its_selection(cmd):
    async with open_rig() as rig:
        uid = rig.add(SriTag(UID)).uid
        rig.line.inject(Fault.MISSED_TAG, cmd=cmd)
        async with rig.reader.sri() as tag:
            assert (tag.uid, rig.line.injected[Fault.MISSED_TAG]) == (uid, 1)
