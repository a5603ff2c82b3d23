"""`socket://`: IP readers and serial device servers."""

import asyncio
import contextlib
import socket

from rr_async.line.port.connector import CONNECT_TIMEOUT, Connector, network_error

# With these, the system drops a connection whose peer is gone after about 10 s, idle or not.
_TCP_OPTIONS = {
    "TCP_NODELAY": 1,
    "TCP_KEEPIDLE": 4,
    "TCP_KEEPALIVE": 4,  # The name of TCP_KEEPIDLE on macOS.
    "TCP_KEEPINTVL": 2,
    "TCP_KEEPCNT": 3,
    "TCP_USER_TIMEOUT": 10_000,
}


class TcpConnector(Connector):
    networked = True

    def __init__(self, host: str, port: int) -> None:
        self._host = host
        self._port = port

    async def connect(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                transport, _ = await loop.create_connection(
                    lambda: protocol, self._host, self._port
                )
        except OSError as error:
            raise network_error(error) from error
        _tune(transport.get_extra_info("socket"))
        return transport

    async def release(self) -> None:
        # An aborted transport closes its socket on the next pass of the loop.
        await asyncio.sleep(0)


def _tune(connection: socket.socket) -> None:
    options = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)]
    for name, value in _TCP_OPTIONS.items():
        if hasattr(socket, name):
            options.append((socket.IPPROTO_TCP, getattr(socket, name), value))
    for option in options:
        with contextlib.suppress(OSError):
            connection.setsockopt(*option)
