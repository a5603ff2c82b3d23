"""Counts and lists as they are written in messages."""

from collections.abc import Iterable

_MAX_LISTED = 20


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str]) -> str:
    quoted = list(map(repr, names))
    more = f" and {len(quoted) - _MAX_LISTED} more" if len(quoted) > _MAX_LISTED else ""
    return ", ".join(quoted[:_MAX_LISTED]) + more


def as_ranges(addresses: Iterable[int]) -> str:
    """Write addresses as --address takes them, such as 1,3-5."""
    runs: list[list[int]] = []
    for address in sorted(addresses):
        if runs and runs[-1][-1] == address - 1:
            runs[-1][1:] = [address]
        else:
            runs.append([address])
    return ",".join("-".join(map(str, run)) for run in runs)
