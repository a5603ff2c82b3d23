"""`rr-async watch`."""

import sys
from collections.abc import Callable
from typing import Any

import attrs
import click

from rr_async.cli import options, values
from rr_async.cli.gateway import GatewayTarget
from rr_async.cli.output.streams import is_terminal
from rr_async.cli.target import NO_ADDRESS, Target, flag_for
from rr_async.contents.formats import ALL_FORMATS, Formats
from rr_async.monitor.options import ByteRange, Options, value_type


def _flag(option: "attrs.Attribute[Any]") -> Callable[[options.Callback], options.Callback]:
    """Make the flag of a monitor's option. Unless it is given, the site file's value stays."""
    name, kind, about = flag_for(option.name), value_type(option), option.metadata["help"]
    if kind in (bool, Formats):
        names = f"{name}/--no-{name.removeprefix('--')}" if option.default else name
        return click.option(names, is_flag=True, default=None, help=about)
    if kind is float:
        default = "no limit" if option.default is None else f"{option.default:g}"
        seconds = values.seconds(option.metadata["least"])
        return click.option(name, type=seconds, help=f"{about} [default: {default}]")
    types = {int: values.BYTE, ByteRange: values.BYTE_RANGE}
    return click.option(name, type=types[kind], help=about)


def _monitor_flags(command: options.Callback) -> options.Callback:
    # click lists the options that are added last first.
    for option in reversed(attrs.fields(Options)):
        _flag(option)(command)
    return command


@click.command()
@options.addresses_option
@_monitor_flags
@click.option(
    "--contents-format",
    "formats",
    type=click.Choice(ALL_FORMATS),
    multiple=True,
    help="Like --contents, but look only for this format. Can be repeated.",
)
@click.option(
    "--buffer-size",
    type=values.number(1, 10_000_000),
    help="How far stalled output may fall behind before events are lost. [default: 4096]",
)
@click.option("--seconds", type=values.seconds(0), help="Stop after this long.")
@click.option("--wait", is_flag=True, help="Keep trying a port that cannot be had at the start.")
@options.json_option
@options.csv_option
@options.line_options()
def watch(
    line: Target,
    addresses: tuple[int, ...],
    formats: tuple[str, ...],
    seconds: float | None,
    wait: bool,
    as_json: bool,
    as_csv: bool,
    **monitor_flags: Any,
) -> None:
    """Show tags as they come and go, until Ctrl-C.

    A terminal gets a live table. Anything else gets JSON lines, or CSV.
    """
    from rr_async.cli.follow import follow, follow_gateway
    from rr_async.service import Site
    from rr_async.service.config.site import follow_only

    form = options.chosen_form(as_json, as_csv) or ("live" if is_terminal(sys.stdout) else "json")
    given = {name: value for name, value in monitor_flags.items() if value is not None}
    if formats:
        given["contents"] = formats
    if isinstance(line, GatewayTarget):
        line.refuse_line_flags(*given)
        follow_gateway(line, addresses, form, seconds=seconds, wait=wait)
        return
    if line.site_file is None:
        site = Site.from_url(
            line.url, addresses, model=line.model, bus_options=line.settings, **given
        )
    else:
        if addresses != NO_ADDRESS:
            line.refuse_line_flags("address")
        site, wait = line.load_site(**given), True
        follow_only(site, set(line.choose(site).values()))
    has_no_address = line.site_file is None and addresses == NO_ADDRESS
    follow(
        site,
        form,
        seconds=seconds,
        wait=wait,
        trace=line.trace,
        record=line.record,
        expects_one_reader=has_no_address,
    )
