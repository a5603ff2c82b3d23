"""`rr-async decode`."""

import sys
from pathlib import Path

import attrs
import click

from rr_async.cli import options
from rr_async.cli.output.printing import note, print_json_lines, printable, printable_lines
from rr_async.line.capture.file import read_captures
from rr_async.wire.hexadecimal import parse_hex

_MAX_CHARACTERS = 1_000_000


@click.command()
@click.argument("pasted", metavar="[HEX]...", nargs=-1)
@click.option(
    "--capture",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Explain this file, which --record made, in place of hex.",
)
@options.json_option
def decode(pasted: tuple[str, ...], capture: Path | None, as_json: bool) -> None:
    """Explain frames, given as hex in the arguments or on stdin, or a whole capture.

    Paste a command together with its reply, as a reply does not name its command. Keys stay hidden.
    """
    from rr_async.diagnostics.decode.frames import explain

    if capture is not None:
        if pasted:
            raise click.UsageError("give hex or --capture, not both")
        _decode_capture(capture, as_json)
        return
    data = parse_hex(_read_stdin() if pasted in ((), ("-",)) else " ".join(pasted))
    if not data:
        raise click.UsageError("there is nothing to decode: give hex such as 05 00 00 F0 F9 9A")
    explanations = explain(data)
    if as_json:
        print_json_lines(map(attrs.asdict, explanations))
        return
    for explanation in explanations:
        click.echo(printable_lines(str(explanation)))


def _decode_capture(path: Path, as_json: bool) -> None:
    from rr_async.diagnostics.decode.capture import explain_capture

    for capture in read_captures(path):
        entries = explain_capture(capture)
        if as_json:
            print_json_lines({"url": capture.url, **entry.as_record()} for entry in entries)
            continue
        click.echo(printable(f"{capture.url} at {capture.baudrate} baud, from {capture.started}"))
        for entry in entries:
            click.echo(printable_lines(str(entry)))


def _read_stdin() -> str:
    if sys.stdin is None:
        return ""
    if sys.stdin.isatty():
        note("Paste the hex. End with Ctrl-D on a line of its own, or Ctrl-Z on Windows.")
    try:
        text = sys.stdin.read(_MAX_CHARACTERS + 1)
    except UnicodeDecodeError:
        raise click.UsageError("the input is not text: give the bytes as hex") from None
    if len(text) > _MAX_CHARACTERS:
        raise click.UsageError(f"the input has over {_MAX_CHARACTERS:,} characters: split it")
    return text.removeprefix("\N{BYTE ORDER MARK}")
