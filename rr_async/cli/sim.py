"""`rr-async sim`."""

import asyncio
import os
import sys
from contextlib import AsyncExitStack, suppress
from itertools import cycle
from typing import TYPE_CHECKING

import click

from rr_async.cli.shared import options, values
from rr_async.cli.shared.background_writer import BackgroundWriter
from rr_async.cli.shared.event_loop import run
from rr_async.cli.shared.failures import Interrupted
from rr_async.cli.shared.printing import counted
from rr_async.wire.model import Model

if TYPE_CHECKING:
    from rr_async.sim import SimLine

_USUAL_TAGS = (3,)


@click.command()
@click.option("--tcp", is_flag=True, help="Serve on loopback TCP, as is the default on Windows.")
@click.option(
    "--port", type=values.number(0, 65535), help="Serve on this TCP port. [default: a free one]"
)
@click.option("--link", metavar="PATH", help="The path to give the pseudo-terminal.")
@click.option(
    "--address",
    "-a",
    "addresses",
    type=values.ADDRESSES,
    multiple=True,
    callback=lambda _ctx, _param, lists: options.joined(lists),
    help="Simulate readers at these addresses, with resting tags, in place of the demo site.",
)
@click.option(
    "--model",
    "models",
    type=values.MODEL,
    multiple=True,
    help="Their model. Repeat it to take turns. [default: rr9001, lite, rr3036]",
)
@click.option(
    "--tags",
    type=values.number(0, 1000),
    multiple=True,
    help="How many tags each has. Repeat it to take turns. [default: 3]",
)
@click.option("--seed", type=int, metavar="N", default=0, help="Chooses the UIDs. [default: 0]")
@click.option(
    "--baudrate", type=int, metavar="N", default=19200, show_default=True, help="The line's speed."
)
@click.option("--instant", is_flag=True, help="Answer at once, not with realistic timings.")
@click.option("--seconds", type=values.seconds(0), help="Stop after this long.")
def sim(
    tcp: bool,
    port: int | None,
    link: str | None,
    addresses: tuple[int, ...],
    models: tuple[Model, ...],
    tags: tuple[int, ...],
    seed: int,
    baudrate: int,
    instant: bool,
    seconds: float | None,
) -> None:
    """Serve simulated readers to other programs.

    Prints the URL of a pseudo-terminal or a loopback TCP port, and serves until Ctrl-C.
    """
    from rr_async.sim import SimLine, Timing, demo_site

    tcp = tcp or port is not None or os.name != "posix"
    if tcp and link is not None:
        raise click.UsageError("--link names a pseudo-terminal, so it does not go with TCP")
    if (models or tags) and not addresses:
        raise click.UsageError("--model and --tags need --address, as in --address 1-8")
    timing = Timing.INSTANT if instant else Timing()
    if addresses:
        line = SimLine(baudrate, timing, seed)
        for address, model, count in zip(
            addresses, cycle(models or Model), cycle(tags or _USUAL_TAGS)
        ):
            line.add_reader(address, model).add_tags(count)
    else:
        line = demo_site(baudrate=baudrate, timing=timing, seed=seed)
    tcp_port = (port or 0) if tcp else None
    with (
        suppress(Interrupted),
        BackgroundWriter(sys.stdout) as stdout,
        BackgroundWriter(sys.stderr) as stderr,
    ):
        run(lambda: _serve(line, tcp_port, link, seconds, stdout, stderr))


async def _serve(
    line: "SimLine",
    tcp_port: int | None,
    link: str | None,
    seconds: float | None,
    stdout: BackgroundWriter,
    stderr: BackgroundWriter,
) -> None:
    async with AsyncExitStack() as stack:
        server = line.serve_pty(link) if tcp_port is None else line.serve_tcp(tcp_port)
        try:
            url = await stack.enter_async_context(server)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            place, flag = (link, "--link") if tcp_port is None else (f"port {tcp_port}", "--port")
            raise click.ClickException(
                f"cannot serve on {place or 'a pseudo-terminal'} ({cause}). Choose another {flag}."
            ) from error
        await stdout.send(f"{url}\n")
        await stderr.send(f"Serving {counted(len(line.readers), 'reader')}. Ctrl-C stops.\n")
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await asyncio.Event().wait()
