"""A site that a gateway runs, as another process sees it."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Mapping
from types import MappingProxyType
from typing import Any, Self

import anyio

from rr_async.client.address import checked_headers, checked_url
from rr_async.client.backend import RemoteBackend
from rr_async.client.connection import Connection
from rr_async.client.events import EventFollower
from rr_async.client.turns import Turns
from rr_async.reader import Reader
from rr_async.service.config.schema import no_such

# Calls for further readers wait, which keeps one client well within the gateway's limits.
_MAX_BUSY_READERS = 32


class Client:
    """The readers and events of a running gateway. Use it with `async with`.

    Opening it takes one request, so a blocking program may open one in each `asyncio.run`. While
    the gateway is away, calls raise `LinkError`, and they work again once it is back.

    Args:
        url: What `rr-async serve` prints or, for routes in an app of your own, its URL with their
            prefix.
        token: The gateway's `RR_ASYNC_TOKEN`, if it has one.
        headers: Sent with every request, for an app or a proxy with its own authentication.
        ssl_context: For a private certificate authority, or a client certificate.
    """

    def __init__(
        self,
        url: str,
        *,
        token: str | None = None,
        headers: Mapping[str, str] | None = None,
        ssl_context: ssl.SSLContext | None = None,
    ) -> None:
        if not (ssl_context is None or isinstance(ssl_context, ssl.SSLContext)):
            raise TypeError(f"ssl_context must be an SSLContext, not {type(ssl_context).__name__}")
        self._connection = Connection(
            checked_url(url), checked_headers(token, headers), ssl_context
        )
        self._backends: dict[str, RemoteBackend] = {}
        self._readers: dict[str, Reader] | None = None

    def __repr__(self) -> str:
        return f"<Client of {self._connection.url}>"

    async def open(self) -> None:
        """Ask the gateway for its readers.

        Raises:
            LinkError: No gateway answers, or it denies access.
            RRError: One of the two must be upgraded. The message says which.
        """
        states, known = await self._connection.open(), self._readers or {}
        busy_readers = asyncio.Semaphore(_MAX_BUSY_READERS)
        self._readers = {}
        for name, state in states.items():
            backend = self._backends.setdefault(name, RemoteBackend(self._connection, name))
            backend.start(state, Turns(busy_readers))
            self._readers[name] = known.get(name) or Reader(backend)

    async def aclose(self) -> None:
        """End this client's holds and events. Calls that are under way raise."""
        releases = {task for backend in self._backends.values() for task in backend.releases}
        with anyio.CancelScope(shield=True):
            try:
                if releases:
                    await asyncio.wait(releases)
            finally:
                await self._connection.aclose()

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    @property
    def readers(self) -> Mapping[str, Reader]:
        """The readers that the gateway had when this client opened, by name."""
        if self._readers is None:
            raise RuntimeError("the readers are not known yet: use `async with Client(...)`")
        return MappingProxyType(self._readers)

    def reader(self, name: str) -> Reader:
        """Return the reader with this name, or raise a `KeyError` that suggests a similar name."""
        if name not in (readers := self.readers):
            raise no_such("reader", name, readers)
        return readers[name]

    def events(self, after: str | None = None) -> AsyncIterator[dict[str, Any]]:
        """Subscribe to the JSON events, as `Gateway.events` does. They end when the client closes.

        A lost connection is made again, and the events resume where they stopped. Only a denial
        of access raises, as a `LinkError`. Cancelling a wait loses no event.
        """
        if not (after is None or isinstance(after, str)):
            raise TypeError(f"after must be an event's id, not {type(after).__name__}")
        return EventFollower(self._connection, after)
