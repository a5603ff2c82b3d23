"""The options of a monitor, which each of its readers may override.

A site file's keys and the flags of `rr-async watch` are made from the fields of `Options`.
"""

from types import NoneType
from typing import Any, get_args

from attrs import Attribute, evolve, field, fields_dict, frozen
from attrs.validators import optional

from rr_async.checks import byte, check_int, flag, seconds_in
from rr_async.contents.formats import Formats, check_formats

# An offset and a length.
ByteRange = tuple[int, int]

# 256 blocks of 8 bytes.
_LARGEST_TAG = 2048


def _as_range(read: ByteRange | None) -> ByteRange | None:
    if read is None:
        return None
    if not isinstance(read, tuple | list) or len(read) != 2:
        raise TypeError(f"read must be (offset, length), not {read!r}")
    offset = check_int("the offset to read", read[0], 0, _LARGEST_TAG - 1)
    return offset, check_int("the length to read", read[1], 1, _LARGEST_TAG - offset)


def _as_formats(contents: Formats) -> Formats:
    if contents in (False, True):
        return bool(contents)
    if not isinstance(contents, list | tuple | set | frozenset):
        raise TypeError(f"contents must be True, False or a list of formats, not {contents!r:.60}")
    return check_formats("contents", contents)


def _switch(about: str, default: bool = False) -> Any:
    return field(default=default, validator=flag, metadata={"help": about})


def _seconds(about: str, default: float | None, least: float = 0) -> Any:
    validator = optional(seconds_in(least)) if default is None else seconds_in(least)
    return field(default=default, validator=validator, metadata={"help": about, "least": least})


@frozen(kw_only=True)
class Options:
    """How one reader is followed. docs/monitor.md has more on each option."""

    afi: int | None = field(
        default=None,
        validator=optional(byte),
        metadata={"help": "Only ISO15693 tags of this application family, as in 0x91."},
    )
    cards: bool = _switch("On an RR3036, ISO14443A cards too.")
    iso15693: bool = _switch("With --no-iso15693, follow cards only.", True)
    input: bool = _switch("Follow each RR9001's input, such as a door contact.")
    read: ByteRange | None = field(
        default=None,
        converter=_as_range,
        metadata={"help": "Read these bytes of each tag that arrives, as in 0:16."},
    )
    contents: Formats = field(
        default=False,
        converter=_as_formats,
        metadata={"help": "Read the NDEF message or library item of each tag that arrives."},
    )
    interval: float = _seconds("The least time between two polls.", 0.0)
    max_interval: float | None = _seconds(
        "The most time between two looks at a reader.", None, 0.01
    )
    leave_after: float = _seconds("The least time that a tag goes unheard before it has left.", 0.5)
    renew_interval: float = _seconds(
        "The time between scans that hear every tag again.", 200.0, 0.1
    )

    @property
    def follows_cards(self) -> bool:
        return self.cards or not self.iso15693

    def finds_the_same_as(self, other: "Options") -> bool:
        ours = self.afi, self.iso15693, self.follows_cards
        return ours == (other.afi, other.iso15693, other.follows_cards)

    def but(self, changes: dict[str, Any]) -> "Options":
        """Return a copy with `changes`, which come from a user."""
        known = fields_dict(Options)
        for name in changes.keys() - known.keys():
            raise TypeError(f"a reader has no option {name!r}: use one of {', '.join(known)}")
        return evolve(self, **changes) if changes else self


def value_type(option: "Attribute[Any]") -> Any:
    """Return the type of an option's values, apart from `None`."""
    kinds = get_args(option.type)
    return kinds[0] if NoneType in kinds else option.type
