"""Where Windows differs. `.ci/windows` runs these tests under Wine."""

import os

import pytest

from tests.cli.conftest import start as start
from tests.systems import IS_WINDOWS

collect_ignore_glob = [] if IS_WINDOWS else ["*"]


@pytest.fixture
def environment(tmp_path, monkeypatch):
    """Commands run in a folder of their own, with the system's code page in their pipes."""
    monkeypatch.chdir(tmp_path)
    unset = ("PYTHONIOENCODING", "PYTHONUNBUFFERED")
    variables = {name: value for name, value in os.environ.items() if name not in unset}
    return variables | {"PYTHONUTF8": "0"}


@pytest.fixture
def run(start):
    """Run `rr-async` to its end, and return its output. It must succeed."""

    def run(*arguments, **options):
        process = start(*arguments, **options)
        output, errors = process.communicate()
        assert process.returncode == 0, errors
        return output

    return run
