"""The journal's async interface: events are appended, and may be sent once they are committed."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

import anyio

from rr_async.service.config.schema import JournalEntry
from rr_async.service.events.ids import EventId, new_run, position_of
from rr_async.service.events.query import Query
from rr_async.service.events.records import Record, format_time
from rr_async.service.events.site_state import SiteState
from rr_async.service.journal import reading
from rr_async.service.journal.files import DamageError, DiskError, JournalError, sidecar_path
from rr_async.service.journal.pending import Gap, PendingWrites
from rr_async.service.journal.reading import (
    CHANGES_PER_READ,
    NOT_STORED,
    StoredChanges,
    StoredState,
)
from rr_async.service.journal.writing import MAX_LOG_BYTES, Writer

logger = logging.getLogger("rr_async.journal")

T = TypeVar("T")

# Seconds that events wait for a disk that does not answer, before they are sent without it.
_DISK_TIMEOUT = 5.0
# Seconds between retries after a failure. It is also the longest that a note waits to be written.
_RETRY_SECONDS = 1.0
# Seconds between trims of old events, while no new ones are appended.
_IDLE_TRIM_SECONDS = 60.0
# Seconds after a start, at which the whole file is checked. Subscribers have caught up by then.
_INTEGRITY_CHECK_DELAY = 60.0
# How many events are sent in one turn of the loop, after a slow commit.
_EVENTS_PER_LOOP_TURN = 200
# How many times a read for a subscriber is tried, before the events are reported as lost.
_READ_ATTEMPTS = 5
# How many events are kept in memory for a disk that fails.
_MAX_WAITING = 20_000
_HISTORY_KEY = "history"


@asynccontextmanager
async def open_journal(entry: JournalEntry) -> AsyncIterator["Journal"]:
    journal = Journal(entry)
    try:
        await journal.open()
        yield journal
    finally:
        with anyio.CancelScope(shield=True):
            await journal.close()


class Journal:
    """Stores events by group commit: each commit takes all that arrived during the one before.

    While the disk fails, events may be sent at once, and wait in memory to be stored. An empty
    marker file records this, in case the process ends before they are stored.
    """

    def __init__(self, entry: JournalEntry) -> None:
        self.run = new_run()
        # Both include what is not yet committed.
        self.state = SiteState()
        self.notes: dict[str, Any] = {}
        # Events up to this position may be sent. `on_sendable` is called when it advances.
        self.sendable_position = 0
        self.on_sendable: Callable[[], None] = lambda: None
        self.lost = 0
        self._writer = Writer(Path(entry.path), self.run, entry.keep_days, entry.max_mb)
        self._writing_thread = ThreadPoolExecutor(1, "rr_async journal")
        # Reads have their own threads, so that no query delays a commit.
        self._reading_threads = ThreadPoolExecutor(4, "rr_async history")
        self._uid_search_lock = asyncio.Lock()
        self._pending = PendingWrites(0)
        self._stored_position = 0
        self._failure: str | None = None
        self._damage: str | None = None
        self._log_problem: str | None = None
        self._log_too_large_since: float | None = None
        self._waits_for_disk = True
        self._has_gap_marker = False
        self._wake_writer = asyncio.Event()
        self._flushed = asyncio.Event()
        self._closing = asyncio.Event()
        self._write_task: asyncio.Task[None] | None = None
        self._integrity_check = reading.IntegrityCheck()
        self._check_task: asyncio.Task[None] | None = None

    @property
    def position(self) -> int:
        return self._pending.position

    @property
    def history(self) -> str:
        """A name that changes when the file is replaced, as by an older copy of itself."""
        return str(self.notes.get(_HISTORY_KEY))

    @property
    def problem(self) -> str | None:
        return self._failure or self._damage or self._log_problem

    @property
    def waiting(self) -> int:
        return len(self._pending.records)

    @property
    def size(self) -> int:
        return self._writer.size + self._writer.log_size

    async def open(self) -> None:
        stored = await self._on_writing_thread(self._writer.open)
        self.state, self.notes = SiteState(stored.state), stored.notes
        self._stored_position = self.sendable_position = stored.position
        self._pending = PendingWrites(stored.position)
        if not stored.is_latest:
            self.set_note(_HISTORY_KEY, self.run, at_once=True)
        self._has_gap_marker = await self._on_writing_thread(self._gap_marker.exists)
        if self._has_gap_marker:
            logger.warning("the last run could not store all of its events: announcing a gap")
            now = format_time(datetime.now(UTC))
            self._pending.position += 1
            self._pending.gap = Gap(self.position, stored.state, now, counted=False)
        try:
            await self._commit()
        except DiskError as error:
            await self._fail(error.problem)
        self._write_task = asyncio.create_task(self._write_until_closed(), name="rr_async journal")
        # A loop that is shutting down cancels all tasks at once.
        self._write_task.add_done_callback(lambda _: self._flushed.set())
        self._check_task = asyncio.create_task(
            self._check_integrity(), name="rr_async journal check"
        )

    async def close(self) -> None:
        self._closing.set()
        self._wake_writer.set()
        # An interrupt is lost if it comes just before the check begins.
        with anyio.move_on_after(_DISK_TIMEOUT):
            while self._check_task is not None and not self._check_task.done():
                self._integrity_check.interrupt()
                await asyncio.wait([self._check_task], timeout=0.05)
        self._integrity_check.interrupt()
        if self._write_task is not None:
            await asyncio.wait([self._write_task], timeout=_DISK_TIMEOUT)
            self._write_task.cancel()
            if unstored := self.position - self._stored_position:
                logger.warning("stopping with %d events that are not in the journal", unstored)
        await asyncio.wait([self._on_writing_thread(self._writer.close)], timeout=_DISK_TIMEOUT)
        self._writing_thread.shutdown(wait=False)
        self._reading_threads.shutdown(wait=False)

    def append(self, record: Record) -> None:
        """Assign the next id to an event, and queue it for the next commit."""
        pending = self._pending
        pending.position += 1
        record["id"] = f"{self.run}-{pending.position}"
        pending.records.append(record)
        for superseded in self.state.apply(record):
            self.mark_superseded(superseded)
        self._wake_writer.set()
        if not self._waits_for_disk:
            if len(pending.records) > _MAX_WAITING:
                self.lost += len(pending.records)
                pending.replace_with_gap(self.state.records(by_name=True))
            self._allow_sending(pending.position)

    def mark_superseded(self, record: Record) -> None:
        """Record in the file that an event is no longer part of `state`."""
        self._pending.superseded[position_of(record)] = self.position

    def set_note(self, name: str, value: object, *, at_once: bool = False) -> None:
        """Store a JSON value with the next commit. The caller must not modify it afterwards."""
        if at_once:
            self._wake_writer.set()
        elif not self._pending.notes:
            asyncio.get_running_loop().call_later(_RETRY_SECONDS, self._wake_writer.set)
        self.notes[name] = self._pending.notes[name] = value

    async def flush_note(self, name: str) -> None:
        """Wait until this note is committed, or the disk has failed."""
        await self._wait_while(lambda: name in self._pending.notes)

    async def flush(self) -> None:
        """Wait until all events and notes are committed, or the disk has failed."""
        await self._wait_while(lambda: bool(self._pending))

    async def _wait_while(self, is_pending: Callable[[], bool]) -> None:
        self._wake_writer.set()
        while (
            is_pending()
            and self._waits_for_disk
            and self._write_task
            and not self._write_task.done()
        ):
            self._flushed.clear()
            await self._flushed.wait()

    async def read_after(self, last: EventId) -> StoredChanges | StoredState | None:
        """See `reading.read_after`. Events that are not yet committed come from memory."""
        is_in_file = last.position < self._stored_position or (
            last.position == self._stored_position and last.remaining
        )
        if is_in_file or last.run != self.run:
            return await self._read_after_from_file(last)
        if (gap := self._pending.gap) is not None and last.position < gap.until:
            count = gap.until - last.position if gap.counted else None
            return StoredState(gap.until, gap.state, NOT_STORED, count)
        if last.remaining:
            return None
        end = min(self.sendable_position, last.position + CHANGES_PER_READ)
        return StoredChanges(end, self._pending.after(last.position)[: end - last.position])

    async def search(self, query: Query) -> list[Record]:
        """Return the matching events: more than the query's limit, if there is a next page."""
        stored, gap, records = self._stored_position, self._pending.gap, self._pending.records
        sent = records[: len(records) - (self.position - self.sendable_position)]
        newer = query.search(
            sent if gap is None else gap.surviving_records(self.run, stored) + sent
        )
        older = await self._read(reading.search, query, stored, self.run)
        return newer + older if query.descending else older + newer

    async def find_uids(self, digits: str, limit: int) -> list[str]:
        """Find stored UIDs, one search at a time, so that threads stay free for subscribers."""
        async with self._uid_search_lock:
            return await self._read(reading.find_uids, digits, limit)

    async def _read_after_from_file(self, last: EventId) -> StoredChanges | StoredState | None:
        """Retry after a temporary failure, such as too many open files."""
        for _ in range(_READ_ATTEMPTS - 1):
            try:
                return await self._read(reading.read_after, last, self._stored_position, self.run)
            except DamageError:
                raise
            except JournalError:
                await self._pause(_RETRY_SECONDS)
                if self._closing.is_set():
                    raise
        return await self._read(reading.read_after, last, self._stored_position, self.run)

    async def _check_integrity(self) -> None:
        await self._pause(_INTEGRITY_CHECK_DELAY)
        if not self._closing.is_set():
            with suppress(JournalError):
                await self._read(self._integrity_check.run)

    async def _pause(self, seconds: float) -> None:
        with anyio.move_on_after(seconds):
            await self._closing.wait()

    async def _read(self, read: Callable[..., T], *arguments: object) -> T:
        def read_our_file() -> T:
            self._writer.check_not_moved()
            return read(self._writer.path, *arguments)

        try:
            return await self._on_reading_thread(read_our_file)
        except DamageError as error:
            if self._damage is None:
                logger.error("%s", error)
            self._damage = error.problem
            raise

    async def _write_until_closed(self) -> None:
        while True:
            is_last = self._closing.is_set()
            self._wake_writer.clear()
            try:
                if await self._commit():
                    self._wake_writer.set()
                self._check_log_size()
                is_idle = not self._pending.notes and self._log_too_large_since is None
                wake_up = self._wake_writer
                pause = _IDLE_TRIM_SECONDS if is_idle else _RETRY_SECONDS
            except Exception as error:
                await self._fail(error.problem if isinstance(error, JournalError) else repr(error))
                wake_up, pause = self._closing, _RETRY_SECONDS
            self._flushed.set()
            if is_last:
                return
            if not self._closing.is_set():
                with anyio.move_on_after(pause):
                    await wake_up.wait()

    async def _commit(self) -> bool:
        written = self._pending.copy()
        attempt = self._on_writing_thread(self._writer.commit, written)
        if not (await asyncio.wait([attempt], timeout=_DISK_TIMEOUT))[0]:
            await self._fail(f"the disk of the journal {self._writer.path} does not answer")
        more_to_trim = await attempt
        for position in range(
            self.sendable_position + _EVENTS_PER_LOOP_TURN, written.position, _EVENTS_PER_LOOP_TURN
        ):
            self._allow_sending(position)
            await asyncio.sleep(0)
        self._pending.remove(written)
        self._stored_position, self._waits_for_disk = written.position, True
        if self._stored_position >= self.sendable_position:
            self._allow_sending(self._stored_position)
            await self._recover()
        return more_to_trim

    def _check_log_size(self) -> None:
        """Report a log that stays too large. Our own queries are soon over, and are not blamed."""
        now, path = anyio.current_time(), self._writer.path
        if self._writer.log_size <= MAX_LOG_BYTES:
            if self._log_problem is not None:
                logger.warning("the log of the journal %s has its normal size again", path)
            self._log_problem = self._log_too_large_since = None
        elif self._log_too_large_since is None or self._integrity_check.is_running:
            self._log_too_large_since = now
        elif self._log_problem is None and now - self._log_too_large_since >= _RETRY_SECONDS:
            self._log_problem = (
                f"the log of the journal {path} is over {MAX_LOG_BYTES // 10**6} MB, and grows "
                "for as long as another program keeps a query open"
            )
            logger.warning("%s. Close that program, such as a database viewer", self._log_problem)

    def _allow_sending(self, position: int) -> None:
        self.sendable_position = position
        self.on_sendable()

    async def _fail(self, problem: str) -> None:
        if problem != self._failure:
            logger.error("%s. Events are still sent, and wait in memory to be stored", problem)
        self._failure = problem
        if not self._has_gap_marker:
            # An empty file takes no space, so even a full disk usually allows it.
            with suppress(OSError), anyio.move_on_after(_RETRY_SECONDS):
                await self._on_reading_thread(self._gap_marker.touch)
            self._has_gap_marker = True
        self._waits_for_disk = False
        self._allow_sending(self.position)
        self._flushed.set()

    async def _recover(self) -> None:
        if self._has_gap_marker:
            with suppress(OSError):
                await self._on_writing_thread(self._gap_marker.unlink)
            self._has_gap_marker = False
        if self._failure is not None:
            logger.warning("the journal %s is being written again", self._writer.path)
            self._failure = None

    @property
    def _gap_marker(self) -> Path:
        return sidecar_path(self._writer.path, "gap")

    def _on_writing_thread(self, work: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        return asyncio.wrap_future(self._writing_thread.submit(work, *arguments))

    def _on_reading_thread(self, work: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.wrap_future(self._reading_threads.submit(work))
