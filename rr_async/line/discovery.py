"""Find all readers on a line, quickly where they are prompt, and surely where they are not.

The first pass gives each address only a short wait. A slower reader answers all the same, in a
later address's turn. If its answer arrives whole, it names itself. If not, it leaves noise. So
every address that was silent within one `timeout` before a disturbance is asked again, with more
patience, until a pass is undisturbed.
"""

import asyncio
from bisect import bisect_left
from collections.abc import AsyncGenerator, Callable, Sequence

from rr_async.commands.reader import ReaderInfo
from rr_async.errors import CollisionError, located
from rr_async.line.addressing import probe
from rr_async.line.health.reader import TWINS_HINT
from rr_async.line.line import Line
from rr_async.wire.frames import LONGEST_FRAME

_MORE_PATIENCE = 3
# Some adapters leave a byte each time they turn round, which is twice for an empty address.
_FEWEST_NOISE_BYTES = 3


class _Pass:
    """Asks addresses in turn, and notes when the line was disturbed."""

    def __init__(self, line: Line, patience: float) -> None:
        self._line = line
        self._patience = patience
        self._loop = asyncio.get_running_loop()
        self._silent: dict[int, tuple[float, float]] = {}
        # The spans of time in which something came that answered nothing.
        self._disturbed_from: list[float] = []
        self._disturbed_until: list[float] = []
        self._looked_at, self._counts = self._loop.time(), self._count()
        self.garbled: list[int] = []

    async def ask(self, address: int) -> ReaderInfo | None:
        started, info = self._loop.time(), None
        try:
            if (info := await probe(self._line, address, self._patience)) is None:
                self._silent[address] = started, self._loop.time() + self._longest_lateness
        except CollisionError:
            self.garbled.append(address)
        self._look()
        return info

    async def listen_out(self) -> None:
        """Wait until the slowest reader that was asked must have answered."""
        end = max((until for _, until in self._silent.values()), default=0.0)
        if self.garbled:
            end = self._loop.time() + self._longest_lateness
        await asyncio.sleep(max(end - self._loop.time(), 0))
        self._look()

    def late(self) -> list[int]:
        return [a for a in self._silent if self._line.station(a).health.answered_late]

    def doubtful(self) -> list[int]:
        """The silent addresses whose probe or answer a disturbance may have destroyed."""
        late, found = set(self.late()), []
        for address, (start, end) in self._silent.items():
            first = bisect_left(self._disturbed_until, start)
            is_near = first < len(self._disturbed_from) and self._disturbed_from[first] < end
            if is_near and address not in late:
                found.append(address)
        return found

    @property
    def _longest_lateness(self) -> float:
        timing = self._line.timing
        # Noise that looks like the start of a frame is counted only after a silence.
        return timing.timeout + timing.silence if self._patience < timing.timeout else 0.0

    def _count(self) -> tuple[int, int]:
        return self._line.transceiver.skipped_bytes, self._line.stray_answers

    def _look(self) -> None:
        (noise, strays), self._counts = self._counts, self._count()
        since, self._looked_at = self._looked_at, self._loop.time()
        if self._counts[0] - noise >= _FEWEST_NOISE_BYTES or self._counts[1] > strays:
            self._disturbed_from.append(since)
            self._disturbed_until.append(self._looked_at)


async def discover(
    line: Line, addresses: Sequence[int], progress: Callable[[int], object] | None
) -> AsyncGenerator[ReaderInfo, None]:
    timing, unsure = line.timing, addresses
    # Addresses where someone seems to be, whose answer was garbled or late.
    stirring: list[int] = []
    patience = timing.probe
    while unsure:
        current = _Pass(line, patience)
        for address in unsure:
            info = await current.ask(address)
            if progress is not None and unsure is addresses:
                progress(address)
            if info is not None:
                yield info
        await current.listen_out()
        if current.garbled and await _never_falls_silent(line):
            raise _crowded(line, current.garbled)
        unsure = current.doubtful() if patience < timing.timeout else []
        patience = min(_MORE_PATIENCE * patience, timing.timeout)
        stirring += current.garbled + current.late()

    # With a whole deadline each, no one's answer falls into another's turn.
    last = _Pass(line, timing.timeout)
    for address in sorted(stirring):
        if (info := await last.ask(address)) is not None:
            yield info
    doubled = [a for a in addresses if line.station(a).health.answered_twice]
    if last.garbled or doubled:
        raise _crowded(line, last.garbled + doubled)


async def _never_falls_silent(line: Line) -> bool:
    """Tell endless garbage, against which patience would only waste minutes."""
    before = line.transceiver.skipped_bytes
    await asyncio.sleep(line.timing.timeout)
    return line.transceiver.skipped_bytes - before > LONGEST_FRAME


def _crowded(line: Line, addresses: list[int]) -> CollisionError:
    crowded = tuple(sorted(set(addresses)))
    error = CollisionError(
        f"replies were garbled or doubled at address {', '.join(map(str, crowded))}",
        hint=f"{TWINS_HINT} If not, check the baud rate and the wiring.",
        addresses=crowded,
    )
    return located(error, line.name)
