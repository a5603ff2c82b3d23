"""Text for people and for scripts. These functions may block, so call them outside the loop."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence

import click

from rr_async.cli.output.streams import as_printed
from rr_async.wire.hexadecimal import spaced_hex

_DUMP_WIDTH = 16


def printable(text: str) -> str:
    """Escape control characters, so that a terminal shows them and does not act on them."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def note(text: str) -> None:
    """Print a message on stderr, where it does not mix with the results."""
    click.echo(printable(text), err=True)


def print_json_lines(records: Iterable[Mapping[str, object]]) -> None:
    for record in records:
        click.echo(json.dumps(record))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Align the columns. Nothing is cut to fit, as half a UID is of no use."""
    cells = [
        ["-" if cell is None else as_printed(printable(str(cell))) for cell in row] for row in rows
    ]
    if not cells:
        return
    widths = [max(map(len, column)) for column in zip(headings, *cells, strict=True)]
    for row in (headings, *cells):
        text = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        click.secho(text.rstrip(), bold=row is headings or None)


def as_ascii(data: bytes) -> str:
    return "".join(chr(byte) if 0x20 <= byte < 0x7F else "." for byte in data)


def hex_dump(data: bytes, offset: int) -> Iterator[str]:
    """Yield lines that start with a decimal offset, as `--offset` takes it."""
    for start in range(0, len(data), _DUMP_WIDTH):
        row = data[start : start + _DUMP_WIDTH]
        yield f"{offset + start:4}  {spaced_hex(row):{3 * _DUMP_WIDTH - 1}}  |{as_ascii(row)}|"
