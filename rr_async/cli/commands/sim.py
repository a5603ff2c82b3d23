"""`rr-async sim`."""

import asyncio
import os
import sys
from collections.abc import Iterator
from contextlib import AsyncExitStack, suppress
from itertools import cycle, islice
from typing import TYPE_CHECKING

import click

from rr_async.cli import options, values
from rr_async.cli.event_loop import run
from rr_async.cli.failures import Interrupted
from rr_async.cli.output.background_writer import BackgroundWriter
from rr_async.cli.output.printing import printable_lines
from rr_async.cli.questions import can_ask
from rr_async.cli.typed_lines import typed_lines
from rr_async.diagnostics.running import at_once
from rr_async.diagnostics.wording import counted
from rr_async.wire.converter_id import id_from_text
from rr_async.wire.model import Model

if TYPE_CHECKING:
    from rr_async.sim import SimLine

_DEFAULT_TAG_COUNTS = (3,)
# A Lite cannot leave address 0, so it would block the new readers after it.
_NEW_MODELS = (Model.RR9001, Model.RR3036)
_FACTORY_ADDRESS = 0
# How long a person takes, so that a host can see address 0 fall silent in between.
_PLUGGING_PAUSE = 0.5


@click.command()
@click.option("--tcp", is_flag=True, help="Serve on loopback TCP, as is the default on Windows.")
@click.option(
    "--port", type=values.number(0, 65535), help="Serve on this TCP port. [default: a free one]"
)
@click.option(
    "--dial-in",
    type=values.number(1, 65535),
    help="Connect to this TCP port on loopback, as a converter that a listen:// bus takes.",
)
@click.option("--id", "name", metavar="ID", help="Send this on connecting. Percent-encode it.")
@click.option("--prefix", is_flag=True, help="Send the id before every packet too.")
@click.option("--link", metavar="PATH", help="The path to give the pseudo-terminal.")
@options.address_list_option(
    "Simulate readers at these addresses, with resting tags, in place of the demo site."
)
@click.option(
    "--twin",
    "twins",
    type=values.ADDRESSES,
    multiple=True,
    help="Add a reader at each of these addresses, even if one is there. Repeat it for more.",
)
@click.option(
    "--new",
    type=values.number(1, 255),
    help="Plug in this many new readers at address 0, each once the one before has moved away.",
)
@click.option(
    "--model",
    "models",
    type=values.MODEL,
    multiple=True,
    help="Their model. Repeat it to alternate. [default: rr9001, lite, rr3036]",
)
@click.option(
    "--tags",
    type=values.number(0, 1000),
    multiple=True,
    help="How many tags each has. Repeat it to alternate. [default: 3]",
)
@click.option("--visitors", is_flag=True, help="Have more tags come and go, as in the demo site.")
@click.option("--seed", type=int, metavar="N", default=0, help="Chooses the UIDs. [default: 0]")
@click.option(
    "--baudrate",
    type=int,
    metavar="N",
    default=19200,
    show_default=True,
    help="The line's baud rate.",
)
@click.option(
    "--strict-baudrate", is_flag=True, help="Ignore a host that sets the terminal to another speed."
)
@click.option("--delay", type=values.seconds(0), help="Add this to each exchange, as a link does.")
@click.option(
    "--max-hosts", type=values.number(1, 16), help="Take this many TCP clients. [default: 1]"
)
@click.option("--instant", is_flag=True, help="Answer at once, not with realistic timings.")
@click.option("--seconds", type=values.seconds(0), help="Stop after this long.")
def sim(
    tcp: bool,
    port: int | None,
    dial_in: int | None,
    name: str | None,
    prefix: bool,
    link: str | None,
    addresses: tuple[int, ...],
    twins: tuple[tuple[int, ...], ...],
    new: int | None,
    models: tuple[Model, ...],
    tags: tuple[int, ...],
    visitors: bool,
    seed: int,
    baudrate: int,
    strict_baudrate: bool,
    delay: float | None,
    max_hosts: int | None,
    instant: bool,
    seconds: float | None,
) -> None:
    """Serve simulated readers to other programs.

    Prints the URL of a pseudo-terminal or a loopback TCP port, and serves until Ctrl-C.
    Meanwhile, lines on stdin such as `put 1`, `take 1`, `tap 3 card` and `input 1 low` move tags
    and set inputs. `help` lists them.
    """
    from rr_async.sim import SimLine, Timing, demo_site
    from rr_async.sim.demo import add_visitors

    if dial_in is not None and port is not None:
        raise click.UsageError("give --port or --dial-in, not both")
    if prefix and name is None:
        raise click.UsageError("--prefix needs --id")
    converter_id = b"" if name is None else id_from_text(name)
    tcp = (
        tcp or any(it is not None for it in (port, dial_in, name, max_hosts)) or os.name != "posix"
    )
    if tcp and (link is not None or strict_baudrate):
        flag = "--strict-baudrate" if link is None else "--link"
        raise click.UsageError(f"{flag} is for a pseudo-terminal, so it does not go with TCP")
    addresses = sum(twins, addresses)
    if (models or tags) and not (addresses or new):
        raise click.UsageError("--model and --tags need --address or --new, as in --address 1-8")
    timing = Timing.INSTANT if instant else Timing()
    if addresses or new:
        line = SimLine(baudrate, timing, seed)
        if visitors:
            add_visitors(line, seed)
    else:
        line = demo_site(baudrate=baudrate, timing=timing, seed=seed)
    line.delay, line.max_hosts = delay or 0, max_hosts or 1
    counts = cycle(tags or _DEFAULT_TAG_COUNTS)
    for address, model in zip(addresses, cycle(models or Model)):
        line.add_reader(address, model).add_tags(next(counts))
    box = zip(islice(cycle(models or _NEW_MODELS), new or 0), counts, strict=False)
    place, flag = f"port {port or 0}", "--port"
    if dial_in is not None:
        server = line.dial_in(dial_in, id=converter_id, prefix=prefix)
    elif tcp:
        server = line.serve_tcp(port or 0, id=converter_id, prefix=prefix)
    else:
        server = line.serve_pty(link, strict_baudrate=strict_baudrate)
        place, flag = link or "a pseudo-terminal", "--link"

    async def serve() -> None:
        async with AsyncExitStack() as stack:
            try:
                url = await stack.enter_async_context(server)
            except OSError as error:
                # On Windows, `os.strerror` does not know the errors of sockets.
                cause = os.strerror(error.errno) if error.errno and os.name == "posix" else error
                raise click.ClickException(
                    f"cannot serve on {place} ({cause}). Choose another {flag}."
                ) from error
            count = len(line.readers) + (new or 0)
            hint = " Type help to see how to move tags." if can_ask() else ""
            await stderr.send(f"Serving {counted(count, 'reader')}. Ctrl-C stops.{hint}\n")
            # The first is there before anyone learns the URL.
            await _plug_in_next(line, box, stderr)
            await stdout.send(f"{url}\n")
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await at_once(
                        (_plug_in_all(line, box, stderr), _obey_typed_lines(line, seed, stderr))
                    )

    with (
        suppress(Interrupted),
        BackgroundWriter(sys.stdout) as stdout,
        BackgroundWriter(sys.stderr) as stderr,
    ):
        run(serve)


async def _obey_typed_lines(line: "SimLine", seed: int, stderr: BackgroundWriter) -> None:
    from rr_async.diagnostics.sim_console import MAX_LINE_LENGTH, SimConsole

    console = SimConsole(line, seed)
    async for typed in typed_lines(MAX_LINE_LENGTH):
        try:
            answer = await console.obey(typed)
        except ValueError as error:
            answer = f"Error: {error}."
        if answer:
            await stderr.send(f"{printable_lines(answer)}\n")


async def _plug_in_all(
    line: "SimLine", box: Iterator[tuple[Model, int]], stderr: BackgroundWriter
) -> None:
    while True:
        was_free = _is_factory_address_free(line)
        await asyncio.sleep(_PLUGGING_PAUSE)
        if was_free:
            await _plug_in_next(line, box, stderr)


def _is_factory_address_free(line: "SimLine") -> bool:
    return all(reader.address != _FACTORY_ADDRESS for reader in line.readers)


async def _plug_in_next(
    line: "SimLine", box: Iterator[tuple[Model, int]], stderr: BackgroundWriter
) -> None:
    """Connect the next new reader, once the previous one has left address 0."""
    if _is_factory_address_free(line):
        for model, tags in islice(box, 1):
            line.add_reader(_FACTORY_ADDRESS, model).add_tags(tags)
            await stderr.send(f"Plugged in a new {model} at address {_FACTORY_ADDRESS}.\n")
