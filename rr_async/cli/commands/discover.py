"""`rr-async discover`."""

import click

from rr_async.bus import Bus
from rr_async.cli import options
from rr_async.cli.event_loop import run
from rr_async.cli.failures import fail_if_any
from rr_async.cli.output.printing import print_json_lines, print_table
from rr_async.cli.output.progress import progress_bars
from rr_async.cli.output.reader_info import INFO_HEADINGS, info_record, info_row
from rr_async.cli.target import Target
from rr_async.diagnostics.discovery import Search
from rr_async.diagnostics.running import at_once, opened
from rr_async.errors import RRError


@click.command()
@options.search_option
@options.bus_name_option
@options.json_option
@options.line_options(model=False)
def discover(line: Target, addresses: tuple[int, ...], bus_name: str | None, as_json: bool) -> None:
    """Find the readers on a line, or on each bus of a site file.

    All addresses take about half a minute. Ctrl-C lists the readers found so far.
    """
    buses, has_names = line.buses(bus_name), line.site_file is not None
    searches = {name: Search(addresses, name) if has_names else Search(addresses) for name in buses}
    errors: list[RRError] = []

    async def search(name: str, bus: Bus) -> None:
        try:
            async with opened(bus):
                await searches[name].run(bus)
        except RRError as error:
            errors.append(error)

    async def main() -> None:
        async with progress_bars(list(searches.values()), trace=line.trace):
            await at_once(search(name, bus) for name, bus in buses.items())

    try:
        run(main, trace=line.trace)
    finally:
        found = [
            ({"bus": name} if has_names else {}, info)
            for name in buses
            for info in searches[name].found
        ]
        if as_json:
            print_json_lines(info_record(info) | place for place, info in found)
        else:
            rows = ((*place.values(), *info_row(info)) for place, info in found)
            print_table(("Bus", *INFO_HEADINGS) if has_names else INFO_HEADINGS, rows)
    fail_if_any(errors)
    if silent := [bus.url for name, bus in buses.items() if not searches[name].found]:
        raise click.ClickException(
            f"no reader answered{' on ' + ', '.join(silent) if has_names else ''}. "
            "Check the power, the A and B wires and --baudrate, which `rr-async init` can find. "
            "On a slow link, raise --probe-timeout."
        )
