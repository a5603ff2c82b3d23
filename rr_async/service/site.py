"""Named buses and readers under one monitor."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AsyncExitStack, contextmanager
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import attrs

from rr_async.bus import Bus, owns
from rr_async.monitor.monitor import Monitor
from rr_async.reader import Reader
from rr_async.service.schema import BusEntry, MqttEntry, ReaderEntry
from rr_async.service.site_file import read_site_file, site_error
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

# Each bus with this URL gets a simulated line of its own.
_DEMO_URL = "sim://"


class Site:
    """Buses and readers with names, and one `Monitor` for them all.

    Make one with `from_file`, `from_url` or `demo`. No port is touched before `async with site:`,
    which opens every bus without waiting for it, so one that is down does not stop the others.
    The `monitor_options` of all three are those of `Monitor`, and win over a file's.
    """

    def __init__(self, **monitor_options: Any) -> None:
        self._monitor_options = monitor_options
        self._monitor = Monitor(**monitor_options)
        self._buses: dict[str, Bus] = {}
        self._readers: dict[str, Reader] = {}
        self._names: dict[Reader, str] = {}
        self._mqtt: MqttEntry | None = None
        self._open: AsyncExitStack | None = None
        self._was_opened = False

    @classmethod
    def from_file(cls, path: str | PathLike[str], **monitor_options: Any) -> Self:
        """Read a site file, or raise `SiteError`. This blocks while the file is read."""
        path = Path(path)
        entry = read_site_file(path)
        stored = _options(entry.monitor)
        if entry.monitor.read is not None:
            stored["read"] = entry.monitor.read.offset, entry.monitor.read.length
        with _blaming(f"{path}, monitor"):
            Monitor(**stored)
        site = cls(**stored | monitor_options)
        if not entry.bus:
            raise site_error(str(path), "there is no bus", "Add one under [[bus]].")
        for number, bus in enumerate(entry.bus, 1):
            site._add_bus(bus, f"{path}, bus #{number}")
        if entry.mqtt is not None:
            site._mqtt = _with_files_beside(path, entry.mqtt)
        return site

    @classmethod
    def from_url(
        cls,
        url: str,
        addresses: Iterable[int],
        *,
        name: str = "bus",
        model: Model | str | None = None,
        bus_options: Mapping[str, Any] | None = None,
        **monitor_options: Any,
    ) -> Self:
        """Make a site of one bus, whose readers are called `bus-1`, `bus-2` and so on.

        `bus_options` are the keyword arguments of `Bus`, apart from `wait`.
        """
        named = None if model is None else Model(model)
        readers = [ReaderEntry(address=each, model=named) for each in dict.fromkeys(addresses)]
        site = cls(**monitor_options)
        site._add_bus(BusEntry(name=name, url=url, readers=readers, **bus_options or {}))
        return site

    @classmethod
    def demo(cls, **monitor_options: Any) -> Self:
        """Make a simulated site: three readers, with tags that come and go."""
        names = {1: "dock-door", 2: "shelf", 3: "workbench"}
        readers = [ReaderEntry(address=address, name=name) for address, name in names.items()]
        site = cls(**monitor_options)
        site._add_bus(BusEntry(name="demo", url=_DEMO_URL, readers=readers))
        return site

    def __repr__(self) -> str:
        return f"<Site of {len(self._readers)} readers on {', '.join(self._buses)}>"

    @property
    def buses(self) -> Mapping[str, Bus]:
        """The buses by name, in the order given."""
        return MappingProxyType(self._buses)

    @property
    def readers(self) -> Mapping[str, Reader]:
        """The readers by name, in the order given. The default name is `BUS-ADDRESS`."""
        return MappingProxyType(self._readers)

    @property
    def monitor(self) -> Monitor:
        """The monitor of all readers. A site that is opened again has a new one."""
        return self._monitor

    def reader(self, name: str) -> Reader:
        """Give the reader of this name, or raise a `KeyError` that suggests another."""
        if name not in self._readers:
            close = difflib.get_close_matches(name, self._readers, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise KeyError(f"there is no reader named {name!r}.{hint}")
        return self._readers[name]

    def name_of(self, reader: Reader) -> str:
        """Give the name of any reader on the site's buses, listed or not."""
        return self._names.get(reader) or f"{self.bus_name_of(reader)}-{reader.address}"

    def bus_name_of(self, reader: Reader) -> str:
        """Give the name of the bus that a reader is on, or raise `KeyError` for a foreign one."""
        for name, bus in self._buses.items():
            if owns(bus, reader):
                return name
        raise KeyError(f"{reader!r} is on no bus of this site")

    async def __aenter__(self) -> Self:
        if self._open is not None:
            raise RuntimeError("the site is open already")
        if self._was_opened:
            self._monitor = Monitor(self._readers.values(), **self._monitor_options)
        self._was_opened = True
        async with AsyncExitStack() as stack:
            for bus in self._buses.values():
                await stack.enter_async_context(bus)
            await stack.enter_async_context(self._monitor)
            self._open = stack.pop_all()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        stack, self._open = self._open, None
        if stack is not None:
            await stack.aclose()

    def _add_bus(self, entry: BusEntry, place: str = "") -> None:
        """`place` is where a file describes the bus, if one does."""
        if entry.name in self._buses:
            raise site_error(place, f"another bus is named {entry.name!r}", "Rename one of them.")
        with _blaming(place):
            bus = Bus(wait=False, **_options(entry, "name", "readers"))
        for name, other in self._buses.items():
            if other.url == bus.url != _DEMO_URL:
                hint = "A port has one owner: list all of its readers under one bus."
                raise site_error(place, f"bus {name!r} has the url {bus.url!r} too", hint)
        if not entry.readers:
            hint = "List their addresses, which `rr-async discover` finds."
            raise site_error(place, "there are no readers", hint)
        self._buses[entry.name] = bus
        for number, reader in enumerate(entry.readers, 1):
            reader_place = place and f"{place}, readers #{number}"
            if reader.address == BROADCAST and len(entry.readers) > 1:
                problem = f"address {BROADCAST} stands for the only reader on a bus"
                raise site_error(reader_place, problem, "Give this reader's own address.")
            self._add_reader(entry.name, reader, reader_place)

    def _add_reader(self, bus_name: str, entry: ReaderEntry, place: str) -> None:
        bus, name = self._buses[bus_name], entry.name or f"{bus_name}-{entry.address}"
        if bus.reader(entry.address) in self._names:
            raise site_error(place, f"address {entry.address} is listed twice", "Remove one.")
        if name in self._readers:
            raise site_error(place, f"another reader is named {name!r}", "Rename one of them.")
        reader = self._readers[name] = bus.reader(entry.address, entry.model)
        self._names[reader] = name
        self._monitor.add(reader)


def mqtt_entry_of(site: Site) -> MqttEntry | None:
    """Give the `[mqtt]` table of the site's file, if it has one."""
    return site._mqtt


def _options(entry: attrs.AttrsInstance, *left_out: str) -> dict[str, Any]:
    values = attrs.asdict(entry, recurse=False).items()
    return {key: value for key, value in values if value is not None and key not in left_out}


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, ImportError) as error:
        raise site_error(place, str(error)) from None


def _with_files_beside(path: Path, mqtt: MqttEntry) -> MqttEntry:
    """Make relative paths mean the same, whatever folder the program is started in."""
    files = {key: getattr(mqtt, key) for key in ("ca_file", "cert_file", "key_file")}
    found: dict[str, Any] = {
        key: str(path.absolute().parent / name) for key, name in files.items() if name
    }
    return attrs.evolve(mqtt, **found)
