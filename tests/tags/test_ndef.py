"""NDEF on each family of tags."""

from contextlib import asynccontextmanager, nullcontext, suppress
from functools import partial
from itertools import count

import pytest

import rr_async as rr
from rr_async.contents import Contents
from rr_async.contents.ndef import Record, Text, Uri
from rr_async.sim import ClassicCard, Fault, Iso15693Tag, Phone, UltralightCard
from rr_async.tags import Key, KeyType
from rr_async.tags.changes import STORING_COMMANDS
from rr_async.tags.contents import read_contents, write_contents
from tests.contents.images import basic
from tests.tags.rig import open_rig

pytestmark = pytest.mark.virtual_time

UID, LONG_UID, SHORT_UID = "E004015000000001", "04A1B2C3D4E5F6", "A1B2C3D4"
LINK, LINK_TLV = [Uri("https://a.de")], "03 09 D1010555 04612E6465 FE"
PUBLIC, DIRECTORY_KEY = bytes.fromhex("D3F7" * 3), bytes.fromhex("A0A1A2A3A4A5")
READ_MANY = 0x23

hexa = bytes.fromhex


def type5(data="", **options):
    return Iso15693Tag(UID, data=hexa(data), **options)


def ntag(data="03 00 FE", chip="ntag213"):
    return UltralightCard(LONG_UID, chip, data=hexa(data))


def classic(data="03 00 FE"):
    card = ClassicCard(SHORT_UID)
    card.memory[16:48] = hexa("1401" + "03E1" * 15)
    card.set_trailer(0, key_a=DIRECTORY_KEY, access=hexa("787788C1"))
    for sector in range(1, 16):
        card.set_trailer(sector, key_a=PUBLIC, access=hexa("7F078840"))
    card.memory[64 : 64 + len(hexa(data))] = hexa(data)
    return card


def changed(sim, offset, data):
    sim.memory[offset : offset + len(hexa(data))] = hexa(data)
    return sim


def with_trailers(sim, offset, data):
    for sector in range(1, 16):
        changed(sim, 64 * sector + 48 + offset, data)
    return sim


def opened(rig, sim, **options):
    if isinstance(sim, Iso15693Tag):
        return nullcontext(rig.reader.tag(sim.uid, **options))
    return rig.reader.card(**options)


@asynccontextmanager
async def using(sim, **options):
    async with open_rig() as rig, opened(rig, rig.add(sim), **options) as tag:
        rig.sent()
        yield rig, tag


@asynccontextmanager
async def refusing(sim, error, words, **options):
    before = bytes(sim.memory)
    async with using(sim, **options) as (_, tag):
        with pytest.raises(error, match=words):
            yield tag
    assert sim.memory == before


def blob(size, fill=b"x"):
    """A message of `size` bytes."""
    return [Record(5, b"", fill * (size - 3 if size <= 258 else size - 6))]


BLANKS = {
    "icode": (type5, 106),
    "tag-it": (lambda: Iso15693Tag("E007000000000001"), 250),
    "8-byte blocks": (lambda: Iso15693Tag("E008000000000001"), 1992),
    "late user area": (lambda: Iso15693Tag("E016000000000001", "em-50"), 280),
    "st25dv64kc": (lambda: Iso15693Tag("E002510000000001", "st25dv64kc"), 1016),
    "nano": (lambda: ntag("", "ultralight-nano"), 38),
    "ntag224": (lambda: ntag("", "ntag224"), 206),
    "ultralight": (lambda: ntag("FFFFFFFF", "ultralight"), 46),
    "ntag215": (lambda: ntag("", "ntag215"), 492),
    "1k": (lambda: ClassicCard(SHORT_UID), 716),
    "4k": (lambda: ClassicCard(SHORT_UID, "4k"), 3356),
}


@pytest.mark.parametrize(("make", "room"), BLANKS.values(), ids=BLANKS)
async def test_format_write_and_read_back(make, room):
    async with open_rig() as rig:
        sim = rig.add(make())
        async with opened(rig, sim) as tag:
            assert await read_contents(tag) == Contents()
            await tag.format_ndef(allow_special=True)
        for records in ([], LINK, blob(room), [Text("ä"), *LINK], []):
            async with opened(rig, sim) as tag:
                await tag.write_ndef(records)
            async with opened(rig, sim) as tag:
                await tag.format_ndef()
                assert await tag.read_ndef() == records
                assert await read_contents(tag) == Contents(ndef=tuple(records))
    async with refusing(sim, ValueError, f"has {room + 1} bytes, .* room for {room}") as tag:
        await tag.write_ndef(blob(room + 1))


@pytest.mark.parametrize(
    ("sim", "offset", "stored"),
    [
        (type5(), 0, "E1400E01" + LINK_TLV),
        (type5(multi_read=False), 0, "E1400E00" + LINK_TLV),
        (Iso15693Tag("E007000000000001"), 0, "E1402011" + LINK_TLV),
        (Iso15693Tag("E0AA000000000001", blocks=256, block_size=8), 0, "E140FF05" + LINK_TLV),
        (ntag("", "ultralight"), 8, "04 48 0000 E1100600" + LINK_TLV),
        (ntag("0103A00C34 0300FE"), 12, "E1101200 0103A00C34" + LINK_TLV),
        (ntag("0103A00C34 0000FE 77"), 16, "0103A00C34 0000" + LINK_TLV),
        (classic("0000 0300FE"), 64, "0000" + LINK_TLV),
        (
            changed(ClassicCard(SHORT_UID), 122, "010203040506"),
            16,
            f"0F00{'03E1' * 15} A0A1A2A3A4A5 787788C1 FFFFFFFFFFFF"
            f"{LINK_TLV}{'00' * 36} D3F7D3F7D3F7 7F078840 010203040506",
        ),
        (ClassicCard(SHORT_UID, "4k"), 1024, f"9E00{'03E1' * 23} A0A1A2A3A4A5 787788C2"),
    ],
)
async def test_the_bytes_written(sim, offset, stored):
    async with using(sim) as (_, tag):
        await write_contents(tag, tuple(LINK), allow_special=True)
    assert sim.memory[offset : offset + len(hexa(stored))] == hexa(stored)


@pytest.mark.parametrize(
    "sim",
    [
        type5("E2400001 0000000D" + LINK_TLV),
        type5("E1430D00 00 FD02AABB 01030C0800" + LINK_TLV[:-2] + "7777"),
        type5("E140FF04 03FF0009" + LINK_TLV[5:]),
        # Two reserved bytes and a byte of lock bits lie inside the message.
        ntag("0203 1E0204 0103 240804 0309D101 EEEE 05550461 EE 2E6465"),
        classic("00" * 36 + LINK_TLV),
    ],
)
async def test_the_bytes_read(sim):
    async with using(sim) as (_, tag):
        assert await tag.read_ndef() == LINK


async def test_a_write_steps_around_reserved_bytes():
    sim = ntag("0203 190204 0300FE 00 EEEE")
    async with using(sim) as (_, tag):
        await tag.write_ndef(LINK)
    assert sim.memory[16:35] == hexa("0203190204 0309D101 EEEE 055504612E6465 FE")


async def test_only_the_message_is_read_and_only_changes_are_written():
    async with using(type5("E140FF01" + LINK_TLV, blocks=256, user_blocks=range(256))) as (
        rig,
        tag,
    ):
        await tag.size()
        rig.sent()
        assert await tag.read_ndef() == LINK
        assert rig.sent() == [READ_MANY]
        await tag.write_ndef(LINK)
        assert rig.sent() == [READ_MANY]
    for sim, reads in ((ntag(LINK_TLV, "ntag216"), 2), (classic(LINK_TLV), 5)):
        async with using(sim) as (rig, tag):
            assert await tag.read_ndef() == LINK
            assert rig.sent().count(0x46) == reads


@pytest.mark.parametrize(
    ("sim", "error", "words"),
    [
        (type5(), rr.NoContentError, "starts with 00 00 00 00"),
        (type5("E1800E00" + LINK_TLV), rr.NoContentError, "starts with E1 80"),
        (type5("E1400E00 FE"), rr.NoContentError, "no message TLV"),
        (type5("E1400E00 77F0"), rr.NoContentError, "TLV at byte 4 is cut"),
        (type5("E1400E00 036B"), rr.BadContentError, "byte 4 is cut: it needs 107 .* has 106"),
        (type5("E1400E00 0303D10105"), rr.BadContentError, "reader 3: the NDEF record at byte 0"),
        (
            Iso15693Tag("E002510000000001", "st25dv64kc", data=hexa("E2400001 000003FF 03FF0800")),
            rr.UnknownGeometryError,
            "reach its first 1024 bytes",
        ),
        (ntag("", "ultralight"), rr.NoContentError, "page 3 is 00"),
        (ClassicCard(SHORT_UID), rr.NoContentError, "no directory"),
        (changed(classic(), 48, "11" * 6), rr.NoContentError, "public key does not open"),
        (changed(classic(), 16, "15"), rr.BadContentError, "sector 0 has the CRC 15, not 14"),
        (with_trailers(classic(), 0, "11" * 6), rr.AuthenticationError, "sector 1"),
        (
            with_trailers(classic(), 9, "45"),
            rr.NoContentError,
            "sectors are proprietary",
        ),
        (changed(classic(), 112, "11" * 6), rr.NoContentError, "no message TLV"),
    ],
)
async def test_missing_or_damaged_messages(sim, error, words):
    async with using(sim) as (_, tag):
        with pytest.raises(error, match=words) as caught:
            await tag.read_ndef()
        problem = None if error is rr.NoContentError else caught.value.problem
        assert await read_contents(tag) == Contents(error=problem)


async def test_a_phone_and_a_lite():
    async with using(Phone()) as (_, card):
        assert "cannot reach its NDEF" in (await read_contents(card)).error
        with pytest.raises(rr.UnsupportedError):
            await card.format_ndef()
    async with open_rig("lite") as rig:
        with pytest.raises(rr.UnsupportedError):
            await read_contents(rig.reader.tag(rig.add(type5()).uid))


def locked(block, data="E1400E01 0300FE"):
    sim = type5(data)
    sim.locked_blocks.add(block)
    return sim


@pytest.mark.parametrize(
    ("sim", "words"),
    [
        (
            type5("E1430E01 0300FE"),
            "message of 100 bytes in its room for 106: it is marked read-only",
        ),
        (locked(20), "block 20 is locked"),
        (changed(ntag(), 15, "0F"), "marked read-only"),
        (changed(ntag(), 10, "0001"), "page 8 is locked"),
        (changed(ntag(), 160, "04"), "page 20 is locked"),
        (changed(ntag(chip="ntag215"), 520, "01"), "page 16 is locked"),
        (changed(ntag(), 167, "0A"), "a password guards the pages from 10"),
        (changed(classic(), 185, "43"), "sector 2 is marked read-only"),
        (changed(classic(), 182, "078F0F"), "access bits of sector 2"),
        (changed(classic(), 182, "78778840 111111111111"), "sector 2 needs its key B"),
    ],
)
async def test_a_read_only_tag_is_refused_before_any_write(sim, words):
    async with refusing(sim, rr.LockedError, words) as tag:
        await tag.write_ndef(blob(100))


@pytest.mark.parametrize("sim", [locked(0), locked(27), changed(ntag(), 160, "80")])
async def test_locks_beyond_the_message_do_not_matter(sim):
    async with using(sim) as (_, tag):
        await tag.write_ndef(blob(100))
        assert await tag.read_ndef() == blob(100)


@pytest.mark.parametrize(
    ("chip", "settings", "guarded"),
    [("ntag213", 41, 24), ("ntag213", 41, 41), ("ntag215", 131, 48), ("ntag216", 227, 227)],
)
async def test_a_password_on_later_pages_does_not_block_a_write(chip, settings, guarded):
    async with using(changed(ntag(chip=chip), settings * 4 + 3, f"{guarded:02X}80")) as (_, card):
        await card.write_ndef(LINK)
        assert await card.read_ndef() == LINK


async def test_a_second_directory_shows_that_a_1k_is_a_plus_2k():
    async with using(sim := ClassicCard(SHORT_UID, "plus-2k")) as (_, card):
        await card.authenticate(31)
        await write_contents(card, tuple(blob(1400)), allow_special=True)
    async with using(sim) as (_, card):
        assert await card.read_ndef() == blob(1400)
    async with using(changed(classic(LINK_TLV), 57, "C2")) as (_, card):
        assert await card.read_ndef() == LINK


async def test_a_classics_own_keys():
    sim = changed(classic(), 112, "111111111111 78778840 222222222222")
    async with using(sim, keys={1: Key("22" * 6, KeyType.B)}) as (_, card):
        await card.write_ndef(blob(100))
        assert await card.read_ndef() == blob(100)


@pytest.mark.parametrize(
    ("sim", "room"),
    [
        (changed(ntag(), 14, "FF"), 142),
        (Iso15693Tag("E004010800000001", blocks=80, data=hexa("E1402801 0300FE")), 308),
    ],
    ids=["lock pages", "counter"],
)
async def test_a_container_that_overstates_harms_nothing(sim, room):
    async with refusing(sim, ValueError, f"room for {room}") as tag:
        await tag.write_ndef(blob(room + 1))


def taken_classic():
    sim = changed(classic(), 17, "01" + "3412" * 15)
    sim.memory[16] = rr.contents.mad.crc(sim.memory[17:48])
    return sim


SPECIAL = {"allow_special": True}


@pytest.mark.parametrize(
    ("sim", "options", "error", "words"),
    [
        (ntag("", "ultralight"), {}, ValueError, "one-time bits.*allow_special"),
        (ClassicCard(SHORT_UID), {}, ValueError, "keys A.*allow_special"),
        (type5(basic().hex()), {}, ValueError, "not blank"),
        (ntag("77F0"), {}, ValueError, "not blank"),
        (ntag("0102", "ultralight"), SPECIAL, ValueError, "not blank"),
        (changed(ClassicCard(SHORT_UID), 640, "01"), SPECIAL, ValueError, "not blank"),
        (changed(ClassicCard(SHORT_UID), 32, "01"), SPECIAL, ValueError, "not blank"),
        (changed(classic(), 16, "15"), SPECIAL, rr.BadContentError, "CRC"),
        (taken_classic(), SPECIAL, ValueError, "other applications have all"),
        (locked(1, ""), {}, rr.LockedError, "block 1"),
        (changed(ntag("", "ultralight"), 12, "02"), SPECIAL, rr.LockedError, "another use"),
        (changed(ntag("", "ultralight"), 10, "08"), SPECIAL, rr.LockedError, "page 3 is locked"),
        (changed(ClassicCard(SHORT_UID), 182, "FF0F00"), SPECIAL, rr.LockedError, "sector 2"),
        (changed(ClassicCard(SHORT_UID), 182, "7F078869 11"), SPECIAL, ValueError, "keeps key B"),
        (changed(ClassicCard(SHORT_UID), 176, "11"), SPECIAL, rr.AuthenticationError, "sector 2"),
        (type5(), {"overwrite": "no"}, TypeError, "overwrite"),
    ],
)
async def test_formatting_needs_permission_to_lose_data(sim, options, error, words):
    async with refusing(sim, error, words) as tag:
        await tag.format_ndef(**options)


async def test_a_card_is_not_formatted_for_a_message_that_will_not_fit():
    async with refusing(ntag("", "ultralight"), ValueError, "room for 46") as tag:
        await write_contents(tag, tuple(blob(47)), allow_special=True)


@pytest.mark.parametrize(
    "sim",
    [
        type5(basic().hex()),
        type5("E1400E01" + LINK_TLV),
        ntag("77F0"),
        changed(classic(), 16, "15"),
    ],
)
async def test_formatting_with_overwrite(sim):
    async with using(sim) as (_, tag):
        await tag.format_ndef(allow_special=True, overwrite=True)
        assert await tag.read_ndef() == []


@pytest.mark.parametrize("junk", [b"Hello", b"w\xf0"], ids=["like a TLV", "like a cut one"])
async def test_overwriting_frees_all_but_the_control_tlvs(junk):
    async with using(sim := ntag("0103A00C34" + junk.hex())) as (_, card):
        await write_contents(card, tuple(LINK), overwrite=True)
    assert sim.memory[16:33] == hexa("0103A00C34" + LINK_TLV)


def shared_classic(directory="0000 3412" + "0000" * 13):
    sim = ClassicCard(SHORT_UID)
    sim.memory[16:48] = hexa("0001" + directory)
    sim.memory[16] = rr.contents.mad.crc(sim.memory[17:48])
    sim.set_trailer(0, key_a=DIRECTORY_KEY, access=hexa("787788C1"))
    return sim


async def test_formatting_a_classic_leaves_other_applications_alone():
    sim = changed(shared_classic(), 128, "ABCD")
    others = bytes(sim.memory[48:192])
    async with using(sim) as (_, card):
        await write_contents(card, tuple(LINK), allow_special=True)
    assert sim.memory[17:48] == hexa("01 0000 3412" + "03E1" * 13)
    assert sim.memory[48:192] == others
    assert sim.memory[192:204] == hexa(LINK_TLV)


def mini():
    return ClassicCard(SHORT_UID, "mini")


async def pulled_away(make, work):
    """Run `work` with the tag taken after no write, after one, and so on. Yield it, put back."""
    for nth in count(1):
        async with open_rig() as rig:
            sim, has_ended = rig.add(make()), False
            with suppress(rr.RRError):
                async with opened(rig, sim) as tag:
                    rig.before(STORING_COMMANDS, lambda: rig.sim.remove(sim), nth)  # noqa: B023
                    await work(tag)
                    has_ended = True
        async with using(sim) as (_, tag):
            yield tag, has_ended
        if has_ended:
            return


def tlv_of(size):
    payload = size - 3 if size <= 258 else size - 6
    length = f"{size:02X}" if size < 255 else f"FF{size:04X}"
    header = f"D500{payload:02X}" if size <= 258 else f"C500{payload:08X}"
    return f"03{length}{header}{'6F' * payload}FE"


LARGE = {"blocks": 79, "user_blocks": range(79)}
TORN = {
    "type 5": (lambda old: type5("E1402701" + old, **LARGE), 40, 30),
    "type 5, long length over two blocks": (
        lambda old: type5("E1402701 0000" + old, **LARGE),
        20,
        262,
    ),
    "type 5, type and length in two blocks": (
        lambda old: type5("E1402701 000000" + old, **LARGE),
        262,
        20,
    ),
    "type 5, blocks of 8": (
        lambda old: type5("E1402801 0000" + old, blocks=40, block_size=8),
        270,
        262,
    ),
    "type 2": (lambda old: ntag("0103A00C34" + old), 30, 60),
    "classic": (lambda old: classic("00" * 14 + old), 30, 262),
}


@pytest.mark.parametrize(("make", "old", "new"), TORN.values(), ids=TORN)
async def test_a_tag_pulled_away_after_each_write_holds_no_mix(make, old, new):
    before, after, seen = blob(old, b"o"), blob(new, b"n"), []
    async for tag, has_ended in pulled_away(
        lambda: make(tlv_of(old)), lambda tag: tag.write_ndef(after)
    ):
        records = await tag.read_ndef()
        assert records == after or not has_ended
        seen += [records] * (seen[-1:] != [records])
    assert seen == [before, [], after]


@pytest.mark.parametrize(
    "make",
    [type5, lambda: ntag("", "ultralight"), lambda: ntag("000000FE 7777"), mini],
    ids=["type 5", "type 2", "no message TLV", "classic"],
)
async def test_a_format_that_was_cut_short_can_be_finished(make):
    async def work(tag):
        await write_contents(tag, tuple(LINK), allow_special=True)

    async for tag, _ in pulled_away(make, work):
        assert await read_contents(tag) in (Contents(), Contents(()), Contents(tuple(LINK)))
        await work(tag)
        assert await tag.read_ndef() == LINK


async def test_a_cut_format_of_a_shared_directory_can_be_finished():
    taken = "3412" * 6 + "{0}{0}" + "3412" * 7
    async for card, _ in pulled_away(
        lambda: shared_classic(taken.format("0000")), lambda card: card.format_ndef(**SPECIAL)
    ):
        await card.format_ndef(**SPECIAL)
        assert await card.read_ndef() == []
        assert await card.read(18, 30) == hexa(taken.format("03E1"))


async def test_a_cut_write_says_what_is_left():
    async with using(sim := type5("E1400E01" + LINK_TLV)) as (rig, tag):
        rig.before(rr.commands.iso15693.WriteBlock, lambda: rig.sim.remove(sim), 3)
        with pytest.raises(rr.IncompleteWriteError, match="an empty one or the new") as caught:
            await tag.write_ndef(blob(40))
    assert isinstance(caught.value.__cause__, rr.NoTagError)


@pytest.mark.parametrize(
    ("sim", "at_the_start", "anywhere"),
    [
        (type5(), False, False),
        (type5("FF" * 112), False, False),
        (type5("4869"), True, True),
        (changed(type5(), 100, "01"), False, True),
        (ntag("", "ultralight"), False, False),
        (ntag("4869", "ultralight"), True, True),
        (changed(ntag("", "ultralight"), 60, "01"), False, True),
        (ClassicCard(SHORT_UID, "mini"), False, False),
        (changed(ClassicCard(SHORT_UID), 64, "01"), True, True),
        (changed(ClassicCard(SHORT_UID), 48, "11"), True, True),
        (changed(ClassicCard(SHORT_UID), 176, "11"), False, True),
    ],
)
async def test_a_blank_tag_is_told_from_unknown_bytes(sim, at_the_start, anywhere):
    async with using(sim) as (_, tag):
        quick, whole = await read_contents(tag), await read_contents(tag, check_all_bytes=True)
    assert quick == whole == Contents()
    assert (quick.unknown, whole.unknown) == (at_the_start, anywhere)


async def test_a_cards_message_is_read_only_if_ndef_is_named():
    async with using(ntag(LINK_TLV)) as (_, card):
        assert await read_contents(card, ["ndef"]) == Contents(ndef=tuple(LINK))
        assert (await read_contents(card, ["3M"])).unknown


PROPRIETARY = {
    "own key": (0, "11" * 6),
    "own access": (9, "45"),
    "no read access": (9, "4C"),
    "another version": (9, "80"),
    "no mark": (9, "69"),
}


@pytest.mark.parametrize("keys", [None, Key("11" * 6)], ids=["no key", "its key"])
@pytest.mark.parametrize("sector", [1, 2], ids=["before", "inside"])
@pytest.mark.parametrize(("offset", "data"), PROPRIETARY.values(), ids=PROPRIETARY)
async def test_a_proprietary_sector_is_skipped(offset, data, sector, keys):
    sim = changed(classic(""), 64 * (3 - sector), LINK_TLV)
    changed(changed(sim, 64 * sector, "00FE" + "77" * 46), 64 * sector + 48 + offset, data)
    its_bytes = bytes(sim.memory[64 * sector :][:64])
    async with using(sim, keys=keys) as (_, card):
        assert await card.read_ndef() == LINK
        await card.write_ndef(blob(60))
        assert await card.read_ndef() == blob(60)
        await card.format_ndef(overwrite=True)
    assert sim.memory[64 * sector :][:64] == its_bytes
    assert sim.memory[192:207] == b"x" * 14 + b"\xfe"


async def test_a_message_that_fits_only_with_a_proprietary_sector_is_refused():
    async with refusing(changed(classic(), 1017, "45"), ValueError, "room for 668") as card:
        await card.write_ndef(blob(700))


async def test_missed_commands_do_not_make_a_sector_proprietary():
    async with using(classic(LINK_TLV)) as (rig, card):
        miss = partial(rig.line.inject, Fault.MISSED_TAG, cmd=0x73, times=3)
        rig.before(rr.commands.iso14443a.AuthenticateKey, miss, nth=2)
        assert await card.read_ndef() == LINK
        assert rig.line.injected[Fault.MISSED_TAG] == 3


@pytest.mark.parametrize(("offset", "data"), [(0, "11" * 6), (9, "69"), (9, "00")])
async def test_a_message_in_sectors_that_all_break_the_rules_is_still_found(offset, data):
    async with using(with_trailers(classic(), offset, data), keys=Key("11" * 6)) as (_, card):
        await card.write_ndef(blob(60))
        assert await card.read_ndef() == blob(60)


async def test_missed_commands_do_not_hide_a_directory():
    async with using(classic(LINK_TLV)) as (rig, card):
        rig.line.inject(Fault.MISSED_TAG, cmd=0x73, times=3)
        assert await card.read_ndef() == LINK
