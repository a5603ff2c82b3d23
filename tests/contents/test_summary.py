import json

import pytest

from rr_async.contents import Contents
from rr_async.contents.library import Item, RawField
from rr_async.contents.ndef import Record, Text, Uri
from rr_async.contents.summary import change_from_json, describe, from_json, to_json

RECORDS = (Uri("tel:1"), Text("\0😀", "de"), Record(2, b"a/b", b"\xff\x00", b"i"))
ITEM = Item(
    "7", "XX-T", part=2, parts=3, title="T", unknown=[RawField(101, b"\xab")], problem="cut"
)
NOTHING = {"ndef": None, "item": None, "error": None}


@pytest.mark.parametrize(
    ("contents", "stored", "line"),
    [
        (Contents(), {}, ""),
        (Contents(unknown=True), {"unknown": True}, ""),
        (Contents(ndef=()), {"ndef": []}, "empty NDEF message"),
        (Contents(error="gone"), {"error": "gone"}, "not read: gone"),
        (
            Contents(ndef=RECORDS),
            {
                "ndef": [
                    {"kind": "uri", "uri": "tel:1"},
                    {"kind": "text", "text": "\0😀", "language": "de"},
                    {"kind": "record", "tnf": 2, "type": "612F62", "payload": "FF00", "id": "69"},
                ]
            },
            "tel:1; \0😀; a/b (2 bytes)",
        ),
        (
            Contents(item=ITEM),
            {
                "item": {"id": "7", "owner": "XX-T", "part": 2, "parts": 3, "usage": 1}
                | {"format": None, "title": "T", "problem": "cut"}
                | {"unknown": [{"number": 101, "data": "AB", "compaction": None}]}
            },
            "item 7 of XX-T, part 2 of 3 (cut)",
        ),
    ],
)
def test_the_form_that_journals_hold(contents, stored, line):
    assert to_json(contents) == NOTHING | stored
    assert from_json(NOTHING | stored) == contents
    assert from_json(stored).unknown == contents.unknown
    assert describe(NOTHING | stored) == line
    assert hash(contents) == hash(from_json(stored))


def test_the_largest_tags_stay_small_and_a_cut_list_is_not_written_back():
    many = to_json(Contents(ndef=(Record(0, b"", b""),) * 1100))
    assert many["error"] == "only the first 64 of 1100 records are given"
    escapes = to_json(Contents(ndef=(Text("\0" * 50),) * 64))
    vendors = to_json(Contents(item=Item("1", unknown=[RawField(65535, b"")] * 503)))
    assert max(len(json.dumps(each)) for each in (many, escapes, vendors)) < 40_000
    with pytest.raises(ValueError, match="no error"):
        change_from_json(many)


def test_changes():
    assert change_from_json(to_json(Contents(ndef=RECORDS))) == RECORDS
    assert change_from_json({"ndef": [{"kind": "text", "text": "a"}]}) == (Text("a"),)
    assert change_from_json({"item": {"shelf": None}}) == {"shelf": None}


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ([], "must be an object"),
        ({}, "exactly one"),
        ({"ndef": [], "item": {}}, "exactly one"),
        ({"uri": "x"}, "no field 'uri'"),
        ({"ndef": {}}, "ndef must be a list"),
        ({"ndef": [{"kind": ["uri"]}]}, r"ndef\[0\] must be an object whose kind"),
        ({"ndef": [{"kind": "uri"}]}, r"ndef\[0\]: uri is missing"),
        ({"ndef": [{"kind": "uri", "uri": "\ud800"}]}, "lone surrogate"),
        (
            {"ndef": [{"kind": "record", "tnf": 2, "type": 1, "payload": ""}]},
            "type must be a string",
        ),
        ({"ndef": [{"kind": "record", "tnf": 2, "type": "zz", "payload": ""}]}, "not a hex digit"),
        ({"item": {"id": None}}, "item: id must be a str"),
        ({"item": {"part": True}}, "item: part must be an int"),
        ({"item": {"unknown": [{}]}}, r"item.unknown\[0\]: number is missing"),
    ],
)
def test_bad_changes_name_the_place(body, words):
    with pytest.raises(ValueError, match=words):
        change_from_json(body)


def test_an_error_is_text():
    with pytest.raises(ValueError, match="error must be a string"):
        from_json({"error": 1})
