"""The checks that one reader's tags are owed, beyond the round."""

from rr_async.monitor.rules.policy import NEVER
from rr_async.wire.uid import Uid


class CheckPlan:
    """When to check which tag.

    An event waits for a needed check. Optional checks get a small share of the line, and the
    lowest rank goes first. A tag may have one of each.
    """

    def __init__(self) -> None:
        self.needed: dict[Uid, float] = {}
        self.optional: dict[Uid, tuple[float, float]] = {}
        # Whoever files the claims resets this.
        self.is_changed = False

    def need(self, uid: Uid, due: float) -> None:
        self.needed[uid] = due
        self.is_changed = True

    def offer(self, uid: Uid, due: float, rank: float) -> None:
        self.optional[uid] = due, rank
        self.is_changed = True

    def drop(self, uid: Uid) -> None:
        needed, optional = self.needed.pop(uid, None), self.optional.pop(uid, None)
        self.is_changed |= needed is not None or optional is not None

    def next_needed(self) -> tuple[float, Uid | None]:
        """Return when the first needed check is due, and for which tag."""
        uid = min(self.needed, key=self.needed.__getitem__, default=None)
        return NEVER if uid is None else self.needed[uid], uid

    def next_optional(self, now: float) -> tuple[float, float, Uid | None]:
        """Return the time, rank and tag of the best optional check that is due, or of the first."""
        best: tuple[float, float, Uid | None] = NEVER, NEVER, None
        for uid, (due, rank) in self.optional.items():
            if (max(due, now), rank) < (max(best[0], now), best[1]):
                best = due, rank, uid
        return best
