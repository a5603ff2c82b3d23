"""Serial ports through pyserial-asyncio, with everything that blocks moved to a thread."""

import asyncio
import contextlib
import os
import sys
from typing import cast

import serial
from serial.rs485 import RS485Settings
from serial_asyncio import SerialTransport

from rr_async.errors import LinkError
from rr_async.line.port.connector import Connector, port_error
from rr_async.line.port.fork_safety import unlock

_READ_SIZE = 4096


class SerialConnector(Connector):
    def __init__(self, path: str, baudrate: int, *, rs485: bool) -> None:
        self._path = path
        self._baudrate = baudrate
        self._rs485 = rs485
        self._opening: asyncio.Future[serial.Serial] | None = None

    async def connect(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        loop = asyncio.get_running_loop()
        # A thread cannot be cancelled, so `release` must be able to close what it opens.
        self._opening = loop.run_in_executor(None, self._open)
        port = await asyncio.shield(self._opening)
        transport_class = _PosixTransport if os.name == "posix" else _Transport
        return cast("asyncio.Transport", transport_class(loop, protocol, port))

    async def release(self) -> None:
        opening, self._opening = self._opening, None
        if opening is not None:
            with contextlib.suppress(OSError):
                await asyncio.to_thread(_close, await opening)

    def _open(self) -> serial.Serial:
        try:
            port = _Port(self._path, self._baudrate, timeout=0, write_timeout=0, exclusive=True)
        except Exception as error:  # pyserial lets termios.error and ValueError through.
            raise port_error(error) from error
        # Cuts an FTDI adapter's 16 ms batches to 1 ms. Most other ports have no such mode.
        if sys.platform != "win32":
            with contextlib.suppress(AttributeError, ValueError, NotImplementedError):
                port.set_low_latency_mode(True)
        if self._rs485:
            _enable_kernel_rs485(port)
        return port


def _enable_kernel_rs485(port: serial.Serial) -> None:
    try:
        port.rs485_mode = RS485Settings()
    except (ValueError, NotImplementedError, OSError) as error:
        port.close()
        raise LinkError(
            f"the port has no kernel RS485 direction control ({error})",
            hint="Leave the rs485 option off: most USB adapters switch direction by themselves.",
        ) from error


def _close(port: serial.Serial) -> None:
    # Closing would wait for unsent bytes, which a stuck adapter never takes.
    with contextlib.suppress(Exception):
        port.reset_output_buffer()
    if os.name == "posix":
        unlock(port.fileno())
    port.close()


class _Port(serial.Serial):
    """Ignores settings that change nothing, as pyserial-asyncio makes two on the event loop."""

    def __setattr__(self, name: str, value: object) -> None:
        if name not in ("timeout", "write_timeout") or getattr(self, name) != value:
            super().__setattr__(name, value)


class _Transport(SerialTransport):  # type: ignore[misc]
    """Leaves draining and closing the port, which block, to `SerialConnector.release`."""

    def _call_connection_lost(self, exc: Exception | None) -> None:
        self._protocol.connection_lost(exc)

    def _fatal_error(self, exc: Exception, message: str = "") -> None:
        self._abort(exc)


class _PosixTransport(_Transport):
    """Uses the descriptor directly: pyserial's `select` fails above 1023, and costs time."""

    def _read_ready(self) -> None:
        try:
            data = os.read(self._serial.fd, _READ_SIZE)
        except (BlockingIOError, InterruptedError):
            return
        except OSError as error:
            self._abort(error)
            return
        if data:
            self._protocol.data_received(data)
        else:
            self._abort(None)

    def write(self, data: bytes) -> None:
        """Write without buffering, as a delayed command would collide with another's reply."""
        if self._closing:
            return
        try:
            if os.write(self._serial.fd, data) < len(data):
                self._abort(OSError("the port stopped taking bytes"))
        except OSError as error:
            self._abort(error)
