"""ISO 28560-3 and the Danish model: a basic block with a CRC, then extension blocks."""

import re
from binascii import crc_hqx
from collections.abc import Iterator, Mapping
from functools import reduce
from operator import xor
from typing import Any

from attrs import evolve, frozen

from rr_async.contents.image import Image, ImageChange, NotReadYet
from rr_async.contents.library.field_list import (
    CUT_WRITE,
    FieldList,
    StoredField,
    lay_out,
    locked_fields_after_cut,
    stop_mark_at_first_difference,
    with_end_mark,
)
from rr_async.contents.library.item import FIXED, Item, RawField, check_room_for, held_fields
from rr_async.errors import BadContentError, NoContentError
from rr_async.wire.text import quote_start

DSFID = 0x3E

_SHORT, _FULL = 32, 34  # The sizes of the basic block.
_ID, _CRC, _OWNER = slice(3, 19), slice(19, 21), slice(21, _FULL)
_VERSION, _UNSTATED = 1, 6
# In place of the id, or of the owner after its prefix.
_IN_EXTENSION, _NATIONAL_CODE, _LOCAL_CODE = b"\x01", b"\x02", b"\x03"
_PLAUSIBLE_ID = re.compile(rb"(?=[^\0])[ -~]*[^ -~]?[ -~]*\0*")  # One byte may be odd.
_PLAUSIBLE_OWNER = re.compile(rb"[A-Z][A-Z ][\x01-\x03 -~]+\0*")
_MIN_PLAUSIBLE_PARTS = 2
_TEXT = re.compile(rb"[\t\n\r -\xff]+")
_STOP_MARK_CRCS = {1, 2, 3}  # While we write, the CRC starts with one that is neither old nor new.
_ISIL = re.compile(r"([A-Za-z]{1,4})-([A-Za-z0-9:/-]+)")

# An extension's first byte is its length, and its header has four.
_END, _FILLER, _STOP_MARK, _HEADER = 0, 1, 2, 4
_MAIN = 1  # The extension that also takes an id or an owner that is too long.
_SLOTS = {
    _MAIN: ("media_format", "alternative_id", "alternative_owner"),
    2: (
        *("supplier", "local_product_id", "order_number", "invoice_number"),
        *("gs1_id", "supply_stage"),
    ),
    3: ("shelf", "marc_format", "onix_format", "branch"),
    4: ("title",),
    5: ("borrower", "loan_transaction", "alternative_borrower"),
}
_NUMBERS = ("media_format", "supply_stage")


@frozen
class FixedReading:
    basic: bytes
    extensions: FieldList
    is_reversed: bool  # Whether the tag has each four bytes backwards.

    @property
    def has_valid_crc(self) -> bool:
        return self.basic[_CRC] == _crc(self.basic)

    @property
    def has_stop_mark(self) -> bool:
        """Whether the CRC looks like that of a sound item whose change we began."""
        return self.basic[_CRC.start] in _STOP_MARK_CRCS

    @property
    def is_plausible(self) -> bool:
        return _plausible_parts(self.basic) >= _MIN_PLAUSIBLE_PARTS

    def item(self) -> Item:
        if not self.has_valid_crc:
            stored, right = (
                crc[::-1].hex().upper() for crc in (self.basic[_CRC], _crc(self.basic))
            )
            raise BadContentError(
                f"the item's CRC at byte {_CRC.start} is {stored}, but its bytes give {right}",
                hint="Write the item again.",
            )
        slots, unknown = self.sort_extensions()
        values: dict[str, Any] = {
            name: raw[0] or None if name in _NUMBERS else _text(raw)
            for name, raw in slots.items()
            if raw
        }
        owner = self.basic[_OWNER]
        if owner[2:3] == _IN_EXTENSION:
            values["owner"] = values.pop("alternative_owner", None)
        elif owner[2:3] in (_NATIONAL_CODE, _LOCAL_CODE):
            values["alternative_owner"] = _text(owner[2:])
        else:
            values["owner"] = "-".join(filter(None, (_text(owner[:2].strip()), _text(owner[2:]))))
        if self.basic[_ID].startswith(_IN_EXTENSION):
            values["alternative_id"] = None
        high, low = divmod(self.basic[0], 16)
        return Item(
            self._id(slots),
            parts=self.basic[1],
            part=self.basic[2],
            usage=high if low == _VERSION else low,
            format=FIXED,
            unknown=unknown,
            problem=self.extensions.problem,
            **{name: value for name, value in values.items() if value},
        )

    def _id(self, slots: dict[str, bytes]) -> str:
        raw = self.basic[_ID].partition(b"\0")[0]
        if raw.startswith(_IN_EXTENSION) and not (raw := slots.get("alternative_id", b"")):
            why = self.extensions.problem or "there is none"
            raise BadContentError(f"byte {_ID.start} puts the item id in extension 1, but {why}")
        if not raw:
            raise NoContentError(f"the tag is laid out for {FIXED}, but has no item id")
        try:
            return raw.decode()
        except UnicodeDecodeError:
            raise BadContentError(f"the item id at byte {_ID.start} is not valid UTF-8") from None

    def sort_extensions(self) -> tuple[dict[str, bytes], list[RawField]]:
        """Return the named fields' bytes, from the first extension of each kind, and the others."""
        slots: dict[str, bytes] = {}
        unknown = []
        for field in (entry.field for entry in self.extensions.valid):
            names = _SLOTS.get(field.number)
            if names and names[0] not in slots:
                slots.update(zip(names, _split(field), strict=False))
            else:
                unknown.append(field)
        return slots, unknown


def _crc(basic: bytes) -> bytes:
    covered = basic[: _CRC.start] + basic[_CRC.stop :]
    return crc_hqx(covered.ljust(_FULL - 2, b"\0"), 0xFFFF).to_bytes(2, "little")


def _text(raw: bytes) -> str:
    raw = raw[1:] if raw.startswith((_NATIONAL_CODE, _LOCAL_CODE)) else raw
    return raw.partition(b"\0")[0].decode(errors="replace")


def _split(extension: RawField) -> list[bytes]:
    if extension.number == _MAIN:  # No separator follows the media format.
        return [extension.data[:1], *extension.data[1:].split(b"\0")]
    return extension.data.split(b"\0")


def _mirror(offset: int) -> int:
    return offset ^ 3


def _mirrored(by_offset: Mapping[int, int]) -> dict[int, int]:
    return {_mirror(offset): value for offset, value in by_offset.items()}


class _Reversed(Image):
    """An image in which each group of four bytes is reversed."""

    def __init__(self, image: Image) -> None:
        size = len(image.data) // 4 * 4
        data = bytes(image.data[_mirror(offset)] for offset in range(size))
        super().__init__(data, image.size // 4 * 4, set(map(_mirror, image.locked)))

    def take(self, start: int, stop: int) -> bytes:
        try:
            return super().take(start, stop)
        except NotReadYet as short:
            raise NotReadYet(short.stop + -short.stop % 4) from None


def _readings(image: Image) -> Iterator[tuple[Image, bytes]]:
    for view in (image, _Reversed(image)):
        if view.size >= _SHORT and _VERSION in divmod(view.take(0, 1)[0], 16):
            yield from ((view, view.take(0, size)) for size in (_FULL, _SHORT) if size <= view.size)


def _plausible_parts(basic: bytes) -> int:
    """Count the parts that look right. Damage seldom affects more than one of the three."""
    signs = (
        basic[2] <= basic[1] > 0,
        _PLAUSIBLE_ID.fullmatch(basic[_ID]),
        _PLAUSIBLE_OWNER.fullmatch(basic[_OWNER]),
    )
    return sum(map(bool, signs)) if any(basic[_CRC.start :]) else 0


def read(image: Image, dsfid: int | None) -> FixedReading | None:
    """Return the reading whose CRC is right, or else a plausible one with a wrong CRC."""

    def likelihood(reading: tuple[Image, bytes]) -> int:
        if _TEXT.fullmatch(reading[1][: _ID.start]):  # No set has that many parts.
            return 0
        is_cut = dsfid == DSFID and reading[1][_CRC.start] in _STOP_MARK_CRCS
        return _plausible_parts(reading[1]) + _MIN_PLAUSIBLE_PARTS * is_cut

    readings = list(_readings(image))
    if valid := [(view, basic) for view, basic in readings if basic[_CRC] == _crc(basic)]:
        view, basic = valid[0]
    elif readings and likelihood(best := max(readings, key=likelihood)) >= _MIN_PLAUSIBLE_PARTS:
        # Only a right CRC shows that a block on a larger tag is a short one.
        view, basic = next(reading for reading in readings if reading[0] is best[0])
    else:
        return None
    extensions = _walk(view) if len(basic) == _FULL else FieldList([], _SHORT)
    return FixedReading(basic, extensions, is_reversed=view is not image)


def _walk(image: Image) -> FieldList:
    entries: list[StoredField] = []
    start = _FULL
    while start < image.size and (size := image.take(start, start + 1)[0]) != _END:
        if size == _STOP_MARK:
            return FieldList(entries, start, f"{CUT_WRITE} at byte {start}")
        if size != _FILLER:
            try:
                entries.append(_field_at(image, start))
            except ValueError as fault:
                return FieldList(entries, start, f"the extension at byte {start} {fault}")
        start += size
    return FieldList(entries, start)


def _field_at(image: Image, start: int) -> StoredField:
    (size,) = image.take(start, start + 1)
    if size < _HEADER or start + size > image.size:
        raise ValueError("has a wrong length")
    stored = image.take(start, start + size)
    if reduce(xor, stored):
        raise ValueError("has a wrong checksum")
    return StoredField(
        RawField(int.from_bytes(stored[1:3], "little"), stored[_HEADER:]), stored, start
    )


def _locked_fields_after_cut(item: Item, image: Image, start: int) -> list[StoredField]:
    def field_at(start: int) -> StoredField:
        entry = _field_at(image, start)
        if entry.field.number in _SLOTS or entry.field in item.unknown:
            return entry
        raise ValueError("is not the item's")

    return locked_fields_after_cut(image, start, field_at)


def _entry(field: RawField) -> StoredField:
    if (size := _HEADER + len(field.data)) > 255:
        raise ValueError(f"extension {field.number} needs {size} bytes, but one holds at most 255")
    head = bytes([size]) + field.number.to_bytes(2, "little")
    return StoredField(field, head + bytes([reduce(xor, head + field.data)]) + field.data)


def _pad(entry: StoredField | None, extra: int) -> bytes:
    return (entry.stored if entry else b"") + bytes([_FILLER]) * extra


def _raw(value: str | int | None) -> bytes:
    return bytes([value]) if isinstance(value, int) else (value or "").encode()


def _place_id(item: Item) -> tuple[bytes, bytes]:
    """Return the bytes for the basic block, and those for extension 1."""
    if len(item.id.encode()) <= _ID.stop - _ID.start:
        return item.id.encode(), _raw(item.alternative_id)
    if item.alternative_id:
        raise ValueError(f"{FIXED} has no place for alternative_id beside an id of over 16 bytes")
    return _IN_EXTENSION, item.id.encode()


def _place_owner(item: Item, room: int) -> tuple[bytes, bytes]:
    """Return the bytes for the basic block, which has `room`, and those for extension 1."""
    other = _LOCAL_CODE + item.alternative_owner.encode() if item.alternative_owner else b""
    if item.owner is None:
        return (bytes(2) + other, b"") if 2 + len(other) <= room else (b"", other)
    if not (isil := _ISIL.fullmatch(item.owner)):
        raise ValueError(
            f"owner must be an ISIL, such as DK-710100, not {quote_start(item.owner)}: "
            "another code goes in alternative_owner"
        )
    if len(isil[1]) <= 2 and 2 + len(isil[2]) <= room:
        return (isil[1].ljust(2) + isil[2]).encode(), other
    if other:
        raise ValueError(f"{FIXED} has no place for alternative_owner beside so long an owner")
    return bytes(2) + _IN_EXTENSION, item.owner.encode()


def _update(item: Item, old: FixedReading) -> tuple[bytes, dict[str, bytes]]:
    """Return the new basic block, and the bytes of the extensions' fields that change."""
    try:
        before: Item | None = old.item()
    except (BadContentError, NoContentError):
        before = None

    def differs(*names: str) -> bool:
        return not before or any(getattr(before, name) != getattr(item, name) for name in names)

    names = [name for names in _SLOTS.values() for name in names]
    slots = {name: _raw(getattr(item, name)) for name in names if differs(name)}
    basic = bytearray(old.basic)
    usage = _UNSTATED if item.usage is None else item.usage
    is_swapped = basic[0] & 0x0F != _VERSION
    basic[0] = _VERSION << 4 | usage if is_swapped else usage << 4 | _VERSION
    basic[1:3] = (1 if number is None else number for number in (item.parts, item.part))
    if differs("id", "alternative_id"):
        raw, slots["alternative_id"] = _place_id(item)
        basic[_ID] = raw.ljust(_ID.stop - _ID.start, b"\0")
    if differs("owner", "alternative_owner"):
        room = len(basic) - _OWNER.start
        raw, slots["alternative_owner"] = _place_owner(item, room)
        basic[_OWNER] = raw.ljust(room, b"\0")
    basic[_CRC] = _crc(bytes(basic))
    return bytes(basic), slots


def _extensions(item: Item, old: list[StoredField], slots: dict[str, bytes]) -> list[StoredField]:
    entries: list[StoredField | None] = list(old)
    numbers = [entry.field.number for entry in old]
    for number, names in _SLOTS.items():
        if number not in numbers:
            numbers.append(number)
            entries.append(None)
        place = numbers.index(number)
        entry = entries[place]
        values = _split(entry.field) if entry else []
        values += [b""] * (len(names) - len(values))
        new = [slots.get(name, value) for name, value in zip(names, values, strict=False)]
        if new != values[: len(names)]:
            new += values[len(names) :]
            head = (new.pop(0) or b"\0") if number == _MAIN else b""
            data = (head + b"\0".join(new)).rstrip(b"\0")
            entries[place] = _entry(RawField(number, data)) if data else None
    # An unknown field of the item takes the place of the tag's next one with its number.
    taken = {numbers.index(number) for number in _SLOTS}
    for raw in item.unknown:
        place = next((i for i, n in enumerate(numbers) if n == raw.number and i not in taken), -1)
        taken.add(place)
        if place < 0:
            entries.append(_entry(raw))
        elif old[place].field != raw:
            entries[place] = _entry(raw)
    return [entry for entry in entries if entry]


def write(item: Item, image: Image, old: FixedReading | None) -> ImageChange:
    """Return the change that stores `item`, and keeps the other blocks and byte order of `old`."""
    names = {name for names in _SLOTS.values() for name in names}
    check_room_for(item, FIXED, names | {"id", "owner", "part", "parts", "usage"})
    for name, value in held_fields(item).items():
        if isinstance(value, str) and re.search(r"\0|^[\1-\3]", value):
            raise ValueError(f"{name} has a control character that {FIXED} takes for a mark")
    if old and old.is_reversed and not (old.has_valid_crc or old.has_stop_mark):
        # Damaged bytes do not prove a byte order, so only their unknown extensions are kept.
        given = {raw.number for raw in item.unknown}
        kept = [raw for raw in old.sort_extensions()[1] if raw.number not in given]
        item, old = evolve(item, unknown=[*kept, *item.unknown]), None
    if old is None:
        blank = bytes([_VERSION]).ljust(_FULL if image.size >= _FULL else _SHORT, b"\0")
        change = _rewrite(item, image, FixedReading(blank, FieldList([], _FULL), is_reversed=False))
        return evolve(change, stop_marks={0: 0})
    if old.has_valid_crc:
        old.extensions.check_undamaged()
    if not old.is_reversed:
        return _rewrite(item, image, old)
    change = _rewrite(item, _Reversed(image), old)
    return ImageChange(_mirrored(change.new), _mirrored(change.stop_marks))


def _rewrite(item: Item, image: Image, old: FixedReading) -> ImageChange:
    before = old.extensions
    kept = before.valid + (
        _locked_fields_after_cut(item, image, before.stop) if before.is_cut else []
    )
    basic, slots = _update(item, evolve(old, extensions=FieldList(kept, before.stop)))
    entries = _extensions(item, kept, slots)
    data = basic + lay_out(entries, _FULL, image.locked, _pad)
    # What follows a basic block of 32 bytes is not the item's.
    room = image.size if len(basic) == _FULL else min(image.size, _SHORT)
    data = with_end_mark(data, before.stop, room)
    stop_marks = {}
    if basic != old.basic:
        stop_marks[_CRC.start] = min(_STOP_MARK_CRCS - {basic[_CRC.start], old.basic[_CRC.start]})
    starts = [_FULL, *(entry.start or 0 for entry in before.valid), before.stop]
    if len(basic) == _FULL:
        stop_marks |= stop_mark_at_first_difference(image, data, starts, _STOP_MARK)
    return ImageChange(dict(enumerate(data)), stop_marks)
