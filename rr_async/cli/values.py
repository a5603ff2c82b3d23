"""Values as people type and paste them."""

import math
import unicodedata
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click
from click.shell_completion import CompletionItem

from rr_async.wire.addresses import parse_addresses, parse_addresses_or_broadcast, parse_number
from rr_async.wire.hexadecimal import parse_hex
from rr_async.wire.model import Model
from rr_async.wire.text import quote_start, strip_invisible
from rr_async.wire.uid import Uid

_KEY_SIZE = 6

# Older releases of click do not take the subscript.
if TYPE_CHECKING:
    _ParamType = click.ParamType[Any]
else:
    _ParamType = click.ParamType


class _ParsedType(_ParamType):
    """Unlike click's own types, never quotes the value, which may be a key."""

    def __init__(
        self, name: str, parse: Callable[[str], object], choices: Iterable[str] = ()
    ) -> None:
        self.name = name
        self._choices = tuple(choices)
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)

    def shell_complete(self, ctx: object, param: object, incomplete: str) -> list[CompletionItem]:
        return [CompletionItem(word) for word in self._choices if word.startswith(incomplete)]


def number(low: int, high: int) -> _ParsedType:
    def parse(text: str) -> int:
        if not low <= (value := parse_number(text)) <= high:
            raise ValueError(f"{value} is out of range: use {low} to {high}")
        return value

    return _ParsedType("n", parse)


def seconds(low: float, high: float = math.inf) -> _ParsedType:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            raise ValueError(
                f"{quote_start(text)} is not a number of seconds such as 1.5"
            ) from None
        if not (math.isfinite(value) and low <= value <= high):
            bounds = f"{low:g} to {high:g}" if math.isfinite(high) else f"at least {low:g}"
            raise ValueError(f"{value:g} is out of range: use {bounds} seconds")
        return value

    return _ParsedType("seconds", parse)


def _one_address(text: str) -> int:
    first, *others = parse_addresses_or_broadcast(text)
    if others:
        raise ValueError("this command works on one reader: give one address")
    return first


def _key(text: str) -> bytes:
    if len(key := parse_hex(text)) != _KEY_SIZE:
        raise ValueError(f"a key has {_KEY_SIZE} bytes, not {len(key)}: quote hex that has spaces")
    return key


def _one_line(text: str) -> str:
    """A scanner, a spreadsheet or a file from Windows adds characters that no one sees."""
    if not (trimmed := strip_invisible(text)):
        raise ValueError("it must not be empty")
    if any(unicodedata.category(character) in ("Cc", "Zl", "Zp") for character in trimmed):
        raise ValueError(f"{quote_start(trimmed)} has a control character or several lines")
    return trimmed


def _byte_range(text: str) -> tuple[int, int]:
    offset, colon, length = text.partition(":")
    if not colon:
        raise ValueError(f"{quote_start(text)} is not a byte range: use OFFSET:LENGTH, as in 0:16")
    return parse_number(offset), parse_number(length)


ADDRESS = _ParsedType("n", _one_address)
ADDRESSES = _ParsedType("list", parse_addresses)
ADDRESSES_OR_BROADCAST = _ParsedType("list", parse_addresses_or_broadcast)
BYTE = number(0, 255)
BYTE_RANGE = _ParsedType("offset:length", _byte_range)
HEX = _ParsedType("hex", parse_hex)
KEY = _ParsedType("hex", _key)
MODEL = _ParsedType("model", Model, map(str, Model))
ONE_LINE = _ParsedType("text", _one_line)
UID = _ParsedType("uid", Uid)
