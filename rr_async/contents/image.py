"""A memory image that is read on demand, and changes that are written in a safe order."""

from collections.abc import Mapping

from attrs import define, field, frozen


class NotReadYet(Exception):  # noqa: N818
    """A decoder needs the memory up to `stop`. Read that much, and run it again."""

    def __init__(self, stop: int) -> None:
        self.stop = stop


@define
class Image:
    """The first bytes of a memory of `size` bytes, and the offsets of those that are locked."""

    data: bytes
    size: int
    locked: set[int] = field(factory=set)

    def take(self, start: int, stop: int) -> bytes:
        """Return a slice, which is short only where the memory ends."""
        stop = min(stop, self.size)
        if stop > len(self.data):
            raise NotReadYet(stop)
        return self.data[start:stop]


@frozen
class ImageChange:
    """New bytes by offset, and the stop marks that protect an interrupted write.

    A stop mark is a temporary byte at which decoders stop, so that they never see a mix of old and
    new bytes. It is written first and replaced last.
    """

    new: Mapping[int, int]
    stop_marks: Mapping[int, int]  # Each in a block of its own.

    def steps(self, old: bytes, block_size: int) -> list[dict[int, bytes]]:
        """Return the blocks to write, in steps: set the stop marks, write the rest, clear them."""

        def block(number: int, changes: Mapping[int, int]) -> bytes:
            offsets = range(number * block_size, (number + 1) * block_size)
            return bytes(changes.get(offset, old[offset]) for offset in offsets)

        numbers = sorted({at // block_size for at, value in self.new.items() if value != old[at]})
        changed = {number: block(number, self.new) for number in numbers}
        if len(changed) <= 1:  # A tag stores one block whole, or not at all.
            return [changed]
        setting, clearing = [], []
        for mark, value in self.stop_marks.items():
            number = mark // block_size
            before_mark = {at: new for at, new in self.new.items() if at < mark}
            marked, final = block(number, {**before_mark, mark: value}), block(number, self.new)
            changed.pop(number, None)
            setting.append({} if marked == block(number, {}) else {number: marked})
            clearing.append({} if marked == final else {number: final})
        return [*setting, changed, *reversed(clearing)]


def is_blank(data: bytes) -> bool:
    """Return whether there is only factory fill, such as 00, 55 or FF, or an empty message."""
    groups = (data[start : start + 4] for start in range(0, len(data), 4))
    return all(len(set(group)) == 1 or group == EMPTY_MESSAGE for group in groups)


EMPTY_MESSAGE = b"\x03\x00\xfe\x00"
