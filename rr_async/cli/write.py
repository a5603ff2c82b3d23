"""`rr-async write`."""

from typing import BinaryIO

import click

from rr_async.cli.shared import options, values
from rr_async.cli.shared.failures import Interrupted, report
from rr_async.cli.shared.printing import counted, print_json_lines
from rr_async.cli.shared.questions import confirm, yes_option
from rr_async.cli.shared.tag_choice import (
    LARGEST_MEMORY,
    DiscreetCommand,
    TagChoice,
    offset_option,
    tag_options,
)
from rr_async.reader import Reader
from rr_async.wire.uid import Uid


@click.command(cls=DiscreetCommand)
@options.address_option
@offset_option
@click.option("--hex", "from_hex", type=values.HEX, help="The bytes to write, as hex.")
@click.option("--text", help="Or text, to write as UTF-8.")
@click.option("--input", "-i", "file", type=click.File("rb"), help="Or a file, or - for stdin.")
@click.option(
    "--allow-special",
    is_flag=True,
    help="Allow writing outside the user area: keys, locks and settings. This can ruin a tag.",
)
@options.json_option
@yes_option
@tag_options
@options.line_options()
def write(
    line: options.LineOptions,
    choice: TagChoice,
    address: int,
    offset: int,
    from_hex: bytes | None,
    text: str | None,
    file: BinaryIO | None,
    allow_special: bool,
    as_json: bool,
    yes: bool,
) -> None:
    """Write to a tag's or card's memory, and read it back.

    The bytes around the range are kept. Asks first.
    """
    data = _data_to_write(from_hex, text, file)
    amount = f"{counted(len(data), 'byte')} at offset {offset}"
    has_begun = False

    async def store(reader: Reader) -> tuple[int, Uid]:
        nonlocal has_begun
        async with choice.open(reader) as memory:
            action = f"overwrite {amount} of {memory.uid}"
            if allow_special:
                action += ", even outside the user area, where a mistake can ruin the tag for good"
            # No one should be asked about a write that cannot work.
            if not yes and offset + len(data) > (size := await memory.size()):
                raise ValueError(f"{amount} run past the end: there are {size} bytes")
            await confirm(action, yes=yes)
            has_begun = True
            await memory.write(offset, data, allow_special=allow_special)
            return reader.address, memory.uid

    try:
        address, uid = line.run_on_reader(address, store)
    except Interrupted:
        if has_begun:
            report("the write was interrupted, so its bytes may be old or new. Write them again.")
        raise
    if as_json:
        record = {"address": address, "uid": str(uid), "offset": offset, "written": len(data)}
        print_json_lines([record])
    else:
        click.echo(f"Wrote {amount} of {uid} at reader {address}.")


def _data_to_write(from_hex: bytes | None, text: str | None, file: BinaryIO | None) -> bytes:
    match from_hex, text, file:
        case bytes(), None, None:
            data = from_hex
        case None, str(), None:
            data = text.encode(errors="surrogateescape")
        case None, None, _ if file is not None:
            data = file.read(LARGEST_MEMORY + 1)
        case _:
            raise click.UsageError("give exactly one of --hex, --text and --input")
    if not data:
        raise click.UsageError("the data is empty, so there is nothing to write")
    if len(data) > LARGEST_MEMORY:
        raise click.UsageError(f"the data has over {LARGEST_MEMORY} bytes, which no tag can hold")
    return data
