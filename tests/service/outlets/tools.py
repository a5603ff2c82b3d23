"""Mosquitto and the tools around it. Under Wine, those of the Linux machine are used."""

import shlex
import subprocess
import uuid
from pathlib import Path

from tests.service.support import TIMEOUT, find_program, wait_for
from tests.systems import IS_WINE


def find_tool(name):
    for path in (f"/usr/sbin/{name}", f"/usr/bin/{name}") if IS_WINE else ():
        if Path(f"Z:{path}").exists():
            return path
    return find_program(name)


def start_tool(folder, name, *arguments):
    """Paths in `arguments` must be relative to `folder`, where `NAME.log` gets the output."""
    command, log = [find_tool(name), *arguments], folder / f"{name}.log"
    if IS_WINE:
        return _LinuxProcess(command, log)
    with log.open("a") as output:
        return subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)


def run_tool(folder, name, *arguments):
    status = start_tool(folder, name, *arguments).wait(TIMEOUT)
    assert status == 0, (folder / f"{name}.log").read_text()


class _LinuxProcess:
    """Wine starts such a process, but gives no handle for it, so a shell reports in files."""

    def __init__(self, command, log):
        self._folder, self._name = log.parent, uuid.uuid4().hex
        self._shell(
            f"{shlex.join(command)} >>{log.name} 2>&1 & echo $! >{self._name}.pid\n"
            f"wait $!; echo $? >{self._name}.status"
        )
        self._pid = wait_for(lambda: self._report("pid"))

    def poll(self):
        return int(status) if (status := self._report("status")) else None

    def terminate(self):
        if self.poll() is None:
            self._shell(f"kill {self._pid}")

    def wait(self, timeout):
        return int(wait_for(lambda: self._report("status")))

    def _report(self, kind):
        path = self._folder / f"{self._name}.{kind}"
        return path.exists() and path.read_text().strip()

    def _shell(self, script):
        import _winapi

        command = subprocess.list2cmdline([r"Z:\bin\sh", "-c", script])
        options = None, None, False, 0, None, str(self._folder), subprocess.STARTUPINFO()
        _winapi.CreateProcess(None, command, *options)
