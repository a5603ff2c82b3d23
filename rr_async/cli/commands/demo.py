"""`rr-async demo`."""

import sys
from pathlib import Path

import click

from rr_async.cli import options, values
from rr_async.cli.output.streams import is_terminal
from rr_async.cli.recording import record_option


@click.command()
@click.option(
    "--seconds", type=values.seconds(0), default=6, show_default=True, help="Stop after this long."
)
@options.json_option
@options.csv_option
@record_option
def demo(seconds: float, record: Path | None, as_json: bool, as_csv: bool) -> None:
    """Watch a simulated site. No hardware is needed."""
    from rr_async.cli.follow import follow
    from rr_async.service import Site

    form = options.chosen_form(as_json, as_csv) or ("live" if is_terminal(sys.stdout) else "text")
    follow(Site.demo(), form, seconds=seconds, record=record)
