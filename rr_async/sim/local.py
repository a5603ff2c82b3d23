"""Connect to a simulated line in this process."""

import asyncio
import errno

from rr_async.sim.demo import demo_site
from rr_async.sim.line import LINES_BY_URL, SimLine


def connect(url: str, protocol: asyncio.Protocol, *, baudrate: int) -> asyncio.Transport:
    """Attach `protocol` to the line at `url`, or to a new demo site if that is just `sim://`.

    Raises `FileNotFoundError` if there is no such line, `OSError` with `EBUSY` if it has a host,
    and `ConnectionError` while it is unplugged.
    """
    name = url.partition("://")[2].strip("/")
    line = LINES_BY_URL.get(f"sim://{name}") if name else demo_site(baudrate=baudrate)
    if line is None:
        raise FileNotFoundError(
            errno.ENOENT,
            f"this process has no simulated line at {url}: use the url of a SimLine that is "
            "still referenced, or sim:// alone for the demo site",
        )
    transport = _LocalTransport(line, protocol, has_right_baudrate=baudrate == line.baudrate)
    line._traffic.link.attach(transport)
    try:
        protocol.connection_made(transport)
    except BaseException:
        line._traffic.link.detach(transport)
        raise
    return transport


class _LocalTransport(asyncio.Transport):
    def __init__(
        self, line: SimLine, protocol: asyncio.Protocol, *, has_right_baudrate: bool
    ) -> None:
        super().__init__()
        # The registry is weak, so this keeps a connected line alive.
        self._line = line
        self._traffic = line._traffic
        self._protocol = protocol
        self._has_right_baudrate = has_right_baudrate
        self._loop = asyncio.get_running_loop()
        self._is_closing = False

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self._has_right_baudrate and self in self._traffic.link.hosts:
            self._traffic.from_host(bytes(data))

    def get_write_buffer_size(self) -> int:
        return 0

    def can_write_eof(self) -> bool:
        return False

    def get_protocol(self) -> asyncio.BaseProtocol:
        return self._protocol

    def is_closing(self) -> bool:
        return self._is_closing

    def close(self) -> None:
        self._end(None)

    def abort(self) -> None:
        self._end(None)

    def send(self, chunk: bytes) -> None:
        if self._has_right_baudrate:
            self._protocol.data_received(chunk)

    def drop(self) -> None:
        self._end(ConnectionResetError(errno.ECONNRESET, "the simulated line was unplugged"))

    def _end(self, error: Exception | None) -> None:
        if not self._is_closing:
            self._is_closing = True
            self._traffic.link.detach(self)
            self._loop.call_soon(self._protocol.connection_lost, error)
