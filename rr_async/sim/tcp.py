"""Serve a line on loopback TCP, as a serial device server would."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import cast

from rr_async.sim.traffic import Traffic

_LOOPBACK = "127.0.0.1"
# Bytes beyond this, for a client that does not read, are dropped.
_MAX_UNSENT = 65536


@asynccontextmanager
async def serve(traffic: Traffic, number: int) -> AsyncIterator[str]:
    port = _TcpPort(traffic, number)
    # Even on an unplugged line, listening is the way to learn the port's number.
    port.plug()
    traffic.link.ports.append(port)
    try:
        if not traffic.link.plugged:
            port.unplug()
        traffic.link.notify_watchers()
        yield f"socket://{_LOOPBACK}:{port.number}"
    finally:
        traffic.link.ports.remove(port)
        port.unplug()
        traffic.link.notify_watchers()
        # Transports close their sockets, and cancelled tasks end, on the loop's next pass.
        await asyncio.sleep(0)


class _TcpPort:
    def __init__(self, traffic: Traffic, number: int) -> None:
        self.number = number
        self.traffic = traffic
        self.clients: set[_Client] = set()
        self.listener: socket.socket | None = None
        self._loop = asyncio.get_running_loop()
        self._server: asyncio.Server | None = None
        self._starting: asyncio.Task[None] | None = None

    def plug(self) -> None:
        # Listen at once, so that a client can connect before the loop gets to accepting.
        self.listener = socket.create_server((_LOOPBACK, self.number))
        self.number = self.listener.getsockname()[1]
        self._starting = self._loop.create_task(self._accept(self.listener))

    def unplug(self) -> None:
        if self._starting is not None:
            self._starting.cancel()
        if self._server is not None:
            self._server.close()
        elif self.listener is not None:
            self.listener.close()
        self._starting = self._server = self.listener = None
        for client in tuple(self.clients):
            client.drop()

    def stall(self) -> None:
        """Keep listening: only the present connection stalls."""

    async def _accept(self, listener: socket.socket) -> None:
        self._server = await self._loop.create_server(
            lambda: _Client(self), sock=listener, start_serving=False
        )
        await self._server.start_serving()


class _Client(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, port: _TcpPort) -> None:
        self._port = port
        self._traffic = port.traffic

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self._port.listener is None:
            self._transport.abort()
            return
        try:
            self._traffic.link.attach(self)
        except OSError:
            # TCP has no way to say that the line is taken, other than to disconnect.
            self._transport.abort()
            return
        self._port.clients.add(self)
        # asyncio sets this only on sockets whose protocol number was given explicitly.
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def data_received(self, data: bytes) -> None:
        if self in self._traffic.link.hosts:
            # The proactor loop of Python 3.11 passes a bytearray.
            self._traffic.from_host(bytes(data))

    def eof_received(self) -> None:
        self._detach()

    def connection_lost(self, exc: Exception | None) -> None:
        self._detach()

    def send(self, chunk: bytes) -> None:
        transport = self._transport
        if not transport.is_closing() and transport.get_write_buffer_size() < _MAX_UNSENT:
            transport.write(chunk)

    def drop(self) -> None:
        self._detach()
        self._transport.abort()

    def _detach(self) -> None:
        self._port.clients.discard(self)
        self._traffic.link.detach(self)
