"""`rr-async doctor`."""

from pathlib import Path

import click

from rr_async.cli import options, values
from rr_async.cli.failures import FAILED
from rr_async.cli.target import NO_ADDRESS, Target
from rr_async.wire.uid import Uid


@click.command(short_help="Check a line, its readers and their tags.")
@options.address_list_option(
    "The readers that should be there, as in 1,3-5. [default: all that can be found]", NO_ADDRESS
)
@click.option(
    "--assumptions", is_flag=True, help="List what the driver assumes of readers, and what held."
)
@options.json_option
@click.option(
    "--report",
    type=click.Path(dir_okay=False, readable=False, writable=True, path_type=Path),
    help="Save the findings, versions and a capture, for a bug report. It holds UIDs and tag data.",
)
@click.option(
    "--write-test",
    metavar="UID",
    type=values.UID,
    help="Also change one block of this tag, put it back, and have the tag's reader store "
    "the address that it has already.",
)
@options.line_options()
def doctor(
    line: Target,
    addresses: tuple[int, ...],
    assumptions: bool,
    as_json: bool,
    report: Path | None,
    write_test: Uid | None,
) -> None:
    """Check a line and its readers, try what we assume of them, and predict the monitor's delays.

    It takes about a minute at most, and exits with 1 if something is wrong. Without --write-test
    it changes nothing that is stored in a reader or a tag. It never switches a relay or an output.
    """
    from rr_async.cli.commands.doctor.run import examine_and_print
    from rr_async.diagnostics.doctor.json_report import check_destination

    if report is not None:
        check_destination(report)
    if not examine_and_print(
        line, addresses, as_json=as_json, assumptions=assumptions, report=report, uid=write_test
    ):
        raise click.exceptions.Exit(FAILED)
