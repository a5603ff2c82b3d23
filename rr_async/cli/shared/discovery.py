"""Find the readers on some lines, with a progress bar."""

import asyncio
import shlex
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress

import click
from attrs import Factory, define, evolve

from rr_async.bus import Bus
from rr_async.cli.shared.event_loop import in_thread
from rr_async.cli.shared.printing import as_ranges, printable
from rr_async.cli.shared.questions import say
from rr_async.commands.reader import Mode, ReaderInfo, SetMode
from rr_async.errors import CollisionError, ReaderTimeoutError, StatusError
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

# The factory's comes first.
_BAUDRATES = (19200, 9600, 38400, 57600, 115200)
# Behind these, the speed is the converter's or the capture's, and not ours to choose.
_FIXED_SPEED = ("socket://", "replay://")

# Those of a line of 32 readers and a Lite take an eighth of the search, so they are told first.
_USUAL_ADDRESSES = 33

_NOISE = (
    "the answer to a broadcast was garbled, yet no two readers were found. "
    "Check the baud rate, the wiring and the termination, or give --address."
)


@define
class Search:
    """The search of one line. What it has found stays here if it is cut short."""

    addresses: Sequence[int]
    label: str = "Trying addresses"
    tried: int = 0
    _found: dict[int, ReaderInfo] = Factory(dict)
    on_change: Callable[[], object] = lambda: None

    @property
    def found(self) -> list[ReaderInfo]:
        return [self._found[address] for address in sorted(self._found)]

    def begin(self, label: str) -> None:
        self.label, self.tried = label, 0
        self.on_change()

    async def run(self, bus: Bus, part: Sequence[int] = ()) -> None:
        async for about in bus.discover(part or self.addresses, progress=self._advance):
            self._found[about.address] = about
            self.on_change()

    async def settle_models(self, bus: Bus) -> None:
        """A reader that answers any GetInfo may only seem an RR3036. A switch of mode tells."""
        for about in self.found:
            if about.model is Model.RR3036:
                reader = bus.reader(about.address)
                with suppress(StatusError):
                    await reader.execute(SetMode(Mode.ISO15693))
                self._found[about.address] = evolve(about, model=reader.model or about.model)

    def _advance(self, _address: int) -> None:
        self.tried += 1
        self.on_change()


def baudrates_of(url: str) -> tuple[int, ...]:
    """Give the speeds that are worth trying, the likeliest first."""
    return _BAUDRATES[:1] if url.lower().startswith(_FIXED_SPEED) else _BAUDRATES


async def is_anyone_there(bus: Bus) -> bool:
    """Broadcast a GetInfo. Readers ignore what comes at a wrong speed, so a clash counts too."""
    try:
        await bus.reader(BROADCAST).info()
    except ReaderTimeoutError as error:
        return isinstance(error, CollisionError)
    return True


@asynccontextmanager
async def progress_bars(searches: Sequence[Search], *, trace: bool) -> AsyncIterator[None]:
    """Show a bar for each search, if stderr is a terminal that no trace writes to."""
    if trace or not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TextColumn,
        TimeRemainingColumn,
    )

    # It draws in a thread of its own.
    bars = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        "{task.fields[found]} found",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )

    def add_bar(search: Search) -> None:
        bar = bars.add_task("", total=len(search.addresses), found=0)
        search.on_change = lambda: bars.update(
            bar,
            description=printable(search.label),
            completed=search.tried,
            total=len(search.addresses),
            found=len(search.found),
        )
        search.on_change()

    for search in searches:
        add_bar(search)
    try:
        await in_thread(bars.start)
        yield
    finally:
        await in_thread(bars.stop)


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
        listing = await list_crowd(bus, only_one=only_one, trace=trace)
        raise click.ClickException(listing or f"{bus.url}: {_NOISE}") from None


async def list_crowd(bus: Bus, *, only_one: bool, trace: bool) -> str | None:
    """After a garbled broadcast, say who is on the line and what to add. None if no crowd is."""
    search, shared = Search(range(BROADCAST)), list[int]()

    async def look_at(addresses: range) -> None:
        try:
            async with progress_bars([search], trace=trace):
                await search.run(bus, addresses)
        except CollisionError as twins:
            shared.extend(twins.addresses)

    def findings(heading: str) -> list[str]:
        lines = [advice_on_shared(bus.url, shared)] if shared else []
        if found := search.found:
            lines[:0] = f"{heading} {_by_model(found)}.", _what_to_add(found, only_one)
        return lines

    await say(f"{bus.url}: several readers seem to answer. Looking for their addresses.")
    try:
        await look_at(range(_USUAL_ADDRESSES))
        rest = f"Trying the addresses from {_USUAL_ADDRESSES} up, which Ctrl-C stops."
        await say("\n".join([*findings("Found so far:"), rest]))
        await look_at(range(_USUAL_ADDRESSES, BROADCAST))
    except asyncio.CancelledError:
        if lines := findings("Found so far:"):
            await say("\n".join(lines))
        raise
    if len(search.found) < 2 and not shared:
        return None
    problem = f"{bus.url}: several readers answered the broadcast."
    return "\n".join([problem, *findings("This line has")])


def advice_on_shared(url: str, addresses: Sequence[int]) -> str:
    if 0 not in addresses:
        return f"Several readers seem to share address {as_ranges(addresses)}."
    return (
        "Several readers seem to have address 0, as new ones do. Disconnect them, "
        f"and give each its own with: rr-async commission {shlex.quote(url)}"
    )


def _by_model(found: Sequence[ReaderInfo]) -> str:
    return "; ".join(
        f"{model} at {as_ranges(about.address for about in found if about.model is model)}"
        for model in dict.fromkeys(about.model for about in found)
    )


def _what_to_add(found: Sequence[ReaderInfo], only_one: bool) -> str:
    if only_one:
        return f"Add the address of one, as in --address {found[0].address}"
    return f"For these, add --address {as_ranges(about.address for about in found)}"
