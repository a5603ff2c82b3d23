"""`socket://`: IP readers and serial device servers."""

import asyncio

from rr_async.line.port.connector import CONNECT_TIMEOUT, Connector, network_error
from rr_async.line.port.fork_safety import DuplicateSocket


class TcpConnector(Connector):
    networked = True

    def __init__(self, host: str, port: int) -> None:
        self._host = host
        self._port = port
        self._socket: DuplicateSocket | None = None

    async def connect(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                transport, _ = await loop.create_connection(
                    lambda: protocol, self._host, self._port
                )
        except OSError as error:
            raise network_error(error) from error
        self._socket = DuplicateSocket(transport)
        return transport

    async def release(self) -> None:
        duplicate, self._socket = self._socket, None
        if duplicate is not None:
            duplicate.release()
        # An aborted transport closes its socket on the next pass of the loop.
        await asyncio.sleep(0)
