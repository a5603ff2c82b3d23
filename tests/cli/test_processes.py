"""What only a real process shows: signals, pipes, terminals and start-up."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys

import pytest

from rr_async.cli.event_loop import run
from rr_async.cli.failures import Interrupted
from tests.cli.shell import cli, read_until, terminal
from tests.systems import STOP, fill_pipe, needs_linux, needs_pty, needs_sighup, send_signal

pytestmark = pytest.mark.slow

TIMEOUT = 60
SHOW_CURSOR, LEAVE_SCREEN = b"\x1b[?25h", b"\x1b[?1049l"


def first_line(process):
    return read_until(process.stdout.fileno(), b"\n").decode().splitlines()[0]


@pytest.mark.parametrize(
    ("transport", "stop"),
    [([], signal.SIGINT), (["--tcp"], signal.SIGTERM)],
    ids=["default", "tcp"],
)
def test_sim_serves_a_scan(start, transport, stop):
    site = ("-a", "1-4", "--model", "lite", "--model", "rr3036", "--tags", 17, "--tags", 1)
    sim = start("sim", *transport, *site, "--instant")
    url = first_line(sim)
    found = [tag["address"] for tag in cli("scan", url, "-a", "1-4", "--json").records]
    assert found == [1] * 17 + [2] + [3] * 17 + [4]
    models = [reader["model"] for reader in cli("info", url, "-a", "1-4", "--json").records]
    assert models == ["lite", "rr3036"] * 2
    send_signal(sim, stop)
    assert sim.communicate(timeout=TIMEOUT) == (
        b"",
        f"Serving 4 readers. Ctrl-C stops.{os.linesep}".encode(),
    )
    assert sim.returncode == 0
    assert not os.path.lexists(url)


@needs_pty
def test_sim_stops_by_itself_and_removes_its_link(tmp_path):
    outcome = cli("sim", "--link", tmp_path / "tty", "--seconds", 0)
    assert (outcome.status, outcome.out) == (0, f"{tmp_path / 'tty'}\n")
    assert not list(tmp_path.iterdir())


@needs_pty
def test_sim_keeps_a_file_that_is_in_the_way(tmp_path):
    (path := tmp_path / "taken").write_text("mine")
    assert "Choose another --link" in cli("sim", "--link", path).err
    assert path.read_text() == "mine"


def test_sim_refuses(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Choose another --port" in cli("sim", "--port", taken.getsockname()[1]).err
    assert "need --address" in cli("sim", "--tags", 3).err
    assert "does not go with TCP" in cli("sim", "--tcp", "--link", tmp_path / "tty").err


@pytest.mark.parametrize(
    "ending", ["SIGTERM", pytest.param("SIGHUP", marks=needs_sighup), "closed pipe"]
)
def test_watch_ends_cleanly(start, ending):
    watch = start("watch", "sim://", "-a", "1-3")
    assert json.loads(first_line(watch))["type"] == "reader_online"
    if ending == "closed pipe":
        watch.stdout.close()
    else:
        send_signal(watch, signal.Signals[ending])
    assert (watch.wait(TIMEOUT), watch.stderr.read()) == (0, b"")


@pytest.mark.parametrize(
    ("command", "cue", "status"),
    [
        ("watch sim:// -a 1-3", b"E0040150D446C728", 0),
        ("commission sim://", b"Connect", 0),
        ("discover sim://", b"5 found", 129),
        ("init sim://", b"5 found", 129),
    ],
)
@needs_pty
def test_closing_the_terminal_ends_a_command(start, tmp_path, command, cue, status):
    def take_terminal():
        fcntl.ioctl(0, termios.TIOCSCTTY, 0)

    fcntl, termios = pytest.importorskip("fcntl"), pytest.importorskip("termios")
    user, program = os.openpty()
    with open(user, "rb"), open(program, "rb"):
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), program)
        process = start(
            *command.split(),
            **streams,
            cwd=tmp_path,
            start_new_session=True,
            preexec_fn=take_terminal,
        )
        read_until(user, cue)
    assert process.wait(TIMEOUT) == status


@needs_pty
def test_nohup_is_respected(start):
    def ignore_hangups():
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    with terminal() as (user, program):
        flags = ("-a", 1, "--new-address", 9, "--timeout", 0.2)
        change = start("set", "sim://", *flags, stdin=program, preexec_fn=ignore_hangups)
        read_until(change.stderr.fileno(), b"[y/N] ")
        change.send_signal(signal.SIGHUP)
        os.write(user, b"y\n")
        assert change.wait(TIMEOUT) == 0


@needs_sighup
def test_a_second_hangup_does_not_cancel_the_cleanup():
    async def work():
        try:
            signal.raise_signal(signal.SIGHUP)
            await asyncio.Event().wait()
        finally:
            signal.raise_signal(signal.SIGHUP)
            await asyncio.sleep(0.01)
            cleaned_up.append(True)

    cleaned_up = []
    with pytest.raises(Interrupted):
        run(work)
    assert cleaned_up


def test_a_signal_ends_watch_though_no_one_reads_its_output(start):
    reading, writing = os.pipe()
    with open(reading, "rb"), open(writing, "wb", buffering=0) as pipe:
        fill_pipe(pipe)
        watch = start("watch", "sim://", "-a", 1, "--csv", "--trace", stdout=pipe)
        # The line goes on, though not even the headings could be written.
        read_until(watch.stderr.fileno(), b"Scan")
        send_signal(watch, STOP)
        assert b"Traceback" not in watch.communicate(timeout=TIMEOUT)[1]
    assert watch.returncode == 0


@needs_linux
def test_output_that_cannot_be_stored_is_an_error(start):
    with open("/dev/full", "wb") as full:
        demo = start("demo", "--csv", stdout=full)
    assert b"Error: the output: " in demo.communicate(timeout=TIMEOUT)[1]
    assert demo.returncode == 1


@needs_pty
def test_the_live_view_gives_the_terminal_back(start):
    with terminal() as (user, program):
        watch = start("watch", "sim://", "-a", "1-3", stdout=program)
        assert b"\x1b[?1049h" in read_until(user, b"E0040150D446C728")
        watch.send_signal(signal.SIGINT)
        shown = read_until(user, LEAVE_SCREEN)
        assert (watch.wait(TIMEOUT), watch.stderr.read()) == (0, b"")
        os.write(program, b"$ ")
        before, _, after = (shown + read_until(user, b"$ ")).partition(LEAVE_SCREEN)
    assert SHOW_CURSOR in before
    assert b"3 of 3 readers online" in after


@needs_pty
def test_discover_shows_progress_and_keeps_its_results_on_ctrl_c(start):
    with terminal() as (user, program):
        discover = start("discover", "sim://", "--json", stderr=program)
        assert b"/255" in read_until(user, b"5 found")
        discover.send_signal(signal.SIGINT)
        read_until(user, SHOW_CURSOR)
        found = discover.communicate(timeout=TIMEOUT)[0].splitlines()
    assert [json.loads(reader)["address"] for reader in found] == [1, 2, 3, 4, 5]
    assert discover.returncode == 130


@needs_pty
def test_ctrl_c_at_a_question_needs_no_enter(start):
    with terminal() as (_, program):
        change = start("set", "sim://", "-a", 1, "--new-address", 9, stdin=program)
        read_until(change.stderr.fileno(), b"[y/N] ")
        change.send_signal(signal.SIGINT)
        assert change.communicate(timeout=TIMEOUT) == (b"", b"")
    assert change.returncode == 130


def test_start_up_loads_nothing_heavy(environment):
    heavy = {"rich", "cattrs", "fastapi", "uvicorn", "aiomqtt", "rr_async.sim", "rr_async.service"}
    program = "import sys, rr_async.cli; print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", program], env=environment, text=True
    ).split()
    assert heavy.isdisjoint(loaded)
