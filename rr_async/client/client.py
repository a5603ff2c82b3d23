"""A site that a gateway runs, as another process sees it."""

import asyncio
import ssl
import sys
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping
from datetime import datetime
from types import MappingProxyType
from typing import Any, Literal, Self

import anyio
from attrs import frozen

from rr_async.checks import check_int
from rr_async.client.address import checked_headers, checked_url
from rr_async.client.backend import RemoteBackend
from rr_async.client.connection import Connection
from rr_async.client.events import EventFollower
from rr_async.client.failures import RefusedError
from rr_async.client.turns import Turns
from rr_async.contents.formats import Formats
from rr_async.reader import Reader
from rr_async.service.config.schema import no_such
from rr_async.service.events.query import MAX_EVENTS, Query
from rr_async.wire.uid import Uid

# Calls for further readers wait, which keeps one client well within the gateway's limits.
_MAX_BUSY_READERS = 32
# These routes send no heartbeat. A count of a full, slow line may take minutes.
_QUERY_SECONDS, _COUNT_SECONDS = 30.0, 600.0


@frozen
class Listing:
    """What the gateway's site file says of a reader."""

    name: str
    bus: str
    contents: Formats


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
        self._listings: dict[Reader, Listing] = {}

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
            self._readers[name] = reader = known.get(name) or Reader(backend)
            self._listings[reader] = Listing(name, state["bus"], state["contents"])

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

    async def count(
        self, readers: Iterable[Reader | str] | None = None, *, zone: str | None = None
    ) -> dict[str, Any]:
        """Look afresh at `readers`, a `zone` or all, and return the answer of `POST /count`."""
        if isinstance(readers, Reader | str):
            raise TypeError(f"expected a list of readers, not one {type(readers).__name__}")
        names = None if readers is None else [self._name_of(each) for each in readers]
        body = _given(readers=names, zone=zone)
        return dict(await self._ask("/count", body=body, silence=_COUNT_SECONDS))

    async def tags(
        self,
        *,
        reader: Reader | str | None = None,
        uid: Uid | str | None = None,
        zone: str | None = None,
        item: str | None = None,
    ) -> list[dict[str, Any]]:
        """Return the present tags that pass every filter, as `GET /tags` does."""
        name = None if reader is None else self._name_of(reader)
        wanted = None if uid is None else str(Uid(uid))
        return list(await self._ask("/tags", _given(reader=name, uid=wanted, zone=zone, item=item)))

    async def where(self, uid: Uid | str) -> dict[str, Any] | None:
        """Return where a tag is or was last, as `GET /tags/UID` does, or None if it is unknown."""
        try:
            return dict(await self._ask(f"/tags/{Uid(uid)}"))
        except RefusedError as error:
            if error.name != "unknown_tag":
                raise
            return None

    async def history(
        self,
        *,
        uid: Uid | str | None = None,
        reader: Reader | str | None = None,
        zone: str | None = None,
        type: str | None = None,
        item: str | None = None,
        since: datetime | str | None = None,
        until: datetime | str | None = None,
        after: str | None = None,
        order: Literal["asc", "desc"] = "asc",
        limit: int | None = None,
    ) -> AsyncGenerator[dict[str, Any], None]:
        """Yield the kept events that pass every filter of `GET /history`: all, or up to `limit`."""
        left = sys.maxsize if limit is None else check_int("limit", limit, 0, sys.maxsize)
        checked = Query.parse(uid=uid, since=since, until=until)
        name = None if reader is None else self._name_of(reader)
        filters = _given(uid=checked.uid, since=checked.since, until=checked.until, reader=name)
        filters |= _given(zone=zone, type=type, item=item, order=order)
        while left:
            page = await self._ask(
                "/history", filters | _given(after=after, limit=min(left, MAX_EVENTS))
            )
            for event in page["events"]:
                yield event
            after = page["next"]
            left = 0 if after is None else left - len(page["events"])

    def _name_of(self, reader: Reader | str) -> str:
        if isinstance(reader, str):
            return reader
        if reader not in self._listings:
            raise ValueError(f"{reader!r:.80} is neither a name nor a reader of this client")
        return self._listings[reader].name

    async def _ask(
        self,
        path: str,
        query: dict[str, Any] | None = None,
        *,
        body: dict[str, Any] | None = None,
        silence: float = _QUERY_SECONDS,
    ) -> Any:
        """Raise for a wrong argument what a `Site` would raise."""
        try:
            return await self._connection.ask(path, query=query, body=body, silence=silence)
        except RefusedError as error:
            if error.name in ("unknown_reader", "unknown_zone"):
                raise KeyError(error.problem) from None
            if error.name in ("invalid_request", "unknown_event"):
                raise ValueError(error.problem) from None
            raise


def listing_of(client: Client, reader: Reader) -> Listing:
    return client._listings[reader]


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
