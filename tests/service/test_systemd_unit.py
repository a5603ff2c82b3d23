"""The example unit, with this test doing what systemd would."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from string import Template

import pytest

from rr_async.service import Site
from rr_async.service.config.site import mqtt_entry_of
from tests.service.support import EXAMPLES
from tests.systems import needs_linux

pytestmark = needs_linux

UNIT = (EXAMPLES / "rr-async.service").read_text("utf-8")
SITE = '[[bus]]\nname = "dock"\nurl = "sim://"\nreaders = [1]\n[journal]\npath = "journal.db"\n'


def settings(key):
    return [line.partition("=")[2] for line in UNIT.splitlines() if line.startswith(f"{key}=")]


def load_credentials(folder, files):
    """`files` holds what root can read, by path. One that is missing needs a stand-in."""
    folder.mkdir()
    stand_ins = dict(setting.split(":") for setting in settings("SetCredential"))
    for name, path in (setting.split(":") for setting in settings("LoadCredential")):
        (folder / name).write_text(files.get(path) or stand_ins[name])
    return folder


@pytest.mark.slow
def test_it_runs_from_its_own_copies_and_writes_only_to_its_state_folder(tmp_path):
    credentials = load_credentials(tmp_path / "credentials", {"/etc/rr-async/site.toml": SITE})
    copies = set(credentials.iterdir())
    (state := tmp_path / settings("StateDirectory")[0]).mkdir()
    folders = {"CREDENTIALS_DIRECTORY": credentials, "STATE_DIRECTORY": state}
    _, *words = (Template(word).substitute(folders) for word in shlex.split(*settings("ExecStart")))
    command = [sys.executable, "-m", "rr_async", *words, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as gateway:
        try:
            assert any("serving http" in line for line in gateway.stderr)
        finally:
            gateway.terminate()
        assert gateway.wait() == 0
    assert (state / "journal.db").stat().st_size
    assert set(credentials.iterdir()) == copies


def test_a_key_beside_the_site_file_is_found_among_the_copies(tmp_path):
    keys = {"ca_file": "ca.pem", "cert_file": "cert.pem", "key_file": "key.pem"}
    mqtt = '[mqtt]\nhost = "localhost"\ngateway = "hall"\ntls = true\n'
    mqtt += "".join(f'{key} = "{name}"\n' for key, name in keys.items())
    files = {f"/etc/rr-async/{name}": key for key, name in keys.items()}
    credentials = load_credentials(tmp_path / "c", files | {"/etc/rr-async/site.toml": SITE + mqtt})
    entry = mqtt_entry_of(Site.from_file(credentials / "site.toml"))
    assert [Path(getattr(entry, key)).read_text() for key in keys] == list(keys)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_finds_no_fault(tmp_path):
    unit = tmp_path / "rr-async.service"
    unit.write_text(UNIT.replace("/opt/rr-async/bin/rr-async", sys.executable))
    verdict = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (verdict.returncode, "rr-async.service" in verdict.stderr) == (0, False), verdict.stderr
