"""Counts the commands that tags miss, and says what the counts prove. No I/O."""

from collections.abc import Iterable
from math import comb
from typing import NamedTuple

from attrs import define

# A tag that misses this many commands in a row was away, which says nothing about the air.
_ABSENCE = 8
# A tag or a reader is weak from this share on. One fade makes one run of misses, not three.
WEAK_RATE, _MIN_RUNS, _MIN_MISSES = 0.1, 3, 4


class Misses(NamedTuple):
    missed: int = 0
    tries: int = 0

    @property
    def rate(self) -> float:
        return self.missed / self.tries if self.tries else 0.0

    @property
    def is_weak(self) -> bool:
        return self.missed >= _MIN_MISSES and self.rate >= WEAK_RATE


@define
class TagTally:
    """One tag's answers at one reader."""

    missed: int = 0
    tries: int = 0
    _runs: int = 0
    _present_run: int = 0

    def add(self, *, answered: bool) -> None:
        if answered:
            self.tries, self._present_run = self.tries + 1, 0
        elif not self.is_away:
            self._runs += not self._present_run
            self._present_run += 1
            self.missed, self.tries = self.missed + 1, self.tries + 1
            if self.is_away:
                self.missed, self.tries = self.missed - _ABSENCE, self.tries - _ABSENCE
                self._runs -= 1

    @property
    def is_away(self) -> bool:
        return self._present_run == _ABSENCE

    @property
    def misses(self) -> Misses:
        return Misses(self.missed, self.tries)

    @property
    def is_weak(self) -> bool:
        return self._runs >= _MIN_RUNS and self.misses.is_weak


def pooled(tallies: Iterable[TagTally]) -> Misses:
    return total(tally.misses for tally in tallies)


def total(counts: Iterable[Misses]) -> Misses:
    return Misses(*map(sum, zip(*counts, strict=True)))


def chance_of_difference(worse: Misses, better: Misses) -> float:
    """Return how often equal miss rates give `worse` so many of the misses (Fisher's test)."""
    missed = worse.missed + better.missed
    ways = sum(
        comb(worse.tries, share) * comb(better.tries, missed - share)
        for share in range(worse.missed, missed + 1)
    )
    return ways / comb(worse.tries + better.tries, missed)
