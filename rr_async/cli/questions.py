"""Questions and messages for the user, which do not block the event loop."""

import asyncio
import sys
from io import BufferedReader
from typing import cast

import click

from rr_async.cli.output.printing import printable, printable_lines
from rr_async.cli.output.streams import is_terminal
from rr_async.cli.threads import in_thread

_MAX_ANSWER_BYTES = 4096

yes_option = click.option(
    "--yes", "-y", is_flag=True, help="Do not ask before doing what cannot be undone."
)


async def confirm(action: str, *, yes: bool) -> None:
    """Return only if the user agrees to `action`, which is a phrase such as "overwrite x"."""
    if yes:
        return
    if not can_ask():
        raise click.ClickException(
            f"this would {action}, and there is no terminal on which to ask. "
            "Nothing was changed. Add --yes if you mean it."
        )
    answer = await ask(f"This will {printable(action)}. Go on? [y/N] ")
    if (answer or "").lower() not in ("y", "yes"):
        raise click.ClickException("the answer was not yes, so nothing was changed.")


def can_ask() -> bool:
    return is_terminal(sys.stdin)


async def ask(question: str) -> str | None:
    await say(question, end="")
    return await next_line()


def next_line() -> asyncio.Future[str | None]:
    """Start reading a typed line, which is None at the end of input. It cannot be cancelled."""

    def read() -> str | None:
        # Unlike `os.read`, this takes all of Unicode from a console of Windows.
        typed = cast(BufferedReader, sys.stdin.buffer).raw.read(_MAX_ANSWER_BYTES)
        return typed.decode(sys.stdin.encoding, "surrogateescape").strip() if typed else None

    return in_thread(read)


async def say(text: str, *, end: str = "\n", err: bool = True) -> None:
    await in_thread(lambda: click.echo(printable_lines(text) + end, nl=False, err=err))
