"""Lay out a list of fields of any length, around those that are locked in place."""

from collections import deque
from collections.abc import Callable, Container, Iterable, Mapping
from typing import NamedTuple

from rr_async.contents.image import Change, Image
from rr_async.contents.library.item import RawField
from rr_async.errors import BadContentError

CUT_WRITE = "a write was cut short"


class Piece(NamedTuple):
    """A field, and the bytes that hold it. `start` is where the tag has just these bytes."""

    field: RawField
    stored: bytes
    start: int | None = None


class Pieces(NamedTuple):
    """The sound fields on a tag, the offset after them, and what is wrong there."""

    sound: list[Piece]
    stop: int
    problem: str | None = None

    def check_whole(self) -> None:
        """Refuse to write over damage, which may hide fields. Our own cut write hides none."""
        if self.problem and not self.problem.startswith(CUT_WRITE):
            raise BadContentError(
                f"{self.problem}, and a write would lose what follows",
                hint="To replace all that the tag holds, pass overwrite=True.",
            )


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
        at = piece.start
        if at is not None and any(at + i in locked for i in range(len(piece.stored))):
            pinned[at] = piece.stored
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


def change_from_first_difference(
    image: Image, data: bytes, starts: Iterable[int], shut: int
) -> Change:
    """Gate a change at the first field that differs, of those that start at `starts`."""
    old = image.take(0, len(data))
    first = next((at for at, value in enumerate(data) if value != old[at]), 0)
    gate = max((at for at in starts if at <= first), default=0)
    return Change(as_offsets(data), gate, shut)


def as_offsets(data: bytes) -> Mapping[int, int]:
    return dict(enumerate(data))
