"""Makes a few hundred exchanges like the monitor's, so that the line's errors show in the log."""

import asyncio
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import count

from rr_async.commands import iso15693
from rr_async.diagnostics.doctor.examined_reader import ExaminedReader, with_retries
from rr_async.diagnostics.doctor.findings import AddFinding, Finding
from rr_async.diagnostics.doctor.symptoms import MIN_OCCURRENCES
from rr_async.diagnostics.wording import listed
from rr_async.errors import RRError
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

EXCHANGES = 300
# A tag that is not back after these checks was carried away.
_FADE_CHECKS, _FADE_PAUSE = 9, 0.05
# Fewer misses in a row happen by chance.
_SHORTEST_FADE = 3
_ROUNDS_A_RENEWAL = 8
_EXTRA_WAKES = 10


async def poll_readers(devices: Sequence[ExaminedReader], add_finding: AddFinding) -> None:
    entries = devices[0].log.entries
    enough = len(entries) + EXCHANGES
    pollings = list(map(_ReaderPolling, devices))
    waiting = deque(pollings)
    try:
        while waiting and len(entries) < enough:
            reader = (polling := waiting.popleft()).device.reader
            with suppress(RRError):
                try:
                    await polling.run_round()
                except RRError:
                    # A reader that does not answer this either is left out from now on.
                    await with_retries(reader, reader.info)
                waiting.append(polling)
    finally:
        for finding in (finding for polling in pollings for finding in polling.findings()):
            add_finding(finding)


class _ReaderPolling:
    def __init__(self, device: ExaminedReader) -> None:
        self.device = device
        self._rounds = count()
        self._tags = list(device.tags)
        self._fades = Counter[Uid]()

    async def run_round(self) -> None:
        device, number = self.device, next(self._rounds)
        await device.reader.open_rf()
        if device.has_bad_scans:
            return
        await device.scan_uids()
        if device.model is Model.LITE:
            if self._tags and number % _ROUNDS_A_RENEWAL == 0:
                await device.scan(renew=True)
        elif self._tags and "read" in device.seconds:
            uid = self._tags[number % len(self._tags)]
            await self._read(uid)
            await self._wake(uid)
            for _ in range(_EXTRA_WAKES if self._has_unexplained_silence() else 0):
                await device.reader.execute(iso15693.StayQuiet(uid))
                await self._wake(uid)

    def _has_unexplained_silence(self) -> bool:
        silent = [it for it in self.device.log.entries if it.timed_out and it.is_counted]
        checked = [entry for entry in silent if entry.was_executed is not None]
        return len(checked) < 2 and any(not (entry.is_check or entry.noise) for entry in silent)

    async def _read(self, uid: Uid) -> None:
        for misses in range(_FADE_CHECKS):
            if await self.device.tag_answers(uid):
                self._fades.update([uid] if misses >= _SHORTEST_FADE else [])
                return
            await asyncio.sleep(_FADE_PAUSE if misses else 0)
        self._tags.remove(uid)

    async def _wake(self, uid: Uid) -> None:
        """If this command gets no reply, the tag shows whether it reached the reader."""
        device = self.device
        if await device.send(iso15693.ResetToReady(uid), is_counted=True) is None:
            entry = device.last_entry
            entry.was_executed = uid in await device.scan_uids()

    def findings(self) -> Iterator[Finding]:
        if often := [uid for uid, count in self._fades.items() if count >= MIN_OCCURRENCES]:
            text = f"These tags keep leaving the field for a moment: {_listed(often)}."
            yield Finding("missed_tag", text, self.device.address)
        elif self._fades:
            text = f"These tags left the field for a moment: {_listed(self._fades)}."
            yield Finding("fade", text, self.device.address)


def _listed(uids: Iterable[Uid]) -> str:
    return listed(map(str, sorted(uids)))
