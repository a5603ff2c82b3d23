import asyncio
import logging

import pytest

import rr_async as rr
from rr_async import sim
from rr_async.commands import iso14443a
from rr_async.errors import IncompleteWriteError
from rr_async.sim import Fault
from rr_async.tags import Key, KeyType, StoredKey
from tests.support import virtual_time
from tests.tags.rig import open_rig

pytestmark = virtual_time

AUTHENTICATE, READ, WRITE, INCREMENT, TRANSFER = 0x73, 0x46, 0x47, 0x48, 0x4B
A, B = bytes.fromhex("A0A1A2A3A4A5"), bytes.fromhex("B0B1B2B3B4B5")
KEY_A, KEY_B, FACTORY = Key(A), Key(B, KeyType.B), Key("FF FF FF FF FF FF")
ONLY_B_WRITES = bytes.fromhex("787788")
ONLY_B_ADDS = bytes.fromhex("08778F")
TRAILER = A + ONLY_B_WRITES + b"\x69" + B


@pytest.fixture
def chip():
    return sim.ClassicCard("DEADBEEF", "4k")


@pytest.fixture
async def rig(chip):
    async with open_rig() as rig:
        rig.add(chip)
        yield rig


async def test_a_sector_is_opened_once(rig, chip):
    chip.memory[64:112] = bytes(range(48))
    async with rig.reader.card() as card:
        rig.sent()
        assert await card.read(66, 40) == bytes(range(2, 42))
        assert rig.sent() == [AUTHENTICATE, READ, READ, READ]


@pytest.mark.parametrize(("offset", "size"), [(17, 30), (2048, 240), (4000, 1)])
async def test_writes_keep_their_neighbours(rig, chip, offset, size):
    chip.memory[offset - 1] |= 0x55
    expected = bytearray(chip.memory)
    expected[offset : offset + size] = b"x" * size
    async with rig.reader.card() as card:
        await card.write(offset, b"x" * size)
    assert chip.memory == expected


async def test_keys_are_tried_in_turn_and_the_right_one_is_kept(rig, chip):
    chip.set_trailer(1, key_a=A)
    async with rig.reader.card(keys=[FACTORY, KEY_A]) as card:
        for block in (4, 8):
            assert await card.read_block(block) == bytes(16)
        rig.sent()
        await card.read_block(4)
        assert rig.sent() == [AUTHENTICATE, READ]


async def test_the_card_is_usable_after_a_wrong_key(rig, chip):
    chip.set_trailer(1, key_a=A)
    async with rig.reader.card() as card:
        with pytest.raises(rr.AuthenticationError, match="in sector 1"):
            await card.read_block(4)
        assert await card.read_block(8) == bytes(16)
        assert await card.authenticate(1, [KEY_B, KEY_A]) == KEY_A
        assert await card.read_block(4) == bytes(16)


async def test_a_card_that_left_is_no_wrong_key(rig, chip):
    async with rig.reader.card() as card:
        rig.sim.remove(chip)
        with pytest.raises(rr.NoTagError):
            await card.read_block(4)


async def test_keys_by_sector_and_stored_keys(rig, chip):
    chip.set_trailer(39, key_a=A)
    await rig.reader.execute(iso14443a.LoadKey(KeyType.A, 2, A))
    async with rig.reader.card(keys={1: FACTORY, 39: StoredKey(2)}) as card:
        await card.write_block(240, b"y" * 16)
        assert await card.read_block(4) == bytes(16)
        with pytest.raises(ValueError, match="no key for sector 2"):
            await card.read_block(8)
    assert chip.memory[3840:3856] == b"y" * 16


async def test_a_key_without_the_right_gives_way_to_the_next(rig, chip):
    chip.set_trailer(1, key_a=A, access=ONLY_B_WRITES, key_b=B)
    async with rig.reader.card(keys=[KEY_A, FACTORY]) as card:
        with pytest.raises(rr.StatusError, match="could not be written"):
            await card.write_block(4, b"z" * 16)
    async with rig.reader.card(keys=[KEY_A, KEY_B]) as card:
        await card.write_block(4, b"z" * 16)
    assert chip.memory[64:80] == b"z" * 16


async def test_a_scan_inside_the_block_does_not_break_it(rig, chip):
    chip.set_value(4, 1)
    async with rig.reader.card() as card:
        for use in (card.read_value(4), card.increment(4, 1), card.read_block(8)):
            assert [seen async for seen in rig.reader.scan()] == []
            await use
    assert chip.value(4) == 2


async def test_gather_over_sectors(rig, chip):
    blocks = [1, 4, 9, 14, 128, 254]
    async with rig.reader.card() as card:
        await asyncio.gather(*(card.write_block(n, bytes([n]) * 16) for n in blocks))
        found = await asyncio.gather(*map(card.read_block, blocks))
    assert found == [bytes([n]) * 16 for n in blocks]


@pytest.mark.parametrize(
    ("offset", "data", "allow", "cause"),
    [
        (0, bytes(16), False, "block 0 is outside"),
        (96, bytes(16) + TRAILER, False, "block 7 is outside"),
        (96, bytes(32), True, "malformed"),
        (118, ONLY_B_WRITES, True, "write all of it"),
        (4090, bytes(7), True, "past the end"),
    ],
)
async def test_refused_before_any_write(rig, offset, data, allow, cause):
    async with rig.reader.card() as card:
        rig.sent()
        with pytest.raises(ValueError, match=cause):
            await card.write(offset, data, allow_special=allow)
        assert rig.sent() == []


async def test_a_new_trailer_brings_its_keys_and_leaks_none(rig, chip, caplog):
    caplog.set_level(1, "rr_async")
    async with rig.reader.card() as card:
        await card.write_block(7, TRAILER, allow_special=True)
        await card.write_block(4, b"b" * 16)
        shown = repr(vars(card)) + repr([KEY_A, KEY_B])
    assert (chip.memory[112:128], chip.memory[64]) == (TRAILER, ord("b"))
    assert any(record.levelno <= logging.DEBUG for record in caplog.records)
    text = (shown + caplog.text).lower().replace(" ", "").replace("\\x", "")
    assert A.hex() not in text
    assert B.hex() not in text


async def test_a_trailer_that_took_only_in_part_is_reported(rig, chip):
    chip.set_trailer(1, access=bytes.fromhex("FF0F00"))  # The keys may change, the bits not.
    async with rig.reader.card() as card:
        with pytest.raises(IncompleteWriteError, match="block 7 reads back wrong"):
            await card.write_block(7, TRAILER, allow_special=True)


async def test_a_key_b_that_the_card_did_not_take_is_reported(rig, chip):
    frozen_keys = bytes.fromhex("F7878069")  # Key B may change the bits, and no one the keys.
    chip.set_trailer(1, key_a=A, access=frozen_keys, key_b=B)
    async with rig.reader.card(keys=KEY_B) as card:
        with pytest.raises(IncompleteWriteError, match="0 of 16 bytes"):
            await card.write_block(7, A + frozen_keys + b"newkey", allow_special=True)
    assert chip.memory[122:128] == B


@pytest.mark.parametrize("key_b", [bytes(6), B])
async def test_a_readable_key_b_is_checked_by_reading(rig, chip, key_b):
    trailer = A + bytes.fromhex("FF078069") + key_b
    async with rig.reader.card() as card:
        await card.write_block(7, trailer, allow_special=True)
    assert (chip.memory[112:128], rig.sent().count(AUTHENTICATE)) == (trailer, 2)


async def test_a_trailer_that_was_stored_unacknowledged_is_no_failure(rig, chip):
    rig.unacknowledged(iso14443a.Write, 0x10, 0x24)
    async with rig.reader.card() as card:
        await card.write_block(7, TRAILER, allow_special=True)
        await card.write_block(4, b"b" * 16)
    assert chip.memory[112:128] == TRAILER


async def test_a_card_that_leaves_during_a_trailer_write_may_have_either_keys(rig, chip):
    rig.unacknowledged(iso14443a.Write, 0x10, 0x24, then=lambda: rig.sim.remove(chip))
    async with rig.reader.card() as card:
        with pytest.raises(rr.OutcomeUnknownError, match="Keep both"):
            await card.write_block(7, TRAILER, allow_special=True)
        rig.add(chip)
        assert await card.read_block(4) == bytes(16)


@pytest.mark.parametrize(
    "new", [TRAILER, A + ONLY_B_WRITES + b"\x69newkey", b"newkey" + TRAILER[6:]]
)
async def test_a_refused_trailer_is_a_refusal_unless_it_is_there_already(rig, chip, new):
    chip.memory[112:128] = TRAILER
    async with rig.reader.card(keys=KEY_A) as card:
        if new == TRAILER:
            await card.write_block(7, new, allow_special=True)
        else:
            with pytest.raises(rr.StatusError, match="could not be written"):
                await card.write_block(7, new, allow_special=True)
    assert chip.memory[112:128] == TRAILER


async def test_a_trailer_is_written_once_if_its_reply_is_lost(rig):
    async with rig.reader.card() as card:
        rig.line.inject(Fault.LOST_REPLY, cmd=WRITE)
        with pytest.raises(rr.OutcomeUnknownError):
            await card.write_block(7, TRAILER, allow_special=True)
        assert await card.read_block(4) == bytes(16)
    assert rig.sent().count(WRITE) == 1


@pytest.mark.parametrize("block", [2, 4])
@pytest.mark.parametrize("cmd", [AUTHENTICATE, WRITE, READ])
async def test_a_data_block_is_written_despite_a_lost_reply(rig, chip, block, cmd):
    rig.line.inject(Fault.LOST_REPLY, cmd=cmd)
    async with rig.reader.card() as card:
        await card.write_block(block, b"w" * 16)
    assert chip.memory[block * 16 : block * 16 + 16] == b"w" * 16


async def test_values(rig, chip):
    chip.set_trailer(1, key_a=A, access=ONLY_B_ADDS, key_b=B)
    async with rig.reader.card(keys=[KEY_A, KEY_B]) as card:
        await card.init_value(4, 100)
        await card.authenticate(1, KEY_A)
        await asyncio.gather(card.increment(4, 5), card.decrement(4, 120))
        await card.copy_value(4, 5)
        assert await card.read_value(5) == -15
        with pytest.raises(rr.StatusError, match="no value"):
            await card.read_value(6)
    assert chip.value(4) == -15


async def test_a_value_changes_once_whichever_reply_is_lost(rig, chip):
    chip.set_value(4, 0)
    async with rig.reader.card() as card:
        rig.line.inject(Fault.LOST_REPLY, cmd=INCREMENT)
        await card.increment(4, 1)
        rig.line.inject(Fault.LOST_REPLY, cmd=TRANSFER)
        with pytest.raises(rr.OutcomeUnknownError):
            await card.increment(4, 10)
        assert await card.read_value(4) == 11


@pytest.mark.parametrize(("change", "value"), [("increment", 130), ("decrement", 70)])
async def test_an_unacknowledged_value_change_is_not_a_refusal(rig, chip, change, value):
    chip.set_value(4, 100)
    rig.unacknowledged(iso14443a.Transfer, 0x10, 0x28)
    async with rig.reader.card() as card:
        with pytest.raises(rr.OutcomeUnknownError, match=r"reader 3.*Read the value"):
            await getattr(card, change)(4, 30)
        assert await card.read_value(4) == value


async def test_an_error_after_a_write_does_not_deny_the_write(rig, chip):
    def lose_replies():
        rig.line.inject(Fault.LOST_REPLY, cmd=AUTHENTICATE, times=1000)

    rig.before(iso14443a.Read, lambda: (rig.sim.remove(chip), rig.add(chip), lose_replies()))
    async with rig.reader.card() as card:
        with pytest.raises(IncompleteWriteError) as caught:
            await card.write_block(4, b"w" * 16)
    assert chip.memory[64] == ord("w")
    assert "No card was changed" not in str(caught.value)


async def test_values_never_target_a_trailer(rig):
    async with rig.reader.card() as card:
        rig.sent()
        for call, cause in [
            (card.init_value(7, 0), "trailer"),
            (card.increment(143, 1), "trailer"),
            (card.decrement(0, 1), "maker"),
            (card.copy_value(4, 7), "trailer"),
            (card.copy_value(4, 8), "share a sector"),
        ]:
            with pytest.raises(ValueError, match=cause):
                await call
        assert rig.sent() == []
