"""`rr-async beep`."""

import click

from rr_async.cli import options, values
from rr_async.cli.target import Target

_PATTERN_TIME = values.seconds(0, 12.75)


@click.command()
@options.address_option
@click.option("--on", type=_PATTERN_TIME, default=0.1, show_default=True, help="Each beep's time.")
@click.option(
    "--off", type=_PATTERN_TIME, default=0.1, show_default=True, help="Each pause's time."
)
@click.option(
    "--times", type=values.number(1, 255), default=1, show_default=True, help="How many beeps."
)
@options.line_options()
def beep(line: Target, address: int, on: float, off: float, times: int) -> None:
    """Sound an RR3036's buzzer."""
    line.run_on_reader(address, lambda reader: reader.beep(on, off, times))
