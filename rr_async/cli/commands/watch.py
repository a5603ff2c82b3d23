"""`rr-async watch`."""

import sys
from collections.abc import Callable
from typing import Any

import click

from rr_async.cli import options, values
from rr_async.cli.target import NO_ADDRESS, Target


def _switch(flags: str, about: str) -> Callable[[options.Callback], options.Callback]:
    """Make a flag that leaves the site file's choice alone unless it is given."""
    return click.option(flags, is_flag=True, default=None, help=about)


@click.command()
@options.addresses_option
@options.afi_option
@options.cards_option
@click.option(
    "--read", type=values.BYTE_RANGE, help="Read these bytes of each tag that arrives, as in 0:16."
)
@_switch("--contents", "Read the NDEF message or library item of each tag that arrives.")
@_switch("--input", "Follow each RR9001's input, such as a door contact.")
@_switch("--iso15693/--no-iso15693", "With --no-iso15693, follow cards only.")
@click.option(
    "--leave-after",
    type=values.seconds(0),
    help="How long a tag must go unheard before it has left. [default: 0.5]",
)
@click.option(
    "--max-interval",
    type=values.seconds(0.01),
    help="The most time between two looks at a reader. [default: no limit]",
)
@click.option(
    "--interval", type=values.seconds(0), help="The least time between two polls. [default: 0]"
)
@click.option(
    "--renew-interval",
    type=values.seconds(0.1),
    help="The time between scans that hear every tag afresh. [default: 200]",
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
    seconds: float | None,
    cards: bool,
    wait: bool,
    as_json: bool,
    as_csv: bool,
    **monitor_flags: Any,
) -> None:
    """Show tags as they come and go, until Ctrl-C.

    A terminal gets a live table. Anything else gets JSON lines, or CSV.
    """
    from rr_async.cli.output.events.follow import follow
    from rr_async.service import Site

    form = options.chosen_form(as_json, as_csv) or ("live" if sys.stdout.isatty() else "json")
    monitor_flags["cards"] = cards or None
    given = {name: value for name, value in monitor_flags.items() if value is not None}
    if line.site_file is None:
        site = Site.from_url(
            line.url, addresses, model=line.model, bus_options=line.settings, **given
        )
    else:
        if addresses != NO_ADDRESS:
            line.refuse_line_flags("address")
        site, wait = line.load_site(**given), True
        for reader in set(site.readers.values()) - set(line.choose(site).values()):
            site.monitor.remove(reader)
    is_blind = line.site_file is None and addresses == NO_ADDRESS
    follow(
        site,
        form,
        seconds=seconds,
        wait=wait,
        trace=line.trace,
        record=line.record,
        expects_one_reader=is_blind,
    )
