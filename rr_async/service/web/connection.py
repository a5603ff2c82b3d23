"""An HTTP connection that is closed if its client sends no request in time."""

import asyncio

from uvicorn.protocols.http.h11_impl import H11Protocol

HEADER_TIMEOUT = 10.0
# Beyond the limit, this many may wait for their 503. More would use up the descriptors that a lost
# port needs to be opened again.
MAX_REFUSED = 128


class HttpConnection(H11Protocol):
    """uvicorn has no timeout for a request's headers, and limits their size only with h11."""

    _header_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._start_header_timer()
        limit = self.limit_concurrency
        if limit is not None and len(self.connections) >= limit + MAX_REFUSED:
            transport.abort()

    def on_response_complete(self) -> None:
        self._start_header_timer()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._cancel_header_timer()
        super().connection_lost(exc)

    def _start_header_timer(self) -> None:
        self._cancel_header_timer()
        if self in self.connections:
            self._header_timer = self.loop.call_later(HEADER_TIMEOUT, self._close_unless_answering)

    def _cancel_header_timer(self) -> None:
        if self._header_timer is not None:
            self._header_timer.cancel()

    def _close_unless_answering(self) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self.transport.close()
