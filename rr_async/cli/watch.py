"""`rr-async watch`."""

import sys
from typing import Any

import click

from rr_async.cli.shared import options, values
from rr_async.cli.shared.target import NO_ADDRESS, Target


@click.command()
@options.addresses_option
@options.afi_option
@options.cards_option
@click.option(
    "--read", type=values.BYTE_RANGE, help="Read these bytes of each tag that arrives, as in 0:16."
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
    help="Events that the monitor keeps for stalled output. [default: 4096]",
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
    wait: bool,
    as_json: bool,
    as_csv: bool,
    **monitor_flags: Any,
) -> None:
    """Show tags as they come and go, until Ctrl-C.

    A terminal gets a live table. Anything else gets JSON lines, or CSV.
    """
    from rr_async.cli.shared.event_view.follow import follow
    from rr_async.service import Site

    form = options.chosen_form(as_json, as_csv) or ("live" if sys.stdout.isatty() else "json")
    given = {
        name: value
        for name, value in monitor_flags.items()
        if value is not None and value is not False
    }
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
