"""Argument checks, as plain functions and as attrs validators."""

import math
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from attrs import Attribute

T = TypeVar("T")
Validator = Callable[[Any, "Attribute[Any]", Any], None]


def check_int(name: str, value: object, low: int, high: int) -> int:
    if not isinstance(value, int) or isinstance(value, bool):
        raise TypeError(f"{name} must be an int, not {type(value).__name__}")
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low} to {high}, not {value}")
    return value


def check_seconds(name: str, value: object, low: float = 0, high: float = math.inf) -> float:
    if not isinstance(value, int | float) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number of seconds, not {type(value).__name__}")
    if not (math.isfinite(value) and low <= value <= high):
        bounds = f"from {low:g} to {high:g}" if math.isfinite(high) else f"at least {low:g}"
        raise ValueError(f"{name} must be {bounds} seconds, not {value}")
    return value


def check_choice(name: str, value: T, choices: Collection[object]) -> T:
    if value not in tuple(choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r:.60}")
    return value


def check_bytes(name: str, value: object, low: int, high: int) -> bytes:
    """No message quotes the bytes, since they may be a key."""
    if not isinstance(value, bytes | bytearray):
        raise TypeError(f"{name} must be bytes, not {type(value).__name__}")
    if not low <= len(value) <= high:
        sizes = str(low) if low == high else f"{low} to {high}"
        raise ValueError(f"{name} must have {sizes} bytes, not {len(value)}")
    return bytes(value)


def int_in(low: int, high: int) -> Validator:
    def validate(_: object, attribute: "Attribute[Any]", value: object) -> None:
        if not (type(value) is int and low <= value <= high):
            check_int(attribute.name, value, low, high)

    return validate


def seconds_in(low: float = 0, high: float = math.inf) -> Validator:
    def validate(_: object, attribute: "Attribute[Any]", value: object) -> None:
        check_seconds(attribute.name, value, low, high)

    return validate


def flag(_: object, attribute: "Attribute[Any]", value: object) -> None:
    # Truthiness would let the text "off" close a relay.
    if not isinstance(value, int) or value not in (0, 1):
        raise TypeError(f"{attribute.name} must be True or False, not {value!r:.60}")


def as_bytes(value: bytes | bytearray | memoryview) -> bytes:
    """Copy a bytes-like value. Unlike `bytes()`, refuse the int that would become zeros."""
    if not isinstance(value, bytes | bytearray | memoryview):
        raise TypeError(f"expected bytes, not {type(value).__name__}; for hex, use bytes.fromhex")
    return bytes(value)


def size_in(low: int, high: int) -> Validator:
    def validate(_: object, attribute: "Attribute[Any]", value: bytes) -> None:
        if not low <= len(value) <= high:
            check_bytes(attribute.name, value, low, high)

    return validate


byte = int_in(0, 255)


def size_only(data: bytes) -> str:
    """The repr of bytes that may hold a key."""
    return f"<{len(data)} bytes>"
