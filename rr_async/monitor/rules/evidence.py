"""The rule of evidence: how often and how long a tag must go unheard before it has left.

Tags miss commands in two ways. Each command may be missed on its own, which a run of misses rules
out. And a fade hides a tag from all commands for a while, which only time rules out. Both are
measured, from the runs of misses that ended with an answer.
"""

import math

from attrs import Factory, define

# A false departure is priced as this many seconds of line time. So one more check is made while
# the chance that the tag is still there exceeds that check's share of it: about one in a million.
_FALSE_DEPARTURE_COST = 16_000.0
_MIN_CHECK_COST = 0.001
MIN_MISSES = 2
# Misses gather on few tags, and any tag may be one of them. So each is taken to miss this many
# times the line's share, up to the limit. Only its own or its reader's misses take it higher.
_CLUSTERING, _MAX_ASSUMED_RATE = 10, 0.25
# This bounds the checks that a departure can cost.
MAX_MISS_RATE = 0.85
_TAG_WEIGHT = 1 / 8
# In a reader's or a line's share, a fade must not outweigh many other checks.
_MAX_RUN_COUNTED = 5
# A reader whose tags miss this share of many checks needs attention.
_STEADY_LOSS = 0.15
# By the misses in a row from which a tag came back: for how many seconds its line is taken to have
# fades. Two in a row happen by chance even in good air.
_FADES_EXPECTED_FOR = (0.0, 0.0, 10.0, 200.0, 3600.0)
# The seconds that rule out a fade.
FADE_WAIT = 3.0
# But a tag that has just come is likely to go, so the wait is at most this share of its stay.
_SHARE_OF_STAY = 1 / 8
# Clocks round, and a tag is asked at the very moment at which its time is up.
_ROUNDING = 1e-6


def misses_needed(miss_rate: float, risk: float) -> int:
    """Return how many misses in a row are less likely than `risk`, for a tag that is there."""
    return max(math.ceil(math.log(risk, miss_rate)), MIN_MISSES)


def risk_at(check_cost: float) -> float:
    """Return the chance of a false departure at which one more check is not worth its seconds."""
    return max(check_cost, _MIN_CHECK_COST) / _FALSE_DEPARTURE_COST


def updated_rate(miss_rate: float, misses: int) -> float:
    """Return a tag's running miss rate after a run of `misses` and one answer."""
    keep = 1 - _TAG_WEIGHT
    return (1 - (1 - miss_rate) * keep**misses) * keep


@define
class MissShare:
    """The share of recent checks that tags missed although they were there."""

    memory: int
    checks: float = 0
    misses: float = 0

    @property
    def value(self) -> float:
        return self.misses / self.checks if self.checks else 0.0

    @property
    def is_steady_loss(self) -> bool:
        return 2 * self.checks >= self.memory and self.value > _STEADY_LOSS

    def add(self, misses: int) -> None:
        """Count a run of `misses` and the answer that ended it."""
        if misses:
            misses = min(misses, _MAX_RUN_COUNTED)
            self.misses += misses
        self.checks += misses + 1
        if self.checks >= self.memory:
            self.checks /= 2
            self.misses /= 2


@define
class MissCount:
    """The misses of one tag since it was last heard, and what they must come to."""

    misses_needed: int
    seconds_needed: float
    # The time of the last miss. Before any, when the doubt arose.
    _last_at: float
    misses: int = 0
    pings: int = 0
    renewals: int = 0
    seconds: float = 0.0

    def add(self, now: float) -> None:
        self.seconds, self._last_at = self._seconds_at(now), now
        self.misses += 1

    @property
    def confirms_departure(self) -> bool:
        return self._suffices(self.misses, self.seconds)

    def would_confirm(self, now: float) -> bool:
        """Return whether one more miss would confirm the departure."""
        return self._suffices(self.misses + 1, self._seconds_at(now))

    @property
    def pause(self) -> float:
        """The seconds until the next check, which spread the rest evenly over the time left."""
        left = max(self.seconds_needed - self.seconds, 0.0)
        return min(left / max(self.misses_needed - self.misses, 1), self.seconds_needed / 3, 1.0)

    def _suffices(self, misses: int, seconds: float) -> bool:
        return misses >= self.misses_needed and seconds + _ROUNDING >= self.seconds_needed

    def _seconds_at(self, now: float) -> float:
        # Time in which no one listened counts only so far, or two fades could pass for one absence.
        return self.seconds + min(now - self._last_at, self.seconds_needed / 2)


@define
class LineEvidence:
    """What the tags of one line have shown."""

    misses: MissShare = Factory(lambda: MissShare(memory=4096))
    # The chips of which some tag has answered a ping.
    answering_chips: set[bytes] = Factory(set)
    _has_fades_until: float = -math.inf

    def assumed_rate(self, measured: float) -> float:
        """Return the miss rate to reckon with for a tag, given its own or its reader's."""
        # The next check may be the first miss, so few checks prove little.
        share = (self.misses.misses + 1) / (self.misses.checks + 1)
        return min(max(measured, min(_CLUSTERING * share, _MAX_ASSUMED_RATE)), MAX_MISS_RATE)

    def fade_wait(self, stay: float, now: float) -> float:
        """Return the seconds that rule out a fade, for a tag that has been there for `stay`."""
        return min(_SHARE_OF_STAY * stay, FADE_WAIT) if now < self._has_fades_until else 0.0

    def note_run(self, misses: int, now: float) -> None:
        """A tag answered after so many misses."""
        self.misses.add(misses)
        if misses:
            seconds = _FADES_EXPECTED_FOR[min(misses, len(_FADES_EXPECTED_FOR) - 1)]
            self._has_fades_until = max(self._has_fades_until, now + seconds)
