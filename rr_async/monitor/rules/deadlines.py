"""Keep `max_interval` on one line, and say why when that fails."""

from collections import deque
from enum import Enum
from typing import NamedTuple

from rr_async.monitor.rules.costs import smoothed
from rr_async.monitor.rules.policy import NOW, URGENT_SHARE

# A look is asked for at least this part of its `max_interval` early, to allow for callers.
_MIN_MARGIN = 0.35
_CALLERS_EXPECTED_FOR = 0.5


class Obstacle(Enum):
    """Each value is a cause, and its remedy."""

    CROWD = (
        "the line is too slow for so many readers with a max_interval. "
        "Raise it, give it to fewer readers, or split the line"
    )
    LITE = (
        "a Lite's scan cannot be cut short. "
        "Move the Lites to a line of their own, or raise max_interval"
    )
    SCAN_TIME = (
        "a tag at the edge of the field, or a lost reply, used up a whole scan time. "
        "Lower that reader's scan time, and move the tag or check the wiring"
    )
    LONG_COMMAND = (
        "one exchange was long, or got no answer. "
        "Read fewer bytes at a time, check the wiring, or raise max_interval"
    )
    RESTING_TAGS = (
        "the tags that rest on it had to be heard again. "
        "Keep it clear, or raise renew_interval or max_interval"
    )
    BUSY = (
        "it was held, beeping or serving callers, or the program stalled. "
        "Keep such work short, or raise max_interval"
    )


class LineUse(NamedTuple):
    seconds: float
    ended_at: float
    # What it would be to blame for, if it made a look late.
    obstacle: Obstacle
    address: int
    is_poll: bool


def margin(max_interval: float, look: float, step: float) -> float:
    """Return how early to ask for a look, which may have to wait for one `step`.

    It need not wait for other doors: looks that were made one after another fall due that way.
    """
    return max(_MIN_MARGIN * max_interval, step, look)


def is_crowded(max_interval: float, urgent: int, look: float, step: float) -> bool:
    return max(urgent * look / URGENT_SHARE, urgent * look + max(step, look)) > max_interval


class Deadlines:
    def __init__(self) -> None:
        # How many kinds of look have a `max_interval`. With any, scans are made in short steps.
        self.urgent = 0
        self._look = self._step = 0.0
        self._exchanges: deque[LineUse] = deque(maxlen=32)
        self._caller_at, self._has_callers = NOW, False
        self._told: set[Obstacle] = set()

    def period(self, max_interval: float) -> float:
        """Return the seconds from one look until the next becomes urgent."""
        # Callers get a turn after each door's look, which puts the doors out of step.
        others = (self.urgent - 1) * self._look if self._has_callers else 0.0
        return max_interval - margin(max_interval, self._look, self._step) - others

    def note_urgent_look(self, seconds: float) -> None:
        self._look = smoothed(self._look, seconds)

    def note_step(self, seconds: float) -> None:
        """An `Inventory` found a tag. That is the longest of the short steps."""
        self._step = smoothed(self._step, seconds)

    def note_exchange(self, exchange: LineUse) -> None:
        self._exchanges.append(exchange)
        if not exchange.is_poll:
            self._caller_at = exchange.ended_at
        self._has_callers = exchange.ended_at < self._caller_at + _CALLERS_EXPECTED_FOR

    def explain(
        self, max_interval: float, last_look: float, gap: float, otherwise: Obstacle
    ) -> str | None:
        """Say why a look was late, unless that cause was told before."""
        usual = max_interval - self.period(max_interval)
        since = [e for e in self._exchanges if e.ended_at > last_look]
        longest = max(since, key=lambda e: e.seconds, default=None)
        is_full = all(e.is_poll for e in since) and sum(e.seconds for e in since) > max_interval
        # Other readers' polls also fill the long gap in which this one is held.
        is_full &= otherwise is Obstacle.BUSY and gap < 2 * max_interval
        obstacle, place = otherwise, ""
        if longest is not None and longest.seconds > usual * 1.1:
            obstacle, place = longest.obstacle, f"at reader {longest.address}, "
        elif is_full or is_crowded(max_interval, self.urgent, self._look, self._step):
            obstacle = Obstacle.CROWD
        if obstacle in self._told:
            return None
        self._told.add(obstacle)
        return place + obstacle.value
