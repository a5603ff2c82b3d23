"""`.ci/windows` joins COM3 and COM10 to simulators, each with three tags at reader 1."""

import json
import os
import tomllib

import pytest

from tests.windows.test_command_line import arguments_from_cmd

pytestmark = pytest.mark.skipif(
    "RR_ASYNC_SIMULATED_PORTS" not in os.environ, reason="no simulator is joined to a COM port"
)

# A busy machine must not make the reader seem absent.
PATIENT = ("-a", 1, "--baudrate", 19200, "--timeout", 10, "--probe-timeout", 10)


def test_a_scan(run):
    tags = run("scan", "COM10", *PATIENT, "--json").splitlines()
    assert len({json.loads(tag)["uid"] for tag in tags}) == 3


def test_init_stores_the_usual_name_and_prints_a_command_for_cmd(run, tmp_path):
    site = tmp_path / "R&D site.toml"
    for name in ("COM3", r"\\.\com3"):
        shown = run("init", name, *PATIENT, "-o", site.name).decode()
        assert [bus["url"] for bus in tomllib.loads(site.read_text("utf-8"))["bus"]] == ["COM3"]
    command = shown.splitlines()[-1].removeprefix("Next: rr-async ")
    assert arguments_from_cmd(command) == ascii(["serve", site.name])
