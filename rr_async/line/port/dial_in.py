"""`listen://`: converters and modems that connect to us."""

import asyncio
import errno
import ipaddress
import socket

from rr_async.acceptor import shut_and_close
from rr_async.errors import LinkError
from rr_async.line.port.connector import CONNECT_TIMEOUT
from rr_async.line.port.listener import Listener, listener_at
from rr_async.line.port.tcp import SocketConnector

_IN_USE = (
    "the TCP port is in use by another process",
    "Stop that program, or choose another port. Buses that share a port need the same HOST.",
)
_CAUSES = {
    errno.EADDRINUSE: _IN_USE,
    errno.EADDRNOTAVAIL: (
        "this machine has no such address",
        "HOST is an address of this machine, not of the converter. 0.0.0.0 stands for all.",
    ),
    errno.EACCES: ("permission to use the TCP port was denied", "Choose a port above 1023."),
}


class DialInConnector(SocketConnector):
    """Listens from the first attempt until `close`. Opening a bus waits `patience` seconds."""

    is_dialled_in = True

    def __init__(self, host: str, port: int, converter_id: bytes, patience: float) -> None:
        super().__init__(host, port, converter_id)
        self._patience = patience
        self._listener: Listener | None = None
        # The newest connection that has named itself, until it is used.
        self._waiting: socket.socket | None = None
        self._protocol: asyncio.Protocol | None = None

    async def _open(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        listener = self._listener = self._listener or await self._listen()
        try:
            # Other calls wait for a first attempt too, and a door must not open a minute late.
            async with asyncio.timeout(self._patience if self.caller_waits else CONNECT_TIMEOUT):
                await self._has_arrived.wait()
        except TimeoutError:
            raise _absence_error(listener) from None
        self._has_arrived.clear()
        accepted, self._waiting, self._protocol = self._waiting, None, protocol
        assert accepted is not None
        loop = asyncio.get_running_loop()
        transport, _ = await loop.connect_accepted_socket(lambda: protocol, accepted)
        return transport

    async def release(self) -> None:
        self._protocol = None
        await super().release()

    async def close(self) -> None:
        listener, self._listener = self._listener, None
        self._drop_waiting()
        if listener is not None:
            await listener.remove(self.converter_id)

    async def _listen(self) -> Listener:
        try:
            listener = listener_at(await _numeric(self.host), self.port)
        except OSError as error:
            other = f"it cannot listen there ({error})", "Check the host and the port number."
            problem, hint = _CAUSES.get(error.errno or 0, other)
            raise LinkError(problem, hint=hint) from error
        listener.add(self.converter_id, self._take)
        self._has_arrived = asyncio.Event()
        return listener

    def _take(self, accepted: socket.socket, peer: str) -> None:
        """A modem that changed its address cannot end its old connection, so the newest wins."""
        self._drop_waiting()
        self._waiting = accepted
        self._has_arrived.set()
        if self._protocol is not None:
            problem = f"the connection was replaced by a new one from {peer}"
            hint = "Try again. If this goes on, two converters have the same id."
            self._protocol.connection_lost(LinkError(problem, hint=hint))

    def _drop_waiting(self) -> None:
        waiting, self._waiting = self._waiting, None
        if waiting is not None:
            shut_and_close(waiting)


def _absence_error(listener: Listener) -> LinkError:
    hint = (
        "Check its server address and port, that it sends its id on connecting, and the firewall. "
        "If it dials seldom, add wait=SECONDS to the URL."
    )
    if listener.last_wrong_id is not None:
        hint = f"The last unknown id on this port was {listener.last_wrong_id}. {hint}"
    return LinkError("the converter has not connected", hint=hint)


async def _numeric(host: str) -> str:
    """Return a host's address, and for a name its first IPv4 address if it has any."""
    try:
        return str(ipaddress.ip_address(host))
    except ValueError:
        found = await asyncio.get_running_loop().getaddrinfo(host, 0, type=socket.SOCK_STREAM)
        return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])
