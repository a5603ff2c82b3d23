"""Ask for tags that have left, since one that is still powered is Quiet and no look finds it.

It may be at its own reader, where it was only hidden. Or it has slid into another reader's field.
"""

import math

from attrs import define

from rr_async.monitor.rules.checks import CheckPlan
from rr_async.monitor.rules.pings import Ping, target
from rr_async.wire.uid import Uid

# The seconds between two pings at a tag's own reader, and how long they go on.
_RECALL_INTERVAL, _RECALL_TIME = 8.0, 900.0
# The same at other readers.
_RETRY_INTERVAL, _RETRY_TIME = 2.0, 30.0
# A search ranks behind the checks of tags that are present, and falls back with each miss.
_FIRST_RANK, _RANK_PER_MISS, _LAST_RANK = 4, 6, 20
# A tag that answers pings and no scan has another AFI now.
_MAX_ANSWERS = 3
MAX_SEARCHES = 64


@define
class _Search:
    ping: Ping
    # How many readers lie between this one and the tag's last. It is 0 at that one.
    distance: int
    ends_at: float
    # Until then its pings are needed checks, and after that optional.
    needed_until: float
    misses: int = 0
    answers: int = 0

    @property
    def rank(self) -> float:
        if self.distance:
            return _FIRST_RANK + self.distance + _RANK_PER_MISS * self.misses
        return _FIRST_RANK + 2 * math.log2(2 + self.misses)


class Searches(dict[Uid, _Search]):
    """The absent tags that one reader asks for. Their checks are entered in `plan`."""

    def __init__(self, plan: CheckPlan) -> None:
        super().__init__()
        self._plan = plan

    @property
    def needed(self) -> int:
        """How many of the searches a renewal would make optional."""
        return sum(uid in self._plan.needed for uid in self)

    def recall(self, ping: Ping, stay: float, now: float) -> None:
        """A tag left this reader. The longer its `stay`, the likelier it was only hidden."""
        self._add(_Search(ping, 0, now + _RECALL_TIME, now + stay), now + _RECALL_INTERVAL)

    def seek(self, ping: Ping, distance: int, now: float) -> None:
        """A tag left another reader."""
        self._add(_Search(ping, distance, now + _RETRY_TIME, -math.inf), now)

    def end(self, uid: Uid) -> None:
        if self.pop(uid, None):
            self._plan.drop(uid)

    def note_renewal(self, now: float) -> None:
        """Every tag is awake, and looks will find it, unless a second field powers it."""
        for uid, search in list(self.items()):
            search.needed_until = -math.inf
            if uid in self._plan.needed:
                self._schedule(search, now + _RECALL_INTERVAL)

    def note_result(self, uid: Uid, now: float, *, answered: bool) -> None:
        search = self[uid]
        search.answers += answered
        search.misses += not answered
        interval = _RETRY_INTERVAL if search.distance or search.answers else _RECALL_INTERVAL
        self._schedule(search, now + interval)

    def _add(self, search: _Search, due: float) -> None:
        self[target(search.ping)] = search
        self._schedule(search, due)
        if len(self) > MAX_SEARCHES:
            self.end(max(self, key=lambda uid: (uid not in self._plan.needed, self[uid].rank)))

    def _schedule(self, search: _Search, due: float) -> None:
        uid = target(search.ping)
        self._plan.drop(uid)
        if due < search.needed_until and search.answers < _MAX_ANSWERS:
            self._plan.need(uid, due)
        elif due < search.ends_at and search.rank <= _LAST_RANK and search.answers < _MAX_ANSWERS:
            self._plan.offer(uid, due, search.rank)
        else:
            del self[uid]
