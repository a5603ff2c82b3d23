"""`rr-async info`."""

from collections.abc import Mapping

import click

from rr_async.cli import options
from rr_async.cli.failures import fail_if_any
from rr_async.cli.output.printing import print_json_lines, print_table
from rr_async.cli.output.reader_info import INFO_HEADINGS, info_record, info_row
from rr_async.cli.target import Target
from rr_async.commands.reader import GetInput, ReaderInfo
from rr_async.reader import Reader

_LEVELS: Mapping[bool | None, str] = {True: "high", False: "low"}


@click.command()
@options.addresses_option
@options.json_option
@options.line_options()
def info(line: Target, addresses: tuple[int, ...], as_json: bool) -> None:
    """Show readers' models, versions, scan times and inputs."""
    found: dict[Reader, ReaderInfo] = {}
    levels: dict[Reader, bool] = {}

    async def ask(reader: Reader) -> None:
        found[reader] = await reader.info()
        if reader.model in GetInput.models:
            levels[reader] = await reader.get_input()

    errors = line.run_on_each(addresses, ask)
    records, rows = [], []
    for reader in line.in_order(found):
        about, level, labels = found[reader], levels.get(reader), line.labels(reader)
        records.append({**info_record(about), "input": level, **labels})
        name = [labels["reader"]] if labels else []
        rows.append((*name, *info_row(about), _LEVELS.get(level)))
    if as_json:
        print_json_lines(records)
    else:
        print_table((*line.name_heading, *INFO_HEADINGS, "Input"), rows)
    fail_if_any(errors)
