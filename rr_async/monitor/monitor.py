"""The public face of the monitor."""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Iterable
from datetime import UTC, datetime
from typing import Any, Literal, Self

import anyio
from attrs import fields_dict

from rr_async.checks import check_int
from rr_async.contents.formats import Formats
from rr_async.line.background import SpareTime
from rr_async.monitor.events import Change, Count, Event, ReaderOffline, TagArrived, TagLeft
from rr_async.monitor.options import Options
from rr_async.monitor.polling.counting import count_readers
from rr_async.monitor.polling.follower import Follower
from rr_async.monitor.polling.poller import Poller
from rr_async.monitor.state import FollowedReader, MonitorState, Subscriber
from rr_async.monitor.zones import Zone, check_zone
from rr_async.reader import Reader, background_of, is_card, is_local
from rr_async.wire.uid import Uid

# A tag that has left is sought at so many readers, the nearest in the order of `Monitor.readers`.
_READERS_SOUGHT = 16


class Monitor:
    """Follows which tags are at which readers, on any number of buses.

    It polls in the time that callers leave, and stays right while they use the same readers.
    Run it with `async with`, and read `events`.

    The keyword arguments are the options in :doc:`/monitor`. All but `buffer_size` are defaults,
    which `add` can override for one reader.

    Args:
        readers: The readers to start with.
    """

    def __init__(
        self,
        readers: Iterable[Reader] = (),
        *,
        afi: int | None = None,
        cards: bool = False,
        read: tuple[int, int] | None = None,
        interval: float = 0.0,
        renew_interval: float = 200.0,
        buffer_size: int = 4096,
        max_interval: float | None = None,
        leave_after: float = 0.5,
        iso15693: bool = True,
        input: bool = False,
        contents: Formats = False,
    ) -> None:
        arguments = locals()
        self._defaults = Options(**{name: arguments[name] for name in fields_dict(Options)})
        self._state = MonitorState(check_int("buffer_size", buffer_size, 1, 10_000_000))
        self._state.on_event += self._ask_other_readers, self._tell_zones
        self._pollers: dict[SpareTime, Poller] = {}
        self._followers: dict[Reader, Follower] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._zones: dict[str, Zone] = {}
        self._zones_at: dict[Reader, list[Zone]] = {}
        self._started = False
        for reader in readers:
            self.add(reader)

    @property
    def readers(self) -> tuple[Reader, ...]:
        """The readers that are followed, in the order in which they were added."""
        return tuple(self._state.entries)

    def snapshot(self) -> dict[Reader, frozenset[Uid]]:
        """The tags at each reader now. For an offline reader, they are the last known."""
        return {reader: frozenset(entry.tags) for reader, entry in self._state.entries.items()}

    def where(self, uid: Uid | str) -> Reader | None:
        """Return the reader that a tag came to last and has not left, or None if it is at none."""
        places = self._state.places.get(Uid(uid))
        return places[-1] if places else None

    def events(self) -> AsyncIterator[Event]:
        """Subscribe: the present state first, marked `initial`, and then every change.

        The iteration ends when the monitor closes. Cancelling a wait for an event loses none.
        """
        return Subscriber(self._state)

    async def count(self, readers: Iterable[Reader] | None = None) -> Count:
        """Look afresh at `readers`, or at all, and return what is there now.

        Each tag in the result was heard after the call began, and each change was posted as an
        event. It ends in bounded time: a reader that cannot be counted is named in `incomplete`.

        Raises:
            ValueError: A reader is not followed.
            RuntimeError: The monitor is not running.
        """
        state = self._state
        wanted = self.readers if readers is None else _reader_tuple(readers)
        entries = {reader: self._entry_of(reader) for reader in wanted}
        if state.closed or not self._started:
            raise RuntimeError("the monitor is not running: count inside its `async with`")
        zones = [zone for zone in self._zones.values() if entries.keys() >= set(zone.readers)]
        incomplete = await count_readers(self._followers, wanted)
        for zone in zones:
            if zone.door is None and not state.closed:
                zone.book(incomplete)
        return Count({reader: frozenset(it.tags) for reader, it in entries.items()}, incomplete)

    def add_zone(
        self,
        name: str,
        readers: Iterable[Reader],
        door: Reader | None = None,
        closed: Literal["high", "low"] = "high",
    ) -> None:
        """Count `readers` together, and post a `ZoneCounted` each time that their door closes.

        Readers that are not followed yet are added.

        Args:
            name: The `zone` of its events.
            readers: Its readers. Each can be in one zone only.
            door: The RR9001 whose input has the door's contact. Without one, each `count` that
                covers all of `readers` gives an event.
            closed: The level of that input while the door is closed.
        """
        members = _reader_tuple(readers)
        check_zone(name, members, door, closed, self._zones.values())
        for reader in members:
            self.add(reader)
        if door is not None:
            self.add(door, input=True)
            self._state.entries[door].door_of = name
        self._zones[name] = zone = Zone(
            name, members, door, closed == "high", self._state, self._followers, self._spawn
        )
        for reader in {*members, door} if door is not None else ():
            self._zones_at.setdefault(reader, []).append(zone)
        if self._started:
            zone.start()

    def add(self, reader: Reader, **options: Any) -> None:
        """Follow one more reader, with `options` in place of the monitor's.

        A reader that is followed already keeps its tags, and only the options given change.
        """
        _reader_tuple([reader])
        if self._state.closed:
            raise RuntimeError("the monitor is closed")
        entry = self._state.entries.get(reader)
        if entry is None:
            self._state.entries[reader] = FollowedReader(self._defaults.but(options))
        elif (changed := entry.options.but(options)) != entry.options:
            if entry.door_of and not changed.input:
                raise ValueError(
                    f"{reader!r} is the door of zone {entry.door_of!r}: keep its input"
                )
            self._stop_following(reader)
            # The new options may show tags that have long been there.
            entry.is_known &= changed.finds_the_same_as(entry.options)
            entry.options = changed
        else:
            return
        if self._started:
            self._follow(reader)

    def remove(self, reader: Reader) -> None:
        """Stop following a reader. Its tags get their `TagLeft`, and it gets `ReaderOffline`."""
        state, entry, now = self._state, self._entry_of(reader), datetime.now(UTC)
        for zone in self._zones.values():
            if reader is zone.door or reader in zone.readers:
                raise ValueError(f"{reader!r} belongs to zone {zone.name!r}, and cannot be removed")
        self._stop_following(reader)
        for uid in list(entry.tags):
            state.post_departure(reader, uid)
        state.drop_input(reader)
        if entry.health is not None:
            state.post(ReaderOffline(reader, now, reason="it was removed from the monitor"))
        del state.entries[reader]

    async def start(self) -> None:
        """Start polling. `aclose` may be awaited by another task."""
        if self._started or self._state.closed:
            raise RuntimeError("a monitor can be started only once")
        self._started = True
        for reader in self._state.entries:
            self._follow(reader)
        for zone in self._zones.values():
            zone.start()

    async def aclose(self) -> None:
        """Stop polling, and end all subscriptions once they have read what is buffered."""
        for zone in self._zones.values():
            zone.stop()
        for reader in list(self._followers):
            self._stop_following(reader)
        self._state.close()
        if self._tasks:
            with anyio.CancelScope(shield=True):
                await asyncio.wait(self._tasks)

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    def _entry_of(self, reader: Reader) -> FollowedReader:
        if reader not in self._state.entries:
            raise ValueError(f"{reader!r} is not followed by this monitor")
        return self._state.entries[reader]

    def _follow(self, reader: Reader) -> None:
        line = background_of(reader).spare_time
        if line not in self._pollers:
            self._pollers[line] = Poller(line)
        self._followers[reader] = Follower(reader, self._pollers[line], self._state, self._spawn)

    def _stop_following(self, reader: Reader) -> None:
        if reader in self._followers:
            self._followers.pop(reader).stop()
            line = background_of(reader).spare_time
            if not self._pollers[line].readers:
                del self._pollers[line]

    def _ask_other_readers(self, event: Change) -> None:
        """A tag that came may have left its old place, and one that left may be in the next."""
        places = self._state.places
        if isinstance(event, TagArrived):
            for reader in places[event.uid][:-1]:
                self._followers[reader].doubt(event.uid)
        elif isinstance(event, TagLeft) and not (event.uid in places or is_card(event.uid)):
            readers = self.readers
            last = readers.index(event.reader)
            first = max(min(last - _READERS_SOUGHT // 2, len(readers) - _READERS_SOUGHT - 1), 0)
            for index, reader in enumerate(readers[first : first + _READERS_SOUGHT + 1], first):
                if index != last and reader in self._followers:
                    self._followers[reader].seek(event.uid, abs(index - last))

    def _tell_zones(self, event: Change) -> None:
        for zone in self._zones_at.get(event.reader, ()):
            zone.note_event(event)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work, name="rr_async monitor")
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


def _reader_tuple(readers: Iterable[Reader]) -> tuple[Reader, ...]:
    if isinstance(readers, Reader | str):
        raise TypeError(f"expected a list of readers, not one {type(readers).__name__}")
    given = tuple(readers)
    for reader in given:
        if not isinstance(reader, Reader):
            raise TypeError(f"expected a Reader from bus.reader(), not {type(reader).__name__}")
        if not is_local(reader):
            raise ValueError(
                f"{reader!r} belongs to a gateway, which monitors it already: "
                "follow it with the client's site.events()"
            )
    return tuple(dict.fromkeys(given))
