"""Read a site file, or say where it is wrong."""

import copy
import difflib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import attrs
from cattrs import (
    AttributeValidationNote,
    BaseValidationError,
    Converter,
    ForbiddenExtraKeysError,
    IterableValidationError,
    IterableValidationNote,
)

from rr_async.bus import Bus
from rr_async.contents.formats import Formats
from rr_async.errors import RRError
from rr_async.line.port.listener import ID_HINT, id_conflict
from rr_async.line.port.urls import listening_at
from rr_async.monitor.monitor import Monitor
from rr_async.monitor.options import Options
from rr_async.service.config.schema import (
    VERSION,
    BusEntry,
    GatewayEntry,
    JournalEntry,
    MonitorEntry,
    MqttEntry,
    ReadEntry,
    ReaderEntry,
    SiteEntry,
    ZoneEntry,
)
from rr_async.service.config.toml_text import TomlError, character_hint, read_toml
from rr_async.service.config.webhook import WebhookEntry
from rr_async.service.config.zone_rules import zone_mistakes
from rr_async.wire.addresses import parse_addresses_or_broadcast
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

# Each bus with this URL gets a simulated line of its own.
DEMO_URL = "sim://"

# A range makes many readers from few bytes, so the size of the file does not bound them.
_MAX_READERS_FROM_RANGES = 32_768
# /dev/stdin and a shell's <(...) have no folder that could hold other files.
_DESCRIPTOR_FOLDERS = ("/dev", "/dev/fd", "/proc/self/fd")
_Hook = Callable[[Any, Any], Any]
_FALSE = Literal[False]
_TYPE_NAMES: dict[type, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    list: "a list",
    dict: "a table",
}
_TABLE_LOCATIONS: dict[type, str] = {
    SiteEntry: "at the top of the file",
    BusEntry: "under [[bus]]",
    ReaderEntry: "in a reader's { }",
    MonitorEntry: "under [monitor]",
    ReadEntry: "in read = { offset = 0, length = 8 }",
    GatewayEntry: "under [gateway]",
    ZoneEntry: "under [[zone]]",
    JournalEntry: "under [journal]",
    MqttEntry: "under [mqtt]",
    WebhookEntry: "under [[webhook]]",
}
# What other programs call our keys. These go before a key of the same name in another table.
_KEY_SYNONYMS: dict[type, dict[str, str]] = {
    BusEntry: dict.fromkeys(("port", "host", "path", "device"), "url")
    | dict.fromkeys(("address", "addresses"), "readers"),
    ZoneEntry: {"input": "door", "contact": "door", "shelves": "readers", "open": "closed"},
    JournalEntry: {"url": "path", "file": "path", "name": "path"},
    MqttEntry: {"url": "host", "address": "host", "broker": "host", "name": "gateway"},
    WebhookEntry: {"host": "url", "events": "types", "type": "types", "password": "secret"},
}
_EXAMPLES = {
    "bus": "Start each bus with [[bus]], in double brackets, and give its name, url and readers.",
    "readers": 'Write readers = [1, 2, "4-6", { address = 7, name = "gate" }].',
    "journal": 'Write [journal], and under it path = "journal.db".',
    "path": 'Write path = "journal.db".',
    "read": "Write read = { offset = 0, length = 8 }.",
    "url": 'Write url = "/dev/ttyUSB0", "COM3" or "socket://HOST:PORT".',
    "webhook": "Start each with [[webhook]], in double brackets, and give its url and secret_env.",
    "zone": "Start each zone with [[zone]], in double brackets, and give its name and readers.",
    "door": 'Name the reader whose input has the contact, as in door = "shelf-1".',
    "closed": 'Write closed = "high" or "low": the level of the input while the door is closed.',
    "commands": 'Write commands = ["pulse", "beep"].',
    "types": 'Write types = ["tag_arrived", "tag_left"].',
    "headers": 'Write headers = { Authorization = "Bearer ..." }.',
    "gateway": 'Add a name that no other gateway on the broker has, such as gateway = "hall-1".',
}


class SiteError(RRError, ValueError):
    """A site cannot be set up as described. The message gives the place, and what to write."""


def site_error(place: str, problem: str, hint: str = "") -> SiteError:
    problem = problem.rstrip(".")
    return SiteError(f"{place}: {problem}" if place else problem, hint=hint)


@contextmanager
def _errors_at(place: str, hint: str = "") -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, OverflowError, ImportError) as error:
        raise site_error(place, str(error), hint) from None


@attrs.frozen(kw_only=True)
class _AddressRange(ReaderEntry):
    """A placeholder among the readers, until `validate_site` gives each address an entry."""

    addresses: str
    each: ReaderEntry

    def readers(self, place: str) -> list[ReaderEntry]:
        with _errors_at(place, character_hint(self.addresses)):
            addresses = parse_addresses_or_broadcast(self.addresses)
        if self.each.name and len(addresses) > 1:
            hint = "Give each a { } of its own, or leave the name out."
            raise site_error(place, "the readers of a range cannot share a name", hint)
        return [attrs.evolve(self.each, address=address) for address in addresses]


def read_site_file(path: Path) -> SiteEntry:
    """Return a file's entries as `validate_site` does, with absolute paths. No port is touched."""
    try:
        tables = read_toml(path)
    except TomlError as error:
        raise site_error(str(path), error.problem, error.hint) from None
    site = validate_site(_structure(path, tables), str(path))
    # A relative path means the same, whatever folder the program is started in.
    folder = path.absolute().parent
    if folder.as_posix() in _DESCRIPTOR_FOLDERS:
        folder = Path.cwd()
    return attrs.evolve(
        site,
        journal=_with_paths_relative_to(folder, site.journal, "path"),
        mqtt=_with_paths_relative_to(folder, site.mqtt, "ca_file", "cert_file", "key_file"),
        webhook=[_with_paths_relative_to(folder, each, "ca_file") for each in site.webhook],
    )


def _with_paths_relative_to(folder: Path, entry: Any, *keys: str) -> Any:
    files = {key: str(folder / name) for key in keys if (name := getattr(entry, key, None))}
    return entry and attrs.evolve(entry, **files)


def validate_site(site: SiteEntry, file: str = "") -> SiteEntry:
    """Check the rules that span several keys, and give each reader its own entry and a name."""
    with _errors_at(f"{file}, monitor"):
        Monitor(**site.monitor.options())
    if not site.bus:
        raise site_error(file, "there is no bus", "Add one under [[bus]].")
    buses: dict[str, BusEntry] = {}
    owners: dict[str, str] = {}
    ids_at: dict[tuple[str, int], dict[bytes, str]] = defaultdict(dict)
    names: set[str] = set()
    written = {bus.url for bus in site.bus}
    for number, entry in enumerate(site.bus, 1):
        place = file and f"{file}, bus #{number}"
        if entry.name in buses:
            raise site_error(place, f"another bus is named {entry.name!r}", "Rename one of them.")
        with _errors_at(place):
            url = _usable_url(entry, written)
        if (owner := owners.setdefault(url, entry.name)) != entry.name and url != DEMO_URL:
            hint = "A port has one owner: list all of its readers under one bus."
            raise site_error(place, f"bus {owner!r} has the url {url!r} too", hint)
        written.add(url)
        if listening := listening_at(url):
            address, converter_id = listening
            for other_id, other in ids_at[address].items():
                if problem := id_conflict(converter_id, other_id):
                    raise site_error(place, f"beside bus {other!r}, {problem}", ID_HINT)
            ids_at[address][converter_id] = entry.name
        readers = []
        for reader_place, reader in _each_reader(entry, place, len(names)):
            name = reader.name or f"{entry.name}-{reader.address}"
            if name in names:
                problem = f"another reader is named {name!r}"
                raise site_error(reader_place, problem, "Rename one of them.")
            names.add(name)
            readers.append(reader := copy.copy(reader))
            # Not `evolve`: a default name may be longer than a given one.
            object.__setattr__(reader, "name", name)
        buses[entry.name] = attrs.evolve(entry, url=url, readers=readers)
    site = attrs.evolve(site, bus=list(buses.values()))
    for place, problem, hint in zone_mistakes(site):
        raise site_error(f"{file}, {place}", problem, hint)
    return site


def _usable_url(entry: BusEntry, taken: set[str]) -> str:
    """Check a bus's options, and return its URL without the spaces around it.

    Spaces once made a URL the name of a missing port. A file that opened so must still open, and
    keeps them if it would be refused without.
    """
    stripped = entry.url.strip()
    stripped_options = attrs.evolve(entry, url=stripped).options()
    if stripped != entry.url:
        if stripped == DEMO_URL or stripped not in taken:
            with suppress(ValueError):
                return Bus(**stripped_options).url
        with suppress(ValueError):
            return Bus(**entry.options()).url
    return Bus(**stripped_options).url


def _each_reader(bus: BusEntry, place: str, earlier: int) -> Iterator[tuple[str, ReaderEntry]]:
    """Yield each reader's place in the file, and its entry. Other buses have `earlier` readers."""
    if not bus.readers:
        hint = "List their addresses, which `rr-async discover` finds."
        raise site_error(place, "there are no readers", hint)
    seen: set[int] = set()
    for number, entry in enumerate(bus.readers, 1):
        here, readers = place and f"{place}, readers #{number}", [entry]
        if isinstance(entry, _AddressRange):
            readers = entry.readers(here)
            if earlier + len(seen) + len(readers) > _MAX_READERS_FROM_RANGES:
                raise site_error(here, f"the site has over {_MAX_READERS_FROM_RANGES} readers")
        with _errors_at(here):
            Options(**readers[0].options())
        for reader in readers:
            if reader.address == BROADCAST and len(bus.readers) > 1:
                problem = f"address {BROADCAST} stands for the only reader on a bus"
                raise site_error(here, problem, "Give this reader's own address.")
            if reader.address in seen:
                raise site_error(here, f"address {reader.address} is listed twice", "Remove one.")
            seen.add(reader.address)
            yield here, reader


def _structure(path: Path, tables: dict[str, Any]) -> SiteEntry:
    version = tables.get("version", VERSION)
    # Before the keys are checked, as a later format may have others.
    if type(version) is int and version != VERSION:
        hint = f"Upgrade rr-async, or write version = {VERSION}."
        raise site_error(str(path), f"this release cannot read format version {version}", hint)
    try:
        return _CONVERTER.structure(tables, SiteEntry)
    except BaseValidationError as group:
        errors = list(_flatten_errors(group, ()))
    # A misspelt key is also a missing one, and the misspelling is the more useful error.
    keys, error = min(errors, key=lambda found: not isinstance(found[1], ForbiddenExtraKeysError))
    raise _explain(path, keys, error)


def _expect(kind: type, value: Any) -> Any:
    """Refuse what cattrs would convert: the text "false" is not to become `True`."""
    if type(value) is kind or (kind is float and type(value) is int):
        return value
    # The value is not quoted, as it may be a password.
    raise TypeError(
        f"expected {_TYPE_NAMES[kind]}, but found {_TYPE_NAMES.get(type(value), 'a date')}"
    )


def _make_converter() -> Converter:
    converter = Converter(forbid_extra_keys=True)
    for plain in (bool, int, float, str):
        converter.register_structure_hook(plain, lambda value, kind: _expect(kind, value))
    converter.register_structure_hook(Model, lambda value, _: Model(_expect(str, value)))

    def table_hook(entry: type) -> _Hook:
        structure: _Hook = converter.gen_structure_attrs_fromdict(entry)
        return lambda value, _: structure(_expect(dict, value), entry)

    def structure_list(value: Any, kind: Any) -> list[Any]:
        """Stop at the first error. cattrs would keep them all, at kilobytes each."""
        items: list[Any] = []
        for item in _expect(list, value):
            try:
                items.append(converter.structure(item, *get_args(kind)))
            except Exception as error:
                error.add_note(IterableValidationNote("in a list", len(items), kind))
                raise IterableValidationError("an item is wrong", [error], kind) from None
        return items

    def unless_false(value: Any, kind: Any) -> Any:
        return False if value is False else converter.structure(value, get_args(kind)[0])

    def formats(value: Any, _: Any) -> Any:
        if type(value) not in (bool, list):
            raise TypeError('expected true, false or a list of formats, such as ["ndef"]')
        return value if type(value) is bool else structure_list(value, list[str])

    def is_list(kind: object) -> bool:
        return get_origin(kind) is list

    converter.register_structure_hook_factory(attrs.has, table_hook)
    converter.register_structure_hook_func(is_list, structure_list)
    converter.register_structure_hook_func(
        lambda kind: kind == dict[str, str],
        lambda table, _: {key: _expect(str, text) for key, text in _expect(dict, table).items()},
    )
    converter.register_structure_hook_func(lambda kind: _FALSE in get_args(kind), unless_false)
    converter.register_structure_hook_func(lambda kind: kind == Formats | None, formats)
    reader_table = table_hook(ReaderEntry)

    def reader(value: Any, kind: Any) -> Any:
        table = value if isinstance(value, dict) else {"address": value}
        if not isinstance(text := table.get("address"), str):
            return reader_table(table, kind)
        return _AddressRange(
            address=0, addresses=text, each=reader_table(table | {"address": 0}, kind)
        )

    converter.register_structure_hook(ReaderEntry, reader)
    converter.register_structure_hook_func(
        lambda kind: kind == list[ReaderEntry],
        lambda value, kind: structure_list([value] if type(value) in (str, int) else value, kind),
    )
    return converter


_CONVERTER = _make_converter()

_Keys = tuple[str | int, ...]


def _flatten_errors(error: BaseException, keys: _Keys) -> Iterator[tuple[_Keys, BaseException]]:
    for note in getattr(error, "__notes__", ()):
        if isinstance(note, AttributeValidationNote):
            keys = (*keys, note.name)
        elif isinstance(note, IterableValidationNote):
            keys = (*keys, note.index)
    if isinstance(error, BaseValidationError):
        for inner in error.exceptions:
            yield from _flatten_errors(inner, keys)
    else:
        yield keys, error


def _explain(path: Path, keys: _Keys, error: BaseException) -> SiteError:
    hint = _EXAMPLES.get(str(keys[-1]), "") if keys else ""
    if isinstance(error, ForbiddenExtraKeysError):
        key = min(error.extra_fields)
        problem, hint = f"unknown key {key!r}", _suggest_key(key, error.cl)
    elif isinstance(error, KeyError):
        problem, keys, hint = f"the key {keys[-1]!r} is missing", keys[:-1], hint or "Add it."
    else:
        problem = str(error)
    if hint == _EXAMPLES["url"] and "webhook" in keys:
        hint = 'Write url = "https://example.com/events".'
    elif keys == ("gateway",):
        hint = "Write [gateway], and under it commands = true."
    elif keys == ("gateway", "commands"):
        hint = "Write commands = true."
    elif keys[:1] == ("zone",) and ("readers" in keys or hint.endswith(_EXAMPLES["readers"])):
        hint = 'Name the zone\'s readers, as in readers = ["shelf-1", "shelf-2"].'
    steps = "".join(f" #{key + 1}" if isinstance(key, int) else f", {key}" for key in keys)
    return site_error(f"{path}{steps}", problem, hint)


def _suggest_key(key: str, entry: type) -> str:
    known = list(attrs.fields_dict(entry))
    if ours := _KEY_SYNONYMS.get(entry, {}).get(key.lower()):
        return f"Did you mean {ours!r}? {_EXAMPLES.get(ours, '')}".rstrip()
    if tables := [
        place for other, place in _TABLE_LOCATIONS.items() if key in attrs.fields_dict(other)
    ]:
        return f"It belongs {' or '.join(tables)}."
    if close := difflib.get_close_matches(key.lower(), known, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"The keys here are {', '.join(known)}."
