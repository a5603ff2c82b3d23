"""Write a site file, or add to one and keep all that it has, comments too."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import attrs
import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, Array, InlineTable, Item, Table, Whitespace

from rr_async.diagnostics.port_names import device_of
from rr_async.diagnostics.wording import as_ranges
from rr_async.service.config.schema import VERSION, BusEntry, SiteEntry
from rr_async.service.config.site_file import SiteError, read_site_file, site_error
from rr_async.service.config.toml_text import TomlError, read_toml
from rr_async.wire.addresses import parse_addresses_or_broadcast
from rr_async.wire.text import decode_text, detect_encoding

_NEW_FILE = """\
# The buses and readers of one site. Run it with `rr-async serve`.
version = {version}

# Events are stored here before they are sent. The path is relative to this file.
[journal]
path = {journal}

# Programs and commands that are given the gateway's URL may use its readers freely.
[gateway]
commands = true
"""
_ABOUT_NAMES = 'Events name a reader by its name = "...", or else as BUS-ADDRESS.'
_TOP_KEYS = attrs.fields_dict(SiteEntry).keys()
_OWN_TABLE = re.compile(rf"^\W*\[\s*({'|'.join(_TOP_KEYS)})\s*\]", re.MULTILINE)
_MAX_BYTES_SEARCHED = 65_536


class SiteDocument:
    """The text of a site file. `buses` are those that it had when it was loaded."""

    def __init__(self, path: Path, text: str, buses: list[BusEntry], newline: str = "\n") -> None:
        self.buses = buses
        self._path = path
        self._newline = newline
        self._document: Any = tomlkit.parse(text if text.endswith("\n") else f"{text}\n")
        self.is_changed = False

    @classmethod
    def new(cls, path: Path) -> Self:
        # Two site files in one folder must not share a journal.
        journal = tomlkit.string(f"{path.stem}-journal.db").as_string()
        return cls(path, _NEW_FILE.format(version=VERSION, journal=journal), [])

    @classmethod
    def load(cls, path: Path) -> Self | None:
        """Return None if there is no site file at `path`. Raise if it is one with a mistake."""
        if not path.is_file():
            return None
        try:
            buses = [] if _lacks_only_buses(path) else read_site_file(path).bus
        except SiteError:
            if _is_meant_as_site_file(path):
                raise
            return None
        raw = path.read_bytes()
        if not decode_text(raw).strip():
            return cls.new(path)
        newline = "\r\n" if "\r\n" in raw.decode(detect_encoding(raw[:4])) else "\n"
        try:
            return cls(path, decode_text(raw), buses, newline)
        except TOMLKitError:
            raise _not_editable(path, "its layout is not understood") from None

    def bus_at(self, url: str) -> BusEntry | None:
        """Return the bus that has this port, under any of the port's names."""
        return next((bus for bus in self.buses if device_of(bus.url) == device_of(url)), None)

    def put_bus(self, name: str, url: str, settings: Mapping[str, object]) -> None:
        """Add a bus with no readers, unless one has this name, and set its options."""
        if (index := self._index_of_bus(name)) is None:
            self._add_bus({"name": name, "url": url, **settings})
        else:
            self._put(self._document["bus"], index, settings)

    def put_reader(self, bus_name: str, address: int, keys: Mapping[str, object]) -> None:
        """Add a reader, unless its bus has one at this address, and set these of its keys."""
        bus = self._document["bus"][self._index_of_bus(bus_name)]
        entries: Any = [bus["readers"]] if isinstance(bus["readers"], str | int) else bus["readers"]
        index = next((at for at, it in enumerate(entries) if address in _addresses(it)), None)
        if index is not None and not keys:
            return
        if entries is not bus["readers"]:
            bus["readers"] = [entries[0].unwrap()]
        entries, own = bus["readers"], {"address": address}
        if index is None:
            self._append(entries, {**own, **keys})
        elif others := as_ranges(set(_addresses(entries[index])) - {address}):
            # The readers of a range cannot share a name, so this one leaves the range.
            if isinstance(entries[index], Mapping):
                own = entries[index].unwrap() | own
                self._put(entries, index, {"address": others})
            else:
                entries[index] = others
            self._append(entries, {**own, **keys})
        else:
            if not isinstance(entries[index], Mapping):
                entries[index] = _inline(own)
            self._put(entries, index, keys)

    def rename_in_zones(self, new_names: Mapping[str, str]) -> None:
        """Have the zones keep their readers. All change at once, as two may swap their names."""
        for index, zone in enumerate(zones := self._document.get("zone", ())):
            for at, name in enumerate(zone["readers"]):
                if new_names.get(name, name) != name:
                    zone["readers"][at] = new_names[name]
            if zone.get("door") in new_names:
                self._put(zones, index, {"door": new_names[zone["door"]]})

    def checked_bytes(self) -> bytes:
        """Return the file in UTF-8, once it has proved to open."""
        data: bytes = self._document.as_string().replace("\n", self._newline).encode()
        with tempfile.TemporaryDirectory(prefix="rr-async-") as folder:
            (trial := Path(folder, self._path.name)).write_bytes(data)
            try:
                read_site_file(trial)
            except SiteError as error:
                problem = error.problem.removeprefix(str(trial)).lstrip(":, ")
                raise _not_editable(self._path, problem) from None
        return data

    def _index_of_bus(self, name: str) -> int | None:
        buses = self._document.get("bus", ())
        return next((index for index, bus in enumerate(buses) if bus["name"] == name), None)

    def _add_bus(self, keys: dict[str, object]) -> None:
        if isinstance(self._document.get("bus"), Array):
            self._append(self._document["bus"], {**keys, "readers": []})
            return
        table = tomlkit.table()
        table.update(keys)
        table.add(tomlkit.comment(_ABOUT_NAMES))
        table["readers"] = tomlkit.array().multiline(True)
        if "bus" in self._document:
            self._append(self._document["bus"], table)
        else:
            self._document["bus"] = AoT([table])
            self.is_changed = True

    def _append(self, entries: AoT | Array, keys: Mapping[str, object]) -> None:
        self.is_changed = True
        if isinstance(entries, Array):
            entries.append(_inline(keys))
            return
        with _keeping_last_comments_last(entries):
            entries.append(keys if isinstance(keys, Table) else tomlkit.item(dict(keys)))
            entries[-1].trivia.indent = "\n"

    def _put(self, entries: Any, index: int, keys: Mapping[str, object]) -> None:
        table = entries[index]
        if not (changes := {key: it for key, it in keys.items() if table.get(key) != it}):
            return
        self.is_changed = True
        if isinstance(table, InlineTable):
            # Older releases of tomlkit lose a comma when they add a key to a parsed one.
            entries[index] = _inline({**{key: table.value.item(key) for key in table}, **changes})
            return
        with _keeping_last_comments_last(table):
            table.update(changes)


def _lacks_only_buses(path: Path) -> bool:
    try:
        return read_toml(path).keys() <= _TOP_KEYS - {"bus"}
    except TomlError:
        return False


def _is_meant_as_site_file(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_MAX_BYTES_SEARCHED)
    text = start.decode(detect_encoding(start[:4]), "replace").replace("\r", "\n")
    return bool(_OWN_TABLE.search(text) or re.search(r"\breaders\s*=", text))


def _not_editable(path: Path, problem: str) -> SiteError:
    hint = "It is left as it was. Edit it by hand, or write another file."
    return site_error(str(path), f"the readers cannot be added: {problem}", hint)


def _addresses(entry: Any) -> list[int]:
    written = entry["address"] if isinstance(entry, Mapping) else entry
    return [written] if isinstance(written, int) else list(parse_addresses_or_broadcast(written))


def _inline(keys: Mapping[str, object]) -> InlineTable:
    table = tomlkit.inline_table()
    table.update(keys)
    spaced = tomlkit.value(f"{{ {table.as_string()[1:-1]} }}")
    assert isinstance(spaced, InlineTable)
    return spaced


@contextmanager
def _keeping_last_comments_last(tables: AoT | Table) -> Iterator[None]:
    """To tomlkit, the comments above the next [table] belong to the one before them."""
    body = _last_body(tables)
    start = end = len(body)
    while start and body[start - 1][0] is None:
        start -= 1
    # A comment that follows a key with no blank line is about that key.
    while start < end and not isinstance(body[start][1], Whitespace):
        start += 1
    comments, body[start:] = body[start:], []
    yield
    _last_body(tables).extend(comments)


def _last_body(tables: AoT | Table) -> list[tuple[Any, Item]]:
    body = (tables[-1] if isinstance(tables, AoT) else tables).value.body
    return _last_body(body[-1][1]) if body and isinstance(body[-1][1], AoT | Table) else body
