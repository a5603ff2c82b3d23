"""Read a site file, or say where it is wrong."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, get_origin

import attrs
from cattrs import (
    AttributeValidationNote,
    BaseValidationError,
    Converter,
    ForbiddenExtraKeysError,
    IterableValidationNote,
)
from cattrs.cols import list_structure_factory

from rr_async.errors import RRError
from rr_async.service.schema import (
    VERSION,
    BusEntry,
    MonitorEntry,
    MqttEntry,
    ReadEntry,
    ReaderEntry,
    SiteEntry,
)
from rr_async.wire.model import Model

_LARGEST_FILE = 1024 * 1024
# The little-endian mark of UTF-32 begins with that of UTF-16, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_KINDS: dict[type, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    list: "a list",
    dict: "a table",
}
_TABLES: dict[type, str] = {
    SiteEntry: "at the top of the file",
    BusEntry: "under [[bus]]",
    ReaderEntry: "in a reader's { }",
    MonitorEntry: "under [monitor]",
    ReadEntry: "in read = { offset = 0, length = 8 }",
    MqttEntry: "under [mqtt]",
}
_EXAMPLES = {
    "bus": "Start each bus with [[bus]], in double brackets, and give its name, url and readers.",
    "readers": 'Write readers = [1, 2, { address = 7, name = "gate" }].',
    "read": "Write read = { offset = 0, length = 8 }.",
    "url": 'Write url = "/dev/ttyUSB0", "COM3" or "socket://HOST:PORT".',
    "gateway": 'Add a name that no other gateway on the broker has, such as gateway = "hall-1".',
}


class SiteError(RRError, ValueError):
    """A site cannot be set up as described. The message gives the place, and what to write."""


def site_error(place: str, problem: str, hint: str = "") -> SiteError:
    problem = problem.rstrip(".")
    return SiteError(f"{place}: {problem}" if place else problem, hint=hint)


def read_site_file(path: Path) -> SiteEntry:
    tables = _parse(path, _decode(path, _read(path)))
    version = tables.get("version", VERSION)
    # Before the keys are checked, as a later format may have others.
    if type(version) is int and version != VERSION:
        hint = f"Upgrade rr-async, or write version = {VERSION}."
        raise site_error(str(path), f"this release cannot read format version {version}", hint)
    try:
        return _CONVERTER.structure(tables, SiteEntry)
    except BaseValidationError as group:
        faults = list(_faults(group, ()))
    # A misspelt key is also a missing one, and the spelling is the better news.
    keys, fault = min(faults, key=lambda found: not isinstance(found[1], ForbiddenExtraKeysError))
    raise _explain(path, keys, fault)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        problem = f"the site file cannot be read ({error.strerror})"
        raise site_error(str(path), problem, "Check its path and permissions.") from None
    if len(raw) > _LARGEST_FILE:
        raise site_error(str(path), "this is over 1 MiB, too large for a site file")
    return raw


def _decode(path: Path, raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        # TOML starts with an ASCII character, so the zero shows UTF-16 and its byte order.
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    problem = "the text is neither UTF-8 nor UTF-16"
    raise site_error(f"{path}, line {line}", problem, "Save the file as UTF-8.")


def _parse(path: Path, text: str) -> dict[str, Any]:
    try:
        # With a last newline, a fault on the last line gets that line's number.
        return tomllib.loads(text + "\n")
    except RecursionError:
        problem = "its brackets nest too deeply"
    except ValueError as error:
        problem = str(error)
    if "Unescaped" in problem or "hex value" in problem:
        hint = "Put text with backslashes in single quotes."
    elif "overwrite" in problem or "twice" in problem or "Duplicate" in problem:
        hint = "Give each key once, and start each bus with [[bus]], in double brackets."
    elif re.search(r"^[^#\"'\n]*[\xa0\u200b\u3000]", text, re.MULTILINE):
        hint = "The file has a no-break or invisible space, as pasted text may: type a plain one."
    else:
        hint = 'Text needs straight quotes ("dock"), lists need commas, and numbers no leading 0.'
    raise site_error(str(path), f"this is not valid TOML: {problem}", hint)


def _expect(kind: type, value: Any) -> Any:
    """Refuse what cattrs would convert: the text "false" is not to become `True`."""
    if type(value) is kind or (kind is float and type(value) is int):
        return value
    # The value is not quoted, as it may be a password.
    raise TypeError(f"expected {_KINDS[kind]}, but found {_KINDS.get(type(value), 'a date')}")


def _make_converter() -> Converter:
    converter = Converter(forbid_extra_keys=True)
    for plain in (bool, int, float, str):
        converter.register_structure_hook(plain, lambda value, kind: _expect(kind, value))
    converter.register_structure_hook(Model, lambda value, _: Model(_expect(str, value)))

    def table_hook(entry: type) -> Callable[[Any, Any], Any]:
        structure: Callable[[Any, Any], Any] = converter.gen_structure_attrs_fromdict(entry)

        def structure_table(value: Any, _: Any) -> Any:
            if entry is ReaderEntry and not isinstance(value, dict):
                value = {"address": value}
            return structure(_expect(dict, value), entry)

        return structure_table

    def is_list(kind: object) -> bool:
        return get_origin(kind) is list

    def list_hook(kind: Any) -> Callable[[Any, Any], Any]:
        structure = list_structure_factory(kind, converter)
        return lambda value, _: structure(_expect(list, value), kind)

    converter.register_structure_hook_factory(attrs.has, table_hook)
    converter.register_structure_hook_factory(is_list, list_hook)
    return converter


_CONVERTER = _make_converter()

_Keys = tuple[str | int, ...]


def _faults(error: BaseException, keys: _Keys) -> Iterator[tuple[_Keys, BaseException]]:
    for note in getattr(error, "__notes__", ()):
        if isinstance(note, AttributeValidationNote):
            keys = (*keys, note.name)
        elif isinstance(note, IterableValidationNote):
            keys = (*keys, note.index)
    if isinstance(error, BaseValidationError):
        for inner in error.exceptions:
            yield from _faults(inner, keys)
    else:
        yield keys, error


def _explain(path: Path, keys: _Keys, fault: BaseException) -> SiteError:
    hint = _EXAMPLES.get(str(keys[-1]), "") if keys else ""
    if isinstance(fault, ForbiddenExtraKeysError):
        key = min(fault.extra_fields)
        problem, hint = f"unknown key {key!r}", _suggest_key(key, fault.cl)
    elif isinstance(fault, KeyError):
        problem, keys, hint = f"the key {keys[-1]!r} is missing", keys[:-1], hint or "Add it."
    else:
        problem = str(fault)
    steps = "".join(f" #{key + 1}" if isinstance(key, int) else f", {key}" for key in keys)
    return site_error(f"{path}{steps}", problem, hint)


def _suggest_key(key: str, entry: type) -> str:
    known = list(attrs.fields_dict(entry))
    if homes := [place for other, place in _TABLES.items() if key in attrs.fields_dict(other)]:
        return f"It belongs {' or '.join(homes)}."
    if close := difflib.get_close_matches(key.lower(), known, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"The keys here are {', '.join(known)}."
