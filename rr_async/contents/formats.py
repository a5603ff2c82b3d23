"""The names by which a site says which formats its tags hold."""

from collections.abc import Collection
from typing import get_args

from rr_async.contents.library.item import Format
from rr_async.wire.text import quote_start

# The value of a monitor's option `contents`. Unless it names formats, all are tried.
Formats = bool | Collection[str]

NDEF = "ndef"
ALL_FORMATS: tuple[str, ...] = (NDEF, *get_args(Format))


def check_formats(name: str, formats: Collection[str] | None) -> tuple[str, ...]:
    """Return the named formats once each, in a fixed order. `None` stands for all."""
    if formats is None:
        return ALL_FORMATS
    choices = ", ".join(map(repr, ALL_FORMATS))
    if not isinstance(formats, list | tuple | set | frozenset):
        raise TypeError(
            f"{name} must be a list of formats, such as [{NDEF!r}], not {type(formats).__name__}"
        )
    if not formats:
        raise ValueError(f"{name} is an empty list: name one or more of {choices}")
    for each in formats:
        if each not in ALL_FORMATS:
            raise ValueError(f"{name} has no format {quote_start(str(each))}: use {choices}")
    return tuple(each for each in ALL_FORMATS if each in formats)
