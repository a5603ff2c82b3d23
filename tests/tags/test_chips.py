"""Chips beyond the manuals' tables, and the write type that a tag really takes."""

from pathlib import Path

import pytest

import rr_async as rr
from rr_async.commands import iso15693, mifare
from rr_async.errors import UnknownGeometryError
from rr_async.sim import ClassicCard, Iso15693Tag
from rr_async.tags import chips
from tests.support import virtual_time
from tests.tags.rig import open_rig

WRITE = 0x21
GUIDE = Path(__file__).parents[2] / "docs" / "tags.md"


def uid_from(start):
    return start.ljust(15, "0") + "1"


@virtual_time
class TestSizes:
    @pytest.mark.parametrize("tells", [True, False])
    @pytest.mark.parametrize(
        ("chip", "start", "blocks", "user_blocks"),
        [
            ("icode-slix2", "E0040108", 80, 79),
            ("icode-3", "E0040120", 76, 75),
            ("icode-3", "E00401A7", 76, 75),
            ("icode-sli-l", "E00403", 8, 8),
            ("my-d-light", "E005A1", 18, 13),
            ("tag-it-standard", "E007C1", 8, 8),
            ("tag-it-standard", "E007C4", 8, 8),
        ],
    )
    async def test_known_by_the_uid(self, chip, start, blocks, user_blocks, tells):
        data = bytes(number % 251 for number in range(user_blocks * 4))
        async with open_rig() as rig:
            label = rig.add(Iso15693Tag(uid_from(start), chip, system_info=tells))
            tag = rig.reader.tag(label.uid)
            await tag.write(0, data)
            assert (await tag.read())[: len(data)] == data == label.memory[: len(data)]
            assert await tag.size() == blocks * 4
            for block in range(user_blocks, blocks + 1):
                with pytest.raises(ValueError, match=r"outside the user area|block must be"):
                    await tag.write_block(block, b"oops")
            assert b"oops" not in label.memory

    async def test_an_sli_s_that_does_not_tell_its_size_is_not_taken_for_an_sli(self):
        async with open_rig() as rig:
            label = rig.add(Iso15693Tag(uid_from("E00402"), blocks=40, system_info=False))
            assert len(await rig.reader.tag(label.uid).read()) == 160

    @pytest.mark.parametrize("block_size", [4, 8])
    async def test_an_unknown_silent_chip_is_found_whatever_its_block_size(self, block_size):
        async with open_rig() as rig:
            label = Iso15693Tag(
                uid_from("E099"), block_size=block_size, system_info=False, silent=True
            )
            tag = rig.reader.tag(rig.add(label).uid)
            assert (await tag.info()).blocks is None
            rig.sim.remove(label)
            with pytest.raises(rr.NoTagError):
                await tag.info()

    async def test_chips_with_one_kind_of_uid_are_told_apart_by_their_size(self):
        async with open_rig() as rig:
            dna = rig.add(Iso15693Tag("E004011800000001", "icode-dna"))
            ntag = rig.add(Iso15693Tag("E004011800000002", blocks=128))
            mute = rig.add(Iso15693Tag("E004011800000003", "icode-dna", system_info=False))
            assert (await rig.reader.tag(ntag.uid).info()).user_blocks == range(127)
            with pytest.raises(ValueError, match="block 63 is outside the user area"):
                await rig.reader.tag(dna.uid).write(250, b"count")
            await rig.reader.tag(dna.uid).write(252, b"1", allow_special=True)
            with pytest.raises(UnknownGeometryError, match="could be 'NXP ICODE DNA' or"):
                await rig.reader.tag(mute.uid).read()

    @pytest.mark.parametrize(
        ("start", "ic_reference"),
        [("E00251", 0x51), ("E00253", 0x51), ("E00226", 0x26), ("E00248", 0x48), ("E00204", 0x51)],
    )
    async def test_a_large_st_chip_is_read_as_far_as_the_reader_reaches(self, start, ic_reference):
        async with open_rig() as rig:
            label = rig.add(Iso15693Tag(uid_from(start), "st25dv64kc", ic_reference=ic_reference))
            tag = rig.reader.tag(label.uid)
            await tag.write(1020, b"last")
            assert await tag.read(1000, 24) == bytes(20) + b"last"
            for whole in (tag.read(), tag.size(), tag.read(1020, 5), tag.write(1022, b"over")):
                with pytest.raises(UnknownGeometryError, match=r"first 1024 bytes.*blocks=256"):
                    await whole
            assert await rig.reader.tag(label.uid, blocks=256).read() == label.memory

    @pytest.mark.parametrize("system_info", [False, 0x0B])
    async def test_an_unknown_st_chip_is_not_taken_for_an_lri512(self, system_info):
        async with open_rig() as rig:
            label = rig.add(Iso15693Tag(uid_from("E00277"), blocks=256, system_info=system_info))
            with pytest.raises(UnknownGeometryError, match="no chip table"):
                await rig.reader.tag(label.uid).read()

    @pytest.mark.parametrize(
        ("start", "ic_reference"),
        [("E0022C", 0x2C), ("E00244", 0x44), ("E0024C", 0x4E), ("E00201", 0x5E)],
    )
    async def test_a_chip_that_cannot_be_read_says_so(self, start, ic_reference):
        async with open_rig() as rig:
            label = rig.add(Iso15693Tag(uid_from(start), "m24lr64", ic_reference=ic_reference))
            tag = rig.reader.tag(label.uid)
            for attempt in (tag.read(0, 4), tag.write(0, b"x")):
                with pytest.raises(rr.UnsupportedError, match="protocol extension"):
                    await attempt
            info = await tag.info()
            assert (info.chip[:3], info.blocks) == ("ST ", None)
            with pytest.raises(rr.StatusError):
                await rig.reader.tag(label.uid, blocks=256, block_size=4).read(0, 4)

    async def test_a_mini(self):
        async with open_rig() as rig:
            chip = rig.add(ClassicCard("DEADBEEF", "mini"))
            async with rig.reader.card() as card:
                assert (card.sectors, len(await card.read())) == (5, len(chip.memory))

    async def test_a_plus_2k_counts_as_a_1k_until_a_key_opens_its_last_sector(self):
        async with open_rig() as rig:
            plus = rig.add(ClassicCard("DEADBEEF", "plus-2k"))
            plain = rig.add(ClassicCard("01020304", "1k"))
            async with rig.reader.card(plus.uid) as card:
                assert await card.size() == 1024
                await card.authenticate(31)
                await card.write_block(126, b"the upper half..")
                assert (card.sectors, await card.size()) == (32, 2048)
            assert plus.memory[2016:2032] == b"the upper half.."
            async with rig.reader.card(plain.uid) as card:
                with pytest.raises(rr.AuthenticationError):
                    await card.authenticate(31)
                assert await card.size() == 1024


CHANGES = {
    "write": lambda tag: tag.write(20, b"data"),
    "lock_block": lambda tag: tag.lock_block(5),
    "write_afi": lambda tag: tag.write_afi(7),
    "lock_afi": lambda tag: tag.lock_afi(),
    "write_dsfid": lambda tag: tag.write_dsfid(7),
    "lock_dsfid": lambda tag: tag.lock_dsfid(),
}


@virtual_time
@pytest.mark.parametrize("silent", [False, True])
class TestWriteTypes:
    @pytest.mark.parametrize("change", CHANGES)
    @pytest.mark.parametrize(("start", "takes"), [("E016", "B"), ("E004", "A")])
    async def test_the_other_is_tried_once_and_remembered(self, silent, change, start, takes):
        async with open_rig() as rig:
            label = Iso15693Tag(uid_from(start), "icode-sli", write_types=takes, silent=silent)
            uid = rig.add(label).uid
            await CHANGES[change](rig.reader.tag(uid))
            rig.sent()
            await rig.reader.tag(uid).write(0, b"12345678")
            assert (label.memory[:8], rig.sent().count(WRITE)) == (b"12345678", 2)
            [note] = (await rig.reader.tag(uid).info()).notes
            assert note.startswith(f"type {takes} writes")

    async def test_the_callers_choice_stands(self, silent):
        async with open_rig() as rig:
            label = rig.add(Iso15693Tag(uid_from("E004"), write_types="A", silent=silent))
            await rig.reader.tag(label.uid).write(0, b"once")
            rig.sent()
            with pytest.raises(rr.StatusError):
                await rig.reader.tag(label.uid, option_flag=False).write(0, b"more")
            assert (label.memory[:4], rig.sent().count(WRITE)) == (b"once", 3 if silent else 1)

    async def test_a_lock_is_reported_rather_than_the_wrong_type(self, silent):
        async with open_rig() as rig:
            label = rig.add(Iso15693Tag(uid_from("E004"), write_types="A", silent=silent))
            label.locked_blocks.add(0)
            with pytest.raises(rr.LockedError):
                await rig.reader.tag(label.uid).write(0, b"data")

    async def test_a_missed_answer_does_not_change_the_cached_type(self, silent):
        async with open_rig() as rig:
            label = rig.add(Iso15693Tag(uid_from("E004"), silent=silent))
            rig.unacknowledged(iso15693.WriteBlock, 0x0E)
            await rig.reader.tag(label.uid).write(0, b"12345678")
            assert (label.memory[:8], rig.sent().count(WRITE)) == (b"12345678", 3)
            assert (await rig.reader.tag(label.uid).info()).notes == ()

    @pytest.mark.parametrize(
        ("change", "kind"),
        [
            ("lock_block", iso15693.LockBlock),
            ("lock_afi", iso15693.LockAfi),
            ("lock_dsfid", iso15693.LockDsfid),
        ],
    )
    async def test_a_lock_whose_answer_was_missed_is_no_failure(self, silent, change, kind):
        async with open_rig() as rig:
            label = rig.add(Iso15693Tag(uid_from("E004"), write_types="AB", silent=silent))
            rig.unacknowledged(kind, 0x0E)
            await CHANGES[change](rig.reader.tag(label.uid))
            with pytest.raises(rr.LockedError):
                await CHANGES[change](rig.reader.tag(label.uid))

    async def test_a_counter_is_not_written_twice(self, silent):
        async with open_rig() as rig:
            label = Iso15693Tag(
                uid_from("E0040108"), "icode-slix2", write_types="AB", silent=silent
            )
            rig.add(label)
            rig.unacknowledged(iso15693.WriteBlock, 0x0E)
            with pytest.raises(rr.NoTagError):
                await rig.reader.tag(label.uid).write_block(79, b"\1\0\0\0", allow_special=True)
            assert rig.sent().count(WRITE) == 1


@pytest.mark.parametrize("chip", chips.ISO15693, ids=lambda chip: chip.name)
def test_single_commands_pick_the_tables_write_type(chip):
    command = iso15693.LockAfi(uid_from(chip.uid.partition("/")[0]))
    assert command.request(rr.Model.RR9001).state == (0 if chip.type_a else 8)


@pytest.mark.parametrize("chip", chips.ULTRALIGHT, ids=lambda chip: chip.name)
def test_single_commands_repeat_no_write_to_a_chips_last_pages(chip):
    # An ST25TN512's pages up to 43 are unused.
    first = 44 if chip.uid else chip.user_blocks.stop
    assert set(range(first, chip.blocks)) <= mifare.CONTROL_PAGES


def test_the_guide_has_each_chip():
    families = chips.ISO15693, chips.ULTRALIGHT, chips.CLASSIC, chips.SRI
    rows = [line.strip("| ").split(" | ") for line in GUIDE.read_text("utf-8").splitlines()]
    listed = {row[0]: row for row in rows}
    for chip in (chip for family in families for chip in family):
        _, known_by, size, user, _, source = listed[chip.name]
        assert chip.uid in known_by
        assert all(f"{sak:02X}" in known_by for sak in chip.saks)
        assert source == chip.source
        if not chip.unreadable:
            assert size == f"{chip.blocks} \xd7 {chip.block_size}"
            assert user == f"{chip.user_blocks.start}-{chip.user_blocks[-1]}"
