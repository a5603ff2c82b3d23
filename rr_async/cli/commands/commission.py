"""`rr-async commission`."""

import asyncio
import shlex
from collections.abc import Iterable
from contextlib import suppress

import click

from rr_async.bus import Bus
from rr_async.cli import options, values
from rr_async.cli.event_loop import run
from rr_async.cli.failures import Interrupted
from rr_async.cli.output.printing import note
from rr_async.cli.questions import say
from rr_async.cli.target import Target
from rr_async.commands.reader import Beep, ReaderInfo, SetLed, WriteAddress
from rr_async.diagnostics.running import opened
from rr_async.diagnostics.wording import as_ranges, counted, listed
from rr_async.errors import (
    AddressInUseError,
    CollisionError,
    LinkError,
    OutcomeUnknownError,
    RRError,
)
from rr_async.wire.frames import BROADCAST

_FACTORY_ADDRESS = 0
# Seconds between two looks at address 0, and after a failure there.
_PAUSE, _PAUSE_AFTER_FAILURE = 0.1, 1.0
# Seconds after which a line that has been silent all along gets a hint.
_PATIENCE = 15.0

_SEVERAL = (
    "Several readers answer at address 0, and would all take the same new address.\n"
    "Disconnect all of them but one. If only one is there, check the wiring and the termination."
)
_LITE = (
    "The reader at address 0 is a Lite, which cannot change its address.\n"
    "A line can have one Lite. Disconnect it while the others get theirs, and connect it last."
)
_SILENCE = (
    "Nothing has answered at address 0 yet.\n"
    "If a new reader is connected, check its power, the A and B wires and --baudrate."
)


@click.command(short_help="Give new readers their addresses, one after another.")
@click.option(
    "--start",
    type=values.number(1, BROADCAST - 1),
    default=1,
    show_default=True,
    help="The lowest address to give.",
)
@options.bus_name_option
@options.line_options(model=False)
def commission(line: Target, start: int, bus_name: str | None) -> None:
    """Give each new reader the next free address, as you connect them one at a time.

    New readers all have address 0. An address is free if no reader answers there. Ctrl-C stops,
    and a later run goes on from there.
    """
    buses = line.buses(bus_name)
    if len(buses) > 1:
        raise click.UsageError(f"this command works on one bus: add --bus with {listed(buses)}")
    ((name, bus),) = buses.items()
    reserved: set[int] = set()
    if line.site_file is not None:
        readers = line.site.readers.values()
        reserved = {it.address for it in readers if line.site.bus_name_of(it) == name}
    if reserved & {_FACTORY_ADDRESS, BROADCAST}:
        raise click.UsageError(
            "the site file has a reader that may be at address 0, which this would move. "
            f"If you mean that, give the URL: rr-async commission {shlex.quote(bus.url)}"
        )
    desk = _Commissioning(bus, (it for it in range(start, BROADCAST) if it not in reserved))
    try:
        with suppress(Interrupted):
            run(desk.work, trace=line.trace)
    finally:
        if desk.given:
            _sum_up(desk.given, line)


def _sum_up(given: list[int], line: Target) -> None:
    # This ends the line on which a terminal has shown ^C.
    note("")
    note(f"Addressed {counted(len(given), 'reader')}: {as_ranges(given)}.")
    if given[-1] + 1 < BROADCAST:
        note(f"To go on later with these disconnected, add --start {given[-1] + 1}.")
    if line.site_file is None:
        note(f"When all are connected: rr-async init {shlex.quote(line.url)}")
    else:
        note(f"Add them to {line.site_file}.")


class _Commissioning:
    def __init__(self, bus: Bus, candidates: Iterable[int]) -> None:
        self.given: list[int] = []
        self._bus = bus
        self._candidates = candidates
        self._last_said = ""
        self._has_heard_any = False

    async def work(self) -> None:
        async with opened(self._bus):
            for address in self._candidates:
                if await self._is_free(address):
                    which = "the next" if self.given else "a new"
                    await self._tell(
                        f"Connect {which} reader, for address {address}. Ctrl-C stops."
                    )
                    await self._give(address)
        raise click.ClickException(
            f"no address up to {BROADCAST - 1} is left. Lower --start, or use another line."
        )

    async def _give(self, address: int) -> None:
        """Return once a reader has `address`, or may have it."""
        while True:
            about = await self._next_new_reader()
            move = asyncio.create_task(self._move(about, address))
            try:
                if await asyncio.shield(move):
                    return
            except asyncio.CancelledError:
                # Whoever stops this must still learn whether the reader was changed.
                await move
                raise
            await asyncio.sleep(_PAUSE_AFTER_FAILURE)

    async def _next_new_reader(self) -> ReaderInfo:
        loop = asyncio.get_running_loop()
        hint_time = loop.time() + _PATIENCE
        while True:
            try:
                about = await self._ask(_FACTORY_ADDRESS)
            except CollisionError:
                await self._tell(_SEVERAL)
            else:
                if about is None:
                    if not self._has_heard_any and loop.time() > hint_time:
                        await self._tell(_SILENCE)
                elif about.model in WriteAddress.models:
                    return about
                else:
                    await self._tell(_LITE)
            await asyncio.sleep(_PAUSE)

    async def _move(self, about: ReaderInfo, address: int) -> bool:
        """Say whether `address` is used up."""
        try:
            await self._bus.reader(_FACTORY_ADDRESS).set_address(address)
        except AddressInUseError:
            await self._tell(f"A reader has address {address} after all.")
            return True
        except OutcomeUnknownError as error:
            await self._tell(
                f"The reader may have taken address {address}, which is left out: {error.problem}."
            )
            return True
        except LinkError:
            raise
        except CollisionError:
            await self._tell(_SEVERAL)
            return False
        except RRError as error:
            await self._tell(f"The reader kept address 0: {error.problem}. {error.hint}")
            return False
        self.given.append(address)
        await say(f"The new {about.model} has address {address}.", err=False)
        await self._check_and_signal(about, address)
        return True

    async def _check_and_signal(self, about: ReaderInfo, address: int) -> None:
        try:
            await self._ask(address)
        except CollisionError:
            await self._tell(
                f"Several readers seem to have taken address {address}. Stop, disconnect all but "
                f"one of them, and give that one back address 0: rr-async set "
                f"{shlex.quote(self._bus.url)} --address {address} --new-address 0"
            )
            return
        # Relays and outputs may be wired to a door, so an RR9001 has no way to signal.
        for signal in (Beep(0.1, 0.05, 1), SetLed(0.1, 0.1, 3)):
            if about.model in signal.models:
                with suppress(RRError):
                    await self._bus.reader(address).execute(signal)

    async def _is_free(self, address: int) -> bool:
        try:
            return await self._ask(address) is None
        except CollisionError:
            return False

    async def _ask(self, address: int) -> ReaderInfo | None:
        found = [about async for about in self._bus.discover([address])]
        self._has_heard_any |= bool(found)
        return found[0] if found else None

    async def _tell(self, text: str) -> None:
        """Say a thing once, however long it stays true."""
        if text != self._last_said:
            self._last_said = text
            await say(text)
