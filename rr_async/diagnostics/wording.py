"""Counts, lists and commands as they are written in messages."""

import re
import shlex
import sys
from collections.abc import Iterable

_MAX_LISTED = 20


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str]) -> str:
    quoted = list(map(repr, names))
    more = f" and {len(quoted) - _MAX_LISTED} more" if len(quoted) > _MAX_LISTED else ""
    return ", ".join(quoted[:_MAX_LISTED]) + more


def shell_quoted(argument: str) -> str:
    """Write an argument of a command that the user may paste into this system's shell."""
    return cmd_quoted(argument) if sys.platform == "win32" else shlex.quote(argument)


def cmd_quoted(argument: str) -> str:
    """Quote for cmd.exe, and for the way in which a program then splits its command line."""
    if re.fullmatch(r"[\w./\\:+-]+", argument):
        return argument
    # cmd.exe expands %NAME% even between quotes, but at its prompt it leaves %"NAME"% alone.
    parts = argument.split("%") if re.search(r"%[^\d%][^%]*%", argument) else [argument]
    # Backslashes are special only before a quote.
    escaped = (re.sub(r'(\\+)(?="|$)', r"\1\1", part).replace('"', '""') for part in parts)
    return "%".join(f'"{part}"' for part in escaped)


def as_ranges(addresses: Iterable[int]) -> str:
    """Write addresses as --address takes them, such as 1,3-5."""
    runs: list[list[int]] = []
    for address in sorted(addresses):
        if runs and runs[-1][-1] == address - 1:
            runs[-1][1:] = [address]
        else:
            runs.append([address])
    return ",".join("-".join(map(str, run)) for run in runs)
