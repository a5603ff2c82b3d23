"""How many of an online reader's recent exchanges failed, and whether that is steady. No I/O."""

from collections import deque
from typing import NamedTuple

from rr_async.line.exchange.replies import Exchange

_WINDOW = 200
# Separate runs of failures in the window. A stall or a power cut makes only one or two.
_STEADY_RUNS = 5
# After this many exchanges with no failure, a steady loss is news again.
_RECOVERED_AFTER = 10 * _WINDOW

_SILENCE_CAUSES = (
    "Most got no reply. The reader may need a pause after a reply (set turnaround) or more time "
    "(raise timeout), or its power or the link may be poor"
)
_DAMAGE_CAUSES = (
    "Most replies were damaged. Check the wiring and the termination, and whether two readers "
    "share this address"
)


class _Failure(NamedTuple):
    number: int
    starts_run: bool
    was_damaged: bool


class RecentLosses:
    def __init__(self) -> None:
        self.exchanges = 0
        self._failures: deque[_Failure] = deque(maxlen=_WINDOW)
        self._was_reported = False

    @property
    def share(self) -> float:
        return len(self._recent()) / min(self.exchanges or 1, _WINDOW)

    def count_failure(self, exchange: Exchange) -> str | None:
        """Count the latest of `exchanges` as failed. Return a warning if the loss became steady."""
        since_last = self.exchanges - self._failures[-1].number if self._failures else _WINDOW
        self._was_reported &= since_last <= _RECOVERED_AFTER
        self._failures.append(_Failure(self.exchanges, since_last > 1, exchange.garbled))
        recent = self._recent()
        if self._was_reported or sum(failure.starts_run for failure in recent) < _STEADY_RUNS:
            return None
        self._was_reported = True
        is_damage = 2 * sum(failure.was_damaged for failure in recent) > len(recent)
        return (
            f"{self.share:.0%} of its recent exchanges failed, so calls are slow and a monitor may "
            f"miss tags. {_DAMAGE_CAUSES if is_damage else _SILENCE_CAUSES}. "
            "`rr-async doctor` tests the line."
        )

    def _recent(self) -> list[_Failure]:
        return [failure for failure in self._failures if failure.number > self.exchanges - _WINDOW]
