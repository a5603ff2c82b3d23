"""`rr-async decode`."""

import re
import sys
from pathlib import Path

import attrs
import click

from rr_async.cli import options
from rr_async.cli.output.printing import note, print_json_lines, printable, printable_lines
from rr_async.cli.output.streams import is_terminal
from rr_async.line.capture.file import read_captures
from rr_async.wire.text import decode_text

_MAX_BYTES = 1_000_000
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08]")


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

    It also takes the output of xxd or hexdump -C, and literals of C or Python. Paste a command
    together with its reply, as a reply does not name its command. Keys stay hidden.
    """
    from rr_async.diagnostics.decode.frames import explain
    from rr_async.diagnostics.decode.pasted import parse_pasted

    if capture is not None:
        if pasted:
            raise click.UsageError("give hex or --capture, not both")
        _decode_capture(capture, as_json)
        return
    data = parse_pasted(_read_stdin() if pasted in ((), ("-",)) else " ".join(pasted))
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
    if is_terminal(sys.stdin):
        note("Paste the hex. End with Ctrl-D on a line of its own, or Ctrl-Z on Windows.")
    if len(raw := sys.stdin.buffer.read(_MAX_BYTES + 1)) > _MAX_BYTES:
        raise click.UsageError(f"the input has over {_MAX_BYTES:,} bytes: split it")
    try:
        text = decode_text(raw)
    except UnicodeDecodeError:
        text = None
    if text is None or _CONTROL_CHARACTER.search(text):
        raise click.UsageError("the input is not text: give the bytes as hex, as xxd prints them")
    if text.lstrip().startswith('{"'):
        raise click.UsageError("the input is JSON: give a capture with --capture FILE")
    return text
