"""Serve a line on a pseudo-terminal."""

import asyncio
import errno
import os
import sys
import tempfile
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from typing import Any, cast

from rr_async.sim.traffic import Traffic

if sys.platform == "win32":
    # `serve` refuses before any of these is used.
    termios = tty = openpty = ttyname = set_blocking = cast(Any, None)
else:
    import termios
    import tty
    from os import openpty, set_blocking, ttyname

# Nobody can tell when the host closes a stalled terminal, so only the latest few stay open.
_MAX_TERMINALS = 4
# The index of the speed in a terminal's attributes.
_OUTPUT_SPEED = 5


@asynccontextmanager
async def serve(
    traffic: Traffic, link: str | os.PathLike[str] | None, baudrate: int | None
) -> AsyncIterator[str]:
    if sys.platform == "win32":
        raise OSError(errno.ENOSYS, "Windows has no pseudo-terminals: use serve_tcp()")
    speed = None if baudrate is None else getattr(termios, f"B{baudrate}", None)
    if baudrate is not None and speed is None:
        raise ValueError(f"a pseudo-terminal cannot tell {baudrate} baud: use a standard rate")
    with ExitStack() as cleanup:
        if link is None:
            folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="rr-sim-"))
            link = os.path.join(folder, "tty")
        port = _TerminalPort(traffic, link, speed)
        cleanup.callback(traffic.link.notify_watchers)
        cleanup.callback(port.unplug)
        if traffic.link.plugged:
            port.plug()
        traffic.link.ports.append(port)
        cleanup.callback(traffic.link.ports.remove, port)
        yield port.path


class _TerminalPort:
    """A stable path, which leads to a new terminal after each `plug` or `stall`."""

    def __init__(self, traffic: Traffic, link: str | os.PathLike[str], speed: int | None) -> None:
        self._speed = speed
        self.path = os.path.abspath(link)
        self._traffic = traffic
        self._loop = asyncio.get_running_loop()
        self._terminals: list[_Terminal] = []
        self._is_linked = False
        if os.path.exists(self.path):
            raise FileExistsError(
                errno.EEXIST, f"{self.path} exists already: remove it, or choose another link"
            )
        if os.path.islink(self.path):
            # It leads nowhere, as when an earlier simulator was killed.
            os.unlink(self.path)

    def plug(self) -> None:
        terminal = _Terminal(self._traffic, self._loop, self._speed)
        self._terminals.append(terminal)
        os.symlink(terminal.name, self.path)
        self._is_linked = True
        self._traffic.link.attach(terminal, exclusive=False)

    def unplug(self) -> None:
        self._unlink()
        while self._terminals:
            self._terminals.pop().drop()

    def stall(self) -> None:
        self._unlink()
        if len(self._terminals) >= _MAX_TERMINALS:
            self._terminals.pop(0).drop()
        self.plug()

    def _unlink(self) -> None:
        if self._is_linked:
            self._is_linked = False
            with suppress(FileNotFoundError):
                os.unlink(self.path)


class _Terminal:
    def __init__(
        self, traffic: Traffic, loop: asyncio.AbstractEventLoop, speed: int | None
    ) -> None:
        self._speed = speed
        self._traffic = traffic
        self._loop = loop
        # Holding the host's end open too keeps ours usable while the host has it closed.
        self._our_end, self._host_end = openpty()
        self._is_open = True
        self.name = ttyname(self._host_end)
        tty.setraw(self._host_end)
        set_blocking(self._our_end, False)
        loop.add_reader(self._our_end, self._read)

    def send(self, chunk: bytes) -> None:
        # Like a UART, drop what a host that does not read has no room for.
        with suppress(BlockingIOError):
            if self._has_right_baudrate():
                os.write(self._our_end, chunk)

    def drop(self) -> None:
        if self._is_open:
            self._is_open = False
            self._traffic.link.detach(self)
            self._loop.remove_reader(self._our_end)
            os.close(self._our_end)
            os.close(self._host_end)

    def _read(self) -> None:
        try:
            data = os.read(self._our_end, 4096)
        except BlockingIOError:
            return
        if self in self._traffic.link.hosts and self._has_right_baudrate():
            self._traffic.from_host(data)

    def _has_right_baudrate(self) -> bool:
        return (
            self._speed is None or termios.tcgetattr(self._host_end)[_OUTPUT_SPEED] == self._speed
        )
