"""Hex as people paste it."""

import re

from rr_async.wire.text import strip_invisible

_SEPARATORS = re.compile(r"[\s:,\-]+")
_PREFIX = re.compile(r"0[xX]")
_NOT_A_DIGIT = re.compile(r"[^0-9a-fA-F]")


def parse_hex(text: str) -> bytes:
    """Read hex in either case, with or without spaces, colons, dashes, commas or `0x`.

    Errors quote at most one character of `text`, which may be a key.
    """
    groups = []
    for group in _SEPARATORS.split(strip_invisible(text)):
        digits = group[2:] if _PREFIX.match(group) and len(group) > 2 else group
        if wrong := _NOT_A_DIGIT.search(digits):
            raise ValueError(f"{wrong.group()!r} is not a hex digit: use 0-9 and A-F")
        # C arrays drop leading zeros, as in `0x4, 0xE0`. Elsewhere a single digit is a typo.
        groups.append(digits.zfill(2) if digits != group else digits)
    if any(len(digits) % 2 for digits in groups):
        raise ValueError("hex needs two digits for each byte, and one is missing")
    return bytes.fromhex("".join(groups))


def spaced_hex(data: bytes) -> str:
    return data.hex(" ").upper()
