"""The base class of all connectors, and their error messages."""

import asyncio
import errno
import os
from abc import ABC, abstractmethod

from rr_async.errors import LinkError

CONNECT_TIMEOUT = 5.0

_MISSING = (
    "there is no such port",
    "Check the name and the cable. `rr-async ports` lists the ports there are.",
)
_FORBIDDEN = (
    "permission to use the port was denied",
    "Join the group that owns it (often `sudo usermod -aG dialout $USER`), and log in again.",
)
_BUSY = (
    "the port is in use by another process or bus",
    "Stop that program, or share one Bus: a port has one owner. If it is a gateway, give its URL, "
    "such as http://127.0.0.1:8000, to the command or to rr_async.client.Client.",
)
_NOT_SERIAL = ("this is not a serial port", "`rr-async ports` lists the ports there are.")

_CAUSES = {
    errno.ENOENT: _MISSING,
    errno.ENODEV: _MISSING,
    errno.ENXIO: _MISSING,
    errno.EPERM: _FORBIDDEN,
    # Windows says "access denied" of a port that is open elsewhere.
    errno.EACCES: _BUSY if os.name == "nt" else _FORBIDDEN,
    errno.EBUSY: _BUSY,
    errno.EAGAIN: _BUSY,
    errno.ENOTTY: _NOT_SERIAL,
    errno.EISDIR: _NOT_SERIAL,
}


class Connector(ABC):
    """Opens one port, again and again if need be."""

    networked = False
    # Whether the other side connects. The time that this takes then says nothing about the link.
    is_dialled_in = False
    # What a converter may put before each packet.
    converter_id = b""
    # Whether the caller of `Bus.open` waits for this attempt.
    caller_waits = False

    @abstractmethod
    async def connect(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        """Open the port for `protocol`, or raise `LinkError`."""

    def note_monitored(self, address: int) -> None:  # noqa: B027
        """A monitor is about to poll this address. Only a replay needs to know."""

    async def release(self) -> None:  # noqa: B027
        """Free what is left after `connect`, however that or its transport ended."""

    async def close(self) -> None:  # noqa: B027
        """Free what was kept between attempts. The next `connect` starts afresh."""


def port_error(error: BaseException) -> LinkError:
    """Return an error with the cause and the remedy of a failure to open a serial port."""
    for cause in (error, error.__context__):
        # OSError and termios.error both lead with the error number.
        if cause and cause.args and isinstance(cause.args[0], int) and cause.args[0] in _CAUSES:
            problem, hint = _CAUSES[cause.args[0]]
            return LinkError(problem, hint=hint)
    # On Windows, pyserial keeps only the text of the original error.
    for name, number in (("FileNotFoundError", errno.ENOENT), ("PermissionError", errno.EACCES)):
        if name in str(error):
            return port_error(OSError(number, name))
    return LinkError(
        f"the port could not be opened ({error})", hint="Check the adapter and the baud rate."
    )


def network_error(error: OSError) -> LinkError:
    if isinstance(error, ConnectionRefusedError):
        problem = "the connection was refused"
    elif isinstance(error, TimeoutError):
        problem = f"the host did not answer within {CONNECT_TIMEOUT:g} s"
    else:
        problem = f"the host could not be reached ({error})"
    hint = "Check the host and the port number, and that no other client holds the device."
    return LinkError(problem, hint=hint)
