"""`rr-async write`."""

from typing import BinaryIO

import click

from rr_async.cli import options, values
from rr_async.cli.commands.write.kinds import (
    BytesWrite,
    ContentsWrite,
    SecurityWrite,
    present_contents,
)
from rr_async.cli.failures import Interrupted, report
from rr_async.cli.output.printing import print_json_lines
from rr_async.cli.questions import confirm, say, yes_option
from rr_async.cli.tag_choice import (
    MAX_MEMORY_SIZE,
    KeyHidingCommand,
    TagChoice,
    offset_option,
    tag_options,
)
from rr_async.cli.target import Target
from rr_async.contents.ndef import AnyRecord, Text, Uri
from rr_async.reader import Reader
from rr_async.wire.uid import Uid


@click.command(cls=KeyHidingCommand)
@options.address_option
@offset_option
@click.option("--hex", "from_hex", type=values.HEX, help="The bytes to write, as hex.")
@click.option("--text", help="Or text, to write as UTF-8.")
@click.option("--input", "-i", "file", type=click.File("rb"), help="Or a file, or - for stdin.")
@click.option(
    "--uri",
    type=values.ONE_LINE,
    multiple=True,
    help="Or a link, as an NDEF record. Repeat it for several.",
)
@click.option("--ndef-text", multiple=True, help="Or text, as an NDEF record after any --uri.")
@click.option(
    "--item-id",
    type=values.ONE_LINE,
    help="Or a library item's id. The item's other fields are kept.",
)
@click.option(
    "--owner", type=values.ONE_LINE, help="That item's owner, as an ISIL such as DK-710100."
)
@click.option(
    "--secured/--unsecured",
    default=None,
    help="Or set the AFI at which a library's gates sound, or the one for a loan.",
)
@click.option(
    "--afis",
    type=values.BYTE,
    nargs=2,
    help="With those, the site's AFIs for secured and for unsecured. [default: 0x07 0xC2]",
)
@click.option(
    "--overwrite",
    is_flag=True,
    help="Let a message or an item replace contents of another kind, and start a new item.",
)
@click.option(
    "--allow-special",
    is_flag=True,
    help="Allow writing outside the user area: keys, locks and settings. This can ruin a tag. "
    "Formatting a card for NDEF needs it.",
)
@options.json_option
@yes_option
@tag_options
@options.line_options()
def write(
    line: Target,
    choice: TagChoice,
    address: int,
    offset: int,
    from_hex: bytes | None,
    text: str | None,
    file: BinaryIO | None,
    uri: tuple[str, ...],
    ndef_text: tuple[str, ...],
    item_id: str | None,
    owner: str | None,
    secured: bool | None,
    afis: tuple[int, int] | None,
    overwrite: bool,
    allow_special: bool,
    as_json: bool,
    yes: bool,
) -> None:
    """Write bytes, an NDEF message, a library item or its security to a tag, and read it back.

    The bytes around a range are kept. A blank tag is formatted for a message. Asks first.
    """
    records: tuple[AnyRecord, ...] = (*map(Uri, uri), *map(Text, ndef_text))
    item = {name: value for name, value in (("id", item_id), ("owner", owner)) if value is not None}
    choices = (from_hex, text, file, records or None, item or None, secured)
    if sum(given is not None for given in choices) != 1:
        raise click.UsageError(
            "give exactly one of --hex, --text and --input, "
            "or a message with --uri or --ndef-text, or an item with --item-id or --owner, "
            "or --secured or --unsecured"
        )
    if offset and (records or item or secured is not None):
        raise click.UsageError("--offset is for --hex, --text and --input")
    if afis and secured is None:
        raise click.UsageError("--afis is for --secured and --unsecured")
    job: BytesWrite | ContentsWrite | SecurityWrite
    if records or item:
        job = ContentsWrite(records or item, overwrite, allow_special)
    elif overwrite:
        raise click.UsageError("--overwrite is for a message or an item")
    elif secured is not None:
        job = SecurityWrite(secured, afis)
    else:
        job = BytesWrite(offset, _data_to_write(from_hex, text, file), allow_special)
    has_started = False

    async def store(reader: Reader) -> tuple[int, Uid, dict[str, object]]:
        nonlocal has_started
        async with choice.open(reader) as tag:
            formats = line.formats(reader)
            if not yes:
                await confirm(await job.action(tag, formats), yes=False)
            elif overwrite:
                await say(f"{tag.uid} {await present_contents(tag, formats)}.")
            has_started = True
            return reader.address, tag.uid, await job.store(tag, formats)

    try:
        address, uid, outcome = line.run_on_reader(address, store)
    except Interrupted:
        if has_started:
            report("the write was interrupted, so its bytes may be old or new. Write them again.")
        raise
    if as_json:
        print_json_lines([{"address": address, "uid": str(uid), **outcome}])
    else:
        click.echo(f"Wrote {job} of {uid} at reader {address}.")


def _data_to_write(from_hex: bytes | None, text: str | None, file: BinaryIO | None) -> bytes:
    if file is not None:
        data = file.read(MAX_MEMORY_SIZE + 1)
    else:
        data = from_hex or (text or "").encode(errors="surrogateescape")
    if not data:
        raise click.UsageError("the data is empty, so there is nothing to write")
    if len(data) > MAX_MEMORY_SIZE:
        raise click.UsageError(f"the data has over {MAX_MEMORY_SIZE} bytes, which no tag can hold")
    return data
