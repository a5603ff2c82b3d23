"""Serial ports and `rfc2217://` through serialx, an extra."""

import asyncio
import contextlib
import importlib
import os
from typing import TYPE_CHECKING, cast

from rr_async.errors import LinkError
from rr_async.line.port.connector import CONNECT_TIMEOUT, Connector, network_error, port_error
from rr_async.line.port.fork_safety import DuplicateDescriptor, DuplicateSocket

if TYPE_CHECKING:
    from serialx import BaseSerialTransport


class SerialxConnector(Connector):
    def __init__(self, url: str, baudrate: int, *, networked: bool) -> None:
        self._url = url
        self._baudrate = baudrate
        self.networked = networked
        self._transport: BaseSerialTransport | None = None
        self._duplicate: DuplicateDescriptor | DuplicateSocket | None = None

    async def connect(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        try:
            serialx = await asyncio.to_thread(importlib.import_module, "serialx")
        except ImportError as error:
            hint = 'In a clone of rr-async, run: pip install ".[serialx]"'
            raise LinkError("this port needs serialx", hint=hint) from error
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                transport, _ = await serialx.create_serial_connection(
                    asyncio.get_running_loop(), lambda: protocol, self._url, self._baudrate
                )
        except Exception as error:
            if self.networked and isinstance(error, OSError):
                raise network_error(error) from error
            raise port_error(error) from error
        self._transport = transport
        # serialx has no public way to the socket of an rfc2217:// port.
        if (connection := getattr(transport, "_tcp_transport", None)) is not None:
            self._duplicate = DuplicateSocket(connection)
        elif not self.networked and os.name == "posix":
            self._duplicate = DuplicateDescriptor(transport.serial.fileno())
        return cast("asyncio.Transport", transport)

    async def release(self) -> None:
        transport, self._transport = self._transport, None
        duplicate, self._duplicate = self._duplicate, None
        if transport is not None:
            with contextlib.suppress(OSError):
                await asyncio.wait_for(transport.wait_closed(), CONNECT_TIMEOUT)
        if duplicate is not None:
            await asyncio.to_thread(duplicate.release)
