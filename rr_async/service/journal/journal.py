"""A journal as the event loop sees it: events go in, and are cleared for sending once committed."""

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
from rr_async.service.events.records import Record, stamp
from rr_async.service.events.site_state import SiteState
from rr_async.service.journal import reading
from rr_async.service.journal.backlog import Backlog, Gap
from rr_async.service.journal.files import DamageError, DiskError, JournalError, beside
from rr_async.service.journal.reading import CHANGES_PER_READ, NOT_STORED, Changes, State
from rr_async.service.journal.writing import Writer

logger = logging.getLogger("rr_async.journal")

T = TypeVar("T")

# Seconds that events wait for a disk that does not answer, before they are sent without it.
_PATIENCE = 5.0
# Seconds between attempts on a disk that fails, and the longest that a note waits to be written.
_PAUSE = 1.0
# Seconds between looks for old events, while none come.
_IDLE = 60.0
# Seconds after a start, at which the whole file is checked. Subscribers have caught up by then.
_INSPECT_AFTER = 60.0
# How many events are sent in one turn of the loop, after a slow commit.
_BURST = 200
# How often a subscriber's read is tried, before the events are given up as lost.
_READS = 5
# How many events are kept in memory for a disk that fails.
_MOST_WAITING = 20_000


@asynccontextmanager
async def journaling(entry: JournalEntry) -> AsyncIterator["Journal"]:
    journal = Journal(entry)
    try:
        await journal.open()
        yield journal
    finally:
        with anyio.CancelScope(shield=True):
            await journal.close()


class Journal:
    """Commits what has gathered during the last commit, so a busy site costs no more syncs.

    While the disk fails, events are cleared at once and wait in memory. An empty file beside the
    journal says so, in case the process ends before they are stored.
    """

    def __init__(self, entry: JournalEntry) -> None:
        self.run = new_run()
        # Both include what is not yet committed.
        self.picture = SiteState()
        self.notes: dict[str, Any] = {}
        # Events up to this position may be sent. `on_cleared` is called when it moves.
        self.cleared = 0
        self.on_cleared: Callable[[], None] = lambda: None
        self.lost = 0
        self._writer = Writer(Path(entry.path), self.run, entry.keep_days, entry.max_mb)
        self._writing_thread = ThreadPoolExecutor(1, "rr_async journal")
        # Apart from that, so that no question delays a commit.
        self._other_threads = ThreadPoolExecutor(4, "rr_async history")
        self._scanning = asyncio.Lock()
        self._backlog = Backlog(0)
        self._stored = 0
        self._failure: str | None = None
        self._damage: str | None = None
        self._waits_for_disk = True
        self._is_marked = False
        self._work = asyncio.Event()
        self._flushed = asyncio.Event()
        self._closing = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._inspection = reading.Inspection()
        self._inspecting: asyncio.Task[None] | None = None

    @property
    def position(self) -> int:
        return self._backlog.position

    @property
    def problem(self) -> str | None:
        return self._failure or self._damage

    @property
    def waiting(self) -> int:
        return len(self._backlog.records)

    @property
    def size(self) -> int:
        return self._writer.size

    async def open(self) -> None:
        stored = await self._on_writing_thread(self._writer.open)
        self.picture, self.notes = SiteState(stored.state), stored.notes
        self._stored = self.cleared = stored.position
        self._backlog = Backlog(stored.position)
        self._is_marked = await self._on_writing_thread(self._mark.exists)
        if self._is_marked:
            logger.warning("the last run could not store all of its events: announcing a gap")
            now = stamp(datetime.now(UTC))
            self._backlog.position += 1
            self._backlog.gap = Gap(self.position, stored.state, now, counted=False)
        try:
            await self._commit()
        except DiskError as error:
            await self._fail(error.problem)
        self._task = asyncio.create_task(self._keep_writing(), name="rr_async journal")
        # A loop that is shutting down cancels all tasks at once.
        self._task.add_done_callback(lambda _: self._flushed.set())
        self._inspecting = asyncio.create_task(self._inspect(), name="rr_async journal check")

    async def close(self) -> None:
        self._closing.set()
        self._work.set()
        # An interrupt is lost if it comes just before the check begins.
        with anyio.move_on_after(_PATIENCE):
            while self._inspecting is not None and not self._inspecting.done():
                self._inspection.interrupt()
                await asyncio.wait([self._inspecting], timeout=0.05)
        self._inspection.interrupt()
        if self._task is not None:
            await asyncio.wait([self._task], timeout=_PATIENCE)
            self._task.cancel()
            if unstored := self.position - self._stored:
                logger.warning("stopping with %d events that are not in the journal", unstored)
        await asyncio.wait([self._on_writing_thread(self._writer.close)], timeout=_PATIENCE)
        self._writing_thread.shutdown(wait=False)
        self._other_threads.shutdown(wait=False)

    def append(self, record: Record) -> None:
        """Give an event the next id, and have it stored."""
        backlog = self._backlog
        backlog.position += 1
        record["id"] = f"{self.run}-{backlog.position}"
        backlog.records.append(record)
        if (outdated := self.picture.apply(record)) is not None:
            self.forget(outdated)
        self._work.set()
        if not self._waits_for_disk:
            if len(backlog.records) > _MOST_WAITING:
                self.lost += len(backlog.records)
                backlog.give_up(self.picture.records(by_name=True))
            self._clear(backlog.position)

    def forget(self, record: Record) -> None:
        """Have the file know that an event has left `picture`."""
        self._backlog.endings[position_of(record)] = self.position

    def note(self, name: str, value: object, *, at_once: bool = False) -> None:
        """Store a JSON value with the next events, or else soon. It must not change afterwards."""
        if at_once:
            self._work.set()
        elif not self._backlog.notes:
            asyncio.get_running_loop().call_later(_PAUSE, self._work.set)
        self.notes[name] = self._backlog.notes[name] = value

    async def flush(self) -> None:
        """Wait until all that was given is committed, or the disk has failed."""
        self._work.set()
        while self._backlog and self._waits_for_disk and self._task and not self._task.done():
            self._flushed.clear()
            await self._flushed.wait()

    async def follow(self, last: EventId) -> Changes | State | None:
        """See `reading.follow`. What waits for the disk comes from memory."""
        is_in_file = last.position < self._stored or (last.position == self._stored and last.left)
        if is_in_file or last.run != self.run:
            return await self._follow_in_file(last)
        if (gap := self._backlog.gap) is not None and last.position < gap.until:
            count = gap.until - last.position if gap.counted else None
            return State(gap.until, gap.state, NOT_STORED, count)
        if last.left:
            return None
        end = min(self.cleared, last.position + CHANGES_PER_READ)
        return Changes(end, self._backlog.after(last.position)[: end - last.position])

    async def search(self, query: Query) -> list[Record]:
        """Find at least one event more than the query's limit, if there are so many."""
        stored, gap, records = self._stored, self._backlog.gap, self._backlog.records
        sent = records[: len(records) - (self.position - self.cleared)]
        newer = query.among(sent if gap is None else gap.remains(self.run, stored) + sent)
        older = await self._read(reading.search, query, stored, self.run)
        return newer + older if query.descending else older + newer

    async def uids_with(self, digits: str, most: int) -> list[str]:
        """Find stored UIDs. Such scans take turns, so that threads are left for subscribers."""
        async with self._scanning:
            return await self._read(reading.uids_with, digits, most)

    async def _follow_in_file(self, last: EventId) -> Changes | State | None:
        """Outlast a passing failure, such as a process with too many files open."""
        for _ in range(_READS - 1):
            try:
                return await self._read(reading.follow, last, self._stored, self.run)
            except DamageError:
                raise
            except JournalError:
                await self._pause(_PAUSE)
                if self._closing.is_set():
                    raise
        return await self._read(reading.follow, last, self._stored, self.run)

    async def _inspect(self) -> None:
        await self._pause(_INSPECT_AFTER)
        if not self._closing.is_set():
            with suppress(JournalError):
                await self._read(self._inspection.run)

    async def _pause(self, seconds: float) -> None:
        with anyio.move_on_after(seconds):
            await self._closing.wait()

    async def _read(self, read: Callable[..., T], *arguments: object) -> T:
        def read_our_file() -> T:
            self._writer.check_in_place()
            return read(self._writer.path, *arguments)

        try:
            return await self._on_other_thread(read_our_file)
        except DamageError as error:
            if self._damage is None:
                logger.error("%s", error)
            self._damage = error.problem
            raise

    async def _keep_writing(self) -> None:
        while True:
            is_last = self._closing.is_set()
            self._work.clear()
            try:
                if await self._commit():
                    self._work.set()
                cue, pause = self._work, _PAUSE if self._backlog.notes else _IDLE
            except Exception as error:
                await self._fail(error.problem if isinstance(error, JournalError) else repr(error))
                cue, pause = self._closing, _PAUSE
            self._flushed.set()
            if is_last:
                return
            if not self._closing.is_set():
                with anyio.move_on_after(pause):
                    await cue.wait()

    async def _commit(self) -> bool:
        written = self._backlog.copy()
        attempt = self._on_writing_thread(self._writer.commit, written)
        if not (await asyncio.wait([attempt], timeout=_PATIENCE))[0]:
            await self._fail(f"the disk of the journal {self._writer.path} does not answer")
        more_to_trim = await attempt
        for position in range(self.cleared + _BURST, written.position, _BURST):
            self._clear(position)
            await asyncio.sleep(0)
        self._backlog.remove(written)
        self._stored, self._waits_for_disk = written.position, True
        if self._stored >= self.cleared:
            self._clear(self._stored)
            await self._recover()
        return more_to_trim

    def _clear(self, position: int) -> None:
        self.cleared = position
        self.on_cleared()

    async def _fail(self, problem: str) -> None:
        if problem != self._failure:
            logger.error("%s. Events are still sent, and wait in memory to be stored", problem)
        self._failure = problem
        if not self._is_marked:
            # An empty file takes no room, so even a full disk usually allows it.
            with suppress(OSError), anyio.move_on_after(_PAUSE):
                await self._on_other_thread(self._mark.touch)
            self._is_marked = True
        self._waits_for_disk = False
        self._clear(self.position)
        self._flushed.set()

    async def _recover(self) -> None:
        if self._is_marked:
            with suppress(OSError):
                await self._on_writing_thread(self._mark.unlink)
            self._is_marked = False
        if self._failure is not None:
            logger.warning("the journal %s is being written again", self._writer.path)
            self._failure = None

    @property
    def _mark(self) -> Path:
        return beside(self._writer.path, "gap")

    def _on_writing_thread(self, work: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        return asyncio.wrap_future(self._writing_thread.submit(work, *arguments))

    def _on_other_thread(self, work: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.wrap_future(self._other_threads.submit(work))
