"""Keep a port open: open it, notice its loss, and open it again."""

import asyncio
import contextvars
import logging
from collections.abc import Callable
from typing import Protocol

from rr_async.errors import LinkError, located
from rr_async.line.port.connector import Connector

logger = logging.getLogger("rr_async")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_REOPENING = "It is being reopened. Check the cable or the network, and try again shortly."


class PortUser(Protocol):
    def port_opened(self, transport: asyncio.Transport, took: float | None) -> None: ...
    def port_lost(self, cause: LinkError) -> None: ...
    def needs_port_during_shutdown(self) -> bool:
        """The loop is shutting down. With True, the port stays open until the user calls `stop`."""


def _loss(reason: object) -> LinkError:
    return LinkError(f"the port was lost ({reason})", hint=_REOPENING)


class _Connection(asyncio.Protocol):
    """One opening of the port. Once it has ended, no more data is passed on."""

    def __init__(
        self, receive: Callable[[bytes], None], lost: Callable[["_Connection", LinkError], None]
    ) -> None:
        self._receive = receive
        self._lost = lost
        self.transport: asyncio.Transport | None = None
        self.ended = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        if self.transport is not None:
            # The proactor loop of Python 3.11 passes a bytearray.
            self._receive(bytes(data))

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost(
            self, exc if isinstance(exc, LinkError) else _loss(exc or "the other end closed it")
        )


class PortSupervisor:
    """Keeps the port open from a bus's opening to its closing. Its one task owns the port."""

    def __init__(
        self,
        name: str,
        connector: Connector,
        user: PortUser,
        receive: Callable[[bytes], None],
        *,
        caller_waits: bool,
    ) -> None:
        self._name = name
        connector.caller_waits = caller_waits
        self._last_problem: str | None = None
        self._connector = connector
        self._user = user
        self._receive = receive
        self._connection: _Connection | None = None
        self._stopped = False
        self._releasing = False
        self._loop = asyncio.get_running_loop()
        # Its result is the first attempt's error, or None.
        self.first_attempt: asyncio.Future[LinkError | None] = self._loop.create_future()
        # A plain task, as a bus may be opened and closed by different tasks.
        self.task = self._loop.create_task(
            self._run(), name=f"rr_async port {name}", context=contextvars.Context()
        )

    def drop(self, reason: str) -> None:
        """Close the port at once, and open it again."""
        if self._connection is not None:
            self._end(self._connection, _loss(reason))

    def stop(self) -> None:
        """Close the port for good. `task` ends when it is free."""
        if self._stopped:
            return
        self._stopped = True
        self.drop("the bus was closed")
        self._report_attempt(LinkError("the bus was closed while it was opening"))
        if not self._releasing:
            self.task.cancel()

    async def _run(self) -> None:
        try:
            await self._keep_open()
        finally:
            self._releasing = True
            await self._connector.close()

    async def _keep_open(self) -> None:
        pause = _FIRST_PAUSE
        while True:
            started = self._loop.time()
            try:
                await self._use_port()
            finally:
                self._releasing = True
                self.drop("the event loop is shutting down")
                await self._connector.release()
                self._releasing = False
            if self._stopped:
                return
            # A peer that accepts and hangs up at once must not reset the back-off.
            if self._loop.time() - started > _LONGEST_PAUSE:
                pause = _FIRST_PAUSE
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _use_port(self) -> None:
        connection = _Connection(self._receive, self._end)
        started = self._loop.time()
        try:
            transport = await self._connector.connect(connection)
        except LinkError as error:
            self._fail(error)
            return
        except Exception as error:  # Such as a host name that cannot be encoded.
            self._fail(LinkError(f"the port could not be opened ({error})", hint="Check the URL."))
            return
        if self._stopped or connection.ended.is_set():
            transport.abort()
            self._fail(LinkError("the port closed as soon as it was open", hint=_REOPENING))
            return
        connection.transport = transport
        self._connection, self._last_problem = connection, None
        logger.info("%s: the port is open", self._name)
        took = None if self._connector.is_dialled_in else self._loop.time() - started
        self._user.port_opened(transport, took)
        self._report_attempt(None)
        try:
            await connection.ended.wait()
        except asyncio.CancelledError:
            if not self._stopped and self._user.needs_port_during_shutdown():
                await connection.ended.wait()
            raise

    def _fail(self, error: LinkError) -> None:
        located(error, self._name)
        # A caller that waits for the first attempt gets the error itself.
        is_new = error.problem != self._last_problem and not self._connector.caller_waits
        logger.log(logging.WARNING if is_new and not self._stopped else logging.DEBUG, "%s", error)
        self._last_problem = error.problem
        if not self._stopped:
            self._user.port_lost(error)
        self._report_attempt(error)

    def _report_attempt(self, error: LinkError | None) -> None:
        self._connector.caller_waits = False
        if not self.first_attempt.done():
            self.first_attempt.set_result(error)

    def _end(self, connection: _Connection, cause: LinkError) -> None:
        connection.ended.set()
        transport, connection.transport = connection.transport, None
        if transport is None:
            return
        self._connection = None
        if not transport.is_closing():
            transport.abort()
        if not self._stopped:
            logger.warning("%s: %s", self._name, cause.problem)
            self._user.port_lost(cause)
