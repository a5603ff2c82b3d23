"""Decide what a site file gains from a search of some lines."""

from collections.abc import Container, Iterator, Sequence
from itertools import chain, count
from typing import Any

from attrs import Factory, define

from rr_async.diagnostics.baud_search import baudrates_of
from rr_async.diagnostics.site_writer import SiteDocument
from rr_async.diagnostics.wording import as_ranges
from rr_async.service.config.schema import BusEntry, ReaderEntry
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model


@define
class FoundLine:
    """A line to search, and then its results. `stored` is its bus in the site file, if any."""

    name: str
    url: str
    # The options of `Bus` that were given for this search.
    settings: dict[str, Any]
    stored: BusEntry | None
    baudrate: int = 0
    # These three are by address.
    models: dict[int, Model] = Factory(dict)
    names: dict[int, str] = Factory(dict)
    named_by_card: set[int] = Factory(set)

    @property
    def bus_options(self) -> dict[str, Any]:
        stored = self.stored.options() if self.stored else {}
        return {key: value for key, value in stored.items() if key != "url"} | self.settings

    @property
    def baudrates(self) -> tuple[int, ...]:
        """Those to try, the most likely first."""
        usual, known = baudrates_of(self.url), self.bus_options.get("baudrate")
        if known is None:
            return usual
        if "baudrate" in self.settings or len(usual) == 1:
            return (known,)
        return tuple(dict.fromkeys((known, *usual)))

    @property
    def new_addresses(self) -> list[int]:
        return [address for address in self.models if self.stored_reader(address) is None]

    def stored_reader(self, address: int) -> ReaderEntry | None:
        readers = self.stored.readers if self.stored else ()
        return next((it for it in readers if it.address in (address, BROADCAST)), None)

    def differences(self, searched: Container[int]) -> Iterator[str]:
        """Describe where the site file is kept, though the search found something else."""
        stored = {it.address: it for it in self.stored.readers} if self.stored else {}
        if BROADCAST in stored and len(self.models) > 1:
            raise ValueError(
                f"the site file has bus {self.name!r} with one reader at {BROADCAST}, which means "
                f"any address, but readers answer at {as_ranges(self.models)}. "
                "Write that reader's own address there, and run this again."
            )
        if silent := [at for at in stored if at in searched and at not in self.models]:
            yield f"{self.name}: no reader answered at {as_ranges(silent)}, which the file keeps."
        for address, model in self.models.items():
            if (reader := self.stored_reader(address)) and reader.model not in (None, model):
                yield (
                    f"{self.name}: the reader at {address} answers as {model}, "
                    f"but the file keeps its model {reader.model}."
                )


def plan_lines(
    document: SiteDocument, urls: Sequence[str], settings: dict[str, Any]
) -> Iterator[FoundLine]:
    taken = {bus.name for bus in document.buses}
    numbered = (f"bus{number}" for number in count(2 if "bus" in taken else 1))
    names = chain(["bus"] if len(urls) == 1 and not taken else [], numbered)
    for url in urls:
        stored = document.bus_at(url)
        name = stored.name if stored else next(name for name in names if name not in taken)
        yield FoundLine(name, url, settings, stored)


def name_readers(lines: Sequence[FoundLine], buses: Sequence[BusEntry]) -> set[str]:
    """Give each reader its stored name or a free one. Return the names of those not found."""
    stored = {reader.name for bus in buses for reader in bus.readers if reader.name}
    for line in lines:
        for address in line.models:
            if (reader := line.stored_reader(address)) and reader.name:
                line.names[address] = reader.name
            else:
                usual = _default_name(line, address)
                names = chain([usual], (f"{usual}-{number}" for number in count(2)))
                line.names[address] = next(name for name in names if name not in stored)
    return stored.difference(*(line.names.values() for line in lines))


def add_lines(document: SiteDocument, lines: Sequence[FoundLine]) -> None:
    document.rename_in_zones(
        {
            stored.name: line.names[address]
            for line in lines
            for address in line.models
            if (stored := line.stored_reader(address)) and stored.name
        }
    )
    for line in lines:
        stored_baudrate = line.stored and (line.stored.baudrate or baudrates_of(line.url)[0])
        baudrate = {} if line.baudrate == stored_baudrate else {"baudrate": line.baudrate}
        document.put_bus(line.name, line.url, baudrate | line.settings)
        for address, model in line.models.items():
            stored, keys = line.stored_reader(address), dict[str, object]()
            if line.names[address] != (stored.name if stored else _default_name(line, address)):
                keys["name"] = line.names[address]
            if stored is None:
                keys["model"] = model.value
            if address in line.named_by_card:
                keys["cards"] = True
            document.put_reader(line.name, stored.address if stored else address, keys)


def _default_name(line: FoundLine, address: int) -> str:
    return f"{line.name}-{address}"
