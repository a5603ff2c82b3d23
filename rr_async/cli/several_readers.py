"""List the readers of a line, for a command that expected only one there."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import click

from rr_async.bus import Bus
from rr_async.cli.output.progress import progress_bars
from rr_async.cli.questions import say
from rr_async.commands.reader import ReaderInfo
from rr_async.diagnostics.discovery import Search
from rr_async.diagnostics.wording import as_ranges, shell_quoted
from rr_async.errors import CollisionError
from rr_async.wire.frames import BROADCAST

# Addresses 0 to 32 cover a full line and take an eighth of the search, so they are shown first.
_LOW_ADDRESSES = 33

_NOISE = (
    "the answer to a broadcast was garbled, yet no two readers were found. "
    "Check the baud rate, the wiring and the termination, or give --address."
)


@asynccontextmanager
async def listing_readers_if_several(
    bus: Bus, *, only_one: bool, trace: bool
) -> AsyncIterator[None]:
    """If the block looks for the line's only reader and hears several, fail with a list of them."""
    try:
        yield
    except CollisionError as error:
        if error.address != BROADCAST:
            raise
        listing = await describe_readers(bus, only_one=only_one, trace=trace)
        raise click.ClickException(listing or f"{bus.url}: {_NOISE}") from None


async def describe_readers(bus: Bus, *, only_one: bool, trace: bool) -> str | None:
    """Search after a garbled broadcast. Describe the readers, or return None if under two."""
    search, shared = Search(range(BROADCAST)), list[int]()

    async def search_range(addresses: range) -> None:
        try:
            async with progress_bars([search], trace=trace):
                await search.run(bus, addresses)
        except CollisionError as error:
            shared.extend(error.addresses)

    def findings(heading: str) -> list[str]:
        lines = [shared_address_advice(bus.url, shared)] if shared else []
        if found := search.found:
            lines[:0] = f"{heading} {_by_model(found)}.", _address_advice(found, only_one)
        return lines

    await say(f"{bus.url}: several readers seem to answer. Looking for their addresses.")
    try:
        await search_range(range(_LOW_ADDRESSES))
        rest = f"Trying the addresses from {_LOW_ADDRESSES} up, which Ctrl-C stops."
        await say("\n".join([*findings("Found so far:"), rest]))
        await search_range(range(_LOW_ADDRESSES, BROADCAST))
    except asyncio.CancelledError:
        if lines := findings("Found so far:"):
            await say("\n".join(lines))
        raise
    if len(search.found) < 2 and not shared:
        return None
    problem = f"{bus.url}: several readers answered the broadcast."
    return "\n".join([problem, *findings("This line has")])


def shared_address_advice(url: str, addresses: Sequence[int]) -> str:
    if 0 not in addresses:
        return f"Several readers seem to share address {as_ranges(addresses)}."
    return (
        "Several readers seem to have address 0, as new ones do. Disconnect them, "
        f"and give each its own with: rr-async commission {shell_quoted(url)}"
    )


def _by_model(found: Sequence[ReaderInfo]) -> str:
    return "; ".join(
        f"{model} at {as_ranges(info.address for info in found if info.model is model)}"
        for model in dict.fromkeys(info.model for info in found)
    )


def _address_advice(found: Sequence[ReaderInfo], only_one: bool) -> str:
    if only_one:
        return f"Add the address of one, as in --address {found[0].address}"
    return f"For these, add --address {as_ranges(info.address for info in found)}"
