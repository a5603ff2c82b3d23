import ndef as ndeflib
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rr_async import BadContentError
from rr_async.contents.ndef import Record, Text, Uri, decode, encode

LITERAL = [
    ("", []),
    ("D1 01 05 55 04 612E6465", [Uri("https://a.de")]),
    ("D1 01 05 55 02 612E6465", [Uri("https://www.a.de")]),
    ("D1 01 02 55 1E 78", [Uri("urn:epc:id:x")]),
    ("D1 01 04 55 00 783A79", [Uri("x:y")]),
    ("D1 01 05 54 02 6465 C3A4", [Text("ä", "de")]),
    ("D0 00 00", [Record(0, b"", b"")]),
    ("DA 03 01 02 612F62 6964 FF", [Record(2, b"a/b", b"\xff", b"id")]),
    ("C5 00 00000100" + "00" * 256, [Record(5, b"", bytes(256))]),
    (
        "91 01 02 55 05 31  11 01 01 54 00  55 00 00",
        [Uri("tel:1"), Text("", ""), Record(5, b"", b"")],
    ),
]


@pytest.mark.parametrize(("message", "records"), LITERAL)
def test_literal_bytes(message, records):
    assert decode(bytes.fromhex(message)) == records
    assert encode(records) == bytes.fromhex(message)


@pytest.mark.parametrize("text", ["FEFF 0048 D83DDE00", "FFFE 4800 3DD800DE", "0048 D83DDE00"])
def test_utf16_in_either_order_and_big_endian_without_a_mark(text):
    assert decode(encode([Record(1, b"T", b"\x82en" + bytes.fromhex(text))])) == [Text("H😀")]


def test_chunks_are_joined_even_inside_a_character():
    message = bytes.fromhex("B1 01 04 54 02656EC3  36 00 00  16 00 02 A421  51 01 01 55 05")
    assert decode(message) == [Text("ä!"), Uri("tel:")]


@pytest.mark.parametrize(
    "record",
    [
        Record(1, b"U", b"\x24reserved prefix"),
        Record(1, b"U", b"\x04\xff"),
        Record(1, b"U", b""),
        Record(1, b"U", b"\x04a.de", id=b"1"),
        Record(1, b"T", b"\x09en"),
        Record(1, b"T", b"\x42enreserved bit"),
        Record(1, b"T", b"\x82en\xd8\x00"),
        Record(1, b"T", b"\x02\xe4nx"),
        Record(4, b"U", b"\x04a.de"),
        Record(7, b"x", b"y"),
    ],
)
def test_what_is_no_plain_uri_or_text_survives(record):
    assert decode(encode([record])) == [record]


@pytest.mark.parametrize(
    ("message", "words"),
    [
        ("D1", "byte 0 .* is cut"),
        ("D1 01 05 55 04", "byte 0 .* ends after 5 bytes"),
        ("C1 01 FFFFFFFF 55", "is cut"),
        ("90 00 00", "byte 0 .* not marked as the last"),
        ("50 00 00", "not marked as the first"),
        ("90 00 00 D0 00 00", "byte 3 .* second message"),
        ("D0 00 00 00", "more bytes follow"),
        ("F5 00 00", "lacks its last chunk"),
        ("B5 00 00 55 00 00", "byte 3 .* does not continue"),
        ("B5 00 00 56 01 00 41", "does not continue"),
        ("D6 00 00", "tnf 6"),
        ("D0 00 01 41", "tnf 0"),
        ("D5 01 00 41", "tnf 5"),
    ],
)
def test_bad_messages_name_the_place(message, words):
    with pytest.raises(BadContentError, match=words):
        decode(bytes.fromhex(message))


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Uri(b"x"), TypeError, "uri must be a str"),
        (lambda: Text("a\udc80"), ValueError, "character 1 is a lone surrogate"),
        (lambda: Text("a", "é"), ValueError, "language"),
        (lambda: Text("a", "x" * 64), ValueError, "language"),
        (lambda: Record(2, "a/b", b""), TypeError, "expected bytes"),
        (lambda: Record(2, bytes(256), b""), ValueError, "type must have"),
        (lambda: encode(Uri("x")), TypeError, "must be a list"),
        (lambda: encode(["x"]), TypeError, "not str"),
    ],
)
def test_bad_arguments(make, error, words):
    with pytest.raises(error, match=words):
        make()


WORDS = st.text("abcxyz", min_size=1, max_size=8)
PREFIXES = st.sampled_from(ndeflib.UriRecord._prefix_strings)
RECORDS = st.one_of(
    st.builds(lambda *parts: Uri("".join(parts)), PREFIXES, WORDS),
    st.builds(Text, st.text(max_size=300), WORDS),
    st.builds(
        Record,
        st.sampled_from([2, 4]),
        WORDS.map(lambda word: f"a/{word}".encode()),
        st.binary(max_size=20) | st.binary(min_size=254, max_size=257),
        st.binary(max_size=4),
    ),
)


def as_theirs(record, encoding="UTF-8"):
    match record:
        case Uri(uri):
            return ndeflib.UriRecord(uri)
        case Text(text, language):
            return ndeflib.TextRecord(text, language, encoding)
    name = "urn:nfc:ext:" * (record.tnf == 4) + record.type.decode()
    return ndeflib.Record(name, record.id.decode("latin-1"), record.payload)


def meaning(record):
    if isinstance(record, ndeflib.UriRecord):
        return record.iri
    return record.type, record.name, bytes(record.data)


@given(st.lists(RECORDS, max_size=5))
def test_ndeflib_reads_what_we_write(records):
    theirs = ndeflib.message_decoder(encode(records), errors="strict")
    assert [*map(meaning, theirs)] == [meaning(as_theirs(record)) for record in records]


@given(st.lists(RECORDS, max_size=5), st.sampled_from(["UTF-8", "UTF-16"]))
def test_we_read_what_ndeflib_writes(records, encoding):
    theirs = [as_theirs(record, encoding) for record in records]
    assert decode(b"".join(ndeflib.message_encoder(theirs))) == records


def test_each_prefix_code_is_ndeflibs():
    for code, prefix in enumerate(ndeflib.UriRecord._prefix_strings):
        assert decode(bytes([0xD1, 1, 2, 0x55, code, 0x78])) == [Uri(prefix + "x")]


@given(st.binary(max_size=600), st.integers(1, 200))
def test_ndeflibs_chunks(payload, size):
    parts = [payload[at : at + size] for at in range(0, len(payload), size)]
    chunks = [ndeflib.Record("a/b"), *(ndeflib.Record("unchanged", "", part) for part in parts)]
    assert decode(b"".join(ndeflib.message_encoder(chunks))) == [Record(2, b"a/b", payload)]


@given(st.lists(RECORDS, min_size=1, max_size=3), st.data())
def test_no_cut_goes_unnoticed(records, data):
    message = encode(records)
    with pytest.raises(BadContentError):
        decode(message[: data.draw(st.integers(1, len(message) - 1))])


def test_the_zeros_that_pad_a_link_are_not_part_of_it():
    assert decode(bytes.fromhex("D1010855 04612E6465 000000")) == [Uri("https://a.de")]
