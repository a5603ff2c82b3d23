import asyncio
import os
import signal
import subprocess
import sys

import pytest

from rr_async.sim import SimLine, Timing
from tests.support import new_virtual_loop


@pytest.fixture(autouse=True)
def _default_sighup():
    """Tests may run under nohup, which the commands would respect."""
    if not hasattr(signal, "SIGHUP"):
        yield
        return
    usual = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, usual)


@pytest.fixture
def line():
    return SimLine(timing=Timing.INSTANT)


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """The environment for a process of the command."""
    variables = {**os.environ, "TERM": "xterm", "COLUMNS": "100", "LINES": "30"}
    # On Windows, a pipe would have the system's code page.
    variables["PYTHONIOENCODING"] = "utf-8"
    # It would hide a missing flush.
    variables.pop("PYTHONUNBUFFERED", None)
    # Compiling takes longer than any of these processes runs, so they share their bytecode.
    if variables.pop("PYTHONDONTWRITEBYTECODE", None):
        variables["PYTHONPYCACHEPREFIX"] = str(tmp_path_factory.mktemp("bytecode"))
    return variables


@pytest.fixture
def start(environment):
    """Start `rr-async` as a process, which does not outlive the test."""
    processes = []

    def start(*arguments, **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = [sys.executable, "-W", "error", "-m", "rr_async", *map(str, arguments)]
        processes.append(subprocess.Popen(command, env=environment, **pipes | options))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def virtual_clock(monkeypatch):
    """Let commands in this process wait in no time."""
    monkeypatch.setattr(asyncio.events, "new_event_loop", new_virtual_loop)
