"""All that a tag holds as one value, and that value as JSON."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from attrs import NOTHING, field, fields_dict, frozen

from rr_async.contents.library.item import Item, RawField, held_fields
from rr_async.contents.ndef import AnyRecord, Record, Text, Uri
from rr_async.wire.hexadecimal import parse_hex, spaced_hex

T = TypeVar("T")

# A large tag has room for a thousand empty records, and an event must stay small.
MAX_RECORDS = 64

# What to write: a message, or the fields of an item that are to change.
Update = tuple[AnyRecord, ...] | Mapping[str, Any]

_KINDS: dict[str, type[AnyRecord]] = {"uri": Uri, "text": Text, "record": Record}
_ALWAYS_SHOWN = ("id", "owner", "part", "parts", "usage", "format")


@frozen
class Contents:
    """What a tag or card was found to hold. All is `None` if it is blank or of another format."""

    ndef: tuple[AnyRecord, ...] | None = None
    """The records of its NDEF message. An empty message has none."""
    item: Item | None = None
    """Its library item."""
    error: str | None = None
    """Why that is not known: the read failed, or the contents are damaged."""
    unknown: bool = field(default=False, kw_only=True, eq=False)
    """Whether it has bytes of another format, and so is not blank. `==` leaves this out."""


def to_json(contents: Contents) -> dict[str, Any]:
    """Return plain values. Their text is valid Unicode, and otherwise as the tag has it."""
    records, error = contents.ndef, contents.error
    if records and len(records) > MAX_RECORDS:
        error = f"only the first {MAX_RECORDS} of {len(records)} records are given"
    return {
        "ndef": None if records is None else [*map(_record_to_json, records[:MAX_RECORDS])],
        "item": contents.item and _item_to_json(contents.item),
        "error": error and error.encode(errors="replace").decode(),
    } | ({"unknown": True} if contents.unknown else {})


def _plain(value: AnyRecord | RawField) -> dict[str, Any]:
    values = {name: getattr(value, name) for name in fields_dict(type(value))}
    return {k: v.hex().upper() if isinstance(v, bytes) else v for k, v in values.items()}


def _record_to_json(record: AnyRecord) -> dict[str, Any]:
    return {"kind": type(record).__name__.lower(), **_plain(record)}


def _item_to_json(item: Item) -> dict[str, Any]:
    values = {name: getattr(item, name) for name in _ALWAYS_SHOWN} | held_fields(item)
    if item.unknown:
        values["unknown"] = [*map(_plain, item.unknown)]
    if item.problem:
        values["problem"] = item.problem
    return values


def from_json(value: object) -> Contents:
    """Undo `to_json`, or raise a `ValueError` that names the place."""
    given = _object("contents", value, fields_dict(Contents))
    records, item, error = (given.get(name) for name in ("ndef", "item", "error"))
    if not isinstance(error, str | None):
        raise ValueError("error must be a string or null")
    return Contents(
        None if records is None else _records(records),
        None if item is None else _build("item", Item, _item_fields(item)),
        error,
        unknown=given.get("unknown") is True,
    )


def change_from_json(value: object) -> Update:
    """Take `{"ndef": [...]}`, or `{"item": {...}}` with the fields that are to change."""
    given = _object("the contents", value, fields_dict(Contents))
    match {name: each for name, each in given.items() if each is not None}:
        case {"ndef": records, **rest} if not rest:
            return _records(records)
        case {"item": item, **rest} if not rest:
            changes = _item_fields(item)
            _build("item", Item, {"id": "0"} | changes)
            return changes
    raise ValueError("give exactly one of ndef and item, and no error")


def _object(place: str, value: object, names: Mapping[str, object]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{place} must be an object")
    if stray := [name for name in value if name not in names]:
        raise ValueError(f"{place} has no field {str(stray[0])[:40]!r}, only {', '.join(names)}")
    return dict(value)


def _list(place: str, value: object, parse: Callable[[str, object], T]) -> tuple[T, ...]:
    if not isinstance(value, list):
        raise ValueError(f"{place} must be a list")
    return tuple(parse(f"{place}[{number}]", each) for number, each in enumerate(value))


def _build(place: str, kind: type[T], value: object) -> T:
    attributes = fields_dict(kind)  # type: ignore[arg-type]
    given = _object(place, value, attributes)
    try:
        for name, attribute in attributes.items():
            if name not in given and attribute.default is NOTHING:
                raise ValueError(f"{name} is missing")
            if name in given and attribute.type is bytes:
                if not isinstance(given[name], str):
                    raise ValueError(f"{name} must be a string of hex digits")
                given[name] = parse_hex(given[name])
        return kind(**given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from None


def _records(value: object) -> tuple[AnyRecord, ...]:
    return _list("ndef", value, _record)


def _record(place: str, value: object) -> AnyRecord:
    match value:
        case {"kind": str(kind), **rest} if kind in _KINDS:
            return _build(place, _KINDS[kind], rest)
    raise ValueError(f"{place} must be an object whose kind is uri, text or record")


def _item_fields(value: object) -> dict[str, Any]:
    given = _object("item", value, fields_dict(Item))
    if "unknown" in given:
        given["unknown"] = _list(
            "item.unknown", given["unknown"] or [], lambda at, raw: _build(at, RawField, raw)
        )
    return given


def describe(contents: Mapping[str, Any]) -> str:
    """Summarize the JSON form for a table or a log. The text is the tag's, so escape it."""
    said = []
    if item := contents["item"]:
        owner = f" of {item['owner']}" if item["owner"] else ""
        part = f", part {item['part']} of {item['parts']}" if (item["parts"] or 0) > 1 else ""
        problem = f" ({item['problem']})" if "problem" in item else ""
        said.append(f"item {item['id']}{owner}{part}{problem}")
    if contents["ndef"] is not None:
        said += [*map(_describe_record, contents["ndef"])] or ["empty NDEF message"]
    if contents["error"]:
        said.append(f"not read: {contents['error']}")
    return "; ".join(said)


def _describe_record(record: Mapping[str, Any]) -> str:
    if record["kind"] != "record":
        return str(record[record["kind"]])
    name = bytes.fromhex(record["type"]).decode(errors="replace") or "record"
    return f"{name} ({len(record['payload']) // 2} bytes)"


def describe_fully(contents: Contents) -> list[tuple[str, str]]:
    """Return a name and a value for each record or field. The text is the tag's, so escape it."""
    if item := contents.item:
        named = {**held_fields(item), "format": item.format, "problem": item.problem}
        rows = [(name, str(value)) for name, value in named.items() if value is not None]
        return rows + [(f"unknown {raw.number}", spaced_hex(raw.data)) for raw in item.unknown]
    return [*map(_describe_record_fully, contents.ndef or ())]


def _describe_record_fully(record: AnyRecord) -> tuple[str, str]:
    if isinstance(record, Uri):
        return "uri", record.uri
    if isinstance(record, Text):
        return "text", f"[{record.language}] {record.text}"
    name = record.type.decode(errors="replace")
    return "record", f"[{name or f'tnf {record.tnf}'}] {spaced_hex(record.payload)}".rstrip()
