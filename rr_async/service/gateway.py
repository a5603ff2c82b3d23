"""Run a site for a web app, and for the MQTT broker that its file names."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING

import anyio

from rr_async.checks import check_int
from rr_async.monitor.events import Event
from rr_async.service.extras import needing_extra
from rr_async.service.feed import Feed
from rr_async.service.site import Site, mqtt_entry_of
from rr_async.service.state import GatewayState

if TYPE_CHECKING:  # FastAPI comes with an extra.
    from fastapi import APIRouter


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
        self._state = GatewayState(
            site,
            max_subscribers=check_int("max_subscribers", max_subscribers, 1, 100_000),
            history=check_int("history", history, 1, 1_000_000),
        )

    @property
    def site(self) -> Site:
        """The site that is served. Your own code may use its readers inside `lifespan`."""
        return self._state.site

    def router(self) -> "APIRouter":
        """Make the routes, for `app.include_router`. They check no one's rights: add your own."""
        with needing_extra("web"):
            from rr_async.service.web.routes import make_router
        return make_router(self._state)

    @asynccontextmanager
    async def lifespan(self, app: object = None) -> AsyncIterator[None]:
        """Open the site, and publish to its broker if it has one, for the length of the block.

        Pass it as `FastAPI(lifespan=gateway.lifespan)`, or enter it inside a lifespan of your own.
        """
        state, site = self._state, self.site
        if state.feed is not None:
            raise RuntimeError("the gateway is running already")
        feed = Feed(site, state.history)
        # Plain tasks and no task group, so that an error in the block comes out as itself.
        async with AsyncExitStack() as stack:
            if (mqtt := mqtt_entry_of(site)) is not None:
                with needing_extra("mqtt"):
                    from rr_async.service.mqtt import publishing
                state.publisher = await stack.enter_async_context(publishing(site, mqtt, feed))
            await stack.enter_async_context(site)
            relay = asyncio.create_task(_relay(site.monitor.events(), feed))
            state.feed = feed
            try:
                yield
            finally:
                state.feed = None
                with anyio.CancelScope(shield=True):
                    await site.monitor.aclose()
                    await relay
                state.end_streams()


async def _relay(events: AsyncIterator[Event], feed: Feed) -> None:
    async for event in events:
        feed.post(event)
