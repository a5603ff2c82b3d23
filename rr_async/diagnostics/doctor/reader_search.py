"""Finds the readers on a line, or the reason why none answers."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from rr_async.bus import Bus
from rr_async.commands.reader import ReaderInfo
from rr_async.commands.status import is_listed
from rr_async.diagnostics.baud_search import find_other_baudrate
from rr_async.diagnostics.discovery import Search
from rr_async.diagnostics.doctor import symptoms
from rr_async.diagnostics.doctor.examined_reader import ATTEMPTS, with_retries
from rr_async.diagnostics.doctor.findings import Finding
from rr_async.diagnostics.doctor.traffic_log import TrafficLog
from rr_async.diagnostics.running import at_once
from rr_async.diagnostics.wording import as_ranges
from rr_async.errors import CollisionError, ReaderTimeoutError
from rr_async.wire.frames import BROADCAST

# Each costs a whole timeout or two, which is too long on a line where nothing answers.
_ADDRESSES_ASKED_ON_A_SILENT_LINE = 2


class ReaderSearch:
    """Asks the `expected` addresses, or without any, searches them all."""

    def __init__(self, bus: Bus, log: TrafficLog, search: Search, expected: Sequence[int]) -> None:
        self._bus = bus
        self._log = log
        self._search = search
        self._expected = expected
        self._garbled: tuple[int, ...] = ()
        self.found: dict[int, ReaderInfo] = {}

    async def run(self) -> None:
        self._search.addresses = [
            address for address in self._expected or range(BROADCAST) if address != BROADCAST
        ]
        self._search.begin(self._search.label)
        try:
            await self._search.run(self._bus)
        except CollisionError as error:
            self._garbled = error.addresses
        finally:
            self.found = {info.address: info for info in self._search.found}
        missing = self._missing()
        is_silent = not (self.found or self._garbled)
        await at_once(
            map(
                self._ask_address,
                missing[:_ADDRESSES_ASKED_ON_A_SILENT_LINE] if is_silent else missing,
            )
        )

    async def _ask_address(self, address: int) -> None:
        reader = self._bus.reader(address)
        for _ in range(ATTEMPTS):
            with suppress(ReaderTimeoutError):
                self.found[address] = await with_retries(reader, reader.info)
                return
            # One whose replies come late is there, and worth waiting for.
            if address not in self._late_addresses():
                return

    def findings(self, timeout: float) -> Iterator[Finding]:
        entries, tried = self._log.entries, self._search.tried
        if split := symptoms.of_split_frames(entries):
            yield split
            return
        garbled = [address for address in self._missing() if symptoms.is_garbled(address, entries)]
        if len(garbled) > 1 and not self.found:
            yield Finding("damaged_replies", "All replies are garbled, at several addresses.")
        else:
            yield from map(symptoms.shared, garbled)
        if late := self._late_addresses() & (set(self._search.addresses) - self.found.keys()):
            text = f"Replies from address {as_ranges(late)} come too late to be used."
            yield Finding("late_replies", text, setting=f"timeout = {4 * timeout:g}")
        for address in sorted({*self._expected} - {*self.found, *garbled, *late}):
            yield Finding("no_answer", "No reader answers at this address.", address)
        if tried < len(self._search.addresses):
            text = f"Time ran out after {tried} of {len(self._search.addresses)} addresses."
            yield Finding("unfinished", text)

    def _late_addresses(self) -> set[int]:
        """Return the addresses whose replies came when none was awaited."""
        heard = Counter(
            chunk.reply.address
            for entry in self._log.entries
            for chunk in entry.of_kind("unasked")
            if is_listed(chunk.reply.status)
        )
        # One such frame may be a foreign one.
        return {address for address, count in heard.items() if count > 1}

    def _missing(self) -> list[int]:
        return sorted({*self._expected, *self._garbled} - self.found.keys())


async def diagnose_baudrate(url: str, tried: int, new_bus: Callable[..., Bus]) -> Finding | None:
    rate = await find_other_baudrate(url, tried, new_bus)
    if rate is None:
        return None
    text = f"Nothing answers at {tried} baud, but something does at {rate}."
    return Finding("baudrate", text, setting=f"baudrate = {rate}")
