"""Keep the releases that pulses owe in the journal, so that a crash leaves no door unlocked."""

import logging
from collections.abc import Sequence

import anyio

from rr_async.bus import owe_release
from rr_async.service.config.site import Site
from rr_async.service.journal.journal import Journal

logger = logging.getLogger("rr_async.journal")

# The key of the journal's note. By the name of a bus, it has its URL and the readers' addresses.
_OWED_KEY = "owed_releases"
# Seconds that a person at a door waits for a disk that hangs.
_MAX_WAIT = 1.0


class OwedReleases:
    def __init__(self, site: Site, journal: Journal) -> None:
        self._site = site
        self._journal = journal

    def take_over(self) -> None:
        """Have the buses make the releases that earlier runs owe. Call this before they open."""
        stored = self._journal.notes.get(_OWED_KEY, {})
        if stored:
            self._journal.set_note(_OWED_KEY, {})
        for old_name, (url, addresses) in stored.items():
            if (name := self._bus_now(old_name, url)) is None:
                logger.warning(
                    "a relay may still be active at the addresses %s of bus %r, "
                    "which is no longer in the site",
                    addresses,
                    old_name,
                )
                continue
            for address in addresses:
                owe_release(self._site.buses[name], address)

    def update(self, bus: str, addresses: Sequence[int]) -> None:
        stored = self._journal.notes.get(_OWED_KEY, {})
        owed = {name: entry for name, entry in stored.items() if name != bus}
        if addresses:
            owed[bus] = [self._site.buses[bus].url, list(addresses)]
        if owed != stored:
            self._journal.set_note(_OWED_KEY, owed, at_once=True)

    async def wait_until_stored(self) -> None:
        with anyio.move_on_after(_MAX_WAIT):
            await self._journal.flush_note(_OWED_KEY)

    def _bus_now(self, name: str, url: str) -> str | None:
        """A URL may have a new name, and a bus that is still there a new URL."""
        at_url = [each for each, bus in self._site.buses.items() if bus.url == url]
        if at_url and name not in at_url:
            return at_url[0]
        return name if name in self._site.buses else None
