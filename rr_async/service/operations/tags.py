"""Operations on a tag's memory, its decoded contents and its security."""

from typing import cast

from rr_async.contents.summary import change_from_json, to_json
from rr_async.reader import tag_or_card
from rr_async.service.config.site import formats_at
from rr_async.service.operations import bodies
from rr_async.service.operations.failures import refusing_bad_arguments
from rr_async.service.operations.operation import Context
from rr_async.tags.contents import read_contents, write_contents
from rr_async.wire.hexadecimal import parse_hex
from rr_async.wire.uid import Uid


async def read_memory(
    context: Context, reader: str, uid: bodies.Iso15693UidText, body: bodies.MemoryRead
) -> bodies.Memory:
    """Read an ISO15693 tag, by default to its end.

    `blocks` and `block_size` are for chips that do not report them.
    """
    with refusing_bad_arguments():
        tag = context.reader(reader).tag(uid, blocks=body.blocks, block_size=body.block_size)
        data = await tag.read(body.offset, body.length)
    return bodies.Memory(uid=str(tag.uid), offset=body.offset, data=data.hex().upper())


async def write_memory(
    context: Context, reader: str, uid: bodies.Iso15693UidText, body: bodies.MemoryWrite
) -> None:
    """Write to an ISO15693 tag, keep the bytes around the range, and read it back."""
    with refusing_bad_arguments():
        tag = context.reader(reader).tag(uid, blocks=body.blocks, block_size=body.block_size)
        await tag.write(body.offset, parse_hex(body.data), allow_special=body.allow_special)


async def get_contents(
    context: Context, reader: str, uid: bodies.TagOrCardUidText
) -> bodies.Contents:
    """Read the NDEF message or library item of an ISO15693 tag or an ISO14443A card."""
    found = context.reader(reader)
    with refusing_bad_arguments():
        async with tag_or_card(found, Uid(uid)) as tag:
            contents = await read_contents(tag, formats_at(context.site, found))
    return cast(bodies.Contents, to_json(contents))


async def put_contents(
    context: Context, reader: str, uid: bodies.TagOrCardUidText, body: bodies.ContentsWrite
) -> bodies.Contents:
    """Store an NDEF message, or change an item's fields, and return the new contents."""
    found = context.reader(reader)
    with refusing_bad_arguments():
        change = change_from_json(body.model_dump(include={"ndef", "item"}, exclude_unset=True))
        opening = tag_or_card(found, Uid(uid))
    # The request is valid. Any further refusal depends on the tag.
    with refusing_bad_arguments(409, "cannot_store"):
        async with opening as tag:
            stored = await write_contents(
                tag,
                change,
                formats_at(context.site, found),
                overwrite=body.overwrite,
                allow_special=body.allow_special,
            )
    return cast(bodies.Contents, to_json(stored))


async def read_security(
    context: Context, reader: str, uid: bodies.Iso15693UidText, body: bodies.SecurityRead
) -> bodies.Security:
    """Tell from its AFI whether a library's gates would sound for an ISO15693 tag."""
    with refusing_bad_arguments():
        tag = context.reader(reader).tag(uid)
        secured = await tag.is_secured(afis=(body.afis[0], body.afis[1]))
    return bodies.Security(uid=str(tag.uid), secured=secured)


async def write_security(
    context: Context, reader: str, uid: bodies.Iso15693UidText, body: bodies.SecurityWrite
) -> None:
    """Secure an ISO15693 tag, or free it for a loan. The AFI is read back, and never locked."""
    with refusing_bad_arguments():
        tag = context.reader(reader).tag(uid)
        await tag.set_secured(body.secured, afis=(body.afis[0], body.afis[1]))
