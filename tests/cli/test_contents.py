import json
import re

import pytest

from rr_async.contents.ndef import Record, Text, Uri, encode
from rr_async.sim import Iso15693Tag, UltralightCard
from rr_async.sim.firmware.antenna import SimAntenna
from tests.cli.shell import cli, site_file
from tests.contents.images import basic, extension

pytestmark = pytest.mark.usefixtures("virtual_clock")

UID = "E0040150D446C728"


@pytest.fixture
def reader(line):
    return line.add_reader(1, "rr3036")


@pytest.fixture
def read(line):
    return lambda *flags: cli("read", line.url, "-a", 1, "--contents", *flags)


@pytest.fixture
def write(line):
    return lambda *flags: cli("write", line.url, "-a", 1, *flags)


def refusal(outcome, status):
    assert outcome.status == status
    return outcome.err


def test_a_message(reader, read, write):
    reader.add(Iso15693Tag(UID))
    done = write("--ndef-text", "Drill", "--uri", "https://a.de", "--uri", "tel:1", "-y")
    assert done.out == f"Wrote the NDEF message of {UID} at reader 1.\n"
    assert read().out.splitlines() == ["uri   https://a.de", "uri   tel:1", "text  [en] Drill"]
    written = json.loads(write("--uri", "tel:2", "-y", "--json").out)
    contents = {"ndef": [{"kind": "uri", "uri": "tel:2"}], "item": None, "error": None}
    assert (
        written
        == json.loads(read("--json").out)
        == {"address": 1, "uid": UID, "contents": contents}
    )


def test_an_item_keeps_its_other_fields(reader, read, write):
    tag = reader.add(Iso15693Tag(UID, data=basic() + extension(200, b"\xbe\xef")))
    write("--item-id", "0815", "-y")
    write("--owner", "YY-City", "-y")
    assert tag.memory.startswith(basic(b"0815", b"YYCity") + extension(200, b"\xbe\xef"))
    assert read().out.splitlines() == [
        "id           0815",
        "owner        YY-City",
        "part         1",
        "parts        1",
        "usage        1",
        "format       ISO 28560-3",
        "unknown 200  BE EF",
    ]


@pytest.mark.parametrize("pasted", ["\ufeff{}", "{}\r", " {}\xa0", "{}\u200b\r\n"])
def test_what_no_one_sees_around_a_value_is_not_stored(reader, read, write, pasted):
    reader.add(Iso15693Tag(UID))
    write("--item-id", pasted.format("08 15"), "--owner", pasted.format("YY-City"), "-y")
    item = read("--json").records[0]["contents"]["item"]
    assert (item["id"], item["owner"]) == ("08 15", "YY-City")
    write("--uri", pasted.format("tel:1"), "-y", "--overwrite")
    assert read().out == "uri  tel:1\n"


def test_untrusted_text_stays_text(reader, read):
    message = encode(
        [Uri("\x1b]8;;x\x07"), Text("a\u202eb\n\x9b", "\r"), Record(2, b"\x1b", b"\x1b")]
    )
    reader.add(Iso15693Tag(UID, data=bytes([0xE1, 0x40, 14, 1, 3, len(message)]) + message))
    assert read().out.splitlines() == [
        r"uri     \x1b]8;;x\x07",
        r"text    [\r] a\u202eb\n\x9b",
        r"record  [\x1b] 1B",
    ]
    assert read("--json").out.rstrip().isascii()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "holds no NDEF message and no library item. It is blank"),
        (b"mine", "other bytes"),
        (basic().replace(b"47", b"48"), "CRC at byte 19"),
    ],
)
def test_no_contents_is_a_failure(reader, read, data, words):
    reader.add(Iso15693Tag(UID, data=data))
    result = read()
    assert words in refusal(result, 1)
    assert not result.out


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "is blank"),
        (bytes(100) + b"mine", "holds bytes of an unknown format"),
        (basic(b"0815"), "holds the library item '0815'"),
        (bytes.fromhex("E1400E010300FE"), "holds an NDEF message of 0 records"),
        (basic().replace(b"47", b"48"), "holds contents that cannot be read"),
    ],
)
def test_write_says_what_it_is_about_to_replace(reader, write, data, words):
    tag = reader.add(Iso15693Tag(UID, data=data))
    for flags in (["--uri", "tel:1"], ["--item-id", 1, "--overwrite"], ["--hex", "00"]):
        assert f"{UID}, which {words}" in refusal(write(*flags), 1)
    assert tag.memory.startswith(data)
    assert write("--item-id", 1, "--overwrite", "-y").err.startswith(f"{UID} {words}")


def test_a_site_files_formats_are_followed(line, reader, read, tmp_path):
    reader.add(Iso15693Tag(UID))
    site = site_file(tmp_path, bus=(line.url, {1: "desk"}))
    text = site.read_text()
    site.write_text(f"{text}[monitor]\ncontents = ['ISO 28560-2']")
    cli("write", site, "--item-id", "0815", "-y")
    assert read("--json").records[0]["contents"]["item"]["format"] == "ISO 28560-2"
    site.write_text(f"{text}[monitor]\ncontents = ['ndef']")
    assert "It has other bytes" in refusal(cli("read", site, "--contents"), 1)


def test_securing_and_unsecuring(reader, write):
    tag = reader.add(Iso15693Tag(UID))
    assert ("--yes" in refusal(write("--secured"), 1), tag.afi) == (True, 0)
    done = write("--secured", "-y")
    assert (done.out, tag.afi) == (f"Wrote the AFI for secured of {UID} at reader 1.\n", 0x07)
    done = write("--unsecured", "-y", "--json")
    assert (done.records, tag.afi) == ([{"address": 1, "uid": UID, "secured": False}], 0xC2)
    assert (write("--unsecured", "--afis", "0xD7", "0xDA", "-y").status, tag.afi) == (0, 0xDA)
    card = reader.add(UltralightCard("04A1B2C3D4E5F6"))
    assert "is a card" in refusal(write("--secured", "--uid", card.uid, "-y"), 2)


@pytest.mark.parametrize(
    "flags", [["--unsecured"], ["--item-id", "1"], ["--uri", "tel:1"], ["--hex", "01"]]
)
def test_a_tag_that_is_pulled_after_a_change_is_not_called_unchanged(line, monkeypatch, flags):
    def pull_once_changed(antenna, tag):
        return not (tag.afi or any(tag.memory)) and hears(antenna, tag)

    hears = SimAntenna.hears
    monkeypatch.setattr(SimAntenna, "hears", pull_once_changed)
    line.add_reader(2).add(Iso15693Tag(UID))
    error = refusal(cli("write", line.url, "-a", 2, *flags, "-y"), 1)
    assert re.search("may |was written|are written|confirmed", error), error


def test_consent(reader, read, write):
    card = reader.add(UltralightCard("04A1B2C3D4E5F6", data=b"mine"))
    before = bytes(card.memory)
    assert "--yes" in refusal(write("--uri", "tel:1", "--overwrite", "--allow-special"), 1)
    assert "--overwrite" in refusal(write("--uri", "tel:1", "-y"), 2)
    assert "--allow-special" in refusal(write("--uri", "tel:1", "-y", "--overwrite"), 2)
    assert card.memory == before
    write("--uri", "tel:1", "-y", "--overwrite", "--allow-special")
    assert read().out == "uri  tel:1\n"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--uri", "x", "--item-id", "1"], "exactly one"),
        (["--uri", "x", "--hex", "00"], "exactly one"),
        (["--uri", "x", "--offset", "4"], "--offset is for"),
        (["--uri", ""], "must not be empty"),
        (["--item-id", "\ufeff "], "must not be empty"),
        (["--item-id", "1\r\n2"], "several lines"),
        (["--secured", "--item-id", "1"], "exactly one"),
        (["--secured", "--offset", "4"], "--offset is for"),
        (["--hex", "00", "--afis", "1", "2"], "--afis is for"),
        (["--hex", "00", "--overwrite"], "--overwrite is for"),
        (["--owner", "XX-Town"], "needs an id"),
        (["--item-id", "1", "--owner", "Town"], "must be an ISIL"),
        (["--ndef-text", "x" * 100], "has 107 bytes, but the tag has room for 106"),
    ],
)
def test_bad_flags(reader, write, flags, words):
    tag = reader.add(Iso15693Tag(UID))
    assert words in refusal(write(*flags, "-y"), 2)
    assert not any(tag.memory)


def test_contents_take_no_range(read):
    assert "takes no --offset" in refusal(read("--length", 4), 2)


def test_the_demo_site():
    def held(uid):
        return cli("read", "sim://", "-a", 4, "--uid", uid, "--contents").out.split()

    assert held("E004015000004000") == ["uri", "https://example.com/tools/42"]
    for number in range(1, 6):
        assert held(f"E00401500000400{number}")[:4] == [
            "id",
            f"300000010{number}",
            "owner",
            "XX-Demo",
        ]
