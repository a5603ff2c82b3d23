"""A converter between a line and loopback TCP. It listens, or it dials in."""

import asyncio
import socket
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import NamedTuple, cast

from rr_async.acceptor import Acceptor
from rr_async.checks import check_bytes
from rr_async.sim.traffic import Traffic
from rr_async.wire.converter_id import LONGEST_ID, id_as_text

_LOOPBACK = "127.0.0.1"
# Bytes beyond this, for a host that does not read, are dropped.
_MAX_UNSENT = 65536


class Registration(NamedTuple):
    """What the converter sends on connecting, and what it sends before each packet."""

    greeting: bytes
    prefix: bytes

    @classmethod
    def of(cls, converter_id: str | bytes, prefix: bool) -> "Registration":
        name = converter_id.encode() if isinstance(converter_id, str) else converter_id
        name = check_bytes("id", name, 0, LONGEST_ID)
        if prefix and not name:
            raise ValueError("prefix=True needs an id")
        return cls(name, name if prefix else b"")


class _Converter(ABC):
    scheme: str

    def __init__(self, traffic: Traffic, port: int, registration: Registration) -> None:
        self.traffic = traffic
        self.registration = registration
        self.connections: set[_TcpHost] = set()
        self._port = port
        self._tasks: set[asyncio.Task[object]] = set()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[str]:
        link = self.traffic.link
        # Even on an unplugged line, listening is the way to learn the port's number.
        self.plug()
        link.ports.append(self)
        try:
            if not link.plugged:
                self.unplug()
            link.notify_watchers()
            name = id_as_text(self.registration.greeting)
            yield f"{self.scheme}://{_LOOPBACK}:{self._port}" + (name and f"?id={name}")
        finally:
            link.ports.remove(self)
            self.unplug()
            link.notify_watchers()
            # Transports close their sockets, and cancelled tasks end, on the loop's next passes.
            await asyncio.gather(asyncio.sleep(0), *self._tasks, return_exceptions=True)

    @abstractmethod
    def plug(self) -> None: ...

    @abstractmethod
    def stall(self) -> None: ...

    def unplug(self) -> None:
        self._cancel_tasks()
        for connection in tuple(self.connections):
            connection.drop()

    def _start(self, work: Coroutine[object, None, object]) -> asyncio.Task[object]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _cancel_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()


class ListeningConverter(_Converter):
    scheme = "socket"
    _acceptor: Acceptor | None = None

    def plug(self) -> None:
        listener = socket.create_server((_LOOPBACK, self._port))
        self._port = listener.getsockname()[1]
        self._acceptor = Acceptor(listener, self._on_accept)

    def unplug(self) -> None:
        acceptor, self._acceptor = self._acceptor, None
        if acceptor is not None:
            acceptor.close()
        super().unplug()

    def stall(self) -> None:
        """Keep listening: only the present connection stalls."""

    def _on_accept(self, accepted: socket.socket, peer: str) -> None:
        def close_if_unused(task: asyncio.Task[object]) -> None:
            if task.cancelled() or task.exception():
                accepted.close()

        loop = asyncio.get_running_loop()
        opening = loop.connect_accepted_socket(lambda: _TcpHost(self), accepted)
        self._start(opening).add_done_callback(close_if_unused)


class DiallingConverter(_Converter):
    scheme = "listen"

    def __init__(
        self, traffic: Traffic, port: int, registration: Registration, redial: float
    ) -> None:
        super().__init__(traffic, port, registration)
        self._redial = redial

    def plug(self) -> None:
        self._start(self._keep_dialling(0.0))

    def stall(self) -> None:
        """Dial again and leave the old connection open, as a modem does that lost its network."""
        self._cancel_tasks()
        self._start(self._keep_dialling(self._redial))

    async def _keep_dialling(self, pause: float) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await asyncio.sleep(pause)
            pause, ended = self._redial, asyncio.Event()
            with suppress(OSError):
                await loop.create_connection(
                    partial(_TcpHost, self, ended.set), _LOOPBACK, self._port
                )
                await ended.wait()


class _TcpHost(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, converter: _Converter, on_end: Callable[[], None] = lambda: None) -> None:
        self._converter = converter
        self._traffic = converter.traffic
        self._on_end = on_end

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        try:
            self._traffic.link.attach(self)
        except OSError:
            # TCP has no way to say that the line is taken, other than to disconnect.
            self._transport.abort()
            return
        self._converter.connections.add(self)
        # asyncio sets this only on sockets whose protocol number was given explicitly.
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._transport.write(self._converter.registration.greeting)

    def data_received(self, data: bytes) -> None:
        if self in self._traffic.link.hosts:
            # The proactor loop of Python 3.11 passes a bytearray.
            self._traffic.from_host(bytes(data))

    def eof_received(self) -> None:
        self._detach()

    def connection_lost(self, exc: Exception | None) -> None:
        self._detach()
        self._on_end()

    def send(self, chunk: bytes) -> None:
        transport = self._transport
        if not transport.is_closing() and transport.get_write_buffer_size() < _MAX_UNSENT:
            transport.write(self._converter.registration.prefix + chunk)

    def drop(self) -> None:
        self._detach()
        self._transport.abort()

    def _detach(self) -> None:
        self._converter.connections.discard(self)
        self._traffic.link.detach(self)
