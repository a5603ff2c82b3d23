"""Ask before doing what cannot be undone."""

import asyncio
import os
import sys
import threading
from concurrent.futures import Future

import click

from rr_async.cli.shared.printing import printable

_LONGEST_ANSWER = 4096

yes_option = click.option(
    "--yes", "-y", is_flag=True, help="Do not ask before doing what cannot be undone."
)


async def confirm(action: str, *, yes: bool) -> None:
    """Return only if the user agrees to `action`, which is a phrase such as "overwrite x"."""
    if yes:
        return
    if sys.stdin is None or not sys.stdin.isatty():
        raise click.ClickException(
            f"this would {action}, and there is no terminal on which to ask. "
            "Nothing was changed. Add --yes if you mean it."
        )
    answer: Future[bytes] = Future()
    answer.set_running_or_notify_cancel()
    question = f"This will {printable(action)}. Go on? [y/N] "
    # An executor would wait for its thread at exit, so that Ctrl-C would need an Enter too.
    threading.Thread(target=_ask, args=(question, answer), daemon=True).start()
    if (await asyncio.wrap_future(answer)).strip().lower() not in (b"y", b"yes"):
        raise click.ClickException("the answer was not yes, so nothing was changed.")


def _ask(question: str, answer: Future[bytes]) -> None:
    try:
        click.echo(question, nl=False, err=True)
        answer.set_result(os.read(sys.stdin.fileno(), _LONGEST_ANSWER))
    except OSError as error:
        answer.set_exception(error)
