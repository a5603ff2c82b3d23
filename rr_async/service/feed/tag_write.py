"""Bring the monitor and the feed up to date with a tag that a caller has written."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, TypeVar

import anyio
from attrs import evolve, frozen

from rr_async.commands import Command
from rr_async.commands.iso15693 import LockAfi, LockBlock, LockDsfid, WriteAfi, WriteDsfid
from rr_async.errors import RRError
from rr_async.monitor.events import TagArrived
from rr_async.monitor.hooks import amend_arrival, entry_of
from rr_async.monitor.polling.announcer import read_arrival
from rr_async.reader import Reader
from rr_async.service.config.site import Site
from rr_async.service.events.encoder import record_of
from rr_async.service.events.records import READ_FIELDS, Record, format_time
from rr_async.service.feed.feed import Feed
from rr_async.wire.uid import Uid

C = TypeVar("C")

# These leave a tag's memory, and so what was read from it, as it was.
_KEEP_MEMORY = (WriteAfi, LockAfi, LockDsfid, LockBlock)
# Seconds that a write waits for its event to be committed, so that the next query shows it.
_MAX_COMMIT_WAIT = 1.0


@frozen
class TagWrite:
    """One call that has changed a tag or, if it ended in an `error`, may have."""

    reader: Reader
    uid: Uid
    commands: Sequence[Command[Any]]
    error: BaseException | None

    async def report(self, site: Site, feed: Feed) -> None:
        """Post the write at its own reader, and at each other whose state it outdates."""
        last = await self._amend(site, self.reader) | {"reason": self._failure()}
        if (afi := self._last(WriteAfi)) is not None and self.error is None:
            last["afi"] = afi.afi
        feed.post_record(last)
        for reader in site.readers.values():
            if reader is not self.reader and (old := self._arrival_at(site, reader)) is not None:
                record, before = await self._amend(site, reader), record_of(site, old)
                if any(record[name] != before[name] for name in READ_FIELDS):
                    record["reason"] = f"it was written at {site.name_of(self.reader)!r}"
                    feed.post_record(last := record)
        with anyio.move_on_after(_MAX_COMMIT_WAIT):
            await feed.wait_until_sent(last)

    async def _amend(self, site: Site, reader: Reader) -> Record:
        """Read what the monitor keeps of the tag at `reader`, and return that as an event."""
        now = datetime.now(UTC)
        arrival = self._arrival_at(site, reader) or TagArrived(reader, self.uid, now)
        if (dsfid := self._last(WriteDsfid)) is not None:
            arrival = evolve(arrival, dsfid=dsfid.dsfid if self.error is None else None)
        keeps_memory = all(isinstance(command, _KEEP_MEMORY) for command in self.commands)
        if not keeps_memory and (entry := entry_of(site.monitor, reader)) is not None:
            # The tag is surely at the reader that wrote it, and that one is held.
            unread = evolve(arrival, reader=self.reader, data=None, error=None, contents=None)
            arrival = evolve(await read_arrival(unread, entry.options), reader=reader)
        amend_arrival(site.monitor, arrival)
        written = {"type": "tag_written", "time": format_time(now), "initial": False}
        return record_of(site, arrival) | written

    def _arrival_at(self, site: Site, reader: Reader) -> TagArrived | None:
        entry = entry_of(site.monitor, reader)
        return None if entry is None else entry.tags.get(self.uid)

    def _last(self, kind: type[C]) -> C | None:
        return next((each for each in reversed(self.commands) if isinstance(each, kind)), None)

    def _failure(self) -> str | None:
        if self.error is None:
            return None
        cause = self.error.problem if isinstance(self.error, RRError) else str(self.error)
        return f"the write failed, but may have changed the tag: {cause or 'it was cancelled'}"
