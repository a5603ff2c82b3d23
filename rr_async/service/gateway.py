"""Run a site for a web app, for its journal, and for the MQTT broker that its file names."""

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING, Any

import anyio
from attrs import evolve

from rr_async.checks import check_int
from rr_async.monitor.events import Change
from rr_async.monitor.monitor import listen
from rr_async.reader import Reader
from rr_async.service.config.schema import JournalEntry
from rr_async.service.config.site import Site, journal_entry_of, mqtt_entry_of
from rr_async.service.events.subscription import Events
from rr_async.service.extras import needing_extra
from rr_async.service.feed import Feed
from rr_async.service.journal.journal import journaling
from rr_async.service.restart import follow_site_file, restore_monitor
from rr_async.service.startup_warning import warning_of_blind_buses
from rr_async.service.state import GatewayState

if TYPE_CHECKING:  # FastAPI comes with an extra.
    from fastapi import APIRouter


class Gateway:
    """A site's events and their journal, its HTTP routes, and MQTT publishing.

    Args:
        site: The site, not yet opened: `lifespan` does that.
        max_subscribers: How many event streams may be open. One more is refused.
        history: How many events wait in memory for a stream. With no journal, that is also how
            many it may fall behind, or miss between two connections.
        journal: The path of a journal, in place of the one that the site file gives.
    """

    def __init__(
        self,
        site: Site,
        *,
        max_subscribers: int = 256,
        history: int = 4096,
        journal: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(site, Site):
            raise TypeError(f"expected a Site from Site.from_file(), not {type(site).__name__}")
        self._state = GatewayState(
            site,
            max_subscribers=check_int("max_subscribers", max_subscribers, 1, 100_000),
            history=check_int("history", history, 1, 1_000_000),
        )
        self._journal = journal_entry_of(site)
        if journal is not None:
            given = JournalEntry(path=os.fspath(journal))
            self._journal = evolve(self._journal or given, path=os.path.abspath(given.path))

    @property
    def site(self) -> Site:
        """The site that is served. Your own code may use its readers inside `lifespan`."""
        return self._state.site

    def router(self) -> "APIRouter":
        """Make the routes, for `app.include_router`. They check no one's rights: add your own."""
        with needing_extra("web"):
            from rr_async.service.web.routes import make_router
        return make_router(self._state)

    def events(self, after: str | None = None) -> AsyncIterator[dict[str, Any]]:
        """Subscribe to the JSON events, as dicts. Call this inside `lifespan`, which also ends it.

        These are the events of the route `/events`. Cancelling a wait for one loses none.

        Args:
            after: The `id` of the last event that you have dealt with, or "start" for all that is
                kept. With neither, the present state comes first, marked `initial`. If the events
                after it are gone, `events_lost` comes first, and then the state.
        """
        if not (after is None or isinstance(after, str)):
            raise TypeError(f"after must be an event's id, not {type(after).__name__}")
        if (feed := self._state.feed) is None:
            raise RuntimeError("the gateway is not running: call events() inside gateway.lifespan")
        return Events(feed.subscribe(self._state.history, after or None))

    @asynccontextmanager
    async def lifespan(self, app: object = None) -> AsyncIterator[None]:
        """Open the journal and the site, and publish to its broker, for the length of the block.

        Pass it as `FastAPI(lifespan=gateway.lifespan)`, or enter it inside a lifespan of your own.
        A journal that cannot be used raises `JournalError`, before any port is opened.
        """
        state, site = self._state, self.site
        if state.feed is not None:
            raise RuntimeError("the gateway is running already")
        # Plain tasks and no task group, so that an error in the block comes out as itself.
        async with AsyncExitStack() as stack:
            journal = None
            if self._journal is not None:
                journal = await stack.enter_async_context(journaling(self._journal))
                follow_site_file(site, journal)
                await journal.flush()
            feed = Feed(site, state.history, journal)
            stack.callback(feed.close)
            if (mqtt := mqtt_entry_of(site)) is not None:
                with needing_extra("mqtt"):
                    from rr_async.service.outlets.mqtt import publishing
                state.publisher = await stack.enter_async_context(publishing(site, mqtt, feed))
            await stack.enter_async_context(site)
            _connect(site, feed)
            await stack.enter_async_context(warning_of_blind_buses(site, feed))
            state.feed = feed
            try:
                yield
            finally:
                state.feed = None
                with anyio.CancelScope(shield=True):
                    await site.monitor.aclose()
                    if journal is not None:
                        await journal.flush()


def _connect(site: Site, feed: Feed) -> None:
    """A listener, unlike a subscriber, cannot fall behind the monitor and lose events."""

    def on_event(event: Change) -> None:
        if _is_on_site(site, event.reader):
            feed.post(event)

    def on_look(reader: Reader) -> None:
        if _is_on_site(site, reader):
            feed.post_look(site.name_of(reader))

    restore_monitor(site, feed.readers)
    listen(site.monitor, on_event, on_look)


def _is_on_site(site: Site, reader: Reader) -> bool:
    """A program may give the monitor a reader on a bus of its own, which has no name here."""
    try:
        site.bus_name_of(reader)
    except KeyError:
        return False
    return True
