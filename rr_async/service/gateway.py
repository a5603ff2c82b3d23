"""Run a site, and connect its events to the journal, to HTTP, to MQTT and to webhooks."""

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING, Any

import anyio
from attrs import evolve

from rr_async.checks import check_int
from rr_async.monitor.events import Change, ZoneCounted
from rr_async.monitor.hooks import entry_of, listen, listen_to_zones
from rr_async.reader import Reader
from rr_async.service.config.schema import JournalEntry
from rr_async.service.config.site import (
    Site,
    gateway_entry_of,
    journal_entry_of,
    mqtt_entry_of,
    webhook_entries_of,
    zones_on,
)
from rr_async.service.extras import requires_extra
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.own_changes import noticing_own_changes
from rr_async.service.feed.restart import apply_site_changes, restore_monitor
from rr_async.service.feed.startup_warning import warn_of_offline_buses
from rr_async.service.feed.subscription import JsonEventIterator
from rr_async.service.feed.zone_restart import restore_zones
from rr_async.service.journal.journal import open_journal
from rr_async.service.outlets.delivery import Destination, delivering
from rr_async.service.web.context import GatewayContext

if TYPE_CHECKING:  # FastAPI comes with an extra.
    from fastapi import APIRouter


class Gateway:
    """A site's events and their journal, its HTTP routes, and delivery to MQTT and webhooks.

    Args:
        site: The site. Do not open it: `lifespan` does that.
        max_subscribers: How many event streams may be open. One more is refused.
        history: How many events wait in memory for a stream. With no journal, that is also how
            many it may fall behind, or miss between two connections.
        journal: The path of a journal, instead of the one in the site file.
        commands: Whether a `Client` may send any command to the readers, which includes locking
            tags and using keys. The default is `commands` under `[gateway]` in the site file.
    """

    def __init__(
        self,
        site: Site,
        *,
        max_subscribers: int = 256,
        history: int = 4096,
        journal: str | os.PathLike[str] | None = None,
        commands: bool | None = None,
    ) -> None:
        if not isinstance(site, Site):
            raise TypeError(f"expected a Site from Site.from_file(), not {type(site).__name__}")
        if not (commands is None or isinstance(commands, bool)):
            raise TypeError(f"commands must be True or False, not {type(commands).__name__}")
        self._context = GatewayContext(
            site,
            max_subscribers=check_int("max_subscribers", max_subscribers, 1, 100_000),
            history=check_int("history", history, 1, 1_000_000),
            commands=gateway_entry_of(site).commands if commands is None else commands,
        )
        self._journal = journal_entry_of(site)
        if journal is not None:
            given = JournalEntry(path=os.fspath(journal))
            self._journal = evolve(self._journal or given, path=os.path.abspath(given.path))

    @property
    def site(self) -> Site:
        """The site that is served. Your own code may use its readers inside `lifespan`."""
        return self._context.site

    def router(self) -> "APIRouter":
        """Return the routes for `app.include_router`. They have no authentication: add yours."""
        with requires_extra("web"):
            from rr_async.service.web.routes import make_router
        return make_router(self._context)

    def events(self, after: str | None = None) -> AsyncIterator[dict[str, Any]]:
        """Subscribe to the JSON events, as dicts. The events end when `lifespan` ends.

        Call this inside `lifespan`. These are the events of the route `/events`. Cancelling a wait
        loses no event.

        Args:
            after: The `id` of the last event that you have handled, or "start" for all that is
                kept. By default, the present state comes first, marked `initial`. If the events
                after it are gone, `events_lost` comes first, and then the state.
        """
        if not (after is None or isinstance(after, str)):
            raise TypeError(f"after must be an event's id, not {type(after).__name__}")
        if (feed := self._context.feed) is None:
            raise RuntimeError("the gateway is not running: call events() inside gateway.lifespan")
        return JsonEventIterator(feed.subscribe(self._context.history, after or None))

    @asynccontextmanager
    async def lifespan(self, app: object = None) -> AsyncIterator[None]:
        """Open the journal and the site, and deliver events, while the block runs.

        Pass it as `FastAPI(lifespan=gateway.lifespan)`, or enter it inside a lifespan of your own.
        A journal that cannot be used raises `JournalError`, before any port is opened.
        """
        context, site = self._context, self.site
        if context.feed is not None:
            raise RuntimeError("the gateway is running already")
        # No task group is used, as it would wrap the block's error in an ExceptionGroup.
        async with AsyncExitStack() as stack:
            journal = None
            if self._journal is not None:
                journal = await stack.enter_async_context(open_journal(self._journal))
                apply_site_changes(site, journal)
                await journal.flush()
            feed = Feed(site, context.history, journal)
            stack.callback(feed.close)
            destinations = await _destinations(site, feed)
            context.outlets = await stack.enter_async_context(delivering(feed, destinations))
            await stack.enter_async_context(noticing_own_changes(site, feed))
            await stack.enter_async_context(site)
            _connect_monitor(site, feed)
            await stack.enter_async_context(warn_of_offline_buses(site))
            context.feed = feed
            try:
                yield
            finally:
                context.feed = None
                with anyio.CancelScope(shield=True):
                    await context.calls.aclose()
                    await site.monitor.aclose()
                    if journal is not None:
                        await journal.flush()


def context_of(gateway: Gateway) -> GatewayContext:
    """Return what the HTTP app and its server need of a gateway."""
    return gateway._context


async def _destinations(site: Site, feed: Feed) -> list[Destination]:
    destinations: list[Destination] = []
    if (mqtt := mqtt_entry_of(site)) is not None:
        with requires_extra("mqtt"):
            from rr_async.service.outlets.mqtt.destination import MqttDestination
        destinations.append(await MqttDestination.create(site, mqtt, feed))
    for number, webhook in enumerate(webhook_entries_of(site), 1):
        with requires_extra("webhooks"):
            from rr_async.service.outlets.webhook import Webhook
        destinations.append(await Webhook.create(number, webhook))
    return destinations


def _connect_monitor(site: Site, feed: Feed) -> None:
    """Use the monitor's callbacks, which cannot fall behind and lose events as a queue can."""

    def on_event(event: Change) -> None:
        if _is_on_site(site, event.reader):
            feed.post(event)

    def on_look(reader: Reader) -> None:
        if _is_on_site(site, reader):
            feed.post_first_look(site.name_of(reader))

    def on_amend(reader: Reader) -> None:
        if _is_on_site(site, reader) and (entry := entry_of(site.monitor, reader)) is not None:
            feed.amend(site.name_of(reader), entry)

    def on_zone(event: ZoneCounted) -> None:
        if event.zone in zones_on(site):
            feed.post_zone(event)

    restore_monitor(site, feed.readers)
    if feed.journal is not None:
        restore_zones(site, feed.journal)
    listen_to_zones(site.monitor, on_zone)
    listen(site.monitor, on_event, on_look, on_amend)


def _is_on_site(site: Site, reader: Reader) -> bool:
    """Return False for a reader that a program added to the monitor from another bus."""
    try:
        site.bus_name_of(reader)
    except KeyError:
        return False
    return True
