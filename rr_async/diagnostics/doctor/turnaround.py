"""Finds the pause that readers need after a reply, their own or another reader's."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from math import gcd, inf

from rr_async.diagnostics.doctor.examined_reader import ATTEMPTS, ExaminedReader
from rr_async.diagnostics.doctor.findings import Finding
from rr_async.diagnostics.doctor.traffic_log import LogEntry, TrafficLog, now
from rr_async.errors import RRError
from rr_async.line.settings import Timing

_PAUSES = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25)
# Each pair is tried this often, unless that would take more commands than the second figure.
_MAX_LAPS, _MAX_COMMANDS = 5, 240
# A pause is advised if, of this many commands, many are missed without it and hardly any with it.
# Losses that have another cause pass both tests about once in a thousand times, at any rate.
_TRIALS, _MANY_MISSES, _FEW_MISSES = 40, 12, 1
_OWN_TRIALS, _FIRST_TRIALS = 2, 8

_Pair = tuple[ExaminedReader, ExaminedReader]


class TurnaroundTest:
    """Raises the line's turnaround as it goes, or the rest of the examination would be lost too."""

    def __init__(self, log: TrafficLog, timing: Timing) -> None:
        self.finding: Finding | None = None
        self._log = log
        self._timing = timing
        self._last_speaker: ExaminedReader | None = None
        self._reply_times: dict[ExaminedReader, float] = {}
        self._failed: set[ExaminedReader] = set()

    async def try_own_replies(self, device: ExaminedReader) -> None:
        await self._try_pairs([(device, device)] * _OWN_TRIALS, inf)

    async def try_all_pairs(self, devices: Sequence[ExaminedReader], seconds: float) -> None:
        """Start on no further pair after that time."""
        laps = max(min(_MAX_COMMANDS // len(devices) ** 2, _MAX_LAPS), 1)
        await self._try_pairs(list(_all_pairs(devices)) * laps, now() + seconds)

    async def _try_pairs(self, pairs: Sequence[_Pair], end: float) -> None:
        self._last_speaker = None
        with self._log.uncounted():
            for pair in pairs:
                if now() > end:
                    return
                with suppress(RRError):
                    if self._failed.isdisjoint(pair) and not await self._is_heard(pair, 0.0):
                        await self._find_pause(pair)

    async def _find_pause(self, pair: _Pair) -> None:
        if not await self._misses_many(pair):
            return
        for pause in (it for it in _PAUSES if it > self._timing.turnaround):
            if await self._misses_few(pair, pause):
                self._timing.turnaround = pause
                speaker, listener = (device.address for device in pair)
                reply = "its own reply" if speaker == listener else f"a reply of reader {speaker}"
                text = f"Reader {listener} misses commands that follow {reply} too soon."
                self.finding = Finding("turnaround", text, setting=f"turnaround = {pause:g}")
                # The commands that were lost so far now have a cause, which is not the wiring.
                for entry in self._log.entries:
                    entry.is_counted &= not entry.timed_out
                return

    async def _misses_many(self, pair: _Pair) -> bool:
        misses = 0
        for trial in range(1, _TRIALS + 1):
            misses += not await self._is_heard(pair, 0.0)
            if misses == _MANY_MISSES or (trial == _FIRST_TRIALS and not misses):
                break
        return misses == _MANY_MISSES

    async def _misses_few(self, pair: _Pair, pause: float) -> bool:
        misses = 0
        for _ in range(_TRIALS):
            if (misses := misses + (not await self._is_heard(pair, pause))) > _FEW_MISSES:
                return False
        return True

    async def _is_heard(self, pair: _Pair, pause: float) -> bool:
        """Return whether the second reader answers at once, `pause` after the first one's reply."""
        speaker, listener = pair
        for _ in range(ATTEMPTS):
            if self._last_speaker is not speaker:
                await self._ask(speaker, pause)
        entry = await self._ask(listener, pause)
        return bool(entry.of_kind("reply", "unasked", "noise"))

    async def _ask(self, device: ExaminedReader, pause: float) -> LogEntry:
        """Send GetInfo until it is answered, and return the first try."""
        await asyncio.sleep(pause)
        entries, self._last_speaker = self._log.entries, None
        first = len(entries)
        try:
            with self._short_first_timeout(device):
                await device.reader.info()
        except RRError:
            # The other checks will say why.
            self._failed.add(device)
            raise
        # After a second try the bus waits for late replies, which is a pause too.
        if len(entries) <= first + 1:
            self._last_speaker = device
            self._reply_times[device] = entries[-1].seconds
        return entries[min(first, len(entries) - 1)]

    @contextmanager
    def _short_first_timeout(self, device: ExaminedReader) -> Iterator[None]:
        """With the whole timeout for each miss, a few dozen would use up the minute."""
        timing, usual = self._timing, self._timing.timeout
        timing.timeout = min(usual, max(3 * self._reply_times.get(device, inf), timing.probe))
        restore = partial(setattr, timing, "timeout", usual)
        timer = asyncio.get_running_loop().call_later(
            timing.turnaround + timing.timeout / 2, restore
        )
        try:
            yield
        finally:
            timer.cancel()
            restore()


def _all_pairs(devices: Sequence[ExaminedReader]) -> Iterator[_Pair]:
    """Yield every ordered pair. Most begin where the last ended, and so cost one command.

    Each reader comes early in both roles, in case time runs out.
    """
    count = len(devices)
    for stride in range(count):
        cycles = gcd(stride, count)
        for start in range(cycles):
            for step in range(count // cycles):
                at = start + step * stride
                yield devices[at % count], devices[(at + stride) % count]
