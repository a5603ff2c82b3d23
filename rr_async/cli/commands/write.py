"""`rr-async write`."""

from typing import BinaryIO

import click
from attrs import frozen

from rr_async.cli import options, values
from rr_async.cli.failures import Interrupted, report
from rr_async.cli.output.printing import print_json_lines
from rr_async.cli.questions import confirm, yes_option
from rr_async.cli.tag_choice import (
    MAX_MEMORY_SIZE,
    KeyHidingCommand,
    TagChoice,
    offset_option,
    tag_options,
)
from rr_async.cli.target import Target
from rr_async.contents.ndef import AnyRecord, Text, Uri
from rr_async.contents.summary import Update, to_json
from rr_async.diagnostics.wording import counted
from rr_async.reader import Reader
from rr_async.tags import Card, Tag
from rr_async.tags.contents import write_contents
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
    overwrite: bool,
    allow_special: bool,
    as_json: bool,
    yes: bool,
) -> None:
    """Write bytes, an NDEF message or a library item to a tag or card, and read it back.

    The bytes around a range are kept. A blank tag is formatted for a message. Asks first.
    """
    records: tuple[AnyRecord, ...] = (*map(Uri, uri), *map(Text, ndef_text))
    item = {name: value for name, value in (("id", item_id), ("owner", owner)) if value is not None}
    if (
        sum(given is not None for given in (from_hex, text, file, records or None, item or None))
        != 1
    ):
        raise click.UsageError(
            "give exactly one of --hex, --text and --input, "
            "or a message with --uri or --ndef-text, or an item with --item-id or --owner"
        )
    job: _Bytes | _Contents
    if records or item:
        if offset:
            raise click.UsageError("--offset is for --hex, --text and --input")
        job = _Contents(records or item, overwrite, allow_special)
    elif overwrite:
        raise click.UsageError("--overwrite is for a message or an item")
    else:
        job = _Bytes(offset, _data_to_write(from_hex, text, file), allow_special)
    has_started = False

    async def store(reader: Reader) -> tuple[int, Uid, dict[str, object]]:
        nonlocal has_started
        async with choice.open(reader) as tag:
            if not yes:
                await confirm(await job.action(tag), yes=False)
            has_started = True
            return reader.address, tag.uid, await job.store(tag)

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


@frozen
class _Bytes:
    offset: int
    data: bytes
    allow_special: bool

    def __str__(self) -> str:
        return f"{counted(len(self.data), 'byte')} at offset {self.offset}"

    async def action(self, tag: Tag | Card) -> str:
        # No one should be asked about a write that cannot work.
        if self.offset + len(self.data) > (size := await tag.size()):
            raise ValueError(f"{self} run past the end: there are {size} bytes")
        risk = ", even outside the user area, where a mistake can ruin the tag permanently"
        return f"overwrite {self} of {tag.uid}{risk * self.allow_special}"

    async def store(self, tag: Tag | Card) -> dict[str, object]:
        await tag.write(self.offset, self.data, allow_special=self.allow_special)
        return {"offset": self.offset, "written": len(self.data)}


@frozen
class _Contents:
    update: Update
    overwrite: bool
    allow_special: bool

    def __str__(self) -> str:
        return "the NDEF message" if isinstance(self.update, tuple) else "the library item"

    async def action(self, tag: Tag | Card) -> str:
        loss = ", whatever it holds now" * self.overwrite
        risk = ", and if need be format it, which may be permanent" * self.allow_special
        return f"write {self} of {tag.uid}{loss}{risk}"

    async def store(self, tag: Tag | Card) -> dict[str, object]:
        stored = await write_contents(
            tag, self.update, overwrite=self.overwrite, allow_special=self.allow_special
        )
        return {"contents": to_json(stored)}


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
