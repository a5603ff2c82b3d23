"""Values as people type and paste them."""

import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from rr_async.wire.frames import BROADCAST
from rr_async.wire.hexadecimal import parse_hex
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

_NUMBER = r"0[xX][0-9a-fA-F]{1,8}|[0-9]{1,10}"
_ADDRESS_RUN = re.compile(rf"({_NUMBER})(?:-({_NUMBER}))?")
_KEY_SIZE = 6

# Older releases of click do not take the subscript.
if TYPE_CHECKING:
    _ParamType = click.ParamType[Any]
else:
    _ParamType = click.ParamType


class _Parsed(_ParamType):
    """Unlike click's own types, never quotes the value, which may be a key."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _whole_number(text: str) -> int:
    if not re.fullmatch(_NUMBER, text := text.strip()):
        raise ValueError(f"{text!r} is not a whole number such as 16 or 0x10")
    return int(text, 16 if "x" in text.lower() else 10)


def number(low: int, high: int) -> _Parsed:
    def parse(text: str) -> int:
        if not low <= (value := _whole_number(text)) <= high:
            raise ValueError(f"{value} is out of range: use {low} to {high}")
        return value

    return _Parsed("n", parse)


def seconds(low: float, high: float = math.inf) -> _Parsed:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            raise ValueError(f"{text!r} is not a number of seconds such as 1.5") from None
        if not (math.isfinite(value) and low <= value <= high):
            bounds = f"{low:g} to {high:g}" if math.isfinite(high) else f"at least {low:g}"
            raise ValueError(f"{value:g} is out of range: use {bounds} seconds")
        return value

    return _Parsed("seconds", parse)


def _addresses(text: str) -> tuple[int, ...]:
    found: dict[int, None] = {}
    for part in re.split(r"\s*,\s*|\s+", re.sub(r"\s*-\s*", "-", text.strip())):
        if not (run := _ADDRESS_RUN.fullmatch(part)):
            raise ValueError(f"{part!r} is no address: use numbers and ranges, as in 1,3-5")
        first, last = _whole_number(run[1]), _whole_number(run[2] or run[1])
        if (highest := max(first, last)) >= BROADCAST:
            raise ValueError(f"{highest} is no reader's own address: use 0 to {BROADCAST - 1}")
        if first > last:
            raise ValueError(f"the range {part} runs backwards: use {last}-{first}")
        found.update(dict.fromkeys(range(first, last + 1)))
    return tuple(found)


def _addresses_or_broadcast(text: str) -> tuple[int, ...]:
    if re.fullmatch(_NUMBER, text.strip()) and _whole_number(text) == BROADCAST:
        return (BROADCAST,)
    return _addresses(text)


def _one_address(text: str) -> int:
    first, *others = _addresses_or_broadcast(text)
    if others:
        raise ValueError("this command works on one reader: give one address")
    return first


def _key(text: str) -> bytes:
    if len(key := parse_hex(text)) != _KEY_SIZE:
        raise ValueError(f"a key has {_KEY_SIZE} bytes, not {len(key)}: quote hex that has spaces")
    return key


def _byte_range(text: str) -> tuple[int, int]:
    offset, colon, length = text.partition(":")
    if not colon:
        raise ValueError(f"{text!r} is no byte range: use OFFSET:LENGTH, as in 0:16")
    return _whole_number(offset), _whole_number(length)


ADDRESS = _Parsed("n", _one_address)
ADDRESSES = _Parsed("list", _addresses)
ADDRESSES_OR_BROADCAST = _Parsed("list", _addresses_or_broadcast)
BYTE = number(0, 255)
BYTE_RANGE = _Parsed("offset:length", _byte_range)
HEX = _Parsed("hex", parse_hex)
KEY = _Parsed("hex", _key)
MODEL = _Parsed("model", Model)
UID = _Parsed("uid", Uid)
