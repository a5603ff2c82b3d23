"""What a tag holds: its bytes, and what they mean."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from rr_async.service.state import GatewayState
from rr_async.service.web import models
from rr_async.service.web.lookup import find_reader
from rr_async.service.web.problems import ACTION_FAILURES, READ_FAILURES, refusing_bad_arguments
from rr_async.wire.hexadecimal import parse_hex

# A name may hold slashes.
_TAG = "/readers/{reader:path}/tags/{uid}"


def add_routes(router: APIRouter, gateway: GatewayState) -> None:
    @router.get(_TAG + "/memory", responses=READ_FAILURES)
    async def read_memory(
        reader: str,
        uid: models.Iso15693UidText,
        response: Response,
        offset: Annotated[int, Query(ge=0, le=models.MOST_BYTES)] = 0,
        length: Annotated[int | None, Query(ge=0, le=models.MOST_BYTES)] = None,
        blocks: Annotated[int | None, Query(ge=1, le=models.MOST_BLOCKS)] = None,
        block_size: models.BlockSize | None = None,
    ) -> models.Memory:
        """Read an ISO15693 tag, by default to its end.

        `blocks` and `block_size` are for chips that do not tell them.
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
