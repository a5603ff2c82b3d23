"""Type the tutorial's commands, in order, as real processes."""

import re
import shlex
import shutil
import signal
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.cli.shell import posix_only
from tests.service.support import free_port, http, python, wait_for

DOCS = Path(__file__).parents[2] / "docs"
MODULES = {"rr-async": "rr_async", "uvicorn": "uvicorn"}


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
        log = self._folder / f"{len(self.did)}.log"
        program = python(log, "-m", MODULES[words[0]], *words[1:], **environment)
        program = self._stack.enter_context(program)
        getattr(self, f"_after_{name}", self._await_success)(program)
        assert [line for line in shown if line not in program.output] == [], program.output

    def _await_success(self, program):
        assert program.process.wait() == 0, program.output

    def _ctrl_c(self, program):
        program.process.send_signal(signal.SIGINT)
        self._await_success(program)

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

    def _after_history(self, program):
        self._await_success(program)
        assert re.search(r"left +bus-\d", program.output)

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
