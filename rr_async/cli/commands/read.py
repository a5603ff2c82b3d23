"""`rr-async read`."""

import sys
from pathlib import Path

import click

from rr_async.cli import options, values
from rr_async.cli.output.printing import hex_dump, note, print_json_lines, printable
from rr_async.cli.output.streams import is_terminal
from rr_async.cli.output_file import OutputFile
from rr_async.cli.questions import yes_option
from rr_async.cli.tag_choice import (
    MAX_MEMORY_SIZE,
    KeyHidingCommand,
    TagChoice,
    offset_option,
    tag_options,
)
from rr_async.cli.target import Target
from rr_async.contents.summary import Contents, describe_fully, to_json
from rr_async.diagnostics.wording import counted
from rr_async.reader import Reader
from rr_async.tags.contents import read_contents
from rr_async.wire.uid import Uid

_STDOUT = Path("-")


@click.command(cls=KeyHidingCommand)
@options.address_option
@offset_option
@click.option(
    "--length", type=values.number(1, MAX_MEMORY_SIZE), help="How many bytes. [default: the rest]"
)
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, readable=False, writable=True, allow_dash=True, path_type=Path),
    help="Save the raw bytes in this file, or - for stdout. Asks before it overwrites.",
)
@click.option(
    "--contents", is_flag=True, help="Show the NDEF message or the library item, not the bytes."
)
@options.json_option
@yes_option
@tag_options
@options.line_options()
def read(
    line: Target,
    choice: TagChoice,
    address: int,
    offset: int,
    length: int | None,
    output: Path | None,
    contents: bool,
    as_json: bool,
    yes: bool,
) -> None:
    """Read a tag's or card's memory, as a hex dump or into a file, or show what it means."""
    if contents:
        if offset or length or output:
            raise click.UsageError("--contents takes no --offset, --length or --output")
        _show_contents(line, choice, address, as_json=as_json)
        return
    if output is not None and as_json:
        raise click.UsageError("give --output or --json, not both")
    if output == _STDOUT and is_terminal(sys.stdout):
        raise click.UsageError("raw bytes could upset this terminal: redirect them, or use -o FILE")
    file = None if output is None or output == _STDOUT else OutputFile.prepare(output, yes=yes)

    async def fetch(reader: Reader) -> tuple[int, Uid, bytes]:
        async with choice.open(reader) as memory:
            if not (data := await memory.read(offset, length)):
                raise ValueError(f"{memory.uid} has no bytes from offset {offset}: lower --offset")
            return reader.address, memory.uid, data

    address, uid, data = line.run_on_reader(address, fetch)
    if as_json:
        record = {"address": address, "uid": str(uid), "offset": offset, "data": data.hex().upper()}
        print_json_lines([record])
        return
    if file is not None:
        file.save(data)
    elif output == _STDOUT:
        click.echo(data, nl=False)
    else:
        click.echo("\n".join(hex_dump(data, offset)))
    note(f"Read {counted(len(data), 'byte')} from {uid} at reader {address}.")


def _show_contents(line: Target, choice: TagChoice, address: int, *, as_json: bool) -> None:
    async def fetch(reader: Reader) -> tuple[int, Uid, Contents]:
        async with choice.open(reader) as tag:
            contents = await read_contents(tag, line.formats(reader), check_all_bytes=True)
            return reader.address, tag.uid, contents

    address, uid, contents = line.run_on_reader(address, fetch)
    if as_json:
        print_json_lines([{"address": address, "uid": str(uid), "contents": to_json(contents)}])
    if contents.error:
        raise click.ClickException(f"{uid} at reader {address}: {contents.error}.")
    if contents == Contents():
        found = (
            "It has other bytes, which are shown without --contents."
            if contents.unknown
            else "It is blank."
        )
        raise click.ClickException(
            f"{uid} at reader {address} holds no NDEF message and no library item. {found}"
        )
    if not as_json:
        rows = describe_fully(contents)
        width = max((len(name) for name, _ in rows), default=0)
        for name, value in rows:
            click.echo(f"{name:{width}}  {printable(value)}")
        held = "an item" if contents.item else counted(len(rows), "NDEF record")
        note(f"Read {held} from {uid} at reader {address}.")
