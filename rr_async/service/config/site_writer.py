"""Write a site file that is easy to edit by hand."""

import json
from typing import Any

import attrs

from rr_async.service.config.schema import VERSION, BusEntry, ReaderEntry, SiteEntry
from rr_async.wire.model import Model

_COMMENTS = {
    "monitor": "How all readers are watched. A reader's { } may hold these keys too.",
    "journal": "Events are stored here before they are sent. The path is relative to this file.",
    "mqtt": "The broker that `rr-async serve` publishes to.",
}


def site_file_text(site: SiteEntry) -> str:
    """Return TOML that reads back as `site`. Keys that have their default are left out."""
    lines = ["# The buses and readers of one site. Run it with `rr-async serve`."]
    lines.append(f"version = {VERSION}")
    for bus in site.bus:
        lines += ["", "[[bus]]", *_pairs(bus, "readers")]
        lines.append('# Events name a reader by its name = "...", or else as BUS-ADDRESS.')
        lines += ["readers = [", *(f"    {_reader(bus, each)}," for each in bus.readers), "]"]
    for key, remark in _COMMENTS.items():
        if (table := getattr(site, key)) and (pairs := _pairs(table)):
            lines += ["", f"# {remark}", f"[{key}]", *pairs]
    return "\n".join(lines) + "\n"


def _reader(bus: BusEntry, reader: ReaderEntry) -> str:
    has_default_name = reader.name == f"{bus.name}-{reader.address}"
    return _inline(reader, *["name"] * has_default_name)


def _inline(entry: Any, *left_out: str) -> str:
    return f"{{ {', '.join(_pairs(entry, *left_out))} }}"


def _pairs(entry: Any, *left_out: str) -> list[str]:
    own_first = sorted(attrs.fields(type(entry)), key=lambda field: field.inherited)
    return [
        f"{field.name} = {_value(value)}"
        for field in own_first
        if field.name not in left_out and (value := getattr(entry, field.name)) != field.default
    ]


def _value(value: Any) -> str:
    if attrs.has(type(value)):
        return _inline(value)
    # JSON's scalars are TOML's too, except that TOML wants DEL escaped.
    plain = value.value if isinstance(value, Model) else value
    return json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")
