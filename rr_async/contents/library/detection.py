"""Detect the library format of a tag, and choose the format to write."""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from rr_async.contents.image import Image, ImageChange
from rr_async.contents.library import data_sets, fixed, three_m
from rr_async.contents.library.data_sets import DataSetReading
from rr_async.contents.library.fixed import FixedReading
from rr_async.contents.library.item import DATA_SETS, FIXED, THREE_M, Item
from rr_async.errors import BadContentError, NoContentError


class Plan(NamedTuple):
    change: ImageChange
    dsfid: int
    keeps_format: bool


def _recognise(image: Image, dsfid: int | None) -> FixedReading | DataSetReading | Item | None:
    """Try the formats, from the strongest evidence to the weakest."""
    as_fixed = fixed.read(image, dsfid)
    # The CRC alone is not enough: one in 30,000 tags with data sets has it right by chance.
    if as_fixed and as_fixed.has_valid_crc and as_fixed.is_plausible:
        return as_fixed
    as_sets = data_sets.read(image)
    has_sets_dsfid = dsfid == data_sets.DSFID
    if as_sets and (as_sets.has_matching_index or (as_sets.is_clean and has_sets_dsfid)):
        return as_sets
    if as_fixed and as_fixed.has_valid_crc:
        return as_fixed
    # What follows the end mark may be the remains of a basic block.
    if as_sets and as_sets.is_well_formed and has_sets_dsfid:
        return as_sets
    if found := three_m.read(image) or as_fixed:
        return found
    if as_sets is None:
        return None
    if has_sets_dsfid:  # It may be left from other contents, so it proves nothing alone.
        return as_sets.if_doubted()
    # A basic block that is damaged past recognition can pass for data sets, as can a counter.
    is_unlikely = dsfid == fixed.DSFID or (dsfid is not None and as_sets.is_one_byte)
    return as_sets if as_sets.is_clean and not is_unlikely else None


def needs_dsfid(image: Image) -> bool:
    """Return whether the DSFID has a say in what this image is."""
    return _recognise(image, fixed.DSFID) != _recognise(image, data_sets.DSFID)


def read_item(image: Image, dsfid: int | None, formats: Collection[str] | None = None) -> Item:
    # All formats are tried, so that an item of one that is not named cannot pass for another.
    found = _recognise(image, dsfid)
    if found is None:
        raise NoContentError("the tag holds no library item")
    form = {FixedReading: FIXED, DataSetReading: DATA_SETS, Item: THREE_M}[type(found)]
    if formats is not None and form not in formats:
        raise NoContentError(
            f"the tag holds no library item in the formats given, though it looks like {form}"
        )
    if isinstance(found, FixedReading):
        return found.item()
    return found if isinstance(found, Item) else found.item


def plan_item(item: Item, image: Image, dsfid: int | None, overwrite: bool) -> Plan:
    if not isinstance(item, Item):
        raise TypeError(f"item must be an Item, not {type(item).__name__}")
    if item.format == THREE_M:
        raise ValueError("the 3M layout is only read: write a new one, as Item(item.id, owner)")
    if item.problem and not overwrite:
        raise BadContentError(
            f"{item.problem}, and a write would lose what follows",
            hint="Write an item that has all its fields, or pass overwrite=True to lose them.",
        )
    old = _recognise(image, dsfid)
    has_data_sets = isinstance(old, DataSetReading) if old else dsfid == data_sets.DSFID
    form = item.format or (DATA_SETS if has_data_sets else FIXED)
    if form == FIXED and isinstance(old, FixedReading):
        return Plan(fixed.write(item, image, None if overwrite else old), fixed.DSFID, True)
    if form == DATA_SETS and isinstance(old, DataSetReading):
        return Plan(data_sets.write(item, image, None if overwrite else old), data_sets.DSFID, True)
    if not overwrite:
        _check_nothing_unknown(image, dsfid, form)
    module = fixed if form == FIXED else data_sets
    return Plan(module.write(item, image, None), module.DSFID, False)


def _check_nothing_unknown(image: Image, dsfid: int | None, form: str) -> None:
    with suppress(NoContentError, BadContentError):
        before = read_item(image, dsfid)
        if before.unknown or before.problem:
            raise ValueError(
                f"the tag has unknown fields in {before.format}, which {form} cannot keep: "
                "pass overwrite=True to lose them"
            )
