"""`rr-async discover`."""

import sys
from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager

import click

from rr_async.bus import Bus
from rr_async.cli.shared import options, values
from rr_async.cli.shared.printing import print_json_lines, print_table
from rr_async.cli.shared.reader_info import INFO_HEADINGS, info_record, info_row
from rr_async.commands.reader import ReaderInfo
from rr_async.wire.frames import BROADCAST


@click.command()
@click.option(
    "--address",
    "-a",
    "addresses",
    type=values.ADDRESSES,
    multiple=True,
    callback=lambda _ctx, _param, lists: options.joined(lists) or tuple(range(BROADCAST)),
    help="The addresses to try. [default: 0-254]",
)
@options.json_option
@options.line_options(model=False)
def discover(line: options.LineOptions, addresses: tuple[int, ...], as_json: bool) -> None:
    """Find the readers on a line.

    All addresses take about half a minute. Ctrl-C lists the readers found so far.
    """
    found: list[ReaderInfo] = []

    async def search(bus: Bus) -> None:
        async for about in bus.discover(addresses, progress=advance):
            found.append(about)

    is_shown = sys.stderr.isatty() and not line.trace
    try:
        with _progress_bar(len(addresses), found, is_shown) as advance:
            line.run_on_bus(search)
    finally:
        found.sort(key=lambda about: about.address)
        if as_json:
            print_json_lines(map(info_record, found))
        else:
            print_table(INFO_HEADINGS, map(info_row, found))
    if not found:
        raise click.ClickException(
            "no reader answered. Check the power, the A and B wires and --baudrate. "
            "On a slow link, raise --probe-timeout."
        )


@contextmanager
def _progress_bar(
    total: int, found: Sized, is_shown: bool
) -> Iterator[Callable[[int], None] | None]:
    if not is_shown:
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    # It draws in a thread of its own.
    with Progress(
        "Trying addresses",
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        "{task.fields[found]} found",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=total, found=0)
        yield lambda _: bar.update(task, advance=1, found=len(found))
