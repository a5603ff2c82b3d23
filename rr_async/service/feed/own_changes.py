"""Turn what callers do through a site's buses into `relay_changed` and `tag_written`."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

import anyio

from rr_async.bus import observe
from rr_async.commands import Command
from rr_async.reader import Reader
from rr_async.service.config.site import Site
from rr_async.service.events.encoder import location_of
from rr_async.service.events.records import new_record
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.owed_releases import OwedReleases
from rr_async.service.feed.tag_write import TagWrite
from rr_async.wire.uid import Uid


@asynccontextmanager
async def noticing_own_changes(site: Site, feed: Feed) -> AsyncIterator[None]:
    """Open the site inside this block, as closing a bus may still release a relay."""
    owed = None if feed.journal is None else OwedReleases(site, feed.journal)
    tasks: set[asyncio.Task[None]] = set()
    for name, bus in site.buses.items():
        observe(bus, _BusObserver(site, name, feed, owed, tasks))
    try:
        if owed is not None:
            owed.take_over()
        yield
    finally:
        for bus in site.buses.values():
            observe(bus, None)
        with anyio.CancelScope(shield=True):
            # Their reads fail at once, as the buses are closed.
            await asyncio.gather(*tasks, return_exceptions=True)
            if feed.journal is not None:
                await feed.journal.flush()


class _BusObserver:
    def __init__(
        self,
        site: Site,
        bus: str,
        feed: Feed,
        owed: OwedReleases | None,
        tasks: set[asyncio.Task[None]],
    ) -> None:
        self._site = site
        self._bus = bus
        self._feed = feed
        self._owed = owed
        self._tasks = tasks

    def on_relay(self, address: int, active: bool, confirmed: bool) -> None:
        record = new_record("relay_changed", **location_of(self._site, self._reader_at(address)))
        if confirmed:
            record["active"] = active
        else:
            wanted = "made active" if active else "released"
            record["reason"] = f"the reader did not confirm that the relay was {wanted}"
        self._feed.post_record(record)

    def on_owed_releases(self, addresses: Sequence[int]) -> None:
        if self._owed is not None:
            self._owed.update(self._bus, addresses)

    async def before_pulse(self) -> None:
        if self._owed is not None:
            await self._owed.wait_until_stored()

    async def after_write(
        self, address: int, uid: Uid, commands: Sequence[Command[Any]], error: BaseException | None
    ) -> None:
        write = TagWrite(self._reader_at(address), uid, commands, error)
        task = asyncio.create_task(write.report(self._site, self._feed), name="rr_async write")
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        # A caller that is cancelled does not wait, and the task goes on without it.
        if not isinstance(error, asyncio.CancelledError):
            await asyncio.wait([task])

    def _reader_at(self, address: int) -> Reader:
        """The site may know the reader by `BROADCAST`, and under that name."""
        site, bus = self._site, self._site.buses[self._bus]
        listed = (each for each in site.readers.values() if each.address == address)
        found = next((each for each in listed if site.bus_name_of(each) == self._bus), None)
        return found or bus.reader(address)
