"""What Windows or Wine lacks, and the tests' ways around it. Every such skip is defined here."""

import ctypes
import os
import signal
import socket
import struct
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

IS_WINDOWS = sys.platform == "win32"
IS_WINE = IS_WINDOWS and hasattr(ctypes.windll.ntdll, "wine_get_version")


def _not_on_windows(lack):
    return pytest.mark.skipif(IS_WINDOWS, reason=f"Windows has no {lack}")


def _not_on_wine(lack):
    return pytest.mark.skipif(IS_WINE, reason=f"Wine has no {lack}")


needs_pty = _not_on_windows("pseudo-terminals")
needs_fork = _not_on_windows("fork")
needs_sighup = _not_on_windows("SIGHUP")
needs_posix_files = _not_on_windows("file modes, /dev, or symbolic links for plain users")
needs_to_move_open_files = _not_on_windows("way to move an open file")
needs_summer_time = _not_on_windows("way to give one process its own dates of summer time")
needs_linux = pytest.mark.skipif(
    sys.platform != "linux", reason="needs Linux: /proc, /dev/full, rlimits, systemd or socat"
)
needs_process_groups = _not_on_wine("Ctrl-Break for a process group")
needs_port_list = _not_on_wine("CM_MapCrToWin32Err, with which pyserial lists ports")

# The signal with which a supervisor asks a program to end.
STOP = signal.SIGINT if IS_WINDOWS else signal.SIGTERM


def prepare_child_processes():
    if IS_WINDOWS:
        folders = [str(Path(__file__).parent / "windows" / "startup"), os.environ.get("PYTHONPATH")]
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))


def send_signal(process, number):
    """Windows cannot signal a single process, so there `sitecustomize.py` raises it inside."""
    if not IS_WINDOWS:
        process.send_signal(number)
        return
    kernel32, may_set = ctypes.windll.kernel32, 2
    while process.poll() is None:
        if event := kernel32.OpenEventW(may_set, False, f"rr-async-{process.pid}-{int(number)}"):
            kernel32.SetEvent(event)
            kernel32.CloseHandle(event)
            return
        time.sleep(0.02)


def fill_pipe(pipe):
    """Write to an unbuffered pipe until the next write would block."""

    def set_blocking(blocks):
        if IS_WINDOWS:
            # `os.set_blocking` does this from Python 3.12 on.
            import _winapi
            import msvcrt

            handle = msvcrt.get_osfhandle(pipe.fileno())
            _winapi.SetNamedPipeHandleState(handle, 0 if blocks else 1, None, None)
        else:
            os.set_blocking(pipe.fileno(), blocks)

    set_blocking(False)
    with suppress(OSError):
        while pipe.write(b"x" * 512):
            pass
    set_blocking(True)


@contextmanager
def local_zone(rule):
    """Windows takes only the standard offset from `rule`."""
    tzset = ctypes.cdll.ucrtbase._tzset if IS_WINDOWS else time.tzset
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", rule)
        tzset()
        yield
    tzset()


def reset(connection):
    """Close a socket so that its peer gets a reset."""
    no_lingering = struct.pack("hh" if IS_WINDOWS else "ii", 1, 0)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_lingering)
    connection.close()
