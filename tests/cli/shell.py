"""Run the command as a user would, but in this process."""

import io
import json
import os
import queue
import select
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest.mock import patch

import pytest

from rr_async.cli import main
from tests.systems import IS_WINDOWS

# For tests that wait for a reader that is not there.
SHORT_TIMEOUT = ("--timeout", "0.1")
# For tests that try every address. Replies take no time on their lines.
FAST_SEARCH = (*SHORT_TIMEOUT, "--probe-timeout", "0.001", "--baudrate", "4000000")


class Outcome(NamedTuple):
    status: int
    raw: bytes
    err: str

    @property
    def out(self):
        return _as_text(self.raw)

    @property
    def records(self):
        return [json.loads(text) for text in self.out.splitlines()]


def _as_text(output):
    """Read it as a program on this system would."""
    return output.decode("utf-8-sig" if IS_WINDOWS else "utf-8").replace(os.linesep, "\n")


class _Screen(io.TextIOWrapper):
    def isatty(self):
        return True


def cli(*arguments, stdin=b"", answer=None, on_screen=False):
    """With `answer`, stdin is a terminal on which that was typed. A traceback fails the test."""
    stream = _Screen if on_screen else io.TextIOWrapper
    stdout, stderr = (stream(io.BytesIO(), "utf-8", write_through=True) for _ in "12")
    with (
        _stdin(stdin, answer) as source,
        patch.object(sys, "stdin", source),
        redirect_stdout(stdout),
        redirect_stderr(stderr),
        pytest.raises(SystemExit) as end,
    ):
        main(list(map(str, arguments)), prog_name="rr-async")
    return Outcome(end.value.code, stdout.buffer.getvalue(), _as_text(stderr.buffer.getvalue()))


@contextmanager
def _stdin(data, answer):
    if answer is None:
        yield io.TextIOWrapper(io.BytesIO(data), "utf-8")
        return
    with keyboard() as (type_line, source):
        for line in answer.splitlines(keepends=True):
            type_line(line)
        yield source


@contextmanager
def keyboard():
    """Return a function that types a line, and the terminal that gives it to the program."""
    if IS_WINDOWS:
        with _Console() as console, io.TextIOWrapper(io.BufferedReader(console), "utf-8") as source:
            yield console.lines.put, source
        return
    with terminal() as (user, program), open(program, closefd=False) as source:
        yield lambda line: os.write(user, line.encode()), source


class _Console(io.RawIOBase):
    """All test processes share their real console, if they have one."""

    def __init__(self):
        self.lines = queue.SimpleQueue()

    def readable(self):
        return True

    isatty = readable

    def readinto(self, buffer):
        line = self.lines.get().removesuffix("\x04").replace("\n", "\r\n").encode()
        buffer[: len(line)] = line
        return len(line)

    def close(self):
        self.lines.put("")
        super().close()


@contextmanager
def terminal():
    """Return the user's end and the program's end of a pseudo-terminal."""
    ends = os.openpty()
    try:
        yield ends
    finally:
        for end in ends:
            os.close(end)


def read_until(descriptor, wanted, seconds=60):
    shown = b""
    while wanted not in shown:
        # On Windows, pytest's own timeout ends the wait.
        is_ready = IS_WINDOWS or select.select([descriptor], [], [], seconds)[0]
        assert is_ready, f"no {wanted!r} in {shown!r}"
        chunk = os.read(descriptor, 65536)
        assert chunk, f"no {wanted!r} in {shown!r}"
        shown += chunk
    return shown


def site_file(folder, **buses):
    """Each bus is a URL, and its readers' names by address."""
    text = ""
    for bus, (url, names) in buses.items():
        readers = (f"{{ address = {at}, name = {json.dumps(name)} }}" for at, name in names.items())
        text += f'[[bus]]\nname = "{bus}"\nurl = "{url}"\nreaders = [{", ".join(readers)}]\n'
    (folder / "site.toml").write_text(text, "utf-8")
    return folder / "site.toml"
