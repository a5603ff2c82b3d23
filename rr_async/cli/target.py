"""What a command works on: the line at a URL, or the buses and readers of a site file."""

import functools
import os
from collections.abc import Awaitable, Callable, Collection
from contextlib import AbstractAsyncContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click
from attrs import frozen

from rr_async.bus import Bus
from rr_async.cli.event_loop import run
from rr_async.cli.output.logs import warnings_on_stderr
from rr_async.cli.recording import record_buses
from rr_async.cli.several_readers import listing_readers_if_several
from rr_async.contents.formats import Formats
from rr_async.diagnostics.port_names import com_port
from rr_async.diagnostics.running import at_once, opened
from rr_async.diagnostics.wording import listed
from rr_async.errors import RRError
from rr_async.monitor.hooks import entry_of
from rr_async.reader import Reader
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

# It takes long to import, and a URL does not need it.
if TYPE_CHECKING:
    from rr_async.client import Client
    from rr_async.service import Site

R = TypeVar("R")

NO_ADDRESS = (BROADCAST,)


@frozen
class Target:
    """`settings` holds only the `Bus` parameters that were given. `names` are those of --reader."""

    url: str
    settings: dict[str, Any]
    model: Model | None = None
    names: tuple[str, ...] = ()
    trace: bool = False
    record: Path | None = None

    site_noun = "site file"

    @functools.cached_property
    def site_file(self) -> Path | None:
        return Path(self.url) if is_site_file(self.url) else None

    def new_bus(self, **overrides: Any) -> Bus:
        """Make the bus of a URL, and do not open it."""
        options: dict[str, Any] = {"record": self.record, **self.settings, **overrides}
        return Bus(self.url, **options)

    def load_site(self, **monitor_options: Any) -> "Site":
        """Read the site file. No port is opened, and --record is left to the caller."""
        from rr_async.service import Site

        self.refuse_line_flags()
        with warnings_on_stderr("rr_async"):
            return Site.from_file(self.url, **monitor_options)

    def refuse_line_flags(self, *others: str) -> None:
        if names := [*self.settings, *(["model"] if self.model else []), *others]:
            flags = ", ".join(map(flag_for, names))
            raise click.UsageError(f"a site file describes its own buses: move {flags} into it")

    def choose(
        self, site: "Site | Client", addresses: Collection[int] = NO_ADDRESS
    ) -> dict[str, Reader]:
        """Return the readers that --reader or --address picks, or else all, by name."""
        if tuple(addresses) == NO_ADDRESS:
            try:
                return {name: site.reader(name) for name in self.names or site.readers}
            except KeyError as error:
                message = f"{error.args[0]} The {self.site_noun} has {listed(site.readers)}."
                raise click.UsageError(message) from None
        if self.names:
            raise click.UsageError("give --reader or --address, not both")
        if unknown := set(addresses) - {reader.address for reader in site.readers.values()}:
            raise click.UsageError(f"the {self.site_noun} has no reader at address {min(unknown)}")
        return {name: it for name, it in site.readers.items() if it.address in addresses}

    def only_one(self, readers: Collection[Reader]) -> Reader:
        if len(readers) > 1:
            names = listed(self.labels(reader)["reader"] for reader in readers)
            raise click.UsageError(f"this command works on one reader: add --reader with {names}")
        return next(iter(readers))

    def run_on_reader(self, address: int, work: Callable[[Reader], Awaitable[R]]) -> R:
        bus_of = self._readers([address])
        reader = self.only_one(bus_of)
        bus = bus_of[reader]

        async def main() -> R:
            async with opened(bus), self._explaining_several_readers(bus, only_one=True):
                return await work(reader)

        return run(main, trace=self.trace)

    def run_on_each(
        self, addresses: Collection[int], work: Callable[[Reader], Awaitable[None]]
    ) -> list[RRError]:
        """Run `work` on all readers concurrently. Return the errors; none stops the others."""
        bus_of, errors = self._readers(addresses), list[RRError]()

        async def on_reader(reader: Reader, bus: Bus) -> None:
            try:
                async with self._explaining_several_readers(bus):
                    await work(reader)
            except RRError as error:
                errors.append(error)

        async def on_bus(bus: Bus) -> None:
            try:
                async with opened(bus):
                    readers = [reader for reader, its_bus in bus_of.items() if its_bus is bus]
                    await at_once(on_reader(reader, bus) for reader in readers)
            except RRError as error:
                errors.append(error)

        run(lambda: at_once(map(on_bus, dict.fromkeys(bus_of.values()))), trace=self.trace)
        return sorted(errors, key=lambda error: (error.port or "", error.address or 0))

    def buses(self, name: str | None = None) -> dict[str, Bus]:
        """Return the one bus of a URL, or those of a site file, or the one of them with `name`."""
        if self.site_file is None:
            if name is not None:
                raise click.UsageError("--bus needs a site file in place of the URL")
            return {self.url: self.new_bus()}
        buses = self.site.buses
        if name is not None and name not in buses:
            raise click.UsageError(f"there is no bus {name!r}. The site file has {listed(buses)}.")
        chosen = dict(buses) if name is None else {name: buses[name]}
        record_buses(chosen.values(), self.record)
        return chosen

    def labels(self, reader: Reader) -> dict[str, str]:
        """Return the fields that a site file adds to the output about a reader."""
        if self.site_file is None:
            return {}
        return {"bus": self.site.bus_name_of(reader), "reader": self.site.name_of(reader)}

    def formats(self, reader: Reader) -> Formats:
        """Return the formats of contents that a site file names for a reader."""
        entry = None if self.site_file is None else entry_of(self.site.monitor, reader)
        return True if entry is None else entry.options.contents

    @property
    def name_heading(self) -> tuple[str, ...]:
        """The column that a site file adds to a table."""
        return () if self.site_file is None else ("Reader",)

    def in_order(self, readers: Collection[Reader]) -> list[Reader]:
        """Sort readers as the site file lists them, or by address."""
        if self.site_file is None:
            return sorted(readers, key=lambda reader: reader.address)
        return [reader for reader in self.site.readers.values() if reader in readers]

    @functools.cached_property
    def site(self) -> "Site":
        return self.load_site()

    def _readers(self, addresses: Collection[int]) -> dict[Reader, Bus]:
        if self.site_file is None:
            bus = self.new_bus()
            return {bus.reader(address, self.model): bus for address in addresses}
        readers = self.choose(self.site, addresses).values()
        bus_of = {reader: self.site.buses[self.site.bus_name_of(reader)] for reader in readers}
        record_buses(bus_of.values(), self.record)
        return bus_of

    def _explaining_several_readers(
        self, bus: Bus, *, only_one: bool = False
    ) -> AbstractAsyncContextManager[None]:
        if self.site_file is not None:
            return nullcontext()
        return listing_readers_if_several(bus, only_one=only_one, trace=self.trace)


def is_site_file(text: str) -> bool:
    """A port is a device or a name such as COM3, and never a plain file."""
    if "://" in text or com_port(text):
        return False
    return text.lower().endswith(".toml") or os.path.isfile(text)


def flag_for(parameter: str) -> str:
    return f"--{parameter.replace('_', '-')}"
