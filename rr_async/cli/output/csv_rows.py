"""Events as rows of CSV, in which a spreadsheet takes no untrusted text for a formula."""

import csv
import io
import json
import re
from collections.abc import Iterable

from rr_async.cli.output.printing import printable

# In many countries a spreadsheet starts a new cell at a semicolon. Some take full-width signs too.
_FORMULA_START = re.compile(r'(^|;)(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')


def csv_row(cells: Iterable[object]) -> str:
    row = io.StringIO()
    csv.writer(row, lineterminator="\n").writerow(map(_csv_cell, cells))
    return row.getvalue()


def _csv_cell(value: object) -> str:
    if isinstance(value, str):
        return _FORMULA_START.sub(r"\1'", printable(value))
    # JSON has semicolons only inside strings, where this spelling means the same.
    return "" if value is None else json.dumps(value).replace(";", r"\u003b")
