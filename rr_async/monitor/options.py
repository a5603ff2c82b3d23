"""The options of a monitor, which each of its readers may override."""

from typing import Any

from attrs import evolve, field, fields_dict, frozen
from attrs.validators import optional

from rr_async.checks import byte, check_int, flag, seconds_in

# 256 blocks of 8 bytes.
_LARGEST_TAG = 2048


def _as_range(read: tuple[int, int] | None) -> tuple[int, int] | None:
    if read is None:
        return None
    if not isinstance(read, tuple | list) or len(read) != 2:
        raise TypeError(f"read must be (offset, length), not {read!r}")
    offset = check_int("the offset to read", read[0], 0, _LARGEST_TAG - 1)
    return offset, check_int("the length to read", read[1], 1, _LARGEST_TAG - offset)


@frozen(kw_only=True)
class Options:
    """How one reader is followed. docs/monitor.md says what each option means."""

    afi: int | None = field(default=None, validator=optional(byte))
    cards: bool = field(default=False, validator=flag)
    read: tuple[int, int] | None = field(default=None, converter=_as_range)
    interval: float = field(default=0.0, validator=seconds_in(0))
    renew_interval: float = field(default=200.0, validator=seconds_in(0.1))
    max_interval: float | None = field(default=None, validator=optional(seconds_in(0.01)))
    leave_after: float = field(default=0.5, validator=seconds_in(0))
    iso15693: bool = field(default=True, validator=flag)
    input: bool = field(default=False, validator=flag)
    contents: bool = field(default=False, validator=flag)

    @property
    def follows_cards(self) -> bool:
        return self.cards or not self.iso15693

    def finds_the_same_as(self, other: "Options") -> bool:
        ours = self.afi, self.iso15693, self.follows_cards
        return ours == (other.afi, other.iso15693, other.follows_cards)

    def but(self, changes: dict[str, Any]) -> "Options":
        """Give a copy with `changes`, which come from a user."""
        known = fields_dict(Options)
        for name in changes.keys() - known.keys():
            raise TypeError(f"a reader has no option {name!r}: use one of {', '.join(known)}")
        return evolve(self, **changes) if changes else self
