"""A library item, whichever format holds it."""

from typing import Any, Final, Literal, get_args

from attrs import Attribute, field, fields, frozen
from attrs.validators import deep_iterable, instance_of, optional

from rr_async.checks import Validator, as_bytes, check_int, int_in
from rr_async.contents.text import unicode_text
from rr_async.wire.text import quote_start

Format = Literal["ISO 28560-3", "ISO 28560-2", "3M"]
FIXED: Final = "ISO 28560-3"
DATA_SETS: Final = "ISO 28560-2"
THREE_M: Final = "3M"


def _some_text(item: object, attribute: "Attribute[Any]", value: str) -> None:
    unicode_text(item, attribute, value)
    if not value:
        raise ValueError(f"{attribute.name} must not be empty")


def _text_or_number(item: object, attribute: "Attribute[Any]", value: str | int) -> None:
    if isinstance(value, int):
        check_int(attribute.name, value, 0, 0xFFF)
    else:
        _some_text(item, attribute, value)


def _known_format(_: object, attribute: "Attribute[Any]", value: object) -> None:
    if value not in (None, *get_args(Format)):
        known = f"{FIXED!r}, {DATA_SETS!r} or {THREE_M!r}"
        raise ValueError(f"format must be {known}, not {quote_start(str(value))}")


_TEXT = optional(_some_text)
_NIBBLE: Validator = optional(int_in(0, 15))
_BYTE: Validator = optional(int_in(0, 255))


@frozen
class RawField:
    """A field that `Item` has no name for, such as a vendor's block, exactly as it is stored."""

    number: int = field(validator=int_in(0, 0xFFFF))
    """The id of an ISO 28560-3 extension, or the OID of an ISO 28560-2 data set."""
    data: bytes = field(converter=as_bytes)
    """Its bytes, without the header."""
    compaction: int | None = field(default=None, validator=optional(int_in(0, 7)))
    """How ISO 28560-2 packed `data`. `None` marks an ISO 28560-3 extension."""


def _as_tuple(raw_fields: tuple[RawField, ...] | list[RawField]) -> tuple[RawField, ...]:
    return tuple(raw_fields)


@frozen(kw_only=True, repr=False)
class Item:
    """What a library's tag says of a book or disc. A field that the tag lacks is `None`.

    To change one field, write `attrs.evolve(item, shelf="B4")`.
    """

    id: str = field(validator=_some_text, kw_only=False)
    """The item's number, usually that of its barcode."""
    owner: str | None = field(default=None, validator=_TEXT, kw_only=False)
    """The ISIL of the library that owns it, with its hyphen, such as `DK-710100`."""
    part: int | None = field(default=1, validator=_BYTE)
    """Which part of a set this is, from 1. With 0, one tag stands for the whole set."""
    parts: int | None = field(default=1, validator=_BYTE)
    """How many parts the set has."""
    usage: int | None = field(default=1, validator=_NIBBLE)
    """0 in acquisition, 1 for loan, 2 not for loan, 6 unstated, 7 discarded, 8 a patron's card."""
    format: Format | None = field(default=None, validator=_known_format)
    """How it is stored. `None` writes the ISO format that the tag has, or else ISO 28560-3."""
    title: str | None = field(default=None, validator=_TEXT)
    """The title, which anyone with a phone can then read."""
    shelf: str | None = field(default=None, validator=_TEXT)
    """Where it stands, such as a call number."""
    branch: str | int | None = field(default=None, validator=optional(_text_or_number))
    """The owner's branch: text in the ISO formats, and a number in 3M's."""
    media_format: int | None = field(default=None, validator=_BYTE)
    """The standard's code for the kind of medium; 1 is a book."""
    onix_format: str | None = field(default=None, validator=_TEXT)
    """The ONIX product form, such as `BA`."""
    marc_format: str | None = field(default=None, validator=_TEXT)
    """The MARC 21 category of material, such as `am`."""
    sub_usage: int | None = field(default=None, validator=optional(int_in(1, 15)))
    """A finer class within `usage`, in ISO 28560-2 only."""
    supplier: str | None = field(default=None, validator=_TEXT)
    """Who delivered it."""
    local_product_id: str | None = field(default=None, validator=_TEXT)
    """The supplier's or library's number for the product."""
    order_number: str | None = field(default=None, validator=_TEXT)
    """The order under which it was bought."""
    invoice_number: str | None = field(default=None, validator=_TEXT)
    """The supplier's invoice for it."""
    gs1_id: str | None = field(default=None, validator=_TEXT)
    """The product's GTIN, such as its ISBN of 13 digits."""
    supply_stage: int | None = field(default=None, validator=_BYTE)
    """The standard's code for where it is in the supply chain."""
    borrower: str | None = field(default=None, validator=_TEXT)
    """The ISIL of the library that has it on an interlibrary loan."""
    loan_transaction: str | None = field(default=None, validator=_TEXT)
    """The number of that interlibrary loan."""
    alternative_id: str | None = field(default=None, validator=_TEXT)
    """A second number for the item."""
    alternative_owner: str | None = field(default=None, validator=_TEXT)
    """The owner, by a code that is not an ISIL."""
    alternative_borrower: str | None = field(default=None, validator=_TEXT)
    """The borrowing library, by a code that is not an ISIL."""
    local_a: str | None = field(default=None, validator=_TEXT)
    """The first text for the library's own use, in ISO 28560-2 only."""
    local_b: str | None = field(default=None, validator=_TEXT)
    """The second such text."""
    local_c: str | None = field(default=None, validator=_TEXT)
    """The third such text."""
    item_type: int | None = field(default=None, validator=_BYTE)
    """3M's code for the kind of medium."""
    library: int | None = field(default=None, validator=optional(int_in(0, 0xFFFFF)))
    """3M's number for the owner."""
    custom: int | None = field(default=None, validator=optional(int_in(-(2**31), 2**31 - 1)))
    """3M's number for the library's own use."""
    unknown: tuple[RawField, ...] = field(
        default=(), converter=_as_tuple, validator=deep_iterable(instance_of(RawField))
    )
    """The fields that have no name here. A write keeps those on the tag, and adds these."""
    problem: str | None = field(default=None, validator=_TEXT)
    """Where the tag is damaged, if the id is valid but other fields may be missing."""

    def __repr__(self) -> str:
        shown = (
            f"{each.name}={getattr(self, each.name)!r}"
            for each in fields(Item)
            if each.default != getattr(self, each.name)
        )
        return f"Item({', '.join(shown)})"


def held_fields(item: Item) -> dict[str, Any]:
    """Return the named fields that have a value, without what only describes the tag."""
    names = (each.name for each in fields(Item))
    values = {name: getattr(item, name) for name in names}
    about_the_tag = ("format", "unknown", "problem")
    return {k: v for k, v in values.items() if v is not None and k not in about_the_tag}


def check_room_for(item: Item, form: Format, names: set[str]) -> None:
    """Refuse an item that `form`, which has the fields `names`, would store only in part."""
    unsupported = sorted(held_fields(item).keys() - names)
    if isinstance(item.branch, int):
        unsupported.append("a branch that is a number")
    if any((raw.compaction is None) != (form == FIXED) for raw in item.unknown):
        unsupported.append("the other form's unknown fields")
    if unsupported:
        raise ValueError(f"{form} has no place for {', '.join(unsupported)}")
