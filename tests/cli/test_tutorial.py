"""Type the tutorial's commands, in order. Those that run until Ctrl-C are real processes."""

import re
import shlex
import shutil
import signal
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from rr_async.sim import SimLine
from rr_async.sim.demo import add_visitors
from tests.cli.shell import cli
from tests.service.support import http, python, wait_for
from tests.support import free_port
from tests.systems import needs_pty

DOCS = Path(__file__).parents[2] / "docs"
# Flags that spare only waiting. Other tests have all addresses and real timings, in virtual time.
HURRY = {"sim": ["--instant"], "init": ["--address", "0-8"]}


def steps():
    """Yield each command after the installation, and the lines that the page shows for it."""
    page = (DOCS / "tutorial.md").read_text("utf-8").partition("## 1.")[2]
    for kind, text, shown in re.findall(
        r"```(sh|toml)\n([^`]*)```(?:\s*```text\n([^`]*)```)?", page
    ):
        *others, last = text.splitlines() if kind == "sh" else [shlex.join(["append", text])]
        yield from ((command, []) for command in others)
        yield last, [line.removesuffix("...") for line in shown.splitlines()]


class Person:
    def __init__(self, stack, folder):
        self._stack, self._folder = stack, folder
        self._port = free_port()
        self._url = f"http://127.0.0.1:{self._port}"
        self.did = []

    def type(self, command, shown):
        words = shlex.split(command)
        self.did.append(name := words[1] if words[0] == "rr-async" else words[0])
        words += ["--port", self._port] if name == "serve" else HURRY.get(name, [])
        if name == ".":
            assert Path(words[1]).resolve() == self._folder / ".venv/bin/activate"
        elif name == "append":
            with open("site.toml", "a", encoding="utf-8") as site_file:
                site_file.write(words[1])
        elif name == "cp":
            shutil.copy(*words[1:])
        elif name == "curl":
            with http(self._url) as client:
                answer = client.get(words[1].removeprefix("http://127.0.0.1:8000"))
            assert "https://example.com/tools/42" in answer.text
        elif attend := getattr(self, f"_after_{name}", None):
            program = self._start(words)
            for line in shown:
                program.says(re.escape(line))
            attend(program)
        else:
            outcome = cli(*words[1:])
            output = outcome.out + outcome.err
            assert outcome.status == 0, output
            assert [line for line in shown if line not in output] == [], output
            assert name != "history" or re.search(r"left +bus-\d", output)

    def _start(self, words):
        log = self._folder / f"{len(self.did)}.log"
        module = ["-m", "rr_async"] if words[0] == "rr-async" else []
        return self._stack.enter_context(python(log, *module, *words[1:], GATEWAY_URL=self._url))

    def _ctrl_c(self, program):
        program.process.send_signal(signal.SIGINT)
        assert program.process.wait() == 0, program.output

    _after_commission = _after_watch = _ctrl_c

    def _after_sim(self, program):
        program.says("Plugged in")

    def _after_serve(self, program):
        self._gateway = program
        with http(program.url) as client:
            wait_for(lambda: client.get("/api/history?type=tag_left").json()["events"])

    def _after_python(self, program):
        def booked():
            with closing(sqlite3.connect("bookings.db")) as db:
                return [row[0] for row in db.execute("SELECT id FROM bookings ORDER BY rowid")]

        for each in (program, self._gateway):
            each.process.kill()
            each.process.wait()
        before = len(booked())
        self.did.append("restart")
        self._start(["python", "app.py"]).says("Waiting for the gateway")
        self.type("rr-async serve site.toml", [])
        wait_for(lambda: len(booked()) > before)
        ids = booked()
        with http(self._url) as client:
            assert "<html" in client.get("/").text
            events = client.get("/api/history?limit=1000").json()["events"]
        changes = [event["id"] for event in events if event["uid"] and not event["initial"]]
        assert ids == changes[: len(ids)]
        self._ctrl_c(self._gateway)


@needs_pty
@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_tutorial(tmp_path, monkeypatch):
    (tmp_path / "docs").symlink_to(DOCS)
    (tmp_path / "my-site").mkdir()
    monkeypatch.chdir(tmp_path / "my-site")
    with ExitStack() as stack:
        person = Person(stack, tmp_path)
        for command, shown in steps():
            person.type(command, shown)
    assert {"commission", "init", "doctor", "serve", "curl", "python"} <= set(person.did)


def test_the_doctor_passes_the_tutorials_line_at_real_timings(virtual_clock):
    line = SimLine()
    add_visitors(line, 0)
    for address, model in enumerate(["rr9001", "rr3036"] * 2, 1):
        line.add_reader(address, model).add_tags(3)
    outcome = cli("doctor", line.url, "--address", "1-4")
    assert outcome.status == 0, outcome.out
