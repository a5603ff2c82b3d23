"""Lay out a list of fields of any length, around those that are locked in place."""

from collections import deque
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from typing import NamedTuple

from rr_async.contents.image import Image
from rr_async.contents.library.item import RawField
from rr_async.errors import BadContentError

CUT_WRITE = "a write was cut short"


class Piece(NamedTuple):
    """A field, and the bytes that hold it. `start` is where the tag has just these bytes."""

    field: RawField
    stored: bytes
    start: int | None = None

    def is_pinned(self, locked: Container[int]) -> bool:
        at = self.start
        return at is not None and any(at + i in locked for i in range(len(self.stored)))


class Pieces(NamedTuple):
    """The sound fields on a tag, the offset after them, and what is wrong there."""

    sound: list[Piece]
    stop: int
    problem: str | None = None

    @property
    def is_cut(self) -> bool:
        return bool(self.problem and self.problem.startswith(CUT_WRITE))

    def check_whole(self) -> None:
        """Refuse to write over damage, which may hide fields. A cut write may be made again."""
        if self.problem and not self.is_cut:
            raise BadContentError(
                f"{self.problem}, and a write would lose what follows",
                hint="To replace all that the tag holds, pass overwrite=True.",
            )


def stranded(image: Image, start: int, piece_at: Callable[[int], Piece]) -> list[Piece]:
    """Find the fields in locked blocks after a cut, which the next write must lay out around.

    `piece_at` raises `ValueError` where none of the item's fields starts.
    """
    image.take(start, image.size)  # The locks come with the bytes.
    found, last_locked = [], max(image.locked, default=-1)
    while start <= last_locked:
        with suppress(ValueError):
            if (piece := piece_at(start)).is_pinned(image.locked):
                found.append(piece)
                start += len(piece.stored) - 1
        start += 1
    return found


def lay_out(
    pieces: Iterable[Piece],
    start: int,
    locked: Container[int],
    stretch: Callable[[Piece | None, int], bytes],
) -> bytes:
    """Join the pieces from `start`. `stretch` gives a piece, or nothing, with more padding."""
    pinned: dict[int, bytes] = {}
    loose: deque[Piece] = deque()
    for piece in pieces:
        if piece.is_pinned(locked):
            pinned[piece.start or 0] = piece.stored
        else:
            loose.append(piece)
    data = b""
    for at, stored in sorted(pinned.items()):
        room, fitting = at - start - len(data), []
        while loose and len(loose[0].stored) <= room:
            fitting.append(loose.popleft())
            room -= len(fitting[-1].stored)
        data += b"".join(piece.stored for piece in fitting[:-1])
        data += stretch(fitting[-1] if fitting else None, room) + stored
    return data + b"".join(piece.stored for piece in loose)


def with_end_mark(data: bytes, old_stop: int, size: int) -> bytes:
    """Add the zero that ends the fields, if it fits, and wipe what is left of the old ones."""
    if len(data) > size:
        raise ValueError(f"the item needs {len(data)} bytes, but the tag has room for {size}")
    return data.ljust(min(max(len(data) + 1, old_stop), size), b"\0")


def gate_at_first_difference(
    image: Image, data: bytes, starts: list[int], shut: int
) -> dict[int, int]:
    """Give a gate at the first field that differs, if any, of those that start at `starts`."""
    old = image.take(0, len(data))
    first = next((at for at in range(min(starts), len(data)) if data[at] != old[at]), None)
    return {} if first is None else {max(at for at in starts if at <= first): shut}
