"""Turn what goes wrong into a message and an exit status."""

import errno
import re
import signal
from collections.abc import Iterable
from typing import Any

import click

from rr_async.cli.output.printing import printable_lines
from rr_async.errors import RRError

FAILED, BAD_INPUT = 1, 2

# The library's hints name its Python parameters. On the command line, these are flags.
_FLAG_OF_PARAMETER = {
    "allow_special=True": "--allow-special",
    "blocks and block_size": "--blocks and --block-size",
    "overwrite=True": "--overwrite",
    "rs485=True": "--rs485",
}
# Few paths are this long.
_LONG_VALUE = re.compile(r"(?<!\S)'[^'\n]{300,}+'|\S{300,}")
_SHOWN = 60


class Interrupted(BaseException):
    """A signal ended the work."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


class ErrorReportingGroup(click.Group):
    """Reports the errors that a user can fix, without a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.ClickException as error:
            error.message = _presentable(error.message)  # type: ignore[misc]
            raise
        except ValueError as error:
            report(error)
            ctx.exit(BAD_INPUT)
        except RRError as error:
            report(error)
            ctx.exit(FAILED)
        except OSError as error:
            if error.errno == errno.EPIPE:
                raise  # click ends quietly.
            place = f"{error.filename}: " if error.filename else ""
            report(f"{place}{error.strerror or error}")
            ctx.exit(FAILED)
        except Interrupted as stop:
            ctx.exit(128 + stop.number)
        except KeyboardInterrupt:
            ctx.exit(128 + signal.SIGINT)


def report(problem: Exception | str) -> None:
    message = str(problem)
    for parameter, flag in _FLAG_OF_PARAMETER.items():
        message = message.replace(parameter, flag)
    click.echo(f"Error: {_presentable(message)}", err=True)


def _presentable(message: str) -> str:
    """Messages of click and of the system quote a value in full, however long it is."""
    return printable_lines(_LONG_VALUE.sub(lambda long: f"{long[0][:_SHOWN]}...", message))


def fail_if_any(errors: Iterable[RRError]) -> None:
    """Report each failure, and then end the command, if there are any."""
    messages = dict.fromkeys(map(str, errors))
    for message in messages:
        report(message)
    if messages:
        raise click.exceptions.Exit(FAILED)
