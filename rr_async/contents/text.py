"""The check on text that is meant for a tag."""

from typing import Any

from attrs import Attribute


def unicode_text(_: object, attribute: "Attribute[Any]", value: object) -> None:
    if not isinstance(value, str):
        raise TypeError(f"{attribute.name} must be a str, not {type(value).__name__}")
    try:
        value.encode()
    except UnicodeEncodeError as error:
        raise ValueError(
            f"{attribute.name} is not valid Unicode: character {error.start} is a lone surrogate"
        ) from None
