"""Accept TCP connections, whatever happens to single ones.

On Windows, asyncio's own servers stop listening for good when a client resets its connection before
it is accepted (CPython gh-93821). A plain `accept` has no such fault.
"""

import asyncio
import contextlib
import socket
from collections.abc import Callable

# So few that what was accepted is read, and other work is done, in the midst of a flood.
_ACCEPTS_AT_A_TIME = 16
# The proactor loop cannot wait for a socket to become readable.
_POLLING_PAUSE = 0.02
_PAUSE_AFTER_ERROR = 0.5


class Acceptor:
    """Owns a listening socket. `on_accept` gets each new socket, non-blocking, and its peer."""

    def __init__(
        self, listener: socket.socket, on_accept: Callable[[socket.socket, str], None]
    ) -> None:
        self._listener = listener
        self._on_accept = on_accept
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        listener.setblocking(False)
        self._wait()

    def close(self) -> None:
        """Free the port at once."""
        self._stop_waiting()
        shut_and_close(self._listener)

    def _wait(self) -> None:
        try:
            self._loop.add_reader(self._listener.fileno(), self._accept)
            self._timer = None
        except NotImplementedError:
            self._timer = self._loop.call_later(_POLLING_PAUSE, self._accept)

    def _stop_waiting(self) -> None:
        if self._timer is None:
            self._loop.remove_reader(self._listener.fileno())
        else:
            self._timer.cancel()

    def _accept(self) -> None:
        if self._timer is not None:
            self._wait()
        for _ in range(_ACCEPTS_AT_A_TIME):
            try:
                accepted, address = self._listener.accept()
            except BlockingIOError:
                return
            except ConnectionError:
                continue
            except OSError:
                # Out of descriptors or memory. The socket stays readable, so the loop would spin.
                self._stop_waiting()
                self._timer = self._loop.call_later(_PAUSE_AFTER_ERROR, self._accept)
                return
            accepted.setblocking(False)
            host, port = address[:2]
            self._on_accept(accepted, f"[{host}]:{port}" if ":" in host else f"{host}:{port}")


def shut_and_close(sock: socket.socket) -> None:
    """Close a socket, even if a forked process has a copy of its descriptor."""
    with sock, contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)
