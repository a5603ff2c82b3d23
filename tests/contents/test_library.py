import random
import uuid
from contextlib import suppress

import pytest
from attrs import evolve
from hypothesis import given
from hypothesis import strategies as st

from rr_async import BadContentError, NoContentError
from rr_async.contents.library import Item, RawField, compaction, decode, encode
from tests.contents.images import DATA_SETS, THREE_M, basic, crc16, extension, reversed_blocks

FIXED, SETS = "ISO 28560-3", "ISO 28560-2"
PLAIN = Item("4711", "XX-Town", format=FIXED)
BARE = Item("123456", part=None, parts=None, usage=None, format=SETS)


def padded(text):
    return bytes.fromhex(text).ljust(48, b"\0")


def test_the_images_crc_is_the_standards():
    assert crc16(b"RFID tag data model") == 0x1AEE


@pytest.mark.parametrize(
    "image",
    [
        basic(),
        basic(size=32),
        basic(size=32) + b"junk",
        reversed_blocks(basic()),
        reversed_blocks(basic(size=32)),
    ],
)
def test_basic_blocks(image):
    assert decode(image) == PLAIN


@pytest.mark.parametrize(
    ("image", "changes"),
    [
        (basic(head=b"\x21\x03\x02"), {"usage": 2, "parts": 3, "part": 2}),
        (
            basic(b"0123456789ABCDEF", b"XX0123456789A"),
            {"id": "0123456789ABCDEF", "owner": "XX-0123456789A"},
        ),
        (basic("Å1".encode(), b"O Town"), {"id": "Å1", "owner": "O-Town"}),
        (basic(owner=b""), {"owner": None}),
        (basic(owner=b"\0\0\3mine"), {"owner": None, "alternative_owner": "mine"}),
        (
            basic(b"\1", b"\0\0\1") + extension(1, b"\2" + b"9" * 17 + b"\0OCLC-Town"),
            {"id": "9" * 17, "owner": "OCLC-Town", "media_format": 2},
        ),
        (
            basic() + extension(2, b"Shop\0\0o1\0\0\0\x40") + extension(4, "Ær".encode()),
            {"supplier": "Shop", "order_number": "o1", "supply_stage": 64, "title": "Ær"},
        ),
        (
            basic() + extension(3, b"B4\0am\0BA\0West") + extension(300, b"\0\1"),
            {"shelf": "B4", "marc_format": "am", "onix_format": "BA", "branch": "West"}
            | {"unknown": [RawField(300, b"\0\1")]},
        ),
    ],
)
def test_fixed_fields_both_ways(image, changes):
    item = evolve(PLAIN, **changes)
    assert decode(image) == decode(reversed_blocks(image)) == item
    assert encode(item, len(image)) == image


def test_the_version_may_be_in_the_high_nibble_and_fillers_are_skipped():
    item = decode(basic(head=b"\x17\x01\x01") + b"\1\1" + extension(4, b"T"))
    assert (item.usage, item.title) == (7, "T")


@pytest.mark.parametrize(
    ("image", "error", "words"),
    [
        (basic().replace(b"4711", b"4712"), BadContentError, "CRC at byte 19"),
        (reversed_blocks(basic().replace(b"4711", b"4712")), BadContentError, "CRC at byte 19"),
        (basic(b"\1"), BadContentError, "extension 1, but there is none"),
        (basic(b"\1") + b"\x09\1\0\0\0abcd", BadContentError, "byte 34 has a wrong checksum"),
        (basic(b"\xff"), BadContentError, "byte 3 is not valid UTF-8"),
        (basic(b""), NoContentError, "no item id"),
        (basic()[:31], NoContentError, "no library item"),
        (b"", NoContentError, "no library item"),
        (bytes(112), NoContentError, "no library item"),
        (b"\xff" * 112, NoContentError, "no library item"),
        (b"\x55" * 24 + bytes(8), NoContentError, "no library item"),
        (padded("E1400E01 0303D00000FE"), NoContentError, "no library item"),
        (padded("61 02 411B"), NoContentError, "no library item"),
        (b"\x04\x32" + THREE_M[2:], NoContentError, "no library item"),
        (THREE_M.replace(b"B-", b"B\0"), NoContentError, "no library item"),
    ],
)
def test_missing_or_damaged_items(image, error, words):
    with pytest.raises(error, match=words):
        decode(image)


@pytest.mark.parametrize("tail", [b"\x05\4\0\0T", b"\x03\0\0", b"\x40\4\0"])
def test_a_damaged_extension_is_reported(tail):
    item = decode(basic() + tail)
    assert item.id == "4711"
    assert "extension at byte 34" in item.problem


@pytest.mark.parametrize(
    "image",
    [
        basic(),
        basic(b"30000001234567", b""),
        basic(b"A1", head=b"\x21\x03\x02"),
        reversed_blocks(basic(size=32)),
    ],
    ids=range(4),
)
def test_no_flipped_bit_gives_another_item(image):
    for bit in range(8 * 32):
        damaged = bytearray(image.ljust(112, b"\0"))
        damaged[bit // 8] ^= 1 << bit % 8
        with pytest.raises((BadContentError, NoContentError)):
            decode(damaged)


def test_3m():
    assert decode(THREE_M) == Item(
        "B-77",
        part=2,
        parts=3,
        usage=None,
        format="3M",
        item_type=7,
        branch=5,
        library=9,
        custom=-2,
    )


def test_data_sets():
    unknown = [RawField(27, b"\xbe\xef", 6)]
    assert decode(DATA_SETS + bytes(4)) == evolve(
        BARE, owner="DE-Heu1", shelf="A1", unknown=unknown
    )


@pytest.mark.parametrize(
    ("rest", "changes"),
    [
        ("", {}),
        ("02 01 40  14 02 04B3", {"parts": 12, "part": 3}),
        ("02 01 40  24 01 03", {"parts": 0, "part": 3}),
        ("02 01 20  05 01 12", {"usage": 1, "sub_usage": 2}),
        ("02 01 10  26 02 007F", {"shelf": "007"}),
        ("02 01 10  36 02 0886", {"shelf": "ABC"}),
        ("02 01 10  46 03 071CA0", {"shelf": "A12"}),
        ("02 01 10  66 02 61E4", {"shelf": "aä"}),
        ("02 01 10  76 03 E282AC", {"shelf": "€"}),
        ("02 03 000080  0F 04 01 01", {"media_format": 1}),
        ("02 02 0002  6F 02 8102" + "61" * 130, {"title": "a" * 130}),
    ],
)
def test_data_sets_both_ways(rest, changes):
    image, item = bytes.fromhex("11 03 01E240" + rest).ljust(160, b"\0"), evolve(BARE, **changes)
    assert decode(image) == item
    assert encode(item, 160) == image


def test_data_sets_that_we_only_read():
    assert decode(padded("11 03 01E240  80 80  56 02 C38B")).shelf == "ab"
    for field in ("24 01 AB", "64 01 78", "14 03 0F423F", "15 01 10", "06 01 41", "66 00"):
        stored = bytes.fromhex(field)
        raw = RawField(stored[0] & 15, stored[2:], stored[0] >> 4)
        assert decode(padded("11 03 01E240" + field)).unknown == (raw,)


@pytest.mark.parametrize(
    ("tail", "words"),
    [
        ("66 7F", "runs past the end"),
        ("66 FFFF", "runs past the end"),
        ("10 01 01", "has no OID"),
        ("11 01 01", "repeats OID 1"),
        ("E6 01 01 41 42", "lacks the pad bytes"),
    ],
)
def test_a_malformed_tail_gives_the_id_if_the_dsfid_is_06(tail, words):
    image = padded("11 03 01E240" + tail)
    item = decode(image, dsfid=6)
    assert evolve(item, problem=None) == BARE
    assert item.problem.startswith(f"the data set at byte 5 {words}")
    with pytest.raises(NoContentError):
        decode(image)


@pytest.mark.parametrize(
    "image", [DATA_SETS[:-1], DATA_SETS.replace(b"\x40\0\0", b"\x40")], ids=["cut", "no pads"]
)
def test_a_malformed_tail_gives_the_id_if_the_index_matches(image):
    item = decode(image)
    assert evolve(item, problem=None) == BARE
    assert item.problem


def test_random_bytes_are_no_item_even_if_they_start_like_one():
    rng = random.Random(1)
    for _ in range(5000):
        start = rng.choice([b"", b"\x11", b"\x11\x04", b"\x41\x06", b"\x04\x11\x00"])
        with pytest.raises(NoContentError):
            decode((start + rng.randbytes(112))[: rng.choice([32, 112])])


@pytest.mark.parametrize("start", ["41 02 2BA3", "11 02 0007", "31 02 0001", "21 01 AB"])
def test_a_wrongly_packed_number_before_zeros_is_not_an_item(start):
    with pytest.raises(NoContentError):
        decode(padded(start))


def test_data_sets_whose_bytes_happen_to_be_a_right_crc():
    start = bytes.fromhex("11 03 01E240  02 01 10  66 0B") + b"Shelf 123"
    image = start + crc16(start.ljust(32, b"\0")).to_bytes(2, "little")
    assert decode(image + bytes(20)).id == "123456"


def test_a_long_index_shows_the_format_if_it_is_exact():
    item = evolve(BARE, shelf="B4", unknown=[RawField(90, bytes(4), 6)])
    assert decode(encode(item, 64)) == item


def test_the_dsfid_decides_between_data_sets_and_a_damaged_basic_block():
    sets = (b"\x61\x0c21B2B2 BAAB \x66\x12 11caba 1aaa a abc").ljust(112, b"\0")
    assert decode(sets, dsfid=6).id == "21B2B2 BAAB "
    damaged = (b"\x21\1\1" + "c ää".encode() + b"x" * 28).ljust(112, b"\0")
    assert decode(damaged).id == "01"  # Only the DSFID can tell.
    with pytest.raises(NoContentError):
        decode(damaged, dsfid=0x3E)


def test_the_isil_of_the_standard():
    assert compaction.pack_isil("DE-Heu1") == bytes.fromhex("21 40 8E 16 BF 1F")


@given(st.text("ABab01-:/"))
def test_isils(isil):
    assert compaction.unpack_isil(compaction.pack_isil(isil)) == isil


TEXTS = st.one_of(
    *(st.text(letters, min_size=1, max_size=24) for letters in ("019", "AZ@_", "A1 ", "aä€😀"))
)


@given(TEXTS)
def test_compactions(text):
    assert compaction.unpack(*compaction.pack(text)) == text


ITEMS = st.builds(
    Item,
    TEXTS,
    st.none() | st.from_regex(r"[A-Z]{1,4}-[A-Za-z0-9:/-]{1,11}", fullmatch=True),
    part=st.integers(0, 255),
    parts=st.integers(0, 255),
    usage=st.integers(0, 15),
    format=st.sampled_from([FIXED, SETS]),
    title=st.none() | TEXTS,
    shelf=st.none() | TEXTS,
    branch=st.none() | TEXTS,
    gs1_id=st.none() | TEXTS,
    media_format=st.none() | st.integers(1, 255),
    supply_stage=st.none() | st.integers(1, 255),
)


@given(ITEMS)
def test_items_survive_a_round_trip(item):
    try:
        image = encode(item, 1024)
    except ValueError:
        assert len(item.id.encode()) > 64
    else:
        assert decode(image) == item


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"format": "3M"}, "only read"),
        ({"format": "iso"}, "format must be"),
        ({"id": ""}, "id must not be empty"),
        ({"id": "a\0b"}, "control character"),
        ({"id": "\x01"}, "control character"),
        ({"id": "\x1b", "format": SETS}, "printable"),
        ({"owner": "Town"}, "must be an ISIL"),
        ({"owner": "XX-Tö", "format": SETS}, "not an ISIL"),
        ({"local_a": "x", "custom": 1}, "no place for custom, local_a"),
        ({"branch": 5}, "a branch that is a number"),
        ({"unknown": [RawField(101, b"")], "format": SETS}, "the other form's"),
        ({"unknown": [RawField(1, b"", 0)], "format": SETS}, "OID of an unknown field"),
        ({"id": "9" * 17, "alternative_id": "x"}, "alternative_id"),
        ({"owner": "OCLC-x", "alternative_owner": "x"}, "alternative_owner"),
        ({"title": "x" * 252}, "extension 4 needs 256 bytes"),
        ({"title": "x" * 20000, "format": SETS}, "too long for any tag"),
        ({"title": "x" * 100}, "needs 138 bytes, but the tag has room for 112"),
        ({"part": None, "format": SETS}, "both part and parts"),
        ({"usage": None, "sub_usage": 1, "format": SETS}, "needs a usage"),
    ],
)
def test_items_that_cannot_be_stored(changes, words):
    with pytest.raises(ValueError, match=words):
        encode(evolve(PLAIN, **changes), 112)


def test_the_repr_leaves_out_what_is_not_held():
    assert repr(PLAIN) == "Item(id='4711', owner='XX-Town', format='ISO 28560-3')"


def test_text_is_no_item():
    rng = random.Random(1)
    for _ in range(500):
        text = str(uuid.UUID(int=rng.getrandbits(128)))
        for each in (text, text.upper(), str(rng.getrandbits(44)), "Regal 1 Fach 3 Kinderbuecher"):
            with pytest.raises(NoContentError):
                decode(each.encode().ljust(112, b"\0"), dsfid=0)
            with suppress(NoContentError):
                assert decode(each.encode().ljust(112, b"\0"), dsfid=6).problem


def test_a_basic_block_without_a_crc_is_no_sound_item_under_dsfid_06():
    item = decode(b"\x11\1\1" + b"3868792".ljust(109, b"\0"), dsfid=6)
    assert evolve(item, id=BARE.id, problem=None) == BARE
    assert item.problem == "the data set at byte 3 runs into blank memory"


def test_a_counter_is_no_item_unless_the_dsfid_says_so():
    with pytest.raises(NoContentError):
        decode(padded("11 01 00 00"), dsfid=0)
    assert decode(padded("11 01 07"), dsfid=6).id == decode(padded("11 01 07")).id == "7"


def test_data_sets_over_the_remains_of_a_basic_block():
    image = bytes.fromhex("11 05 013591EFF3 00") + basic(b"3000023891")[8:]
    assert decode(image.ljust(112, b"\0"), dsfid=6) == evolve(BARE, id="5193723891")


@pytest.mark.parametrize(
    ("data", "changes"),
    [
        ("11 05 000001E240", {}),
        ("11 03 01E240  66 04 00000000  03 05 0000000000", {}),
        ("11 03 01E240  46 03 000000  14 02 0000", {}),
        ("11 03 01E240  66 08 4234 000000000000", {"shelf": "B4"}),
        ("11 03 01E240  26 01 00", {"shelf": "00"}),
    ],
)
def test_zeros_that_only_fill_a_field_are_left_out(data, changes):
    assert decode(padded(data), dsfid=6) == evolve(BARE, **changes)


def test_a_text_that_would_pack_to_zeros_is_stored_in_another_way():
    item = evolve(BARE, shelf="@@@@")
    assert decode(encode(item, 48)) == item
