"""Type the tutorial's commands, in order. Those that run until Ctrl-C are real processes."""

import re
import shlex
import shutil
import signal
from contextlib import ExitStack
from pathlib import Path

import pytest

from rr_async.sim import SimLine
from rr_async.sim.demo import add_visitors
from tests.cli.shell import cli, posix_only
from tests.service.support import free_port, http, python, wait_for

DOCS = Path(__file__).parents[2] / "docs"
MODULES = {"rr-async": "rr_async", "uvicorn": "uvicorn"}
# Flags that spare only waiting. Other tests have all addresses and real timings, in virtual time.
HURRY = {"sim": ["--instant"], "init": ["--address", "0-8"]}


def steps():
    """Give each command after the installation, and the lines that the page shows for it."""
    page = (DOCS / "tutorial.md").read_text("utf-8").partition("## 1.")[2]
    for commands, shown in re.findall(r"```sh\n([^`]*)```(?:\s*```text\n([^`]*)```)?", page):
        *others, last = commands.splitlines()
        yield from ((command, []) for command in others)
        yield last, shown.splitlines()


class Person:
    def __init__(self, stack, folder):
        self._stack, self._folder = stack, folder
        self._server = None
        self.did = []

    def type(self, command, shown):
        words = shlex.split(command)
        environment = dict([words.pop(0).split("=")]) if "=" in words[0] else {}
        self.did.append(name := words[1] if words[0] == "rr-async" else words[0])
        if name == "cp":
            shutil.copy(*words[1:])
            return
        if name == "curl":
            self._look_at_bookings(words[1])
            return
        if name in ("serve", "uvicorn"):
            words += ["--port", free_port()]
        words += HURRY.get(name, [])
        if attend := getattr(self, f"_after_{name}", None):
            log = self._folder / f"{len(self.did)}.log"
            program = python(log, "-m", MODULES[words[0]], *words[1:], **environment)
            attend(program := self._stack.enter_context(program))
            output = program.output
        else:
            outcome = cli(*words[1:])
            output = outcome.out + outcome.err
            assert outcome.status == 0, output
        assert [line for line in shown if line not in output] == [], output
        assert name != "history" or re.search(r"left +bus-\d", output)

    def _ctrl_c(self, program):
        program.process.send_signal(signal.SIGINT)
        assert program.process.wait() == 0, program.output

    def _after_sim(self, program):
        program.says("Plugged in")

    def _after_commission(self, program):
        for address in range(1, 5):
            program.says(f"has address {address}")
        self._ctrl_c(program)

    def _after_watch(self, program):
        program.says("tag_arrived")
        self._ctrl_c(program)

    def _after_serve(self, program):
        with http(program.url) as client:
            assert "<html" in client.get("/").text
            wait_for(lambda: client.get("/api/history?type=tag_left").json()["events"])
        self._ctrl_c(program)

    def _after_uvicorn(self, program):
        self._server = program.url

    def _look_at_bookings(self, url):
        def has_booked_both():
            bookings = client.get(url.removeprefix("http://127.0.0.1:8000")).json()
            return {booking["type"] for booking in bookings} == {"tag_arrived", "tag_left"}

        with http(self._server) as client:
            wait_for(has_booked_both)


@posix_only
@pytest.mark.timeout(600)
def test_the_tutorial(tmp_path, monkeypatch):
    (tmp_path / "docs").symlink_to(DOCS)
    (tmp_path / "my-site").mkdir()
    monkeypatch.chdir(tmp_path / "my-site")
    with ExitStack() as stack:
        person = Person(stack, tmp_path)
        for command, shown in steps():
            person.type(command, shown)
    assert {"commission", "init", "doctor", "serve", "curl"} <= set(person.did)


def test_the_doctor_passes_the_tutorials_line_at_real_timings(virtual_clock):
    line = SimLine()
    add_visitors(line, 0)
    for address, model in enumerate(["rr9001", "rr3036"] * 2, 1):
        line.add_reader(address, model).add_tags(3)
    outcome = cli("doctor", line.url, "--address", "1-4")
    assert outcome.status == 0, outcome.out
