import csv
import io
import json
import logging
import re
import sys

import pytest

from rr_async.monitor.hooks import entry_of
from rr_async.service import EVENT_FIELDS
from rr_async.sim import ClassicCard, Iso15693Tag, SimLine
from tests.cli.shell import cli

UID = "E0040150D446C728"
LINK = bytes.fromhex("E1400E010319D101155504") + b"example.com/tools/42\xfe"


@pytest.fixture(autouse=True)
def stop_at(monkeypatch):
    """End a watch once it has printed some text, `UID` unless told, so that none races a clock."""

    def stop_at(text):
        has_seen = property(lambda _: text.encode() in sys.stdout.buffer.getvalue())
        monkeypatch.setattr(
            "rr_async.cli.output.background_writer.BackgroundWriter.is_broken", has_seen
        )

    monkeypatch.setattr("rr_async.cli.follow._REFRESH_INTERVAL", 0.01)
    stop_at(UID)
    return stop_at


def arrivals(outcome):
    return {event["uid"]: event for event in outcome.records if event["type"] == "tag_arrived"}


def site_file(folder, url, name="gate", more=""):
    reader = f"{{ address = 1, name = {json.dumps(name)} }}"
    text = f'[[bus]]\nname = "dock"\nurl = "{url}"\nreaders = [{reader}]\n{more}'
    (folder / "site.toml").write_text(text, "utf-8")
    return folder / "site.toml"


def test_json_lines_are_the_default_off_a_terminal(line):
    line.add_reader(1).add(Iso15693Tag(UID, data=b"Hello"))
    outcome = cli("watch", line.url, "-a", 1, "--read", "1:2")
    assert (outcome.status, outcome.err) == (0, "")
    online, arrived = outcome.records
    assert (online["type"], tuple(online)) == ("reader_online", EVENT_FIELDS)
    assert (arrived["address"], arrived["uid"], arrived["data"]) == (1, UID, "656C")


def test_afi(line):
    reader = line.add_reader(1)
    reader.add_tags(3)
    reader.add(Iso15693Tag(UID, afi=0x91))
    assert list(arrivals(cli("watch", line.url, "-a", 1, "--afi", "0x91"))) == [UID]


def test_cards(line, stop_at):
    stop_at("A1B2C3D4")
    line.add_reader(1, "rr3036").add(ClassicCard("A1B2C3D4"))
    assert list(arrivals(cli("watch", line.url, "-a", 1, "--cards"))) == ["A1B2C3D4"]


def test_the_only_reader_needs_no_address(line):
    line.add_reader(42).add(Iso15693Tag(UID))
    assert arrivals(cli("watch", line.url, "--timeout", 0.1))[UID]["address"] == 42


def test_seconds_end_it_and_free_the_line(line):
    line.add_reader(1)
    flags = ("--interval", 0.01, "--renew-interval", 5, "--buffer-size", 10)
    assert cli("watch", line.url, "-a", 1, "--seconds", 0.05, *flags).status == 0
    assert cli("scan", line.url, "-a", 1).status == 0


def test_wait_takes_a_missing_port_for_offline_readers(line, stop_at):
    stop_at("reader_offline")
    line.unplug()
    assert cli("watch", line.url, "-a", 1).status == 1
    outcome = cli("watch", line.url, "-a", 1, "--wait")
    assert (outcome.status, outcome.records[0]["type"]) == (0, "reader_offline")


def test_a_site_file_with_a_bus_that_is_down(line, tmp_path):
    line.add_reader(1).add(Iso15693Tag(UID, data=b"Hello"))
    more = '[[bus]]\nname = "yard"\nurl = "sim://gone"\nreaders = [1]\n'
    more += "[monitor]\nread = { length = 1 }"
    path = site_file(tmp_path, line.url, more=more)
    event = arrivals(cli("watch", path))[UID]
    assert (event["bus"], event["reader"], event["data"]) == ("dock", "gate", "48")
    assert arrivals(cli("watch", path, "--read", "0:2"))[UID]["data"] == "4865"


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("-1", "'-1"),
        ("+1", "'+1"),
        ("a;=1", "a;'=1"),
        ('gate-1, "north"', 'gate-1, "north"'),
    ],
)
def test_csv_cells_are_not_formulas(line, tmp_path, name, cell):
    line.add_reader(1).add(Iso15693Tag(UID))
    outcome = cli("watch", site_file(tmp_path, line.url, name), "--csv")
    _, row = csv.DictReader(io.StringIO(outcome.out))
    assert tuple(row) == EVENT_FIELDS
    assert (row["reader"], row["uid"], row["dsfid"], row["data"]) == (cell, UID, "0", "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sim://", "--json", "--csv"], "not both"),
        (["sim://", "--read", "16"], "use OFFSET:LENGTH"),
        (["sim://", "--read", "0:0"], "length to read"),
        (["ftp://reader"], "unknown scheme"),
        (["sim://", "--baudrate", "1"], "baudrate must be"),
        (["missing.toml"], "site file cannot be read"),
        (["site.toml", "-a", "1", "--retries", "0"], "move --retries, --address into it"),
    ],
)
def test_bad_input(arguments, message):
    outcome = cli("watch", *arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err


def test_demo_off_a_terminal_is_plain_text(virtual_clock, stop_at):
    stop_at("the time runs out first")
    outcome = cli("demo")
    assert outcome.status == 0
    assert f"workbench  arrived  {UID}" in outcome.out
    assert "5 of 5 readers online" in outcome.out
    assert "tools      counted  4 tags in stock" in outcome.out
    assert re.search(r"tools +counted  taken E00401500000500\d; opened \d\d:", outcome.out)
    assert "\x1b" not in outcome.out


def test_demo_as_json():
    assert arrivals(cli("demo", "--json", "--seconds", 60))[UID]["reader"] == "workbench"


def test_flags_win_over_the_site_file(tmp_path, monkeypatch):
    def options(*flags):
        assert cli("watch", path, *flags).status == 0
        return [
            entry_of(sites[-1].monitor, reader).options for reader in sites[-1].readers.values()
        ]

    sites = []
    monkeypatch.setattr("rr_async.cli.follow.follow", lambda site, *_, **__: sites.append(site))
    (path := tmp_path / "site.toml").write_text(
        '[[bus]]\nname = "a"\nurl = "sim://"\nreaders = [1, { address = 2, leave_after = 9 }]\n'
        "[monitor]\nleave_after = 3\ncards = true\ncontents = true\ninput = true\niso15693 = false"
    )
    stored, own = options()
    assert (stored.leave_after, own.leave_after) == (3, 9)
    assert (stored.cards, stored.contents, stored.input, stored.iso15693) == (1, 1, 1, 0)
    first, second = options("--leave-after", 0, "--max-interval", 0.2, "--iso15693")
    assert (first.leave_after, second.leave_after) == (0, 0)
    assert (second.max_interval, second.iso15693) == (0.2, True)
    named, _ = options("--contents-format", "3M", "--contents-format", "ndef")
    assert named.contents == ("ndef", "3M")


def test_the_monitors_warnings_go_to_stderr(line, monkeypatch):
    def warn(_display):
        logging.getLogger("rr_async.monitor").warning("too slow")
        logging.getLogger("rr_async").warning("what an event says too")

    monkeypatch.setattr("rr_async.cli.output.events.display.Display.begin", warn)
    line.add_reader(1).add(Iso15693Tag(UID))
    assert cli("watch", line.url, "-a", 1).err == "Warning: too slow\n"


@pytest.mark.parametrize("form", ["--json", "--csv"])
def test_inputs_and_contents(virtual_clock, stop_at, form):
    stop_at("the time runs out first")
    line = SimLine()
    reader = line.add_reader(1)
    reader.input = False
    reader.add(Iso15693Tag(UID, data=LINK))
    outcome = cli("watch", line.url, "-a", 1, "--input", "--contents", "--seconds", 3, form)
    if form == "--json":
        records = outcome.records
    else:
        rows = csv.DictReader(io.StringIO(outcome.out))
        records = [
            it | {key: json.loads(it[key] or "null") for key in ("high", "contents")} for it in rows
        ]
    by_type = {record["type"]: record for record in records}
    assert by_type["input_changed"]["high"] is False
    assert by_type["tag_arrived"]["contents"]["ndef"][0]["uri"] == "https://example.com/tools/42"


def test_the_live_table_says_why_max_interval_cannot_be_kept(virtual_clock, stop_at, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("rich.console.detect_legacy_windows", lambda: False)
    stop_at("the time runs out first")
    line = SimLine()
    for address in range(8):
        line.add_reader(address)
    flags = ("-a", "0-7", "--max-interval", 0.02, "--seconds", 1.5)
    outcome = cli("watch", line.url, *flags, on_screen=True)
    assert (outcome.status, outcome.err) == (0, "")
    assert re.search("Warning: .*max_interval", outcome.out.partition("\x1b[?1049l")[2])


def test_a_zone_is_watched_only_with_all_of_its_readers(virtual_clock, stop_at, tmp_path):
    stop_at("the time runs out first")
    (site := tmp_path / "site.toml").write_text(
        '[[bus]]\nname = "b"\nurl = "sim://"\nreaders = [4, 5]\n'
        '[[zone]]\nname = "=tools"\nreaders = ["b-4"]\ndoor = "b-5"\n'
    )
    rows = csv.DictReader(io.StringIO(cli("watch", site, "--csv", "--seconds", 2).out))
    [row] = (row for row in rows if row["type"] == "zone_counted")
    assert (row["zone"], len(json.loads(row["added"])), row["taken"]) == ("'=tools", 6, "[]")
    part = cli("watch", site, "--reader", "b-4", "--seconds", 2)
    assert (part.status, {event["reader"] for event in part.records}) == (0, {"b-4"})
