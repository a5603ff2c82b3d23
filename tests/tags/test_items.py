"""Library items on ISO15693 tags."""

from contextlib import suppress

import pytest
from attrs import evolve

import rr_async as rr
from rr_async.contents import Contents
from rr_async.contents.library import Item, RawField
from rr_async.contents.ndef import Uri
from rr_async.sim import Iso15693Tag
from rr_async.tags.contents import read_contents, write_contents
from tests.contents.images import DATA_SETS, THREE_M, basic, extension, reversed_blocks
from tests.tags.test_ndef import LINK_TLV, UID, hexa, ntag, pulled_away, refusing, using

pytestmark = pytest.mark.virtual_time

FIXED, SETS = "ISO 28560-3", "ISO 28560-2"
VENDOR = extension(200, b"\xbe\xef")
BAD_TAIL = hexa("11 03 01E240 66 7F")


def holding(data, locked=(), **options):
    sim = Iso15693Tag(UID, data=data, **options)
    sim.locked_blocks.update(locked)
    return sim


@pytest.mark.parametrize(
    ("form", "dsfid", "stored"),
    [
        (None, 0x3E, basic(b"123456", b"DEHeu1")),
        (SETS, 0x06, hexa("11 03 01E240  02 01 E0  03 06 21408E16BF1F  14 01 0B  05 01 10")),
    ],
)
async def test_a_new_item(form, dsfid, stored):
    item = Item("123456", "DE-Heu1", format=form)
    async with using(sim := holding(b"\x55" * 24)) as (rig, tag):
        await tag.write_item(item)
        assert (sim.dsfid, sim.memory) == (dsfid, stored.ljust(112, b"\0"))
        rig.sent()
        assert await read_contents(tag) == Contents(item=evolve(item, format=form or FIXED))
        assert len(rig.sent()) == 1


@pytest.mark.parametrize(
    "options",
    [{"blocks": 8}, {"system_info": False}, {"system_info": 0b1110}, {"multi_read": False}],
)
@pytest.mark.parametrize("form", [FIXED, SETS])
async def test_small_and_plain_chips(options, form):
    item = Item("A-1", part=None, parts=None, usage=None, format=form)
    async with using(holding(b"\x55" * 24, **options)) as (_, tag):
        await tag.write_item(item)
        assert (await tag.read_item()).id == "A-1"


@pytest.mark.parametrize(
    ("old", "locked", "changes", "new"),
    [
        (basic() + VENDOR, (), {"id": "8"}, basic(b"8") + VENDOR),
        (basic() + VENDOR, range(8), {"title": "T"}, basic() + VENDOR + extension(4, b"T")),
        (basic() + extension(4, b"Title") + VENDOR, (), {"title": None}, basic() + VENDOR),
        (reversed_blocks(basic() + VENDOR), (), {"id": "8"}, reversed_blocks(basic(b"8") + VENDOR)),
        (basic(head=b"\x12\1\1"), (), {"usage": 7}, basic(head=b"\x17\1\1")),
        (basic(size=32) + b"junk", (), {"id": "8"}, basic(b"8", size=32) + b"junk"),
        (basic(owner=b"XX\2old"), (), {"id": "8"}, basic(b"8", b"XX\2old")),
        (
            basic() + extension(3, b"A\0\xff\0\0\0more"),
            (),
            {"shelf": "B4"},
            basic() + extension(3, b"B4\0\xff\0\0\0more"),
        ),
        (
            basic() + extension(4, b"Titles") + VENDOR,
            [11],
            {"title": "Tit"},
            basic() + extension(4, b"Tit") + b"\1\1\1" + VENDOR,
        ),
        (
            basic() + VENDOR,
            (),
            {"unknown": [RawField(200, b"1"), RawField(200, b"2")]},
            basic() + extension(200, b"1") + extension(200, b"2"),
        ),
        (DATA_SETS, [0, 1], {"shelf": "abc"}, DATA_SETS.replace(b"\x46\2\7\x18", b"\x66\3abc")),
        (
            DATA_SETS,
            (),
            {"shelf": None},
            DATA_SETS.replace(b"\x46\2\7\x18", b"").replace(b"\x90", b"\x80"),
        ),
        (
            DATA_SETS,
            [4],
            {"id": "7"},
            hexa("11 01 07  02 04 90000080  C6 00 02 0718") + DATA_SETS[14:22] + DATA_SETS[26:],
        ),
        (
            hexa("11 01 07  66 03 616263  63 02 6162"),
            [2],
            {"shelf": "abcde"},
            hexa("91 04 01 07 00000000  63 02 6162  66 05 6162636465"),
        ),
    ],
)
async def test_changing_a_field_keeps_the_rest(old, locked, changes, new):
    async with using(sim := holding(old, locked)) as (_, tag):
        item = evolve(await tag.read_item(), **changes)
        await tag.write_item(item)
        assert await tag.read_item() == item
    assert sim.memory == new.ljust(112, b"\0")


@pytest.mark.parametrize("old", [basic() + VENDOR, DATA_SETS])
async def test_a_fresh_item_keeps_the_tags_form_and_unknown_fields(old):
    async with using(holding(old)) as (_, tag):
        before = await tag.read_item()
        await tag.write_item(Item("8"))
        assert await tag.read_item() == Item("8", format=before.format, unknown=before.unknown)
        await tag.write_item(Item("8"), overwrite=True)
        assert await tag.read_item() == Item("8", format=before.format)


def with_locked_dsfid(data):
    sim = holding(data)
    sim.dsfid_locked = True
    return sim


@pytest.mark.parametrize(
    ("sim", "item", "error", "words"),
    [
        (holding(basic(), range(8)), Item("8", "XX-Town"), rr.LockedError, "block 0 is locked"),
        (holding(DATA_SETS, [0, 1]), Item("8"), rr.LockedError, "block 0 is locked"),
        (holding(DATA_SETS, [6]), Item("x" * 30), ValueError, "id is too long"),
        (with_locked_dsfid(b""), Item("8"), rr.LockedError, "WriteDsfid"),
        (with_locked_dsfid(b""), Item("8", format=SETS), rr.LockedError, "WriteDsfid"),
        (holding(hexa("E1400E01" + LINK_TLV)), Item("8"), ValueError, "NDEF message"),
        (holding(hexa("E1400E01 03F0")), Item("8"), ValueError, "NDEF message"),
        (holding(DATA_SETS), Item("8", format=FIXED), ValueError, "unknown fields in ISO 28560-2"),
        (holding(BAD_TAIL, dsfid=6), Item("8"), rr.BadContentError, "would lose what follows"),
        (holding(basic() + b"\5\4\0\0T"), Item("8"), rr.BadContentError, "would lose what follows"),
        (holding(b"", blocks=8), Item("8", title="T"), ValueError, "needs 37 bytes.* room for 32"),
        (holding(b""), "8", TypeError, "must be an Item"),
    ],
)
async def test_refusals_come_before_any_write(sim, item, error, words):
    dsfid = sim.dsfid
    async with refusing(sim, error, words) as tag:
        await tag.write_item(item)
    assert sim.dsfid == dsfid


async def test_an_old_tag_with_a_locked_dsfid_can_still_be_changed():
    async with using(with_locked_dsfid(basic())) as (_, tag):
        await tag.write_item(Item("8"))
        assert (await tag.read_item()).id == "8"


async def test_a_malformed_tail_is_an_item_only_with_dsfid_06():
    async with using(sim := holding(BAD_TAIL, dsfid=6)) as (_, tag):
        item = await tag.read_item()
        assert (item.id, item.problem) == (
            "123456",
            "the data set at byte 5 runs past the end of the tag",
        )
        sim.dsfid = 0
        assert await read_contents(tag) == Contents()


@pytest.mark.parametrize(
    ("old", "changes"),
    [
        (basic() + extension(4, b"Old") + VENDOR, {"id": "99999999", "title": "A new title"}),
        (basic() + extension(4, b"Old") + VENDOR, {"title": "A new title"}),
        (reversed_blocks(basic() + VENDOR), {"id": "99999999", "owner": "YY-City"}),
        (DATA_SETS, {"id": "9999999999"}),
        (DATA_SETS, {"owner": "YY-Another"}),
        (basic(), {"id": "99999999", "format": SETS}),
        (DATA_SETS[:22], {"id": "99999999", "format": FIXED, "part": 1, "parts": 1, "usage": 1}),
    ],
)
async def test_a_tag_pulled_away_after_each_write_gives_no_wrong_item(old, changes):
    before = rr.contents.library.decode(old + bytes(8))
    after, seen = evolve(before, **changes), set()
    async for tag, _ in pulled_away(lambda: holding(old), lambda tag: tag.write_item(after)):
        with suppress(rr.NoContentError, rr.BadContentError):
            item = await tag.read_item()
            if item.problem:
                assert item.id == before.id == after.id
            else:
                seen.add(item)
        await tag.write_item(after)
        assert await tag.read_item() == after
    assert seen == {before, after}


@pytest.mark.parametrize(
    ("old", "changes"),
    [(basic() + extension(4, b"Old") + VENDOR, {"title": "Newer"}), (DATA_SETS, {"owner": "Y-Z"})],
)
async def test_what_is_read_after_a_cut_write_is_not_taken_for_the_whole_item(old, changes):
    refusals = 0
    async for tag, _ in pulled_away(lambda: holding(old), lambda tag: write_contents(tag, changes)):
        try:
            assert (await write_contents(tag, changes)).item.unknown
        except rr.BadContentError as error:
            refusals += "cut short" in error.problem
    assert refusals


async def test_a_tag_whose_id_was_being_written_keeps_its_form():
    async with using(holding(b"\x70" + DATA_SETS[1:], dsfid=6)) as (_, tag):
        await tag.write_item(Item("8"))
        assert (await tag.read_item()).format == SETS


async def test_updates():
    async with using(holding(basic() + VENDOR)) as (_, tag):
        before = await tag.read_item()
        assert await write_contents(tag, {"id": "8"}) == Contents(item=evolve(before, id="8"))
        fresh = await write_contents(tag, {"id": "9"}, overwrite=True)
        assert fresh == Contents(item=Item("9", format=FIXED))
        await write_contents(tag, (Uri("tel:1"),), overwrite=True)
        assert await read_contents(tag) == Contents(ndef=(Uri("tel:1"),))


@pytest.mark.parametrize(
    ("sim", "update", "error", "words"),
    [
        (holding(b""), {"shelf": "A"}, ValueError, "needs an id"),
        (holding(THREE_M), {"id": "8"}, ValueError, "3M layout.*overwrite"),
        (holding(basic().replace(b"47", b"48")), {"id": "8"}, rr.BadContentError, "overwrite"),
        (holding(basic()), (Uri("tel:1"),), ValueError, "not blank"),
        (ntag(), {"id": "8"}, rr.UnsupportedError, "is a card"),
    ],
)
async def test_updates_that_are_refused(sim, update, error, words):
    async with refusing(sim, error, words) as tag:
        await write_contents(tag, update)


async def test_securing():
    async with using(sim := holding(b"")) as (_, tag):
        assert await tag.is_secured() is None
        for secured, afi in ((True, 0x07), (False, 0xC2)):
            await tag.set_secured(secured)
            assert (sim.afi, await tag.is_secured()) == (afi, secured)
        await tag.set_secured(True, afis=(0xD7, 0xDA))
        assert (sim.afi, sim.afi_locked) == (0xD7, False)
        assert await tag.is_secured(afis=(0xD7, 0xDA)) is True
        with pytest.raises(TypeError, match="True or False"):
            await tag.set_secured("no")
        with pytest.raises(ValueError, match="two different"):
            await tag.is_secured(afis=(7, 7))
        sim.system_info = False
        with pytest.raises(rr.UnsupportedError, match="does not tell its AFI"):
            await tag.is_secured()


BCD_DATE = hexa("21 02 15")


@pytest.mark.parametrize(
    ("data", "form"),
    [(basic(), FIXED), (DATA_SETS, SETS), (THREE_M, "3M"), (hexa("E1400E01" + LINK_TLV), "ndef")],
)
async def test_only_the_named_formats_are_read(data, form):
    others = {"ndef", FIXED, SETS, "3M"} - {form}
    async with using(holding(data, dsfid=6)) as (_, tag):
        assert await read_contents(tag, [form]) == await read_contents(tag) != Contents()
        hidden = await read_contents(tag, others)
        assert (hidden, hidden.unknown) == (Contents(), True)
        with pytest.raises(rr.NoContentError):
            await tag.read_item(formats=others)


async def test_a_date_is_no_item_where_iso_28560_2_is_not_named():
    async with using(holding(BCD_DATE)) as (_, tag):
        assert (await tag.read_item()).id == "1500"
        with pytest.raises(rr.NoContentError, match="looks like ISO 28560-2"):
            await tag.read_item(formats=["ndef", FIXED])
        with pytest.raises(ValueError, match=r"not among the site's formats.*overwrite"):
            await write_contents(tag, {"id": "8"}, [FIXED])
        for form in (SETS, FIXED):
            stored = await write_contents(tag, {"id": "8"}, [form], overwrite=True)
            assert stored.item == Item("8", format=form)


@pytest.mark.parametrize(
    ("formats", "error", "words"),
    [
        (FIXED, TypeError, "must be a list"),
        ([], ValueError, "empty list"),
        (["danish"], ValueError, "no format 'danish': use 'ndef', 'ISO 28560-3'"),
        ([None], ValueError, "no format 'None'"),
    ],
)
async def test_wrong_formats_are_refused(formats, error, words):
    async with using(holding(basic())) as (rig, tag):
        with pytest.raises(error, match=words):
            await tag.read_item(formats=formats)
        with pytest.raises(error, match="contents"):
            rr.Monitor(contents=formats)
        assert rig.sent() == []


@pytest.mark.parametrize(
    ("old", "kept"),
    [
        (b"Regal 1 Fach 3 Kinderbuecher", b""),
        (reversed_blocks(basic().replace(b"47", b"48") + VENDOR), VENDOR),
    ],
)
async def test_a_byte_order_is_kept_only_from_a_sound_item(old, kept):
    async with using(sim := holding(old)) as (_, tag):
        await tag.write_item(Item("8", "XX-Town"))
    assert sim.memory.startswith(basic(b"8") + kept + b"\0")


async def test_dsfid_06_never_stands_over_the_old_bytes():
    item, old = Item("8", format=SETS), hexa("11 01 07")
    async for tag, has_ended in pulled_away(lambda: holding(old), lambda tag: tag.write_item(item)):
        if (await tag.info()).dsfid == 6 or has_ended:
            assert (await tag.read_item(), (await tag.info()).dsfid) == (item, 6)
        else:
            with suppress(rr.NoContentError):
                assert await tag.read_item() == item
