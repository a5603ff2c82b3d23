"""A tag's memory as the formats see it: read only in part, and changed in a safe order."""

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
        """Give a slice, which is short only where the memory ends."""
        stop = min(stop, self.size)
        if stop > len(self.data):
            raise NotReadYet(stop)
        return self.data[start:stop]


@frozen
class Change:
    """New bytes by offset. While a byte of `gates` has its value there, readers stop at it."""

    new: Mapping[int, int]
    gates: Mapping[int, int]  # Each in a block of its own.

    def steps(self, old: bytes, block_size: int) -> list[dict[int, bytes]]:
        """Give the blocks to write, in steps: shut the gates, change the rest, open them."""

        def block(number: int, changes: Mapping[int, int]) -> bytes:
            offsets = range(number * block_size, (number + 1) * block_size)
            return bytes(changes.get(offset, old[offset]) for offset in offsets)

        numbers = sorted({at // block_size for at, value in self.new.items() if value != old[at]})
        changed = {number: block(number, self.new) for number in numbers}
        if len(changed) <= 1:  # A tag stores one block whole, or not at all.
            return [changed]
        shutting, opening = [], []
        for gate, value in self.gates.items():
            number = gate // block_size
            before_gate = {at: new for at, new in self.new.items() if at < gate}
            shut, opened = block(number, {**before_gate, gate: value}), block(number, self.new)
            changed.pop(number, None)
            shutting.append({} if shut == block(number, {}) else {number: shut})
            opening.append({} if shut == opened else {number: opened})
        return [*shutting, changed, *reversed(opening)]


def is_blank(data: bytes) -> bool:
    """Tell whether there is only a maker's filling, such as 00, 55 or FF, or an empty message."""
    groups = (data[start : start + 4] for start in range(0, len(data), 4))
    return all(len(set(group)) == 1 or group == EMPTY_MESSAGE for group in groups)


EMPTY_MESSAGE = b"\x03\x00\xfe\x00"
