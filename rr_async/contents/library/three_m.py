"""3M's layout from before the standard. It has no checksum, so every byte is checked."""

import re

from rr_async.contents.image import Image
from rr_async.contents.library.item import THREE_M, Item

_SIZE = 28
_BARCODE = re.compile(rb"([ -~]+)\0*")


def read(image: Image) -> Item | None:
    data = image.take(0, _SIZE)
    if len(data) < _SIZE or data[0] != 0x04 or data[2]:
        return None
    part, parts = divmod(data[1], 16)
    if part > parts or not (barcode := _BARCODE.fullmatch(data[4:20])):
        return None
    branch, library = divmod(int.from_bytes(data[20:24]), 1 << 20)
    return Item(
        barcode[1].decode(),
        part=part,
        parts=parts,
        usage=None,
        format=THREE_M,
        item_type=data[3],
        branch=branch,
        library=library,
        custom=int.from_bytes(data[24:28], signed=True),
    )
