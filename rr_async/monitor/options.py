"""A monitor's options."""

from attrs import field, frozen
from attrs.validators import optional

from rr_async.checks import byte, check_int, flag, int_in, seconds_in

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
    afi: int | None = field(validator=optional(byte))
    cards: bool = field(validator=flag)
    read: tuple[int, int] | None = field(converter=_as_range)
    interval: float = field(validator=seconds_in(0))
    renew_interval: float = field(validator=seconds_in(0.1))
    buffer_size: int = field(validator=int_in(1, 10_000_000))
