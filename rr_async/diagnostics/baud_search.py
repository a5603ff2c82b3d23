"""Find the baud rate at which the readers of a line answer."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress

from attrs import frozen

from rr_async.bus import Bus
from rr_async.diagnostics.discovery import Search
from rr_async.diagnostics.running import opened
from rr_async.errors import CollisionError, ReaderTimeoutError, RRError
from rr_async.wire.frames import BROADCAST

# The factory setting comes first.
_BAUDRATES = (19200, 9600, 38400, 57600, 115200)
# With these URLs the converter or the capture sets the baud rate, and we cannot change it.
_FIXED_SPEED = ("socket://", "listen://", "replay://")
_SECONDS_PER_BAUDRATE = 3.0


@frozen
class SearchResult:
    """The last baud rate that was searched, and a closed bus that has it."""

    baudrate: int
    bus: Bus
    # The addresses at which several readers answered.
    shared_addresses: tuple[int, ...] = ()


def baudrates_of(url: str) -> tuple[int, ...]:
    """Return the baud rates that are worth trying, the most likely first."""
    return _BAUDRATES[:1] if url.lower().startswith(_FIXED_SPEED) else _BAUDRATES


async def find_readers(
    search: Search, baudrates: Sequence[int], new_bus: Callable[..., Bus], label: str
) -> SearchResult:
    """Run `search` at the baud rate at which readers answer.

    A broadcast rules out a baud rate in two timeouts, while trying each address takes half a
    minute. Replies can cancel each other out, so the first baud rate gets the long search even
    if no broadcast was answered.
    """

    async def search_at(baudrate: int) -> SearchResult:
        search.begin(f"{label} at {baudrate} baud")
        try:
            async with opened(bus := new_bus(baudrate=baudrate)):
                await search.run(bus)
                await search.confirm_models(bus)
        except CollisionError as error:
            return SearchResult(baudrate, bus, error.addresses)
        return SearchResult(baudrate, bus)

    for baudrate in baudrates if len(baudrates) > 1 else ():
        search.begin(f"{label} at {baudrate} baud")
        if await _answers_broadcast(new_bus(baudrate=baudrate, record=None)):
            result = await search_at(baudrate)
            if search.found or result.shared_addresses:
                return result
    return await search_at(baudrates[0])


async def find_other_baudrate(url: str, tried: int, new_bus: Callable[..., Bus]) -> int | None:
    """Return a baud rate other than `tried` at which a reader answers, or None."""
    baudrates = baudrates_of(url)
    for baudrate in [it for it in baudrates if it != tried] if len(baudrates) > 1 else ():
        with suppress(RRError, TimeoutError):
            async with asyncio.timeout(_SECONDS_PER_BAUDRATE):
                if await _answers_broadcast(new_bus(baudrate=baudrate)):
                    return baudrate
    return None


async def _answers_broadcast(bus: Bus) -> bool:
    """Open `bus`, and return whether any reader answers a broadcast at its baud rate.

    Readers ignore bytes at a wrong baud rate, so replies that collide count too.
    """
    async with opened(bus):
        try:
            await bus.reader(BROADCAST).info()
        except ReaderTimeoutError as error:
            return isinstance(error, CollisionError)
    return True
