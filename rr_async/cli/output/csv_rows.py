"""Events as rows of CSV, in which a spreadsheet takes no untrusted text for a formula."""

import csv
import io
import json
import os
import re
import stat
import sys
from collections.abc import Iterable

from rr_async.cli.output.printing import printable
from rr_async.cli.output.streams import descriptor_of, is_terminal

# In many countries a spreadsheet starts a new cell at a semicolon. Some take full-width signs too.
_FORMULA_START = re.compile(r'(^|;)(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')


def switch_stdout_to_utf8() -> None:
    """Call this before the first row, as any other encoding would lose characters."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not is_terminal(sys.stdout):
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors)


def csv_heading(names: Iterable[str]) -> str:
    """On Windows it starts with a byte order mark, or Excel would not read the file as UTF-8."""
    is_marked = sys.platform == "win32" and not (is_terminal(sys.stdout) or _is_appending())
    return ("\ufeff" if is_marked else "") + csv_row(names)


def _is_appending() -> bool:
    if (descriptor := descriptor_of(sys.stdout)) is None:
        return False
    status = os.fstat(descriptor)
    return stat.S_ISREG(status.st_mode) and status.st_size > 0


def csv_row(cells: Iterable[object]) -> str:
    row = io.StringIO()
    csv.writer(row, lineterminator="\n").writerow(map(_csv_cell, cells))
    return row.getvalue()


def _csv_cell(value: object) -> str:
    if isinstance(value, str):
        return _FORMULA_START.sub(r"\1'", printable(value))
    # JSON has semicolons only inside strings, where this spelling means the same.
    return "" if value is None else json.dumps(value).replace(";", r"\u003b")
