"""The UIDs that a text may stand for, as other systems write them."""

import re
from collections.abc import Iterator
from contextlib import suppress

from rr_async.wire.text import strip_invisible
from rr_async.wire.uid import Uid

_SIZES = (4, 7, 8, 10)


def other_readings(text: str) -> Iterator[tuple[Uid, str]]:
    """Yield each UID that `text` would be in another notation, and that notation in words."""
    with suppress(ValueError):
        yield Uid(bytes(Uid(text))[::-1]), "written backwards"
    if re.fullmatch("[0-9]{1,25}", digits := strip_invisible(text).strip("'\"")):
        for size in (size for size in _SIZES if int(digits) < 256**size):
            yield Uid.from_int(int(digits), size, "big"), "as a decimal number"
            yield Uid.from_int(int(digits), size, "little"), "as a decimal number, low byte first"
