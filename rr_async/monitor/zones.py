"""Zones: readers that are counted together, each time that their door closes."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime

from rr_async.checks import check_choice
from rr_async.monitor.events import (
    Change,
    InputChanged,
    ReaderOffline,
    ReaderOnline,
    TagArrived,
    TagLeft,
    ZoneCounted,
)
from rr_async.monitor.polling.counting import count_readers
from rr_async.monitor.polling.duty import Spawn
from rr_async.monitor.polling.follower import Follower
from rr_async.monitor.rules.stock import Stock
from rr_async.monitor.state import MonitorState
from rr_async.reader import Reader
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

# A change behind a closed door is counted after so many seconds, as others may follow.
_SETTLING_TIME = 1.0
# A reader that is online and could not be counted is tried again after so many.
_RETRY_TIME = 30.0
# A count waits this long for a last reading of the door.
_DOOR_TIMEOUT = 10.0


class Zone:
    def __init__(
        self,
        name: str,
        readers: tuple[Reader, ...],
        door: Reader | None,
        closed_is_high: bool,
        state: MonitorState,
        followers: Mapping[Reader, Follower],
        spawn: Spawn,
    ) -> None:
        self.name, self.readers, self.door = name, readers, door
        self.stock = Stock[Reader](has_door=door is not None)
        self._closed_is_high = closed_is_high
        self._state, self._followers, self._spawn = state, followers, spawn
        self._task: asyncio.Task[None] | None = None
        self._is_counting = False

    @property
    def is_open(self) -> bool | None:
        """The door's last known state. None without a door, or before its first reading."""
        level = None if self.door is None else self._state.entries[self.door].input
        return None if level is None else level.high != self._closed_is_high

    def restore(self, stored: ZoneCounted, *, owes_event: bool) -> None:
        """Start from a stored count whose `added` is the whole stock. Restore the readers first.

        With `owes_event`, the door had opened since, so the next count is posted even if empty.
        """
        self._state.counted_zones[self.name] = stored, self.stock
        self.stock.tags = {uid: self._place_of(uid) for uid in stored.added}
        self.stock.uncounted = set(stored.incomplete)
        self.stock.owes_event |= owes_event or bool(self.is_open)

    def start(self) -> None:
        self.stock.owes_event |= bool(self.is_open)
        self._count_after(0)

    def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._task, self._is_counting = None, False

    def note_event(self, event: Change) -> None:
        if event.reader is self.door:
            if isinstance(event, InputChanged):
                self._note_door(event)
                return
            if isinstance(event, ReaderOffline):
                self.stock.note_unwatched_door()
                self.stop()
        if isinstance(event, TagArrived | TagLeft) and event.reader in self.readers:
            is_present = self._place_of(event.uid) is not None
            self.stock.note_presence(event.uid, _now(), is_present=is_present)
        elif not isinstance(event, ReaderOnline):
            return
        if not self._is_counting and (self.stock.is_in_doubt or self.stock.owes_event):
            self._count_after(_SETTLING_TIME, unless_planned=not self.stock.uncounted)

    def book(self, incomplete: Mapping[Reader, str]) -> None:
        """Post what a count that has just ended shows."""
        entries, now = self._state.entries, datetime.now(UTC)
        found = {reader: frozenset(entries[reader].tags) for reader in self.readers}
        problems = {reader: incomplete[reader] for reader in self.readers if reader in incomplete}
        for taken, added, opened, reason, initial in self.stock.book(found, problems.keys()):
            event = ZoneCounted(self.name, taken, added, problems, opened, now, initial, reason)
            self._state.post_zone(event, self.stock)

    def _place_of(self, uid: Uid) -> Reader | None:
        return next((it for it in self._state.places.get(uid, ()) if it in self.readers), None)

    def _note_door(self, event: InputChanged) -> None:
        if event.initial or event.reason:
            self.stock.note_unwatched_door()
        if self.is_open:
            self.stop()
            self.stock.note_opening(event.time, self._state.entries[event.reader].input_read_at)
        else:
            self._count_after(0)

    def _count_after(self, seconds: float, *, unless_planned: bool = False) -> None:
        if self.door is None or self.is_open is not False or (unless_planned and self._task):
            return
        if not isinstance(self._state.entries[self.door].health, ReaderOffline):
            self.stop()
            self._task = self._spawn(self._count_until_sure(seconds))

    async def _count_until_sure(self, delay: float) -> None:
        """Count behind a closed door. Its opening cancels this."""
        assert self.door is not None
        entries = self._state.entries
        while True:
            await asyncio.sleep(delay)
            self._is_counting = True
            incomplete = await count_readers(self._followers, self.readers)
            is_still_closed = await self._door_is_read_again(self.door)
            self._is_counting = False
            self.stock.note_door_gap(entries[self.door].input_gap_ended_at)
            if is_still_closed:
                self.book(incomplete)
                if all(isinstance(entries[it].health, ReaderOffline) for it in incomplete):
                    break
            else:
                self.stock.note_unwatched_door()
            delay = _RETRY_TIME if is_still_closed else _SETTLING_TIME
        self._task = None

    async def _door_is_read_again(self, door: Reader) -> bool:
        """The count may hold the work of an opening that has not been read yet."""
        entry, counted_at = self._state.entries[door], _now()
        with suppress(TimeoutError):
            async with asyncio.timeout(_DOOR_TIMEOUT):
                while entry.input_read_at < counted_at:
                    entry.input_was_read.clear()
                    await entry.input_was_read.wait()
        return entry.input_read_at >= counted_at


def check_zone(
    name: str, readers: tuple[Reader, ...], door: Reader | None, closed: str, others: Iterable[Zone]
) -> None:
    if not isinstance(name, str):
        raise TypeError(f"a zone's name must be text, not {type(name).__name__}")
    if not (name and readers):
        raise ValueError("a zone needs a name and at least one reader")
    check_choice("closed", closed, ("high", "low"))
    for other in others:
        if other.name == name:
            raise ValueError(f"there is a zone {name!r} already")
        for reader in set(readers) & set(other.readers):
            raise ValueError(f"{reader!r} is in zone {other.name!r}, and cannot be in {name!r} too")
    if door is None:
        return
    if not isinstance(door, Reader):
        raise TypeError(f"door must be a Reader from bus.reader(), not {type(door).__name__}")
    if door.model not in (None, Model.RR9001):
        problem = f"{door!r} cannot be the door of zone {name!r}"
        raise ValueError(f"{problem}: its model is {door.model}, and only an RR9001 has an input")


def _now() -> float:
    return asyncio.get_running_loop().time()
