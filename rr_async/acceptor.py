"""Accept TCP connections, whatever happens to single ones.

On Windows, asyncio's own servers stop listening for good when a client resets its connection before
it is accepted (CPython gh-93821). A plain `accept` has no such fault.
"""

import asyncio
import contextlib
import errno
import logging
import select
import socket
import threading
from collections.abc import Callable
from functools import partial

# So few that what was accepted is read, and other work is done, in the midst of a flood.
_ACCEPTS_AT_A_TIME = 16
_PAUSE_AFTER_ERROR = 0.5

logger = logging.getLogger("rr_async")


class Acceptor:
    """Owns a listening socket. `on_accept` gets each new socket, non-blocking, and its peer."""

    def __init__(
        self, listener: socket.socket, on_accept: Callable[[socket.socket, str], None]
    ) -> None:
        self._listener = listener
        self._on_accept = on_accept
        self._loop = asyncio.get_running_loop()
        self._stop_waiting: Callable[[], object]
        self._is_failing = False
        listener.setblocking(False)
        self._wait()

    def close(self) -> None:
        """Free the port at once."""
        self._stop_waiting()
        self._stop_waiting = lambda: None
        shut_and_close(self._listener)

    def _wait(self) -> None:
        descriptor = self._listener.fileno()
        try:
            self._loop.add_reader(descriptor, self._accept)
            self._stop_waiting = partial(self._loop.remove_reader, descriptor)
        except NotImplementedError:
            try:
                self._stop_waiting = _ReaderThread(self._listener, self._accept).stop
            except OSError as error:
                self._pause(error)

    def _pause(self, error: OSError) -> None:
        if not self._is_failing:
            port = self._listener.getsockname()[1]
            logger.warning("TCP port %d cannot accept connections for now (%s)", port, error)
        self._is_failing = True
        self._stop_waiting = self._loop.call_later(_PAUSE_AFTER_ERROR, self._wait).cancel

    def _accept(self) -> None:
        for _ in range(_ACCEPTS_AT_A_TIME):
            try:
                accepted, address = self._listener.accept()
            except BlockingIOError:
                # No one is waiting any more.
                self._is_failing = False
                return
            except OSError as error:
                if isinstance(error, ConnectionError) or error.errno == errno.ENOTCONN:
                    continue
                # Out of descriptors or memory. The socket stays readable, so the loop would spin.
                self._stop_waiting()
                self._pause(error)
                return
            accepted.setblocking(False)
            host, port = address[:2]
            self._on_accept(accepted, f"[{host}]:{port}" if ":" in host else f"{host}:{port}")


class _ReaderThread:
    """Does the work of `add_reader`, which the proactor loop lacks."""

    def __init__(self, sock: socket.socket, callback: Callable[[], None]) -> None:
        self._socket = sock
        self._callback = callback
        self._loop = asyncio.get_running_loop()
        self._is_stopped = False
        self._stop_sender, self._stop_receiver = socket.socketpair()
        self._handled = threading.Semaphore(0)
        self._thread = threading.Thread(target=self._watch, name="rr_async accept", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._is_stopped = True
        shut_and_close(self._stop_sender)
        self._handled.release()
        # It ends at once, and until then its socket must stay open.
        self._thread.join()
        self._stop_receiver.close()

    def _watch(self) -> None:
        watched = [self._socket, self._stop_receiver]
        while self._stop_receiver not in select.select(watched, [], [])[0]:
            self._loop.call_soon_threadsafe(self._handle)
            self._handled.acquire()

    def _handle(self) -> None:
        try:
            if not self._is_stopped:
                self._callback()
        finally:
            self._handled.release()


def shut_and_close(sock: socket.socket) -> None:
    """Close a socket, even if a forked process has a copy of its descriptor."""
    with sock, contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)
