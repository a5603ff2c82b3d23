"""`rr-async commission`."""

import click
from attrs import asdict

from rr_async.cli import options, values
from rr_async.cli.event_loop import run
from rr_async.cli.failures import Interrupted
from rr_async.cli.output.printing import note
from rr_async.cli.questions import say
from rr_async.cli.target import Target
from rr_async.diagnostics.commissioning import FACTORY_ADDRESS, Commissioning, Progress, Step
from rr_async.diagnostics.wording import as_ranges, counted, listed, shell_quoted
from rr_async.wire.frames import BROADCAST

_MESSAGES = {
    Step.WAITING: "Connect {which} reader, for address {address}. Ctrl-C stops.",
    Step.LINE_SILENT: (
        "Nothing has answered at address 0 yet.\n"
        "If a new reader is connected, check its power, the A and B wires and --baudrate."
    ),
    Step.SEVERAL_NEW_READERS: (
        "Several readers answer at address 0, and would all take the same new address.\n"
        "Disconnect all of them but one. "
        "If only one is there, check the wiring and the termination."
    ),
    Step.LITE_FOUND: (
        "The reader at address 0 is a Lite, which cannot change its address.\n"
        "A line can have one Lite. Disconnect it while the others get theirs, and connect it last."
    ),
    Step.ADDRESS_IN_USE: "A reader has address {address} after all.",
    Step.OUTCOME_UNKNOWN: (
        "The reader may have taken address {address}, which is left out: {error.problem}."
    ),
    Step.NOT_CHANGED: "The reader kept address 0: {error.problem}. {error.hint}",
    Step.NOT_APPLIED: (
        "The reader confirmed address {address}, but still answers at address 0.\n"
        "Switch it off for a few seconds, and on again. If that has not helped, disconnect it."
    ),
    Step.LEFT_OUT: "Address {address} is left out, as the reader that confirmed it may take it.",
    Step.ASSIGNED: "The new {model} has address {address}.",
    Step.ASSIGNED_TO_SEVERAL: (
        "Several readers seem to have taken address {address}. Stop, disconnect all but one of "
        "them, and give that one back address 0: "
        "rr-async set {url} --address {address} --new-address 0"
    ),
}


@click.command(short_help="Give new readers their addresses, one after another.")
@click.option(
    "--start",
    type=values.number(1, BROADCAST - 1),
    default=1,
    show_default=True,
    help="The lowest address to give.",
)
@options.bus_name_option
@options.line_options(model=False)
def commission(line: Target, start: int, bus_name: str | None) -> None:
    """Give each new reader the next free address, as you connect them one at a time.

    New readers all have address 0. An address is free if no reader answers there. Ctrl-C stops,
    and a later run goes on from there.
    """
    buses = line.buses(bus_name)
    if len(buses) > 1:
        raise click.UsageError(f"this command works on one bus: add --bus with {listed(buses)}")
    ((name, bus),) = buses.items()
    reserved: set[int] = set()
    if line.site_file is not None:
        readers = line.site.readers.values()
        reserved = {it.address for it in readers if line.site.bus_name_of(it) == name}
    if reserved & {FACTORY_ADDRESS, BROADCAST}:
        raise click.UsageError(
            "the site file has a reader that may be at address 0, which this would move. "
            f"If you mean that, give the URL: rr-async commission {shell_quoted(bus.url)}"
        )
    last_message = ""

    async def show(progress: Progress) -> None:
        nonlocal last_message
        message = _MESSAGES[progress.step].format(
            **asdict(progress, recurse=False),
            which="the next" if commissioning.assigned else "a new",
            url=shell_quoted(bus.url),
        )
        if message != last_message:
            last_message = message
            await say(message, err=progress.step is not Step.ASSIGNED)

    commissioning = Commissioning(bus, show)
    addresses = [address for address in range(start, BROADCAST) if address not in reserved]
    try:
        run(lambda: commissioning.run(addresses), trace=line.trace)
    except Interrupted:
        return
    finally:
        if commissioning.assigned:
            _print_summary(commissioning.assigned, line)
    raise click.ClickException(
        f"no address up to {BROADCAST - 1} is left. Lower --start, or use another line."
    )


def _print_summary(assigned: list[int], line: Target) -> None:
    # This ends the line on which a terminal has shown ^C.
    note("")
    note(f"Addressed {counted(len(assigned), 'reader')}: {as_ranges(assigned)}.")
    if assigned[-1] + 1 < BROADCAST:
        note(f"To go on later with these disconnected, add --start {assigned[-1] + 1}.")
    if line.site_file is None:
        note(f"When all are connected: rr-async init {shell_quoted(line.url)}")
    else:
        note(f"Add them to {line.site_file}.")
