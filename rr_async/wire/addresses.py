"""Numbers and lists of reader addresses, as people type them."""

import re

from rr_async.wire.frames import BROADCAST
from rr_async.wire.text import quote_start

_NUMBER = r"0[xX][0-9a-fA-F]{1,8}|[0-9]{1,10}"
_RUN = re.compile(rf"({_NUMBER})(?:-({_NUMBER}))?")


def parse_number(text: str) -> int:
    if not re.fullmatch(_NUMBER, text := text.strip()):
        raise ValueError(f"{quote_start(text)} is not a whole number such as 16 or 0x10")
    return int(text, 16 if "x" in text.lower() else 10)


def parse_addresses(text: str) -> tuple[int, ...]:
    """Return each address of a list such as `1,3-5` once, in the order written."""
    found: dict[int, None] = {}
    # With runs of spaces left in, the two patterns below would take quadratic time.
    text = " ".join(text.split())
    for part in re.split(r" ?, ?| ", re.sub(r" ?- ?", "-", text)):
        if not (run := _RUN.fullmatch(part)):
            raise ValueError(
                f"{quote_start(part)} is not a valid address: use numbers and ranges, as in 1,3-5"
            )
        first, last = parse_number(run[1]), parse_number(run[2] or run[1])
        if (highest := max(first, last)) >= BROADCAST:
            raise ValueError(
                f"{highest} is not the address of a single reader: use 0 to {BROADCAST - 1}"
            )
        if first > last:
            raise ValueError(f"the range {part} runs backwards: use {last}-{first}")
        found.update(dict.fromkeys(range(first, last + 1)))
    return tuple(found)


def parse_addresses_or_broadcast(text: str) -> tuple[int, ...]:
    """As `parse_addresses`, but 255 may stand alone, for the only reader on a line."""
    if re.fullmatch(_NUMBER, text.strip()) and parse_number(text) == BROADCAST:
        return (BROADCAST,)
    return parse_addresses(text)
