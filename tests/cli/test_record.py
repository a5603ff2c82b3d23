"""`--record` and `decode --capture`."""

import json
import re
from pathlib import Path

import pytest

from rr_async.line.capture.file import header_line, read_capture
from rr_async.sim import ClassicCard, Fault, Iso15693Tag, SimLine
from tests.cli.shell import cli, site_file
from tests.support import frame

pytestmark = pytest.mark.usefixtures("virtual_clock")

UID = "E0040150D446C728"
FILE = Path("line.jsonl")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def line():
    line = SimLine()
    line.add_reader(1, "rr3036").add(Iso15693Tag(UID, data=b"Hello"))
    return line


@pytest.mark.parametrize(
    "command",
    [
        "scan",
        "info",
        "read",
        "write --hex 00 --yes --json",
        "set --rf on",
        "beep",
        "discover",
    ],
)
def test_a_recorded_command_replays(line, command):
    live = cli(*command.split(), line.url, "-a", 1, "--record", FILE)
    replayed = cli(*command.split(), f"replay://{FILE}", "-a", 1)
    assert (live.status, replayed) == (0, live)


@pytest.mark.parametrize("address", [[], ["-a", 1]])
def test_a_replayed_watch_ends_with_its_capture(line, address):
    live = cli("watch", line.url, *address, "--seconds", 3, "--record", FILE)
    replayed = cli("watch", f"replay://{FILE}", *address)
    events = [[(it["type"], it["uid"]) for it in run.records] for run in (live, replayed)]
    assert events[0] == [("reader_online", None), ("tag_arrived", UID)]
    assert events[1] == [*events[0], ("reader_offline", None)]
    assert replayed.status == 0
    assert re.search(r"played the whole capture, of \d\.0 s", replayed.records[-1]["reason"])


def test_a_port_that_the_capture_loses_does_not_end_a_watch(line):
    line.inject(Fault.PORT_LOST, cmd=0x01, delay=1)
    cli("watch", line.url, "-a", 1, "--seconds", 5, "--record", FILE)
    assert UID in cli("watch", f"replay://{FILE}", "-a", 1).out


def test_watch_says_when_recording_stops(line, monkeypatch):
    monkeypatch.setattr("rr_async.line.capture.recorder.MAX_BYTES", 2000)
    outcome = cli("watch", line.url, "-a", 1, "--seconds", 3, "--record", FILE)
    assert (outcome.status, outcome.err.count("the capture is full")) == (0, 1)


@pytest.mark.parametrize(
    "command", ["watch URL -a 1 --seconds 1", "demo --seconds 1", "init URL", "commission URL"]
)
def test_the_other_commands_record(line, command):
    line.add_reader(0)
    start = ["--start", 254] if "commission" in command else []
    cli(*command.replace("URL", line.url).split(), *start, "--record", FILE)
    assert {entry.kind for entry in read_capture(FILE).entries} == {"opened", "sent", "received"}
    assert not Path(f"{FILE}.old").exists()


@pytest.mark.parametrize("command", ["scan", "discover -a 1", "watch --seconds 1", "init -a 1"])
def test_several_buses_get_a_file_each(line, tmp_path, command):
    path = site_file(tmp_path, a=(line.url, {1: "gate"}), b=("sim://", {1: "desk"}))
    target = [line.url, "sim://", "--yes"] if "init" in command else [path]
    assert cli(*command.split(), *target, "--record", FILE).status == 0
    assert [read_capture(f"line-{n}.jsonl").url for n in (1, 2)] == [line.url, "sim://"]


def test_one_bus_of_a_site_gets_the_file_itself(line, tmp_path):
    path = site_file(tmp_path, a=("sim://", {1: "desk"}), b=(line.url, {1: "gate"}))
    cli("scan", path, "--reader", "gate", "--record", FILE)
    assert read_capture(FILE).url == line.url


@pytest.mark.parametrize("command", ["scan", "watch --wait", "discover"])
def test_another_file_is_left_alone(line, command):
    FILE.write_text("mine")
    outcome = cli(*command.split(), line.url, "-a", 1, "--record", FILE)
    assert (outcome.status > 0, FILE.read_text()) == (True, "mine")
    assert "is not a capture" in outcome.err


def decoded():
    return cli("decode", "--capture", FILE, "--json").records


@pytest.mark.parametrize("delivery", ["frames", "bytes"])
def test_a_scan_is_explained(line, delivery):
    line.echo, line.delivery = True, delivery
    line.inject(Fault.STRAY_BEFORE, cmd=0x01, data=b"\x00")
    cli("scan", line.url, "-a", 1, "--record", FILE)
    records = decoded()
    assert [(it["what"], it["kind"], it["name"]) for it in records[-4:]] == [
        ("sent", "command", "iso15693.Scan"),
        ("echo", "command", "iso15693.Scan"),
        ("received", "leftover", ""),
        ("received", "reply", "success"),
    ]
    assert records[-1]["fields"]["tags"] == [{"uid": UID, "dsfid": 0}]
    assert [it["time"] for it in records] == sorted(it["time"] for it in records)
    assert len({tuple(it) for it in records}) == 1
    text = cli("decode", "--capture", FILE).out
    assert text.startswith(f"{line.url} at 19200 baud")
    assert "reply from reader 1: success, for iso15693.Scan" in text


@pytest.mark.parametrize("echo", [False, True])
def test_hidden_bytes_are_neither_decoded_nor_taken_for_damage(line, echo):
    line.echo = echo
    line.readers[0].add(ClassicCard("A1B2C3D4"))
    cli("read", line.url, "-a", 1, "--uid", "A1B2C3D4", "--length", 64, "--record", FILE)
    records = [it for it in decoded() if it["kind"]]
    hidden = [it for it in records if "**" in it["hex"]]
    assert {it["what"] for it in hidden} == {"sent", "received", *["echo"] * echo}
    assert all((it["fields"], it["crc_ok"]) == ({"data": "hidden"}, None) for it in hidden)
    assert all(it["crc_ok"] for it in records if it not in hidden)
    assert "CRC bad" not in cli("decode", "--capture", FILE).out


def test_odd_entries_and_a_cut_end():
    entries = [
        {"received": "?? ?? 04 01 00 8A 44"},
        {"sent": "05"},
        {"sent": frame("05 01 00 F0").hex(" ").upper()},
        {"received": "06 02 00 ?? ?? ?? ?? ?? ?? 04 01 00 8A 43"},
        {"lost": "\x1b[2J"},
    ]
    lines = "".join(json.dumps({"t": time, **it}) + "\n" for time, it in enumerate(entries))
    header = header_line(url="\x1b[2J", baudrate=9600, networked=False, started="today")
    FILE.write_bytes(header + lines.encode() + b'{"t":9,"se')
    assert [(it["kind"], it["size"], it["crc_ok"]) for it in decoded()] == [
        ("leftover", 2, None),
        ("reply", 5, False),
        ("leftover", 1, None),
        ("command", 6, True),
        ("reply", 7, None),
        ("leftover", 2, None),
        ("reply", 5, True),
        (None, None, None),
    ]
    assert "\x1b" not in cli("decode", "--capture", FILE).out


@pytest.mark.parametrize(
    ("arguments", "message"), [([], "is not a capture"), (["05"], "hex or --capture, not both")]
)
def test_bad_input(arguments, message):
    FILE.write_text("05 00")
    outcome = cli("decode", "--capture", FILE, *arguments)
    assert outcome.status == 2
    assert message in outcome.err
