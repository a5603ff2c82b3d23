"""The options that several commands share."""

import functools
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import click
from click.shell_completion import CompletionItem

from rr_async.cli import values
from rr_async.cli.gateway import GatewayTarget, is_gateway_url
from rr_async.cli.recording import record_option
from rr_async.cli.target import Target, flag_for, is_site_file
from rr_async.errors import RRError
from rr_async.line.settings import BACKENDS
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

Callback = Callable[..., None]

_ONLY_READER = "Leave it out, or give 255, if the line has only one reader."

address_option = click.option(
    "--address",
    "-a",
    type=values.ADDRESS,
    default=BROADCAST,
    help=f"The reader's address. {_ONLY_READER}",
)


def address_list_option(
    about: str, default: tuple[int, ...] = (), kind: Any = values.ADDRESSES
) -> Callable[[Callback], Callback]:
    """Make an `--address` that takes lists, and can be repeated."""
    return click.option(
        "--address",
        "-a",
        "addresses",
        type=kind,
        multiple=True,
        callback=lambda _ctx, _param, lists: _joined(lists) or default,
        help=about,
    )


addresses_option = address_list_option(
    f"The readers' addresses, as in 1,3-5. {_ONLY_READER}",
    (BROADCAST,),
    values.ADDRESSES_OR_BROADCAST,
)
search_option = address_list_option(
    "The addresses to try. [default: 0-254]", tuple(range(BROADCAST))
)
afi_option = click.option(
    "--afi", type=values.BYTE, help="Only ISO15693 tags of this application family, as in 0x91."
)
cards_option = click.option("--cards", is_flag=True, help="On an RR3036, ISO14443A cards too.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
csv_option = click.option("--csv", "as_csv", is_flag=True, help="Print one CSV row an event.")

# Each is a parameter of `Bus`, which checks it and knows its default.
_BUS_OPTIONS: dict[str, dict[str, Any]] = {
    "baudrate": {"type": int, "metavar": "N", "help": "The line's baud rate. [default: 19200]"},
    "timeout": {
        "type": values.seconds(0),
        "help": "How long a reader may work on a command. [default: 1]",
    },
    "retries": {
        "type": int,
        "metavar": "N",
        "help": "Retries after a lost reply, where that is safe. [default: 2]",
    },
    "turnaround": {"type": values.seconds(0), "help": "Pause before each command. [default: 0]"},
    "probe_timeout": {
        "type": values.seconds(0),
        "help": "How long a reader may take to answer a probe. [default: 0.035, more on a network]",
    },
    "silence": {
        "type": values.seconds(0),
        "help": "Silence that ends a partial frame. [default: 0.05, or 0.25 on a network]",
    },
    "rs485": {"is_flag": True, "help": "Have the kernel switch the direction with RTS."},
    "backend": {"type": click.Choice(BACKENDS), "help": "The serial library. [default: pyserial]"},
}


def line_options(*, model: bool = True) -> Callable[[Callback], Callback]:
    """Add the URL or site file and the line's options. The command gets them as `line`, a `Target`.

    Without `model`, the command works on whole buses, and has no --model and no --reader.
    """

    def decorate(command: Callback) -> Callback:
        @functools.wraps(command)
        def gather(
            url: str, model: Model | None = None, names: tuple[str, ...] = (), **others: Any
        ) -> None:
            kind = GatewayTarget if is_gateway_url(url) else Target
            if names and kind is Target and not is_site_file(url):
                raise click.UsageError("--reader needs a site file. With a URL, use --address.")
            command(line=kind(url, model=model, names=names, **take_bus_flags(others)), **others)

        # click lists the options that are added last first.
        bus_options(gather)
        if model:
            about = "rr9001, rr9201, lite or rr3036. [default: detected]"
            click.option("--model", type=values.MODEL, help=about)(gather)
            _reader_option(gather)
        return click.argument("url", metavar="URL|SITE", shell_complete=complete_path)(gather)

    return decorate


def bus_options(command: Callback) -> Callback:
    """Add the options of a line, which `take_bus_flags` collects."""
    record_option(command)
    click.option("--trace", is_flag=True, help="Show every frame on stderr.")(command)
    for name, details in reversed(_BUS_OPTIONS.items()):
        click.option(flag_for(name), default=None, **details)(command)
    return command


def take_bus_flags(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the values of `bus_options` from `flags`, and return them as arguments of `Target`."""
    given = {name: flags.pop(name) for name in _BUS_OPTIONS}
    settings = {name: value for name, value in given.items() if value is not None}
    return {"settings": settings, "trace": flags.pop("trace"), "record": flags.pop("record")}


def complete_path(_ctx: click.Context, _param: object, start: str) -> list[CompletionItem]:
    return [CompletionItem(start, type="file")]


def _complete_name(ctx: click.Context, param: click.Parameter, start: str) -> list[str]:
    from rr_async.service import Site

    # While a flag lacks its value, click leaves the arguments unassigned.
    for word in filter(is_site_file, [ctx.params.get("url") or "", *ctx.args]):
        with suppress(RRError):
            site = Site.from_file(word)
            names = site.buses if param.name == "bus_name" else site.readers
            return [name for name in names if name.startswith(start)]
    return []


_reader_option = click.option(
    "--reader",
    "names",
    metavar="NAME",
    multiple=True,
    shell_complete=_complete_name,
    help="With a site file or a gateway, the reader of this name.",
)
bus_name_option = click.option(
    "--bus",
    "bus_name",
    metavar="NAME",
    shell_complete=_complete_name,
    help="With a site file, the bus of this name.",
)


def chosen_form(as_json: bool, as_csv: bool) -> str | None:
    if as_json and as_csv:
        raise click.UsageError("give --json or --csv, not both")
    return "json" if as_json else "csv" if as_csv else None


def _joined(lists: Iterable[Iterable[int]]) -> tuple[int, ...]:
    """Join the lists of a repeated `--address`."""
    addresses = tuple(dict.fromkeys(address for listed in lists for address in listed))
    if BROADCAST in addresses and len(addresses) > 1:
        raise click.BadParameter("255 stands for the only reader on a line: give it alone")
    return addresses
