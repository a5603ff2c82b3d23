"""Turn what callers do through a site's buses into `relay_changed` and `tag_written`."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, nullcontext
from typing import Any

import anyio

from rr_async.bus import observe
from rr_async.commands import Command, iso15693
from rr_async.contents.summary import Contents, to_json
from rr_async.errors import RRError
from rr_async.monitor.monitor import options_of
from rr_async.reader import Reader, is_card, tag_or_card
from rr_async.service.config.site import Site
from rr_async.service.events.encoder import location_of
from rr_async.service.events.records import READ_FIELDS, Record, new_record
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.owed_releases import OwedReleases
from rr_async.tags import Card, Tag
from rr_async.tags.contents import read_contents
from rr_async.wire.uid import Uid

# These leave a tag's memory, and so what is known of it, as it was.
_KEEP_MEMORY = (iso15693.WriteAfi, iso15693.LockAfi, iso15693.LockDsfid, iso15693.LockBlock)
# Seconds that a write waits for its event to be committed, so that the next query shows it.
_MAX_COMMIT_WAIT = 1.0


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
        self, address: int, tag: Any, commands: Sequence[Command[Any]], error: BaseException | None
    ) -> None:
        write = _Write(self._site, self._feed, self._reader_at(address), tag.uid, commands, error)
        try:
            if not isinstance(error, asyncio.CancelledError):
                await write.report(tag)
        finally:
            # The caller was cancelled, and cannot wait. Its card may be deselected by then.
            if not write.is_reported:
                task = asyncio.create_task(write.report(None), name="rr_async write")
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)

    def _reader_at(self, address: int) -> Reader:
        """The site may know the reader by `BROADCAST`, and under that name."""
        site, bus = self._site, self._site.buses[self._bus]
        listed = (each for each in site.readers.values() if each.address == address)
        found = next((each for each in listed if site.bus_name_of(each) == self._bus), None)
        return found or bus.reader(address)


class _Write:
    """One call that has changed a tag, or may have."""

    def __init__(
        self,
        site: Site,
        feed: Feed,
        reader: Reader,
        uid: Uid,
        commands: Sequence[Command[Any]],
        error: BaseException | None,
    ) -> None:
        self._site = site
        self._feed = feed
        self._reader = reader
        self._uid = uid
        self._commands = commands
        self._failure = None
        if error is not None:
            cause = (
                error.problem if isinstance(error, RRError) else str(error) or "it was cancelled"
            )
            self._failure = f"the write failed, but may have changed the tag: {cause}"
        self.is_reported = False

    async def report(self, tag: object) -> None:
        """Post the write at its own reader, and at each other whose state it outdates."""
        own = await self._event_at(self._reader, tag)
        own["reason"] = self._failure
        if self._failure is None:
            own["afi"] = self._written(iso15693.WriteAfi, "afi")
        records = [own]
        for reader in self._site.monitor.readers:
            if reader is not self._reader and (known := self._known_at(reader)):
                record = await self._event_at(reader, tag)
                if any(record[name] != known[name] for name in READ_FIELDS):
                    records.append(record | {"reason": f"it was written at {own['reader']!r}"})
        self.is_reported = True
        for record in records:
            self._feed.post_record(record)
        with anyio.move_on_after(_MAX_COMMIT_WAIT):
            await self._feed.wait_until_sent(records[-1])

    def _known_at(self, reader: Reader) -> Record:
        """Return the `READ_FIELDS` of the tag at a reader, or nothing if it is not there."""
        try:
            arrival = self._feed.posted_state[self._site.name_of(reader)].tags[str(self._uid)]
        except KeyError:
            return {}
        return {name: arrival[name] for name in READ_FIELDS}

    def _written(self, kind: type, name: str) -> int | None:
        values = [getattr(each, name) for each in self._commands if isinstance(each, kind)]
        return values[-1] if values else None

    async def _event_at(self, reader: Reader, tag: object) -> Record:
        record = new_record("tag_written", **location_of(self._site, reader), uid=str(self._uid))
        record |= self._known_at(reader)
        if (dsfid := self._written(iso15693.WriteDsfid, "dsfid")) is not None:
            record["dsfid"] = dsfid if self._failure is None else None
        keeps_memory = all(isinstance(each, _KEEP_MEMORY) for each in self._commands)
        if not keeps_memory and reader in self._site.monitor.readers:
            record |= await self._read_as_on_arrival(reader, tag)
        return record

    async def _read_as_on_arrival(self, reader: Reader, tag: object) -> Record:
        options = options_of(self._site.monitor, reader)
        fields: Record = dict.fromkeys(("data", "error", "contents"))
        if not isinstance(tag, Tag | Card | None):  # No monitor follows an SRI tag.
            return fields
        if options.read is not None and not is_card(self._uid):
            try:
                data = await (tag or self._reader.tag(self._uid)).read(*options.read)
                fields["data"] = data.hex().upper()
            except (RRError, ValueError) as error:
                fields["error"] = _not_read(error)
        if options.contents:
            try:
                async with nullcontext(tag) if tag else tag_or_card(self._reader, self._uid) as it:
                    contents = await read_contents(it, options.contents)
            except (RRError, ValueError) as error:
                contents = Contents(error=_not_read(error))
            fields["contents"] = to_json(contents)
        return fields


def _not_read(error: Exception) -> str:
    cause = error.problem if isinstance(error, RRError) else str(error)
    return f"the tag could not be read after a write: {cause}"
