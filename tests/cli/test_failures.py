import errno
import os
import socket

import pytest
import serial

from tests.cli.shell import cli, terminal
from tests.systems import needs_posix_files, needs_pty

ON_A_LINE = [
    ["scan"],
    ["info"],
    ["read"],
    ["write", "--hex", "00", "--yes"],
    ["set", "--rf", "on"],
    ["beep"],
    ["discover"],
    ["watch", "--csv"],
]


@pytest.mark.parametrize("command", ON_A_LINE, ids=lambda command: command[0])
def test_missing_port(command, tmp_path):
    outcome = cli(*command, tmp_path / "ttyUSB9", "-a", 1)
    assert (outcome.status, outcome.out) == (1, "")
    assert "ttyUSB9: there is no such port" in outcome.err
    assert "rr-async ports" in outcome.err


@needs_posix_files
def test_forbidden_port(monkeypatch, tmp_path):
    # Permissions do not stop root.
    def refuse(port):
        raise serial.SerialException(errno.EACCES, "Permission denied")

    monkeypatch.setattr(serial.Serial, "open", refuse)
    outcome = cli("scan", tmp_path / "tty", "-a", 1)
    assert outcome.status == 1
    assert "permission to use the port was denied" in outcome.err
    assert "dialout" in outcome.err


@needs_pty
def test_busy_port():
    with terminal() as (_, port), serial.Serial(os.ttyname(port), exclusive=True) as holder:
        outcome = cli("scan", holder.port, "-a", 1)
    assert outcome.status == 1
    assert "in use by another process" in outcome.err
    assert "Stop that program" in outcome.err


def test_refused_connection():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        outcome = cli("scan", f"socket://127.0.0.1:{deaf.getsockname()[1]}", "-a", 1)
    assert outcome.status == 1
    assert "Check the host and the port number" in outcome.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ftp://reader"], "unknown scheme 'ftp'. Use a port"),
        (["socket://reader"], "use socket://HOST:PORT"),
        ([""], "the URL is empty"),
        (["sim://", "--rs485"], "--rs485 needs a local serial port"),
        (["sim://", "-a", "256"], "use 0 to 254"),
        (["sim://", "-a", "1-9999999999"], "use 0 to 254"),
        (["sim://", "-a", "1,255"], "use 0 to 254"),
        (["sim://", "-a", "1", "-a", "255"], "give it alone"),
        (["sim://", "-a", "5-3"], "use 3-5"),
        (["sim://", "-a", "-1"], "as in 1,3-5"),
        (["sim://", "-a", "one"], "as in 1,3-5"),
        (["sim://", "-a", ""], "as in 1,3-5"),
        (["sim://", "--afi", "256"], "use 0 to 255"),
        (["sim://", "--afi", "9F"], "such as 16 or 0x10"),
        (["sim://", "--model", "rr1"], "use rr9001"),
        (["sim://", "--timeout", "nan"], "out of range"),
        (["sim://", "--timeout", "soon"], "not a number of seconds"),
        (["sim://", "--timeout", "0"], "timeout must be from"),
        (["sim://", "--retries", "-1"], "retries must be from"),
        (["sim://", "--baudrate", "1"], "baudrate must be from"),
        (["sim://", "--turnaround", "61"], "turnaround must be from"),
        (["sim://", "--silence", "61"], "silence must be from"),
        (["sim://", "--probe-timeout", "61"], "probe_timeout must be from"),
    ],
)
def test_bad_input(arguments, message):
    outcome = cli("scan", *arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err


@pytest.mark.parametrize(
    "arguments",
    [
        ["scan", "sim://", "\x1b[2J"],
        ["scan", "sim://", "--\x1b[2J"],
        ["scan", "sim://", "-a", "\x1b[2J"],
        ["read", "sim://", "-o", "\x1b[2J/file"],
        ["write", "sim://", "-i", "\x1b[2J"],
    ],
)
def test_errors_spell_out_escapes(arguments):
    outcome = cli(*arguments)
    assert outcome.status == 2
    assert "\\x1b[2J" in outcome.err


@pytest.mark.parametrize("command", [["read"], ["write", "--hex", "00", "--yes"]])
def test_a_lite_says_that_it_only_scans(command, line):
    line.add_reader(1, "lite").add_tags(2)
    outcome = cli(*command, line.url, "-a", 1)
    assert outcome.status == 1
    assert "a Lite only scans, and cannot read or write tags" in outcome.err


@pytest.mark.parametrize("value", ["x" * 5000, "a word " * 700], ids=["word", "words"])
@pytest.mark.parametrize("flag", ["--address", "--baudrate", "--backend", "--timeout"])
def test_an_error_quotes_only_the_start_of_a_long_value(flag, value):
    outcome = cli("scan", "sim://", flag, value)
    assert (outcome.status, len(outcome.err) < 400) == (2, True)
