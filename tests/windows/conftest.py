"""Where Windows differs. `.ci/windows` runs these tests under Wine."""

import os
import subprocess
import sys

import pytest

from tests.systems import IS_WINDOWS

collect_ignore_glob = [] if IS_WINDOWS else ["*"]


@pytest.fixture
def start(tmp_path):
    """Start `rr-async` in a folder of its own, with the system's code page in its pipes."""
    processes = []
    unset = ("PYTHONIOENCODING", "PYTHONUNBUFFERED", "RR_ASYNC_TOKEN")
    variables = {name: value for name, value in os.environ.items() if name not in unset}

    def start(*arguments, program=("-m", "rr_async"), **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = [sys.executable, *program, *map(str, arguments)]
        options = {"env": variables | {"PYTHONUTF8": "0"}, "cwd": tmp_path} | pipes | options
        processes.append(subprocess.Popen(command, **options))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def run(start):
    """Run `rr-async` to its end, and return its output. It must succeed."""

    def run(*arguments, **options):
        process = start(*arguments, **options)
        output, errors = process.communicate()
        assert process.returncode == 0, errors
        return output

    return run
