"""Duplicate descriptors, which free a port even after the process has forked.

A process that forks, as a process pool does, gives its child a copy of each descriptor. Closing
ours would then neither unlock a serial port nor end a connection.
"""

import asyncio
import contextlib
import os
import socket
import sys

from rr_async.acceptor import shut_and_close

# With these, the system drops a connection whose peer is gone after about 10 s, idle or not.
_TCP_OPTIONS = {
    "TCP_NODELAY": 1,
    "TCP_KEEPIDLE": 4,
    "TCP_KEEPALIVE": 4,  # The name of TCP_KEEPIDLE on macOS.
    "TCP_KEEPINTVL": 2,
    "TCP_KEEPCNT": 3,
    "TCP_USER_TIMEOUT": 10_000,
}


class DuplicateSocket:
    """Shuts a connection down on `release`. It also switches TCP keep-alive on."""

    def __init__(self, transport: asyncio.BaseTransport) -> None:
        self._socket: socket.socket = transport.get_extra_info("socket").dup()
        options = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)]
        for name, value in _TCP_OPTIONS.items():
            if hasattr(socket, name):
                options.append((socket.IPPROTO_TCP, getattr(socket, name), value))
        for option in options:
            with contextlib.suppress(OSError):
                self._socket.setsockopt(*option)

    def release(self) -> None:
        shut_and_close(self._socket)


class DuplicateDescriptor:
    """For POSIX only. Its `release` may block, as it may be the port's last close."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = os.dup(descriptor)

    def release(self) -> None:
        unlock(self._descriptor)
        os.close(self._descriptor)


def unlock(descriptor: int) -> None:
    if sys.platform != "win32":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)
