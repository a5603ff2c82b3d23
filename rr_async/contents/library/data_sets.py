"""ISO 28560-2: a list of data sets, each with its OID and its compaction, and no checksum."""

from contextlib import suppress
from typing import Any

from attrs import evolve, frozen

from rr_async.contents.image import Image, ImageChange
from rr_async.contents.library.compaction import (
    BY_FIELD,
    DIGITS,
    INTEGER,
    LATIN_1,
    is_well_padded,
    pack,
    pack_isil,
    unpack,
    unpack_isil,
)
from rr_async.contents.library.field_list import (
    CUT_WRITE,
    FieldList,
    StoredField,
    lay_out,
    locked_fields_after_cut,
    stop_mark_at_first_difference,
    with_end_mark,
)
from rr_async.contents.library.item import DATA_SETS, Item, RawField, check_room_for

DSFID = 0x06

_ID, _INDEX, _OWNER, _SET, _USAGE, _BORROWER, _MEDIA, _STAGE = 1, 2, 3, 4, 5, 11, 19, 20
_NAMES: dict[int, tuple[str, ...]] = {
    _ID: ("id",),
    _OWNER: ("owner",),
    _SET: ("parts", "part"),
    _USAGE: ("usage", "sub_usage"),
    6: ("shelf",),
    7: ("onix_format",),
    8: ("marc_format",),
    9: ("supplier",),
    10: ("order_number",),
    _BORROWER: ("borrower",),
    12: ("loan_transaction",),
    13: ("gs1_id",),
    15: ("local_a",),
    16: ("local_b",),
    17: ("title",),
    18: ("local_product_id",),
    _MEDIA: ("media_format",),
    _STAGE: ("supply_stage",),
    21: ("invoice_number",),
    22: ("alternative_id",),
    23: ("alternative_owner",),
    24: ("branch",),
    25: ("alternative_borrower",),
    26: ("local_c",),
}

# A data set's first byte.
_END, _FILLER, _PADDED, _LONG_OID = 0x00, 0x80, 0x80, 0x0F
_STOP_MARK = 0x70  # No data set has OID 0, so this stops every reader while we write.

_LARGEST_OID = _LONG_OID + 255
_LONGEST_ID = 64  # Bytes.
_SMALLEST_TAG = 32  # Bytes.
_ZEROS = 4  # After the last data set, as evidence of the format.


@frozen
class DataSetReading:
    item: Item
    entries: FieldList
    has_matching_index: bool
    has_sound_id: bool  # Whether an encoder would have packed it so.
    ends_in_zeros: bool

    @property
    def is_well_formed(self) -> bool:
        is_overrun = any(bytes(_ZEROS) in entry.field.data for entry in self.entries.valid)
        return self.has_sound_id and not self.entries.problem and not is_overrun

    @property
    def is_clean(self) -> bool:
        return self.is_well_formed and self.ends_in_zeros

    @property
    def is_one_byte(self) -> bool:
        return sum(len(entry.field.data) for entry in self.entries.valid) == 1

    def if_doubted(self) -> "DataSetReading | None":
        """Return what holds of data sets that are not well formed, and have no index."""
        # Some writers pad an id in their own way. But blank memory unpacks to "@" or to 0.
        if not self.has_sound_id and ("@" in self.item.id or self.item.id == "0"):
            return None
        if self.entries.problem or not _runs_into_zeros((last := self.entries.valid[-1]).field):
            return self
        problem = f"the data set at byte {last.start} runs into blank memory"
        entries = FieldList(self.entries.valid[:-1], last.start or 0, problem)
        return evolve(self, item=_item(self.item.id, entries), entries=entries)


def read(image: Image) -> DataSetReading | None:
    """Return what the tag holds, if its first data set is a valid item id."""
    if not image.size or image.take(0, 1)[0] & _LONG_OID != _ID:
        return None
    try:
        first, pads, data_stop = _data_set(image, 0, _LONGEST_ID)
        (item_id,) = _values(first)
    except ValueError:
        return None
    if not item_id.isprintable():
        return None
    entries = _walk(image, 0)
    # Some writers announce a pad byte and leave it out.
    has_matching_index = any(
        _starts_with_matching_index(_walk(image, start).valid)
        for start in {data_stop + pads, data_stop}
    )
    has_sound_id = is_well_padded(first.compaction or 0, first.data)
    ends_in_zeros = not entries.problem and _zeros_follow(image, entries.stop)
    return DataSetReading(
        _item(item_id, entries), entries, has_matching_index, has_sound_id, ends_in_zeros
    )


def _item(item_id: str, entries: FieldList) -> Item:
    # Fields before the damage may be misaligned too, so only the id is reported.
    is_damaged = entries.problem and not entries.is_cut
    values: dict[str, Any] = {"id": item_id, "part": None, "parts": None, "usage": None}
    unknown = []
    for entry in [] if is_damaged else entries.valid:
        if entry.field.number == _INDEX:
            continue
        try:
            values.update(zip(_NAMES[entry.field.number], _values(entry.field), strict=True))
        except (KeyError, ValueError):
            unknown.append(entry.field)
    return Item(**values, format=DATA_SETS, unknown=unknown, problem=entries.problem)


def _zeros_follow(image: Image, stop: int) -> bool:
    """Random bytes too often end just where a full tag does, so that does not count."""
    rest = image.take(stop, max(stop + _ZEROS, _SMALLEST_TAG))
    return not any(rest) and (len(rest) > 2 or image.size < _SMALLEST_TAG)


def _runs_into_zeros(field: RawField) -> bool:
    """Return whether a field's length seems false: it ends in the zeros after other bytes."""
    is_padded_text = field.compaction == LATIN_1 and len(field.data) < _SMALLEST_TAG
    return any(field.data) and field.data.endswith(b"\0") and not is_padded_text


def _starts_with_matching_index(entries: list[StoredField]) -> bool:
    """Return whether a content index comes first, and lists the one or two data sets after it."""
    if not entries or (index := entries[0].field).number != _INDEX:
        return False
    listed = {_OWNER + bit for bit in range(8 * len(index.data)) if _has_bit(index.data, bit)}
    # By chance, a long index lists half of all OIDs.
    if len(index.data) > 4 and len(listed) != len(entries) - 1:
        return False
    following = {entry.field.number for entry in entries[1:3]}
    is_complete = len(following) == min(len(listed), 2) > 0
    return index.compaction == BY_FIELD and is_complete and following <= listed


def _has_bit(data: bytes, bit: int) -> bool:
    return bool(data[bit // 8] & 0x80 >> bit % 8)


def _walk(image: Image, start: int) -> FieldList:
    entries: dict[int, StoredField] = {}
    while start < image.size and (first := image.take(start, start + 1)[0]) != _END:
        if first == _FILLER:
            start += 1
            continue
        if first == _STOP_MARK:
            return FieldList([*entries.values()], start, f"{CUT_WRITE} at byte {start}")
        try:
            entry = _field_at(image, start)
            if entry.field.number in entries:
                raise ValueError(f"repeats OID {entry.field.number}")
        except ValueError as fault:
            return FieldList([*entries.values()], start, f"the data set at byte {start} {fault}")
        entries[entry.field.number] = entry
        start += len(entry.stored)
    return FieldList([*entries.values()], start)


def _field_at(image: Image, start: int) -> StoredField:
    field, pads, stop = _data_set(image, start, image.size)
    if stop + pads > image.size or set(image.take(stop, stop + pads)) - {_END, _FILLER}:
        raise ValueError("lacks the pad bytes that it announces")
    return StoredField(field, image.take(start, stop + pads), start)


def _data_set(image: Image, position: int, longest: int) -> tuple[RawField, int, int]:
    """Return the field at `position`, the count of its pads, and the offset after its data."""

    def take(size: int) -> bytes:
        nonlocal position
        position += size
        if position > image.size or size > longest:
            raise ValueError("runs past the end of the tag")
        return image.take(position - size, position)

    (first,) = take(1)
    if not (oid := first & _LONG_OID):
        raise ValueError("has no OID")
    oid += take(1)[0] if oid == _LONG_OID else 0
    pads = take(1)[0] if first & _PADDED else 0
    (size,) = take(1)
    if size & 0x80:
        (low,) = take(1)
        if low & 0x80:
            raise ValueError("runs past the end of the tag")
        size = (size & 0x7F) << 7 | low
    return RawField(oid, take(size), first >> 4 & 0x07), pads, position


def _values(field: RawField) -> tuple[Any, ...]:
    """Return the values of a data set's `_NAMES`, or raise `ValueError`."""
    oid, compaction, data = field.number, field.compaction or BY_FIELD, field.data
    if oid in (_USAGE, _MEDIA, _STAGE):
        (code,) = data
        if oid != _USAGE:
            return (code,)
        if compaction not in (BY_FIELD, DIGITS, LATIN_1):
            raise ValueError("the usage is not a pair of nibbles")
        return code >> 4, code & 0x0F or None
    if oid != _ID and oid in _NAMES and _is_unset(field):
        return (None,) * len(_NAMES[oid])
    is_isil = oid in (_OWNER, _BORROWER) and compaction == BY_FIELD
    if not (text := unpack_isil(data) if is_isil else unpack(compaction, data)):
        raise ValueError("the text is empty")
    if oid != _SET:
        return (text if oid == _ID else text.rstrip("\0") or None,)
    if not (text.isascii() and text.isdigit() and len(text) <= 6):
        raise ValueError("the set is not a pair of numbers")
    half = (len(text) + 1) // 2  # An integer has lost its leading zero.
    parts, part = divmod(int(text), 10**half)
    if max(parts, part) > 255:
        raise ValueError("the set is too large")
    return parts, part


def _is_unset(field: RawField) -> bool:
    """Return whether a writer only reserved room for a text. Digits may well be all zeros."""
    is_number = field.compaction == DIGITS or (field.compaction == INTEGER and len(field.data) == 1)
    return bool(field.data) and not any(field.data) and not is_number


def _field(oid: int, values: tuple[Any, ...]) -> RawField:
    if oid == _USAGE:
        if values[0] is None:
            raise ValueError("sub_usage needs a usage")
        return RawField(oid, bytes([values[0] << 4 | (values[1] or 0)]), BY_FIELD)
    if oid in (_MEDIA, _STAGE):
        return RawField(oid, bytes(values), BY_FIELD)
    if oid in (_OWNER, _BORROWER):
        return RawField(oid, pack_isil(values[0]), BY_FIELD)
    if oid == _SET:
        if None in values:
            raise ValueError("give both part and parts, or neither")
        width = len(str(max(values)))
        values = ("".join(str(number).zfill(width) for number in values),)
    compaction, data = pack(values[0])
    return RawField(oid, data, compaction)


def _index(oids: set[int]) -> RawField:
    data = bytearray((max(oids, default=_OWNER) - _OWNER) // 8 + 1)
    for bit in (oid - _OWNER for oid in oids):
        data[bit // 8] |= 0x80 >> bit % 8
    return RawField(_INDEX, data, BY_FIELD)


def _stored(field: RawField, spare: int = 0) -> bytes:
    """Return a data set's bytes, made longer by `spare` bytes of pad count and pads."""
    oid, size = field.number, len(field.data)
    if size >= 1 << 14:
        raise ValueError(f"a field of {size} bytes is too long for any tag")
    head = [_PADDED * bool(spare) | (field.compaction or 0) << 4 | min(oid, _LONG_OID)]
    head += [oid - _LONG_OID] if oid >= _LONG_OID else []
    head += [spare - 1] if spare else []
    head += [0x80 | size >> 7, size & 0x7F] if size > 0x7F else [size]
    return bytes(head) + field.data + bytes(max(spare - 1, 0))


def _pad(entry: StoredField | None, extra: int) -> bytes:
    stored = entry.stored if entry else b""
    if entry and extra and (spare := len(stored) - len(_stored(entry.field)) + extra) <= 256:
        return _stored(entry.field, spare)
    return stored + bytes([_FILLER]) * extra


def _wanted_fields(item: Item, kept: dict[int, RawField]) -> dict[int, RawField]:
    """Return the data sets by OID. One whose value stays keeps its compaction."""
    if any(not _OWNER <= raw.number <= _LARGEST_OID for raw in item.unknown):
        raise ValueError(f"the OID of an unknown field must be from {_OWNER} to {_LARGEST_OID}")
    wanted = kept | {raw.number: raw for raw in item.unknown}
    for oid, names in _NAMES.items():
        values, old_values = tuple(getattr(item, name) for name in names), (None,) * len(names)
        with suppress(KeyError, ValueError):
            old_values = _values(wanted[oid])
        if values == old_values:
            continue
        if any(value is not None for value in values):
            wanted[oid] = _field(oid, values)
        else:
            del wanted[oid]
    return wanted


def _locked_fields_after_cut(item: Item, image: Image, start: int) -> list[StoredField]:
    wanted = _wanted_fields(item, {})
    wanted[_INDEX] = _index(wanted.keys() - {_ID})

    def field_at(start: int) -> StoredField:
        entry = _field_at(image, start)
        found, ours = entry.field, wanted.get(entry.field.number)
        # Its writer may have packed the same value in another way.
        if found == ours or (ours and _values(found) == _values(ours)):
            return entry
        raise ValueError("is not the item's")

    return locked_fields_after_cut(image, start, field_at)


def write(item: Item, image: Image, old: DataSetReading | None) -> ImageChange:
    """Return the change that stores `item`, and keeps the other data sets of `old`."""
    check_room_for(item, DATA_SETS, {name for names in _NAMES.values() for name in names})
    before = old.entries if old else FieldList([], 0)
    before.check_undamaged()
    is_cut = image.take(before.stop, before.stop + 1) == bytes([_STOP_MARK])
    beyond = _locked_fields_after_cut(item, image, before.stop) if is_cut else []
    kept = {entry.field.number: entry for entry in before.valid + beyond}
    wanted = _wanted_fields(item, {oid: entry.field for oid, entry in kept.items()})
    listed = wanted.keys() - {_ID, _INDEX}
    is_index_stale = _INDEX in kept and listed != kept.keys() - {_ID, _INDEX}
    # A tag that has done without an index for its fields gets none.
    if is_index_stale or (listed and len(before.valid) <= 1):
        wanted[_INDEX] = _index(listed)
    if not item.id.isprintable() or len(wanted[_ID].data) > _LONGEST_ID:
        raise ValueError(f"id must be printable, and pack into at most {_LONGEST_ID} bytes")
    # The id and the index lead. The others keep their order.
    order = sorted(wanted, key=lambda oid: min(oid, _OWNER))
    entries = [
        kept[oid]
        if oid in kept and kept[oid].field == wanted[oid]
        else StoredField(wanted[oid], _stored(wanted[oid]))
        for oid in order
    ]
    data = lay_out(entries, 0, image.locked, _pad)
    if data[0] & _LONG_OID != _ID:
        raise ValueError("the id is too long for the room before the tag's first locked field")
    starts = [entry.start or 0 for entry in before.valid] + [before.stop]
    # Zeros at the end show the format where there is no DSFID and no index to do so.
    zeros = 0 if old and _INDEX in wanted else max(len(data) + _ZEROS, _SMALLEST_TAG)
    data = with_end_mark(data, max(before.stop, zeros), image.size)
    return ImageChange(
        dict(enumerate(data)), stop_mark_at_first_difference(image, data, starts, _STOP_MARK)
    )
