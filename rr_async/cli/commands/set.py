"""`rr-async set`."""

import click

from rr_async.cli import options, values
from rr_async.cli.failures import Interrupted, report
from rr_async.cli.questions import confirm, yes_option
from rr_async.cli.target import Target
from rr_async.commands import Command
from rr_async.commands import reader as commands
from rr_async.reader import Reader
from rr_async.wire.frames import BROADCAST

_SWITCH = click.Choice(("on", "off"), case_sensitive=False)


@click.command("set", short_help="Change a reader's settings.")
@options.address_option
@click.option(
    "--new-address", type=values.number(0, BROADCAST - 1), help="Store a new address. Asks first."
)
@click.option(
    "--scan-time", type=values.seconds(0.3, 25.5), help="Store how long a scan's round may take."
)
@click.option("--rf", type=_SWITCH, help="Switch the RF field.")
@click.option("--relay", type=_SWITCH, help="Activate or release an RR9001's relay.")
@click.option("--outputs", type=_SWITCH, nargs=2, help="Set an RR9001's two outputs: on off.")
@yes_option
@options.line_options()
def set_(
    line: Target,
    address: int,
    new_address: int | None,
    scan_time: float | None,
    rf: str | None,
    relay: str | None,
    outputs: tuple[str, str] | None,
    yes: bool,
) -> None:
    """Change a reader's address, scan time, RF field, relay or outputs."""
    changes: dict[str, Command[None]] = {}
    if scan_time is not None:
        command = commands.WriteScanTime(scan_time)
        changes[f"--scan-time {command.tenths / 10:g}"] = command
    if rf is not None:
        changes[f"--rf {rf}"] = commands.OpenRf() if rf == "on" else commands.CloseRf()
    if relay is not None:
        changes[f"--relay {relay}"] = commands.SetRelay(relay == "on")
    if outputs is not None:
        levels = (level == "on" for level in outputs)
        changes[f"--outputs {' '.join(outputs)}"] = commands.SetOutputs(*levels)
    # Last, so that after a failure the same command can be run again.
    if new_address is not None:
        changes[f"--new-address {new_address}"] = commands.WriteAddress(new_address)
    if not changes:
        raise click.UsageError(
            "there is nothing to set: give --new-address, --scan-time, --rf, --relay or --outputs"
        )
    done: list[str] = []
    under_way: list[str] = []

    async def change(reader: Reader) -> None:
        await reader.info()
        at = reader.address
        if lacking := [flag for flag, it in changes.items() if reader.model not in it.models]:
            raise click.ClickException(
                f"reader {at} is of the model {reader.model}, which cannot do "
                f"{' or '.join(lacking)}. Nothing was changed."
            )
        if new_address not in (None, at):
            await confirm(f"move reader {at} to address {new_address}", yes=yes)
        for flag, command in changes.items():
            under_way.append(flag)
            if isinstance(command, commands.WriteAddress):
                await reader.set_address(command.address)
            else:
                await reader.execute(command)
            done.append(f"Reader {at}: set {under_way.pop().removeprefix('--')}.")
        if line.site_file is not None and new_address not in (None, at):
            done.append(f"{line.site_file} still has address {at}: change it to {new_address}.")

    try:
        line.run_on_reader(address, change)
    except Interrupted:
        for flag in under_way:
            report(f"{flag} was interrupted, and may be in effect.")
        raise
    finally:
        for sentence in done:
            click.echo(sentence)
