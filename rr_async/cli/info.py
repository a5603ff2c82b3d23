"""`rr-async info`."""

from collections.abc import Mapping

import click

from rr_async.cli.shared import options
from rr_async.cli.shared.failures import fail_if_any
from rr_async.cli.shared.printing import print_json_lines, print_table
from rr_async.cli.shared.reader_info import INFO_HEADINGS, info_record, info_row
from rr_async.commands.reader import GetInput, ReaderInfo
from rr_async.reader import Reader

_LEVELS: Mapping[bool | None, str] = {True: "high", False: "low"}


@click.command()
@options.addresses_option
@options.json_option
@options.line_options()
def info(line: options.LineOptions, addresses: tuple[int, ...], as_json: bool) -> None:
    """Show readers' models, versions, scan times and inputs."""
    levels: dict[ReaderInfo, bool | None] = {}

    async def ask(reader: Reader) -> None:
        about = await reader.info()
        levels[about] = None
        if reader.model in GetInput.models:
            levels[about] = await reader.get_input()

    errors = line.run_on_each(addresses, ask)
    found = sorted(levels, key=lambda about: about.address)
    if as_json:
        print_json_lines({**info_record(about), "input": levels[about]} for about in found)
    else:
        rows = ((*info_row(about), _LEVELS.get(levels[about])) for about in found)
        print_table((*INFO_HEADINGS, "Input"), rows)
    fail_if_any(errors)
