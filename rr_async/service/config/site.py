"""Named buses and readers under one monitor."""

import logging
from collections.abc import Collection, Iterable, Mapping
from contextlib import AsyncExitStack
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

from rr_async.bus import Bus, owns
from rr_async.contents.formats import Formats
from rr_async.monitor.hooks import entry_of, zones_of
from rr_async.monitor.monitor import Monitor
from rr_async.monitor.zones import Zone
from rr_async.reader import Reader
from rr_async.service.config.schema import (
    BusEntry,
    GatewayEntry,
    JournalEntry,
    MqttEntry,
    ReaderEntry,
    SiteEntry,
    ZoneEntry,
    no_such,
)
from rr_async.service.config.site_file import DEMO_URL, read_site_file, validate_site
from rr_async.service.config.webhook import WebhookEntry
from rr_async.wire.model import Model

logger = logging.getLogger("rr_async")


class Site:
    """Buses and readers with names, and one `Monitor` for them all.

    Create one with `from_file`, `from_url` or `demo`. No port is opened before `async with site:`,
    which opens every bus without waiting for it, so one that is down does not stop the others.
    The `monitor_options` of all three are those of `Monitor`, and override a file's options,
    including those of a single reader.
    """

    def __init__(self, **monitor_options: Any) -> None:
        self._monitor_options = monitor_options
        self._monitor = Monitor(**monitor_options)
        self._buses: dict[str, Bus] = {}
        self._readers: dict[str, Reader] = {}
        self._names: dict[Reader, str] = {}
        self._reader_options: dict[Reader, dict[str, Any]] = {}
        self._gateway = GatewayEntry()
        self._zones: list[ZoneEntry] = []
        self._journal: JournalEntry | None = None
        self._mqtt: MqttEntry | None = None
        self._webhooks: list[WebhookEntry] = []
        self._exit_stack: AsyncExitStack | None = None
        self._was_opened = False

    @classmethod
    def from_file(cls, path: str | PathLike[str], **monitor_options: Any) -> Self:
        """Read a site file, or raise `SiteError`. This blocks while the file is read."""
        entry = read_site_file(Path(path))
        for warning in entry.warnings():
            logger.warning("%s: %s", path, warning)
        return cls._from_entry(entry, monitor_options)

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
        """Create a site of one bus, whose readers are called `bus-1`, `bus-2` and so on.

        `bus_options` are the keyword arguments of `Bus`, apart from `wait`.
        """
        named = None if model is None else Model(model)
        readers = [ReaderEntry(address=each, model=named) for each in dict.fromkeys(addresses)]
        bus = BusEntry(name=name, url=url, readers=readers, **bus_options or {})
        return cls._from_entry(validate_site(SiteEntry(bus=[bus])), monitor_options)

    @classmethod
    def demo(cls, **monitor_options: Any) -> Self:
        """Create a simulated site: three readers with visiting tags, a bookshelf and a cabinet."""
        names = {1: "dock-door", 2: "shelf", 3: "workbench"}
        readers = [ReaderEntry(address=address, name=name) for address, name in names.items()]
        readers.append(ReaderEntry(address=4, name="library", contents=True))
        readers.append(ReaderEntry(address=5, name="cabinet", contents=True))
        tools = ZoneEntry(name="tools", readers=["cabinet"], door="cabinet")
        bus = BusEntry(name="demo", url=DEMO_URL, readers=readers)
        return cls._from_entry(SiteEntry(bus=[bus], zone=[tools]), monitor_options)

    @classmethod
    def _from_entry(cls, entry: SiteEntry, monitor_options: dict[str, Any]) -> Self:
        site = cls(**entry.monitor.options() | monitor_options)
        site._journal, site._mqtt, site._webhooks = entry.journal, entry.mqtt, entry.webhook
        site._gateway = entry.gateway
        for bus_entry in entry.bus:
            bus = site._buses[bus_entry.name] = Bus(wait=False, **bus_entry.options())
            for each in bus_entry.readers:
                assert each.name is not None
                reader = site._readers[each.name] = bus.reader(each.address, each.model)
                site._names[reader] = each.name
                own = each.options()
                site._reader_options[reader] = {
                    key: own[key] for key in own.keys() - monitor_options
                }
        site._zones = entry.zone
        site._fill_monitor()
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
        """Return the reader with this name, or raise a `KeyError` that suggests a similar name."""
        if name not in self._readers:
            raise no_such("reader", name, self._readers)
        return self._readers[name]

    def name_of(self, reader: Reader) -> str:
        """Return the name of any reader on the site's buses, even if the site does not list it."""
        return self._names.get(reader) or f"{self.bus_name_of(reader)}-{reader.address}"

    def bus_name_of(self, reader: Reader) -> str:
        """Return the name of a reader's bus, or raise `KeyError` if the site has no such bus."""
        for name, bus in self._buses.items():
            if owns(bus, reader):
                return name
        raise KeyError(f"{reader!r} is on no bus of this site")

    async def __aenter__(self) -> Self:
        if self._exit_stack is not None:
            raise RuntimeError("the site is open already")
        if self._was_opened:
            self._monitor = Monitor(**self._monitor_options)
            self._fill_monitor()
        self._was_opened = True
        async with AsyncExitStack() as stack:
            for bus in self._buses.values():
                await stack.enter_async_context(bus)
            await stack.enter_async_context(self._monitor)
            self._exit_stack = stack.pop_all()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        stack, self._exit_stack = self._exit_stack, None
        if stack is not None:
            await stack.aclose()

    def _fill_monitor(self, only: Collection[Reader] | None = None) -> None:
        for reader, options in self._reader_options.items():
            if only is None or reader in only:
                self._monitor.add(reader, **options)
        for zone in self._zones:
            readers = [self._readers[name] for name in zone.readers]
            door = None if zone.door is None else self._readers[zone.door]
            if only is None or all(each in only for each in (*readers, door) if each is not None):
                closed_is_low = zone.closed == "low"
                self._monitor.add_zone(zone.name, readers, door, "low" if closed_is_low else "high")


def follow_only(site: Site, readers: Collection[Reader]) -> None:
    """Give a site that is not open a monitor of these readers, and of the zones within them."""
    site._monitor = Monitor(**site._monitor_options)
    site._fill_monitor(readers)


def zones_on(site: Site) -> dict[str, Zone]:
    """Return the monitor's zones by name, but none with a reader that the site does not list."""
    return {
        name: zone
        for name, zone in zones_of(site.monitor).items()
        if all(each is None or each in site._names for each in (*zone.readers, zone.door))
    }


def formats_at(site: Site, reader: Reader) -> Formats:
    """Return the formats of contents that a reader's options name."""
    entry = entry_of(site.monitor, reader)
    return True if entry is None else entry.options.contents


def gateway_entry_of(site: Site) -> GatewayEntry:
    """Return the `[gateway]` table of the site's file, or its defaults."""
    return site._gateway


def journal_entry_of(site: Site) -> JournalEntry | None:
    """Return the `[journal]` table of the site's file, if it has one. Its path is absolute."""
    return site._journal


def mqtt_entry_of(site: Site) -> MqttEntry | None:
    """Return the `[mqtt]` table of the site's file, if it has one."""
    return site._mqtt


def webhook_entries_of(site: Site) -> list[WebhookEntry]:
    """Return the `[[webhook]]` tables of the site's file."""
    return site._webhooks


def has_destinations(site: Site) -> bool:
    """Return whether a gateway of this site is of use without HTTP."""
    return site._mqtt is not None or bool(site._webhooks)
