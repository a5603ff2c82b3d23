"""`socket://`: IP readers and serial device servers."""

import asyncio
from abc import abstractmethod

from rr_async.errors import LinkError
from rr_async.line.port.connector import CONNECT_TIMEOUT, Connector, network_error
from rr_async.line.port.fork_safety import DuplicateSocket


class SocketConnector(Connector):
    """A TCP connection, whichever side makes it."""

    networked = True

    def __init__(self, host: str, port: int, converter_id: bytes) -> None:
        self.host = host
        self.port = port
        self.converter_id = converter_id
        self._socket: DuplicateSocket | None = None

    @abstractmethod
    async def _open(self, protocol: asyncio.Protocol) -> asyncio.Transport: ...

    async def connect(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        transport = await self._open(protocol)
        try:
            if not transport.is_closing():
                self._socket = DuplicateSocket(transport)
        except OSError as error:
            # Left open, the connection would keep the converter from making another.
            transport.abort()
            hint = "Raise the limit of open files: each TCP bus takes two."
            raise LinkError(f"the connection could not be kept ({error})", hint=hint) from error
        return transport

    async def release(self) -> None:
        duplicate, self._socket = self._socket, None
        if duplicate is not None:
            duplicate.release()
        # An aborted transport closes its socket on the next pass of the loop.
        await asyncio.sleep(0)


class TcpConnector(SocketConnector):
    async def _open(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                transport, _ = await loop.create_connection(lambda: protocol, self.host, self.port)
        except OSError as error:
            raise network_error(error) from error
        return transport
