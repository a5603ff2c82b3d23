"""The options that several commands share."""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar

import click
from attrs import frozen

from rr_async.bus import Bus
from rr_async.cli.shared import values
from rr_async.cli.shared.event_loop import run
from rr_async.errors import RRError
from rr_async.line.settings import BACKENDS
from rr_async.reader import Reader
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

R = TypeVar("R")
Callback = Callable[..., None]

_ONLY_READER = "Leave it out, or give 255, if the line has only one reader."

address_option = click.option(
    "--address",
    "-a",
    type=values.ADDRESS,
    default=BROADCAST,
    help=f"The reader's address. {_ONLY_READER}",
)
addresses_option = click.option(
    "--address",
    "-a",
    "addresses",
    type=values.ADDRESSES_OR_BROADCAST,
    multiple=True,
    callback=lambda _ctx, _param, lists: joined(lists) or (BROADCAST,),
    help=f"The readers' addresses, as in 1,3-5. {_ONLY_READER}",
)
afi_option = click.option(
    "--afi", type=values.BYTE, help="Only ISO15693 tags of this application family, as in 0x91."
)
cards_option = click.option("--cards", is_flag=True, help="On an RR3036, ISO14443A cards too.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
csv_option = click.option("--csv", "as_csv", is_flag=True, help="Print one CSV row an event.")

# Each is a parameter of `Bus`, which checks it and knows its default.
_BUS_OPTIONS: dict[str, dict[str, Any]] = {
    "baudrate": {"type": int, "metavar": "N", "help": "The line's speed. [default: 19200]"},
    "timeout": {
        "type": values.seconds(0),
        "help": "How long a reader may work on a command. [default: 1]",
    },
    "retries": {
        "type": int,
        "metavar": "N",
        "help": "Repeats after a lost reply, where that is safe. [default: 2]",
    },
    "turnaround": {"type": values.seconds(0), "help": "Quiet before each command. [default: 0]"},
    "probe_timeout": {
        "type": values.seconds(0),
        "help": "How long a reader may take to answer a probe. [default: 0.035, more on a network]",
    },
    "silence": {
        "type": values.seconds(0),
        "help": "Quiet that ends a partial frame. [default: 0.05, or 0.25 on a network]",
    },
    "rs485": {"is_flag": True, "help": "Have the kernel switch the direction with RTS."},
    "backend": {"type": click.Choice(BACKENDS), "help": "The serial library. [default: pyserial]"},
}


@frozen
class LineOptions:
    """How to reach the readers. `settings` holds only the `Bus` parameters that were given."""

    url: str
    settings: dict[str, Any]
    model: Model | None
    trace: bool

    def run_on_bus(self, work: Callable[[Bus], Awaitable[R]]) -> R:
        async def main() -> R:
            async with Bus(self.url, **self.settings) as bus:
                return await work(bus)

        return run(main, trace=self.trace)

    def run_on_reader(self, address: int, work: Callable[[Reader], Awaitable[R]]) -> R:
        return self.run_on_bus(lambda bus: work(bus.reader(address, self.model)))

    def run_on_each(
        self, addresses: Iterable[int], work: Callable[[Reader], Awaitable[None]]
    ) -> list[RRError]:
        """Work on all readers at once. Give the failures, none of which stops the others."""

        async def attempt(reader: Reader) -> RRError | None:
            try:
                await work(reader)
            except RRError as error:
                return error
            return None

        async def main(bus: Bus) -> list[RRError]:
            readers = [bus.reader(address, self.model) for address in addresses]
            return list(filter(None, await asyncio.gather(*map(attempt, readers))))

        return self.run_on_bus(main)


def line_options(*, metavar: str = "URL", model: bool = True) -> Callable[[Callback], Callback]:
    """Add the URL and the line's options to a command, which gets them as its `line` parameter."""

    def decorate(command: Callback) -> Callback:
        @functools.wraps(command)
        def gather(url: str, trace: bool, model: Model | None = None, **others: Any) -> None:
            given = {name: others.pop(name) for name in _BUS_OPTIONS}
            settings = {name: value for name, value in given.items() if value is not None}
            command(line=LineOptions(url, settings, model, trace), **others)

        # click lists the options that are added last first.
        click.option("--trace", is_flag=True, help="Show every frame on stderr.")(gather)
        if model:
            about = "rr9001, rr9201, lite or rr3036. [default: detected]"
            click.option("--model", type=values.MODEL, help=about)(gather)
        for name, details in reversed(_BUS_OPTIONS.items()):
            click.option(flag_for(name), default=None, **details)(gather)
        return click.argument("url", metavar=metavar)(gather)

    return decorate


def chosen_form(as_json: bool, as_csv: bool) -> str | None:
    if as_json and as_csv:
        raise click.UsageError("give --json or --csv, not both")
    return "json" if as_json else "csv" if as_csv else None


def flag_for(parameter: str) -> str:
    return f"--{parameter.replace('_', '-')}"


def joined(lists: Iterable[Iterable[int]]) -> tuple[int, ...]:
    """Join the lists of a repeated `--address`."""
    addresses = tuple(dict.fromkeys(address for listed in lists for address in listed))
    if BROADCAST in addresses and len(addresses) > 1:
        raise click.BadParameter("255 stands for the only reader on a line: give it alone")
    return addresses
