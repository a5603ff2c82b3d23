"""Measures each tag's miss rate, and whether other readers' fields cause it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress

from rr_async.diagnostics.doctor.examined_reader import ExaminedReader, with_retries
from rr_async.diagnostics.doctor.findings import Finding, TagMisses
from rr_async.diagnostics.doctor.miss_counts import (
    WEAK_RATE,
    Misses,
    TagTally,
    chance_of_difference,
    pooled,
    total,
)
from rr_async.diagnostics.wording import as_ranges, counted
from rr_async.errors import RRError
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

# The tries of every tag, and of one that has missed.
_TRIES, _TRIES_IF_MISSED = 16, 48
# A weak reader gets up to so many batches of so many tries, with the other fields off and on.
_BATCHES, _BATCH_TRIES = 6, 30
# One fade does not cause so many misses in tries that are spread over a line.
_BEYOND_A_FADE = 15
_SIGNIFICANT = 0.001
_TAGS_A_TURN = 4
_MAX_LISTED = 8

_Tallies = defaultdict[Uid, TagTally]


class MissRates:
    """Each step can be cancelled at any time, and keeps what it has measured."""

    def __init__(self, devices: Sequence[ExaminedReader]) -> None:
        self._devices = devices
        self._tallies = {device: _Tallies(TagTally) for device in devices if _can_measure(device)}
        self._rates: dict[ExaminedReader, Misses] = {}
        # A reader's misses with the other fields on, and off.
        self._crosstalk: dict[ExaminedReader, tuple[Misses, Misses]] = {}
        self._cleared: set[ExaminedReader] = set()
        self._failed: set[ExaminedReader] = set()

    async def try_all_tags(self) -> None:
        try:
            for device, uids in _turns(self._tallies) * _TRIES:
                await self._try_tags(device, uids, self._tallies[device])
        finally:
            # Later tries favour the tags that miss, and would skew a reader's rate.
            self._rates = {device: pooled(it.values()) for device, it in self._tallies.items()}

    async def try_weak_readers_alone(self) -> None:
        if len(self._devices) > 1:
            for device in sorted(self._weak_readers(), key=lambda it: -self._rates[it].rate):
                with suppress(RRError):
                    await self._try_alone(device)

    async def try_missed_tags(self) -> None:
        explained = self._weak_readers() - self._cleared if self._crosstalk else set()
        for _ in range(_TRIES_IF_MISSED):
            for device, tallies in self._tallies.items():
                missed = [uid for uid, it in tallies.items() if _needs_more_tries(it)]
                if missed and device not in explained:
                    await self._try_tags(device, missed, tallies)

    async def _try_alone(self, device: ExaminedReader) -> None:
        others = [other for other in self._devices if other is not device]
        alone, together = _Tallies(TagTally), _Tallies(TagTally)
        for _ in range(_BATCHES):
            try:
                for other in others:
                    await with_retries(other.reader, other.reader.close_rf)
                await self._try_batch(device, alone)
            except RRError:
                await _open_fields(others)
                raise
            await _open_fields(others)
            await self._try_batch(device, together)
            on, off = pooled(together.values()), pooled(alone.values())
            if off.rate <= on.rate / 2 and chance_of_difference(on, off) < _SIGNIFICANT:
                self._crosstalk[device] = on, off
                return
            if off.is_weak and off.rate >= on.rate:
                break
        self._cleared.add(device)

    async def _try_batch(self, device: ExaminedReader, tallies: _Tallies) -> None:
        uids = [uid for uid, it in self._tallies[device].items() if not it.is_away][:_BATCH_TRIES]
        for _ in range(round(_BATCH_TRIES / len(uids)) if uids else 0):
            await self._try_tags(device, uids, tallies)

    async def _try_tags(
        self, device: ExaminedReader, uids: Collection[Uid], tallies: _Tallies
    ) -> None:
        """Try each tag once. A fault of the line is not counted as a miss."""
        if device in self._failed or device.has_bad_scans:
            return
        try:
            if device.model is Model.LITE:
                found = await device.scan(renew=True)
                heard = {tag.uid for tag in found.tags}
                for uid in uids if found.complete else ():
                    tallies[uid].add(answered=uid in heard)
            else:
                for uid in uids:
                    tallies[uid].add(answered=await device.tag_answers(uid))
        except RRError:
            try:
                await with_retries(device.reader, device.reader.info)
            except RRError:
                self._failed.add(device)

    def _weak_readers(self) -> set[ExaminedReader]:
        """On a slow line, a reader's few tries may be telling only together with the others'."""
        is_line_weak = total(self._rates.values()).is_weak
        return {
            device
            for device, misses in self._rates.items()
            if misses.is_weak or (is_line_weak and misses.rate >= WEAK_RATE)
        }

    def fill_reports(self) -> None:
        for device, misses in self._rates.items():
            if misses.tries:
                tallies = self._tallies[device].items()
                device.report.miss_rate = misses.rate
                device.report.tag_misses = [
                    TagMisses(str(uid), *tally.misses) for uid, tally in tallies if tally.tries
                ]

    def findings(self) -> Iterator[Finding]:
        with_weak_tags = {
            device
            for device, tallies in self._tallies.items()
            if any(tally.is_weak for tally in tallies.values())
        }
        untried = (self._weak_readers() | with_weak_tags) - self._cleared - self._crosstalk.keys()
        if self._crosstalk:
            yield self._crosstalk_finding(untried)
        for device, tallies in self._tallies.items():
            if device in self._crosstalk or (self._crosstalk and device in untried):
                continue
            if weak := {uid: it.misses for uid, it in tallies.items() if it.is_weak}:
                text = f"These tags are there, but do not always answer: {_listed(weak)}."
                if device in self._cleared:
                    text += " It is no better with the other readers' fields off."
                yield Finding("missed_tag", text, device.address)
        line = total(self._rates.values())
        if (
            line.is_weak
            and line.missed >= _BEYOND_A_FADE
            and not (self._crosstalk or with_weak_tags)
        ):
            text = (
                f"Tags missed {line.missed} of {line.tries} commands, and time ran out to find why."
            )
            yield Finding(
                "missed_tag", text, remedy="Run this again on fewer readers, with --address."
            )

    def _crosstalk_finding(self, untried: set[ExaminedReader]) -> Finding:
        on, off = map(total, zip(*self._crosstalk.values(), strict=True))
        text = (
            f"At address {as_ranges(it.address for it in self._crosstalk)}, tags miss "
            f"{on.rate:.0%} of commands, but {off.rate:.0%} with the other readers' fields off."
        )
        if untried:
            text += (
                f" They often miss at address {as_ranges(it.address for it in untried)} too, "
                "which was not tried alone."
            )
        return Finding("crosstalk", text)


def _turns(devices: Iterable[ExaminedReader]) -> list[tuple[ExaminedReader, list[Uid]]]:
    """Split one try of every tag into short turns, so that every reader gets one soon."""
    turns = []
    for device in devices:
        size = len(device.tags) if device.model is Model.LITE else _TAGS_A_TURN
        turns += [
            (at, device, device.tags[at : at + size]) for at in range(0, len(device.tags), size)
        ]
    return [turn[1:] for turn in sorted(turns, key=lambda turn: turn[0])]


def _can_measure(device: ExaminedReader) -> bool:
    return bool(device.tags) and (device.model is Model.LITE or "read" in device.seconds)


def _needs_more_tries(tally: TagTally) -> bool:
    return bool(tally.missed) and not tally.is_away and tally.tries < _TRIES_IF_MISSED


async def _open_fields(devices: Sequence[ExaminedReader]) -> None:
    for device in devices:
        # A field that stays off is tried again at the end, and then reported.
        with suppress(RRError):
            await with_retries(device.reader, device.reader.open_rf)


def _listed(tags: dict[Uid, Misses]) -> str:
    worst = sorted(tags, key=lambda uid: (-tags[uid].rate, uid))[:_MAX_LISTED]
    named = ", ".join(f"{uid} missed {tags[uid].missed} of {tags[uid].tries}" for uid in worst)
    more = len(tags) - len(worst)
    return f"{named}, and {counted(more, 'other')}" if more else named
