"""A few hundred exchanges like the monitor's, for the witness to find the line's errors in."""

import asyncio
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import count

from rr_async.commands import iso15693
from rr_async.diagnostics.doctor.findings import Finding, Tell
from rr_async.diagnostics.doctor.subject import Subject, persist
from rr_async.diagnostics.doctor.symptoms import ENOUGH
from rr_async.diagnostics.wording import listed
from rr_async.errors import RRError
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

EXCHANGES = 300
# A tag that is not back after these checks was carried away.
_FADE_CHECKS, _FADE_PAUSE = 7, 0.05
_ROUNDS_A_RENEWAL = 8
_EXTRA_WAKES = 10


async def exercise(subjects: Sequence[Subject], tell: Tell) -> None:
    turns = subjects[0].witness.turns
    enough = len(turns) + EXCHANGES
    drills = list(map(_Drill, subjects))
    waiting = deque(drills)
    try:
        while waiting and len(turns) < enough:
            reader = (drill := waiting.popleft()).subject.reader
            with suppress(RRError):
                try:
                    await drill.run_round()
                except RRError:
                    # A reader that does not answer this either is left out from now on.
                    await persist(reader, reader.info)
                waiting.append(drill)
    finally:
        for finding in (finding for drill in drills for finding in drill.findings()):
            tell(finding)


class _Drill:
    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self._rounds = count()
        self._tags = list(subject.tags)
        self._missed: set[Uid] = set()
        self._fades = Counter[Uid]()

    async def run_round(self) -> None:
        subject, number = self.subject, next(self._rounds)
        await subject.reader.open_rf()
        if subject.scans_badly:
            return
        await subject.listen()
        if subject.model is Model.LITE:
            if self._tags and number % _ROUNDS_A_RENEWAL == 0:
                await self._renew()
        elif self._tags and "read" in subject.seconds:
            uid = self._tags[number % len(self._tags)]
            await self._read(uid)
            await self._wake(uid)
            for _ in range(_EXTRA_WAKES if self._has_unexplained_silence() else 0):
                await subject.reader.execute(iso15693.StayQuiet(uid))
                await self._wake(uid)

    def _has_unexplained_silence(self) -> bool:
        silent = [it for it in self.subject.witness.turns if it.timed_out and it.counts]
        checked = [turn for turn in silent if turn.was_executed is not None]
        return len(checked) < 2 and any(not (turn.is_check or turn.noise) for turn in silent)

    async def _renew(self) -> None:
        found = await self.subject.scan(renew=True)
        lacking = set(self._tags) - {tag.uid for tag in found.tags}
        if found.complete:
            self._missed |= lacking & await self.subject.listen()

    async def _read(self, uid: Uid) -> None:
        subject = self.subject
        if await subject.reaches(uid):
            return
        for _ in range(_FADE_CHECKS):
            if await subject.reaches(uid):
                # If it is still Quiet, it kept its power, and so was not taken away meanwhile.
                self._fades[uid] += 1
                if uid not in await subject.listen() or self._fades[uid] >= ENOUGH:
                    self._missed.add(uid)
                return
            await asyncio.sleep(_FADE_PAUSE)
        self._tags.remove(uid)

    async def _wake(self, uid: Uid) -> None:
        """If this command gets no reply, the tag shows whether it reached the reader."""
        subject = self.subject
        if await subject.send(iso15693.ResetToReady(uid), counts=True) is None:
            turn = subject.last_turn
            turn.was_executed = uid in await subject.listen()

    def findings(self) -> Iterator[Finding]:
        if self._missed:
            text = f"These tags are there, but do not always answer: {_listed(self._missed)}."
            yield Finding("missed_tag", text, self.subject.address)
        elif self._fades:
            text = f"These tags left the field for a moment: {_listed(self._fades)}."
            yield Finding("fade", text, self.subject.address)


def _listed(uids: Iterable[Uid]) -> str:
    return listed(map(str, sorted(uids)))
