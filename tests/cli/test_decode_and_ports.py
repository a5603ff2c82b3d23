"""The commands that need no line: `decode` and `ports`."""

import pytest
from serial.tools.list_ports_common import ListPortInfo

from rr_async.commands import iso14443a
from rr_async.wire.model import Model
from tests.cli.shell import cli
from tests.support import frame
from tests.systems import needs_port_list, needs_posix_files

GET_INFO = frame("05 01 00 F0")
ITS_REPLY = frame("0C 01 00 03 08 00 00 45 00 08 1E")


@pytest.mark.parametrize(
    "arguments", [GET_INFO.hex(" ").split(), [GET_INFO.hex(":")], [f"{b:#x}," for b in GET_INFO]]
)
def test_decode_takes_hex_as_pasted(arguments):
    outcome = cli("decode", *arguments)
    assert outcome.status == 0
    assert "command to reader 1: reader.GetInfo" in outcome.out


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_decode_from_stdin_as_json(encoding):
    pasted = f"\ufeff{GET_INFO.hex()}\r\n{ITS_REPLY.hex(' ')}\r\n".encode(encoding)
    command, reply = cli("decode", "--json", stdin=pasted).records
    assert (command["kind"], reply["answers"]) == ("command", "reader.GetInfo")
    assert reply["fields"]["model"] == "rr9001"


def test_decode_points_out_a_bad_crc():
    assert "CRC bad" in cli("decode", GET_INFO[:-2].hex(), "0000").out


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_decode_hides_keys(flags):
    request = iso14443a.AuthenticateKey(iso14443a.KeyType.A, 1, b"\x5a" * 6).request(Model.RR3036)
    body = bytes([len(request.data) + 5, 1, request.cmd, request.state]) + request.data
    shown = cli("decode", frame(body.hex()).hex(), *flags).out
    assert "AuthenticateKey" in shown
    assert "5A" not in shown.upper()


@pytest.mark.parametrize(
    ("stdin", "message"),
    [
        (b"", "nothing to decode"),
        (b"05 0G", "'G' is not a hex digit"),
        (b"\xff\xfe\x05", "not text"),
        (GET_INFO[:3], "not text"),
        (b'{"format": 1}', "--capture"),
        (b"00" * 500_001, "split it"),
    ],
    ids=["empty", "typo", "binary", "raw", "capture", "huge"],
)
def test_decode_refuses(stdin, message):
    outcome = cli("decode", stdin=stdin)
    assert outcome.status == 2
    assert message in outcome.err


@needs_posix_files
def test_ports(monkeypatch, tmp_path):
    adapter = ListPortInfo(str(tmp_path / "ttyUSB0"))
    adapter.description, adapter.serial_number = "USB\x1b[2J [b]RS485", "A10K"
    adapter.vid, adapter.pid = 0x0403, 0x6001
    (link := tmp_path / "usb-A10K").symlink_to(adapter.device)
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [adapter])
    monkeypatch.setattr(
        "rr_async.cli.commands.ports._STABLE_FOLDERS", [tmp_path, tmp_path / "none"]
    )
    assert cli("ports", "--json").records == [
        {
            "port": adapter.device,
            "description": adapter.description,
            "usb_id": "0403:6001",
            "serial_number": "A10K",
            "stable_name": str(link),
        }
    ]
    assert "USB\\x1b[2J [b]RS485" in cli("ports").out


@needs_port_list
def test_no_ports(monkeypatch):
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    assert "No serial port" in cli("ports").err
    assert cli("ports", "--json") == (0, b"", "")
