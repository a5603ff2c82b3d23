"""The routes for a tag's memory and its decoded contents."""

from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Annotated, cast

from fastapi import APIRouter, Query, Response

from rr_async.contents.formats import Formats
from rr_async.contents.summary import change_from_json, to_json
from rr_async.monitor.monitor import options_of
from rr_async.reader import Reader
from rr_async.service.web import models
from rr_async.service.web.context import GatewayContext
from rr_async.service.web.lookup import find_reader
from rr_async.service.web.problems import ACTION_FAILURES, READ_FAILURES, refusing_bad_arguments
from rr_async.tags import Card, Tag
from rr_async.tags.contents import read_contents, write_contents
from rr_async.wire.hexadecimal import parse_hex
from rr_async.wire.uid import Uid

# A name may hold slashes.
_TAG = "/readers/{reader:path}/tags/{uid}"


def add_routes(router: APIRouter, gateway: GatewayContext) -> None:
    @router.get(_TAG + "/memory", responses=READ_FAILURES)
    async def read_memory(
        reader: str,
        uid: models.Iso15693UidText,
        response: Response,
        offset: Annotated[int, Query(ge=0, le=models.MAX_BYTES)] = 0,
        length: Annotated[int | None, Query(ge=0, le=models.MAX_BYTES)] = None,
        blocks: Annotated[int | None, Query(ge=1, le=models.MAX_BLOCKS)] = None,
        block_size: models.BlockSize | None = None,
    ) -> models.Memory:
        """Read an ISO15693 tag, by default to its end.

        `blocks` and `block_size` are for chips that do not report them.
        """
        with refusing_bad_arguments():
            tag = find_reader(gateway, reader).tag(uid, blocks=blocks, block_size=block_size)
            data = await tag.read(offset, length)
        response.headers["Cache-Control"] = "no-store"
        return models.Memory(uid=str(tag.uid), offset=offset, data=data.hex().upper())

    @router.put(_TAG + "/memory", status_code=204, responses=ACTION_FAILURES)
    async def write_memory(
        reader: str, uid: models.Iso15693UidText, write: models.MemoryWrite
    ) -> None:
        """Write to an ISO15693 tag, keep the bytes around the range, and read it back."""
        with refusing_bad_arguments():
            tag = find_reader(gateway, reader).tag(
                uid, blocks=write.blocks, block_size=write.block_size
            )
            await tag.write(write.offset, parse_hex(write.data), allow_special=write.allow_special)

    @router.get(_TAG + "/contents", responses=READ_FAILURES)
    async def get_contents(
        reader: str, uid: models.TagOrCardUidText, response: Response
    ) -> models.Contents:
        """Read the NDEF message or library item of an ISO15693 tag or an ISO14443A card."""
        found = find_reader(gateway, reader)
        with refusing_bad_arguments():
            async with _tag_or_card(found, Uid(uid)) as tag:
                contents = await read_contents(tag, _formats_at(gateway, found))
        response.headers["Cache-Control"] = "no-store"
        return cast(models.Contents, to_json(contents))

    @router.put(_TAG + "/contents", responses=ACTION_FAILURES)
    async def put_contents(
        reader: str, uid: models.TagOrCardUidText, write: models.ContentsWrite
    ) -> models.Contents:
        """Store an NDEF message, or change an item's fields, and return the new contents."""
        found = find_reader(gateway, reader)
        with refusing_bad_arguments():
            change = change_from_json(
                write.model_dump(include={"ndef", "item"}, exclude_unset=True)
            )
            tag_or_card = _tag_or_card(found, Uid(uid))
        # The request is valid. Any further refusal depends on the tag.
        with refusing_bad_arguments(409, "cannot_store"):
            async with tag_or_card as tag:
                stored = await write_contents(
                    tag,
                    change,
                    _formats_at(gateway, found),
                    overwrite=write.overwrite,
                    allow_special=write.allow_special,
                )
        return cast(models.Contents, to_json(stored))


def _formats_at(gateway: GatewayContext, reader: Reader) -> Formats:
    monitor = gateway.site.monitor
    return options_of(monitor, reader).contents if reader in monitor.readers else True


def _tag_or_card(reader: Reader, uid: Uid) -> AbstractAsyncContextManager[Tag | Card]:
    # No ISO14443A card has a UID of 8 bytes.
    return nullcontext(reader.tag(uid)) if len(bytes(uid)) == 8 else reader.card(uid)
