"""Lay out a list of fields of any length, around those that are locked in place."""

from collections import deque
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from typing import NamedTuple

from rr_async.contents.image import Image
from rr_async.contents.library.item import RawField
from rr_async.errors import BadContentError

CUT_WRITE = "a write was cut short"


class StoredField(NamedTuple):
    """A field, and the bytes that hold it. `start` is where the tag has just these bytes."""

    field: RawField
    stored: bytes
    start: int | None = None

    def is_locked(self, locked: Container[int]) -> bool:
        at = self.start
        return at is not None and any(at + i in locked for i in range(len(self.stored)))


class FieldList(NamedTuple):
    """The valid fields on a tag, the offset after them, and what is wrong there."""

    valid: list[StoredField]
    stop: int
    problem: str | None = None

    @property
    def is_cut(self) -> bool:
        return bool(self.problem and self.problem.startswith(CUT_WRITE))

    def check_undamaged(self) -> None:
        """Refuse to write over damage, which may hide fields. A cut write may be made again."""
        if self.problem and not self.is_cut:
            raise BadContentError(
                f"{self.problem}, and a write would lose what follows",
                hint="To replace all that the tag holds, pass overwrite=True.",
            )


def locked_fields_after_cut(
    image: Image, start: int, field_at: Callable[[int], StoredField]
) -> list[StoredField]:
    """Find the fields in locked blocks after a cut, which the next write must lay out around.

    `field_at` raises `ValueError` where none of the item's fields starts.
    """
    image.take(start, image.size)  # The locks come with the bytes.
    found, last_locked = [], max(image.locked, default=-1)
    while start <= last_locked:
        with suppress(ValueError):
            if (entry := field_at(start)).is_locked(image.locked):
                found.append(entry)
                start += len(entry.stored) - 1
        start += 1
    return found


def lay_out(
    entries: Iterable[StoredField],
    start: int,
    locked: Container[int],
    pad: Callable[[StoredField | None, int], bytes],
) -> bytes:
    """Join the entries from `start`. `pad` returns a field, or nothing, with more padding."""
    in_place: dict[int, bytes] = {}
    movable: deque[StoredField] = deque()
    for entry in entries:
        if entry.is_locked(locked):
            in_place[entry.start or 0] = entry.stored
        else:
            movable.append(entry)
    data = b""
    for at, stored in sorted(in_place.items()):
        room, fitting = at - start - len(data), []
        while movable and len(movable[0].stored) <= room:
            fitting.append(movable.popleft())
            room -= len(fitting[-1].stored)
        data += b"".join(entry.stored for entry in fitting[:-1])
        data += pad(fitting[-1] if fitting else None, room) + stored
    return data + b"".join(entry.stored for entry in movable)


def with_end_mark(data: bytes, old_stop: int, size: int) -> bytes:
    """Add the zero that ends the fields, if it fits, and wipe what is left of the old ones."""
    if len(data) > size:
        raise ValueError(f"the item needs {len(data)} bytes, but the tag has room for {size}")
    return data.ljust(min(max(len(data) + 1, old_stop), size), b"\0")


def stop_mark_at_first_difference(
    image: Image, data: bytes, starts: list[int], mark: int
) -> dict[int, int]:
    """Return a stop mark at the first field that differs. The fields begin at `starts`."""
    old = image.take(0, len(data))
    first = next((at for at in range(min(starts), len(data)) if data[at] != old[at]), None)
    return {} if first is None else {max(at for at in starts if at <= first): mark}
