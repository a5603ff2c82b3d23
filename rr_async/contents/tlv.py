"""Where a tag keeps its NDEF message: the capability container, and the TLVs after it."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from attrs import frozen

from rr_async.contents.image import Image, ImageChange
from rr_async.errors import BadContentError, NoContentError

_PADDING, _LOCK_CONTROL, _MEMORY_CONTROL, _MESSAGE, _END = 0x00, 0x01, 0x02, 0x03, 0xFE
_LONG = 0xFF  # In place of a length: two more bytes hold it.

_MAGIC, _MAGIC_OF_LARGE_TAGS = 0xE1, 0xE2
_READS_MANY_BLOCKS, _EXCEEDS_SIZE, _NEEDS_OPTION_FLAG = 0x01, 0x04, 0x10

TYPE2_CONTAINER = range(12, 16)


@frozen
class Area:
    """The offsets that hold TLVs. On Type 2 only, control TLVs can take bytes out of it."""

    start: int
    stop: int
    is_read_only: bool = False
    has_control_tlvs: bool = False


def not_formatted(why: str) -> NoContentError:
    return NoContentError(
        f"the tag holds no NDEF message: {why}", hint="To prepare a blank tag, use format_ndef."
    )


def type5_area(image: Image) -> Area:
    container = image.take(0, 4).ljust(4, b"\0")
    magic, access, units, features = container
    if magic not in (_MAGIC, _MAGIC_OF_LARGE_TAGS) or access >> 6 != 1:
        raise not_formatted(f"it starts with {container.hex(' ').upper()}")
    start = 4
    if not units:
        start, units = 8, int.from_bytes(image.take(6, 8))
    # Some writers count the container in the size, so the size may point past the memory.
    stop = image.size if units == 0xFF and features & _EXCEEDS_SIZE else start + 8 * units
    return Area(start, min(stop, image.size), is_read_only=bool(access & 0x03))


def type5_container(size: int, *, reads_many_blocks: bool, needs_option_flag: bool) -> bytes:
    """Count the whole memory in the size, which is the only value that old Android takes."""
    features = _READS_MANY_BLOCKS * reads_many_blocks | _NEEDS_OPTION_FLAG * needs_option_flag
    units = size // 8
    return bytes([_MAGIC, 0x40, min(units, 0xFF), features | _EXCEEDS_SIZE * (units > 0xFF)])


def type2_area(image: Image) -> Area:
    container = image.take(TYPE2_CONTAINER.start, TYPE2_CONTAINER.stop).ljust(4, b"\0")
    magic, version, units, access = container
    if magic != _MAGIC or version >> 4 != 1:
        raise not_formatted(f"page 3 is {container.hex(' ').upper()}")
    stop = min(TYPE2_CONTAINER.stop + 8 * units, image.size)
    return Area(TYPE2_CONTAINER.stop, stop, bool(access & 0x0F), has_control_tlvs=True)


def type2_container(user_bytes: int) -> bytes:
    return bytes([_MAGIC, 0x10, user_bytes // 8, 0x00])


class _Walk:
    """A pass over an area, which skips the bytes that control TLVs reserve."""

    def __init__(self, image: Image, area: Area) -> None:
        self._image, self._area = image, area
        self._reserved: set[int] = set()
        self._ahead = self.offsets_from(area.start)
        self.start = area.start  # Of the current TLV; at the end, of the room for another.
        self.after_controls = area.start

    def offsets_from(self, start: int) -> Iterator[int]:
        # An image shrinks when a Classic's sector turns out to be proprietary.
        stop = min(self._area.stop, self._image.size)
        return (at for at in range(start, stop) if at not in self._reserved)

    def find_message(self) -> bool:
        """Stop at the message's type byte, or else where one could go."""
        for offset in self._ahead:
            kind = self._image.take(offset, offset + 1)[0]
            if kind == _PADDING:
                continue
            self.start = offset
            if kind in (_MESSAGE, _END):
                return kind == _MESSAGE
            try:
                value, self.start = self.value()
            except BadContentError as error:
                raise not_formatted(error.problem) from None
            is_control = kind in (_LOCK_CONTROL, _MEMORY_CONTROL) and len(value) == 3
            if is_control and self._area.has_control_tlvs:
                place, count, sizes = value[0], value[1] or 256, value[2]
                first = ((place >> 4) << (sizes & 0x0F)) + (place & 0x0F)
                size = (count + 7) // 8 if kind == _LOCK_CONTROL else count
                self._reserved.update(range(first, min(first + size, self._area.stop)))
                self.after_controls = self.start
        return False

    def value(self) -> tuple[bytes, int]:
        """Return the value of the current TLV, and the offset after it."""
        (size,), stop = self._take(1)
        if size == _LONG:
            long_size, stop = self._take(2)
            size = int.from_bytes(long_size)
        return self._take(size) if size else (b"", stop)

    def _take(self, size: int) -> tuple[bytes, int]:
        offsets = list(islice(self._ahead, size))
        if len(offsets) < size:
            raise BadContentError(
                f"the TLV at byte {self.start} is cut: it needs {size} more bytes, "
                f"and the area has {len(offsets)}",
                hint="Write the message again.",
            )
        first, stop = offsets[0], offsets[-1] + 1
        data = self._image.take(first, stop)
        return bytes(data[offset - first] for offset in offsets), stop


def read_message(image: Image, area: Area) -> bytes:
    walk = _Walk(image, area)
    if not walk.find_message():
        raise not_formatted("it has no message TLV")
    return walk.value()[0]


def starts_with_message(data: bytes) -> bool:
    return data.lstrip(bytes([_PADDING])).startswith(bytes([_MESSAGE]))


def has_message(image: Image, area: Area) -> bool:
    with suppress(NoContentError):
        return _Walk(image, area).find_message()
    return False


def message_offsets(image: Image, area: Area) -> list[int]:
    """Return the offsets that a message's TLV may fill. The TLVs before it keep theirs."""
    walk = _Walk(image, area)
    walk.find_message()
    return list(walk.offsets_from(walk.start))


def fresh_offsets(image: Image, area: Area) -> list[int]:
    """Return the offsets after the control TLVs, which describe the chip and so always stay."""
    walk = _Walk(image, area)
    with suppress(NoContentError):
        walk.find_message()
    return list(walk.offsets_from(walk.after_controls))


def capacity(room: int) -> int:
    """Return the longest message that fits in `room` bytes, with its type and length."""
    return max(min(room - 2, _LONG - 1), room - 4)


def check_fit(message: bytes, room: int) -> None:
    if len(message) > capacity(room):
        raise ValueError(
            f"the message has {len(message)} bytes, "
            f"but the tag has room for {max(capacity(room), 0)}"
        )


def read_room(image: Image, message: bytes, offsets: list[int]) -> list[int]:
    """Return `offsets`, once the image has those that `message` would fill, if it fits."""
    if len(message) <= capacity(len(offsets)):
        image.take(0, max(place_message(message, offsets).new) + 1)
    return offsets


def place_message(message: bytes, offsets: list[int]) -> ImageChange:
    check_fit(message, len(offsets))
    size = len(message)
    length = bytes([size]) if size < _LONG else bytes([_LONG]) + size.to_bytes(2)
    tlvs = bytes([_MESSAGE]) + length + message + bytes([_END])
    # The end mark is left out if the message fills the area.
    return ImageChange(dict(zip(offsets, tlvs, strict=False)), stop_marks={offsets[1]: 0})
