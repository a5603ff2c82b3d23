"""Find all readers on a line: fast ones quickly, and slow ones reliably.

The first pass gives each address only a short timeout. A slower reader still answers, but during a
later address's turn. If its reply arrives intact, it shows the address. If not, it arrives as
noise. So every address that was silent within one `timeout` before such a disturbance is asked
again with a longer timeout, until a pass has no disturbance.
"""

import asyncio
from bisect import bisect_left
from collections.abc import AsyncGenerator, Callable, Sequence

from rr_async.commands.reader import ReaderInfo
from rr_async.errors import CollisionError, located
from rr_async.line.addressing import measure_round_trip, probe
from rr_async.line.health.reader import CONVERTER_HINT, SHARED_ADDRESS_HINT
from rr_async.line.line import Line
from rr_async.wire.frames import LONGEST_FRAME

_TIMEOUT_FACTOR = 3
# Some adapters add a byte each time they change direction, which is twice for an empty address.
_MIN_NOISE_BYTES = 3


class _DiscoveryPass:
    """Asks addresses in turn, and notes when the line was disturbed."""

    def __init__(self, line: Line, timeout: float) -> None:
        self._line = line
        self._timeout = timeout
        self._loop = asyncio.get_running_loop()
        self._silent: dict[int, tuple[float, float]] = {}
        # The periods in which noise or a stray reply arrived.
        self._disturbed_from: list[float] = []
        self._disturbed_until: list[float] = []
        self._checked_at, self._counts = self._loop.time(), self._count()
        self.garbled: list[int] = []

    async def ask(self, address: int) -> ReaderInfo | None:
        started, info = self._loop.time(), None
        try:
            if (info := await probe(self._line, address, self._timeout)) is None:
                self._silent[address] = started, self._loop.time() + self._max_reply_delay
        except CollisionError:
            self.garbled.append(address)
        self._record_disturbance()
        return info

    async def wait_for_late_replies(self) -> None:
        """Wait until the slowest reader that was asked must have answered."""
        end = max((until for _, until in self._silent.values()), default=0.0)
        if self.garbled:
            end = self._loop.time() + self._max_reply_delay
        await asyncio.sleep(max(end - self._loop.time(), 0))
        self._record_disturbance()

    def late(self) -> list[int]:
        return [a for a in self._silent if self._line.station(a).health.answered_late]

    def to_ask_again(self) -> list[int]:
        """Return the silent addresses whose probe or reply a disturbance may have destroyed."""
        late, found = set(self.late()), []
        for address, (start, end) in self._silent.items():
            first = bisect_left(self._disturbed_until, start)
            is_near = first < len(self._disturbed_from) and self._disturbed_from[first] < end
            if is_near and address not in late:
                found.append(address)
        return found

    @property
    def _max_reply_delay(self) -> float:
        timing = self._line.timing
        # Noise that looks like the start of a frame is counted only after a silence.
        return timing.timeout + timing.silence if self._timeout < timing.timeout else 0.0

    def _count(self) -> tuple[int, int]:
        return self._line.transceiver.skipped_bytes, self._line.stray_answers

    def _record_disturbance(self) -> None:
        (noise, strays), self._counts = self._counts, self._count()
        since, self._checked_at = self._checked_at, self._loop.time()
        if self._counts[0] - noise >= _MIN_NOISE_BYTES or self._counts[1] > strays:
            self._disturbed_from.append(since)
            self._disturbed_until.append(self._checked_at)


async def discover(
    line: Line, addresses: Sequence[int], progress: Callable[[int], object] | None
) -> AsyncGenerator[ReaderInfo, None]:
    timing, unsure = line.timing, addresses
    # Addresses that seem to have a reader, whose reply was garbled or late.
    occupied: list[int] = []
    await measure_round_trip(line)
    timeout = timing.probe
    while unsure:
        current = _DiscoveryPass(line, timeout)
        for address in unsure:
            info = await current.ask(address)
            if progress is not None and unsure is addresses:
                progress(address)
            if info is not None:
                yield info
        await current.wait_for_late_replies()
        if current.garbled and await _is_noise_continuous(line):
            raise _collision_error(line, current.garbled)
        unsure = current.to_ask_again() if timeout < timing.timeout else []
        timeout = min(_TIMEOUT_FACTOR * timeout, timing.timeout)
        occupied += current.garbled + current.late()

    # With the full timeout for each, no reply can arrive during another address's turn.
    last = _DiscoveryPass(line, timing.timeout)
    for address in sorted(occupied):
        if (info := await last.ask(address)) is not None:
            yield info
    doubled = [a for a in addresses if line.station(a).health.answered_twice]
    if last.garbled or doubled:
        raise _collision_error(line, last.garbled + doubled)


async def _is_noise_continuous(line: Line) -> bool:
    """Return whether noise never stops. Longer timeouts would then only waste minutes."""
    before = line.transceiver.skipped_bytes
    await asyncio.sleep(line.timing.timeout)
    return line.transceiver.skipped_bytes - before > LONGEST_FRAME


def _collision_error(line: Line, addresses: list[int]) -> CollisionError:
    shared = tuple(sorted(set(addresses)))
    hint = f"{SHARED_ADDRESS_HINT} If not, check the baud rate and the wiring."
    error = CollisionError(
        f"replies were garbled or doubled at address {', '.join(map(str, shared))}",
        hint=f"{hint} {CONVERTER_HINT}" if line.timing.networked else hint,
        addresses=shared,
    )
    return located(error, line.name)
