"""Library items: ISO 28560-3 and the Danish model, ISO 28560-2, and 3M's layout."""

from rr_async.checks import as_bytes, check_int
from rr_async.contents.image import Image
from rr_async.contents.library.detection import plan_item, read_item
from rr_async.contents.library.item import Item, RawField

__all__ = ["Item", "RawField", "decode", "encode"]


def decode(image: bytes, *, dsfid: int | None = None) -> Item:
    """Return the item in a tag's memory, or raise `NoContentError` or `BadContentError`.

    ISO 28560-2 has no checksum. With its `dsfid`, 6, a valid id is reported, with a `problem` if
    the rest is unsound. Without it, the bytes must end in zeros or agree with their content index.
    """
    data = as_bytes(image)
    if dsfid is not None:
        check_int("dsfid", dsfid, 0, 255)
    return read_item(Image(data, len(data)), dsfid)


def encode(item: Item, size: int) -> bytes:
    """Return the memory of a blank tag of `size` bytes after `item` is written to it."""
    check_int("size", size, 1, 0xFFFF)
    change = plan_item(item, Image(bytes(size), size), None, overwrite=True).change
    return bytes(change.new.get(offset, 0) for offset in range(size))
