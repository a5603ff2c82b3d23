import asyncio
import os
import signal

import pytest

from rr_async.sim import ClassicCard, Iso15693Tag, UltralightCard
from tests.cli.shell import cli
from tests.systems import needs_posix_files

pytestmark = pytest.mark.usefixtures("virtual_clock")

UID = "E0040150D446C728"
KEY = "5A6B7C8D9EAF"


@pytest.fixture
def reader(line):
    return line.add_reader(1, "rr3036")


@pytest.fixture
def tag(reader):
    return reader.add(Iso15693Tag(UID, data=b"Hello, \x1b[31m[red]!"))


@pytest.fixture
def classic(reader):
    card = reader.add(ClassicCard("A1B2C3D4"))
    card.memory[112:118] = bytes.fromhex(KEY)
    return card


@pytest.fixture
def read(line):
    return lambda *flags, **options: cli("read", line.url, "-a", 1, *flags, **options)


@pytest.fixture
def write(line):
    return lambda *flags, **options: cli("write", line.url, "-a", 1, *flags, **options)


def test_hex_dump_keeps_contents_as_text(tag, read):
    assert read("--offset", 1, "--length", 18).out.splitlines() == [
        "   1  65 6C 6C 6F 2C 20 1B 5B 33 31 6D 5B 72 65 64 5D  |ello, .[31m[red]|",
        "  17  21 00                                            |!.|",
    ]


@pytest.mark.parametrize("uid", [UID.lower(), "E0:04:01:50:D4:46:C7:28", f"0x{UID}", f" {UID} "])
def test_uids_as_pasted(reader, tag, read, uid):
    reader.add_tags(2)
    outcome = read("--uid", uid, "--offset", "0x2", "--length", 3, "--json")
    assert outcome.records == [{"address": 1, "uid": UID, "offset": 2, "data": "6C6C6F"}]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["--uid", "28C746D4500104E0"], 2, f"use {UID}"),
        (["--uid", "E004"], 2, "a UID has 4, 7, 8 or 10 bytes"),
        ([UID], 2, "put --uid before a UID"),
        (["--uid", "E004015000000009"], 1, "reader 1"),
        (["--offset", 110, "--length", 4], 2, "past the end"),
        (["--offset", 112], 2, "no bytes from offset 112"),
        (["--key-a", KEY], 2, "takes no key"),
        (["--json", "-o", "-"], 2, "not both"),
    ],
)
def test_reads_that_fail(tag, read, flags, status, message):
    outcome = read(*flags)
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err


def test_no_tag(reader, read):
    outcome = read()
    assert outcome.status == 1
    assert "no tag at reader 1" in outcome.err


def test_no_guess_between_a_tag_and_a_card(tag, classic, write):
    outcome = write("--offset", 16, "--hex", "AA", "--yes")
    assert outcome.status == 1
    assert f"A1B2C3D4, {UID}. Choose one with --uid" in outcome.err
    assert 0xAA not in (tag.memory[16], classic.memory[16])


def test_a_tag_that_does_not_tell_its_size(reader, read):
    reader.add(Iso15693Tag("E0AA000000000001", blocks=8, system_info=False))
    assert "--blocks and --block-size" in read().err
    assert len(read("--blocks", 8, "--block-size", 4, "-o", "-").raw) == 32


def test_raw_bytes_to_a_file_or_stdout(tag, read, tmp_path):
    assert read("-o", tmp_path / "dump").status == 0
    assert (tmp_path / "dump").read_bytes() == read("-o", "-").raw == tag.memory
    assert read("-o", os.devnull).status == 0


@pytest.mark.parametrize(
    ("flags", "answer", "agreed"),
    [(["-y"], None, True), ([], "y\n", True), ([], "n\n", False), ([], None, False)],
)
def test_overwriting_a_file_needs_consent(tag, read, tmp_path, flags, answer, agreed):
    (path := tmp_path / "dump").write_bytes(b"old")
    assert read("-o", path, *flags, answer=answer).status == 1 - agreed
    assert path.read_bytes() == (tag.memory if agreed else b"old")
    assert list(tmp_path.iterdir()) == [path]


@needs_posix_files
def test_an_overwritten_file_keeps_its_mode_and_links(tag, read, tmp_path):
    (path := tmp_path / "dump").touch(0o600)
    (link := tmp_path / "link").symlink_to(path)
    read("-o", link, "--yes")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (tag.memory, 0o600)


def test_a_failed_read_leaves_the_file_alone(reader, read, tmp_path):
    (path := tmp_path / "dump").write_bytes(b"old")
    assert read("-o", path, "--yes").status == 1
    assert path.read_bytes() == b"old"


@pytest.mark.parametrize(
    "source",
    [["--hex", "c3:a9 21"], ["--hex", "0xC3, 0xA9, 0x21"], ["--text", "é!"], ["--input", "-"]],
)
def test_write_keeps_the_neighbours(tag, write, source):
    outcome = write("--offset", 3, *source, "--yes", "--json", stdin="é!".encode())
    assert outcome.records == [{"address": 1, "uid": UID, "offset": 3, "written": 3}]
    assert tag.memory.startswith("Helé! ".encode())


@pytest.mark.parametrize(("answer", "start"), [("y\n", b"J"), ("n\n", b"H"), (None, b"H")])
def test_write_asks_first(tag, write, answer, start):
    outcome = write("--text", "J", answer=answer, stdin=b"y\n")
    assert (outcome.status == 0, tag.memory[:1]) == (start == b"J", start)
    assert f"overwrite 1 byte at offset 0 of {UID}" in outcome.err
    assert answer or "--yes" in outcome.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "exactly one of"),
        (["--hex", "00", "--text", "a"], "exactly one of"),
        (["--hex", "0"], "two digits"),
        (["--text", ""], "empty"),
        (["--text", "a" * 5000], "no tag can hold"),
        (["--text", "abc", "--offset", 110], "past the end"),
        (["--text", "abc", "--offset", 110, "--yes"], "past the end"),
        (["--hex", "01", "02", "--yes"], "Quote hex"),
    ],
)
def test_bad_writes_change_nothing(tag, write, flags, message):
    before = bytes(tag.memory)
    outcome = write(*flags)
    assert (outcome.status, tag.memory) == (2, before)
    assert message in outcome.err


def test_a_write_that_stops_says_how_far_it_got(tag, write):
    tag.locked_blocks.add(2)
    outcome = write("--text", "0123456789AB", "--yes")
    assert outcome.status == 1
    assert "8 of 12 bytes are safely written" in outcome.err


def test_an_interrupted_write_says_so(tag, write, monkeypatch):
    async def interrupted(*_, **__):
        signal.raise_signal(signal.SIGTERM)
        await asyncio.sleep(60)

    monkeypatch.setattr("rr_async.tags.Tag.write", interrupted)
    outcome = write("--text", "abc", "--yes")
    assert (outcome.status, outcome.out) == (143, "")
    assert "may be old or new" in outcome.err


def test_ultralight(reader, read, write):
    card = reader.add(UltralightCard("04A1B2C3D4E580", "ntag213"))
    assert write("--offset", 17, "--text", "NTAG", "--yes").status == 0
    assert read("--offset", 16, "--length", 6, "-o", "-").raw == card.memory[16:22] == b"\0NTAG\0"


def test_yes_alone_does_not_reach_outside_the_user_area(reader, write):
    card = reader.add(UltralightCard("04A1B2C3D4E580"))
    one_time_page = ("--offset", 12, "--hex", "00 00 00 80")
    outcome = write(*one_time_page, "--yes")
    assert outcome.status == 2
    assert "pass --allow-special" in outcome.err
    assert "ruin the tag permanently" in write(*one_time_page, "--allow-special", answer="n\n").err
    assert not card.memory[15] & 0x80
    assert write(*one_time_page, "--allow-special", answer="y\n").status == 0
    assert card.memory[15] & 0x80


def test_classic_keys(classic, read, write, monkeypatch):
    assert "sector 1" in read("--offset", 64, "--length", 4).err
    keys = ("--key-a", "00" * 6, "--key-a", KEY)
    assert write("--offset", 64, "--text", "Row B", *keys, "--yes").status == 0
    monkeypatch.setenv("RR_ASYNC_KEY_A", f"{'FF' * 6} {KEY}")
    assert read("-o", "-").raw[64:69] == classic.memory[64:69] == b"Row B"


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        (["--hex", "00", "--offset", 64, "--key-a", KEY], 0),
        (["--hex", "00", "--offset", 16, "--key-b", KEY], 1),
        (["--hex", f"{KEY}FF078069{KEY}", "--offset", 48, "--allow-special"], 0),
        (["--hex", f"{KEY}00000000{KEY}", "--offset", 48, "--allow-special"], 2),
        (["--hex", f"{KEY}0"], 2),
        (["--hex", "00", KEY], 2),
        (["--hex", "00", "--key-a", f"{KEY}00"], 2),
        (["--hex", "00", "--key-a", f"{KEY}X"], 2),
        (["--hex", "00", f"--key={KEY}"], 2),
    ],
)
def test_keys_are_never_shown(classic, write, flags, status):
    outcome = write(*flags, "--trace", answer="y\n")
    assert outcome.status == status
    assert outcome.err
    assert KEY[:6] not in (outcome.out + outcome.err).upper().replace(" ", "")
