"""An HTTP connection that cannot keep its place by saying nothing."""

import asyncio

from uvicorn.protocols.http.h11_impl import H11Protocol

HEAD_SECONDS = 10.0
# Beyond the limit, this many may wait for their 503. More would use up the descriptors that a lost
# port needs to be opened again.
MOST_REFUSED = 128


class Connection(H11Protocol):
    """uvicorn waits for ever for a request's head, and only with h11 does it bound the size."""

    _head_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._await_head()
        limit = self.limit_concurrency
        if limit is not None and len(self.connections) >= limit + MOST_REFUSED:
            transport.abort()

    def on_response_complete(self) -> None:
        self._await_head()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_waiting()
        super().connection_lost(exc)

    def _await_head(self) -> None:
        self._stop_waiting()
        if self in self.connections:
            self._head_timer = self.loop.call_later(HEAD_SECONDS, self._close_unless_answering)

    def _stop_waiting(self) -> None:
        if self._head_timer is not None:
            self._head_timer.cancel()

    def _close_unless_answering(self) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self.transport.close()
