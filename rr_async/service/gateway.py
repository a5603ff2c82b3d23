"""Run a site for a web app, and for the MQTT broker that its file names."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING

import anyio

from rr_async.checks import check_int
from rr_async.monitor.events import Event
from rr_async.service.extras import needing_extra
from rr_async.service.feed import Feed, Subscription
from rr_async.service.site import Site

if TYPE_CHECKING:
    from fastapi import APIRouter

    from rr_async.service.mqtt import Publisher


class Gateway:
    """A site's HTTP routes and MQTT publishing.

    Args:
        site: The site, not yet opened: `lifespan` does that.
        max_subscribers: How many event streams may be open. One more is refused.
        history: How many events a stream may fall behind, or miss between two connections.
    """

    def __init__(self, site: Site, *, max_subscribers: int = 256, history: int = 4096) -> None:
        if not isinstance(site, Site):
            raise TypeError(f"expected a Site from Site.from_file(), not {type(site).__name__}")
        self._site = site
        self._max_subscribers = check_int("max_subscribers", max_subscribers, 1, 100_000)
        self._history = check_int("history", history, 1, 1_000_000)
        self._feed: Feed | None = None
        self._streams: set[Subscription] = set()
        self._publisher: Publisher | None = None

    @property
    def site(self) -> Site:
        return self._site

    def router(self) -> "APIRouter":
        """Make the routes, for `app.include_router`. They check no one's rights: add your own."""
        with needing_extra("web"):
            from rr_async.service.web.routes import make_router
        return make_router(self)

    @asynccontextmanager
    async def lifespan(self, app: object = None) -> AsyncIterator[None]:
        """Open the site, and publish to its broker if it has one, for the length of the block.

        Pass it as `FastAPI(lifespan=gateway.lifespan)`, or enter it inside a lifespan of your own.
        """
        if self._feed is not None:
            raise RuntimeError("the gateway is running already")
        feed = Feed(self._site, self._history)
        # Plain tasks and no task group, so that an error in the block comes out as itself.
        async with AsyncExitStack() as stack:
            if self._site._mqtt is not None:
                with needing_extra("mqtt"):
                    from rr_async.service.mqtt import publishing
                self._publisher = await stack.enter_async_context(
                    publishing(self._site, self._site._mqtt, feed)
                )
            await stack.enter_async_context(self._site)
            relay = asyncio.create_task(_relay(self._site.monitor.events(), feed))
            self._feed = feed
            try:
                yield
            finally:
                self._feed = None
                with anyio.CancelScope(shield=True):
                    await self._site.monitor.aclose()
                    await relay
                self._end_streams()

    def _end_streams(self) -> None:
        for stream in self._streams:
            stream.close()


async def _relay(events: AsyncIterator[Event], feed: Feed) -> None:
    async for event in events:
        feed.post(event)
