"""`rr-async sim` in place of real readers."""

import asyncio
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from rr_async.cli.typed_lines import typed_lines
from rr_async.diagnostics.sim_console import SimConsole
from tests.cli.shell import SHORT_TIMEOUT, cli, read_until, terminal
from tests.support import free_port
from tests.systems import needs_pty


def first_line(process):
    return process.stdout.readline().decode().strip()


def test_new_readers_come_one_at_a_time(start):
    url = first_line(start("sim", "--new", 2, "--instant"))
    deadline = time.monotonic() + 60
    for address in (1, 2):
        while cli("set", url, "-a", 0, "--new-address", address, "--yes", "--timeout", 0.3).status:
            assert time.monotonic() < deadline
    found = cli("info", url, "-a", "1-2", "--json").records
    assert [reader["model"] for reader in found] == ["rr9001", "rr3036"]


@needs_pty
def test_a_shared_address_and_a_host_at_the_wrong_baud_rate(start):
    readers = ("-a", "1-2", "--twin", 2, "--model", "rr9001")
    url = first_line(start("sim", *readers, "--baudrate", 57600, "--strict-baudrate"))
    assert cli("info", url, "-a", 1, *SHORT_TIMEOUT).status == 1
    assert cli("info", url, "-a", 1, "--baudrate", 57600).status == 0
    assert cli("info", url, "-a", 2, "--baudrate", 57600, "--timeout", 0.2).status == 1
    assert "does not go with TCP" in cli("sim", "--tcp", "--strict-baudrate").err


def test_it_dials_in_with_its_id(start):
    port = free_port()
    url = first_line(
        start("sim", "--dial-in", port, "--id", "%9c-7", "--prefix", "-a", 1, "--instant")
    )
    assert url == f"listen://127.0.0.1:{port}?id=%9C-7"
    assert len(cli("scan", f"{url}&wait=60", "-a", 1, "--json").records) == 3


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        (("--dial-in", 7000, "--port", 7000), "not both"),
        (("--dial-in", 7000, "--link", "x"), "does not go with TCP"),
        (("--prefix",), "needs --id"),
        (("--id", "5%"), "write %25"),
    ],
)
def test_converter_flags_that_do_not_fit(flags, problem):
    outcome = cli("sim", *flags)
    assert outcome.status == 2
    assert problem in outcome.err


def test_the_next_new_reader_waits_while_address_0_is_taken():
    outcome = cli("sim", "--tcp", "--new", 3, "--visitors", "--seconds", 1.1)
    assert outcome.err.splitlines() == [
        "Serving 3 readers. Ctrl-C stops.",
        "Plugged in a new rr9001 at address 0.",
    ]


@needs_pty
def test_a_rate_that_a_terminal_cannot_tell_is_refused():
    outcome = cli("sim", "--baudrate", 12345, "--strict-baudrate")
    assert (outcome.status, outcome.out) == (2, "")
    assert "use a standard rate" in outcome.err


def test_piped_lines_move_tags_and_their_end_does_not_stop_it(start):
    sim = start("sim", "-a", 1, "--tags", 0, "--instant", stdin=subprocess.PIPE)
    url = first_line(sim)
    sim.stdin.write(b"x" * 100_000 + b"\r\n\xff\x1b\nput 1 E004015000000001\rinput 1 low")
    sim.stdin.close()
    said = read_until(sim.stderr.fileno(), f"is low.{os.linesep}".encode()).decode().splitlines()
    assert [text[:24] for text in said[1:]] == [
        "Error: a line has at mos",
        "Error: '\ufffd\\x1b' is not a ",
        "Put E004015000000001 on ",
        "The input of reader 1 is",
    ]
    assert [tag["uid"] for tag in cli("scan", url, "-a", 1, "--json").records] == [
        "E004015000000001"
    ]
    assert cli("info", url, "-a", 1, "--json").records[0]["input"] is False


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_lines_from_a_file_of_windows(tmp_path, monkeypatch, encoding):
    (path := tmp_path / "script").write_text("put 1\r\n" * 1000, encoding, newline="")
    with path.open() as script:
        monkeypatch.setattr(sys, "stdin", script)
        assert [text async for text in typed_lines(200) if text] == ["put 1"] * 1000


async def test_there_are_no_lines_with_stdin_closed(monkeypatch, tmp_path):
    with (tmp_path / "output").open("w") as unreadable:
        for stdin in (None, unreadable):
            monkeypatch.setattr(sys, "stdin", stdin)
            assert [text async for text in typed_lines(200)] == []


@needs_pty
def test_a_background_job_serves_and_takes_lines_once_it_is_in_the_foreground(environment):
    def take_terminal():
        fcntl.ioctl(0, termios.TIOCSCTTY, 0)

    fcntl, termios = pytest.importorskip("fcntl"), pytest.importorskip("termios")
    script = 'set -m; "$0" -m rr_async sim -a 1 --instant --seconds 60 & read go; fg >/dev/null'
    with (
        terminal() as (user, program),
        subprocess.Popen(
            ["sh", "-c", script, sys.executable],
            env=environment,
            stdin=program,
            stdout=subprocess.PIPE,
            stderr=program,
            start_new_session=True,
            preexec_fn=take_terminal,
        ) as shell,
    ):
        try:
            url = first_line(shell)
            read_until(user, b"Type help")
            assert len(cli("scan", url, "-a", 1, "--json").records) == 3
            os.write(user, b"go\ntake 1 all\n")
            read_until(user, b"Took 3 tags")
        finally:
            # Ctrl-C, after a line for a shell that still waits for one.
            os.write(user, b"\n\x03")


def test_the_guide_lists_every_typed_line():
    guide = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text("utf-8")
    for usage in asyncio.run(SimConsole(None, 0).obey("help")).splitlines():
        assert f"| `{usage.split('  ')[0]}` |" in guide.replace("\\|", "|")
