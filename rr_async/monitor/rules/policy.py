"""Share one line's time among the kinds of poll, and among its readers.

Whoever has a poll to make files a claim in a lane. Lanes that have a claim due divide the line's
measured time by their shares. Choosing takes a few heap operations, however large the line.
"""

import math
from enum import IntEnum
from heapq import heapify, heappop, heappush
from itertools import count
from typing import Generic, TypeVar

T = TypeVar("T")

# Times before and after all others: due at once, or not at all. As a past time, `NOW` is long ago.
NOW = -math.inf
NEVER = math.inf


class Lane(IntEnum):
    LOOK = 0  # For arrivals.
    CONFIRM = 1  # Whatever an event waits for.
    ROUND = 2  # Every resting tag, once a lap.
    OPTIONAL = 3  # Checks that are worth a small share of the line, and no more.
    URGENT = 4  # Looks that a `max_interval` calls for. They go first, up to `URGENT_SHARE`.


SHARES = {Lane.LOOK: 0.5, Lane.CONFIRM: 3.0, Lane.ROUND: 0.5, Lane.OPTIONAL: 0.06}
URGENT_SHARE = 0.75
# A long scan also makes the looks uneven, so the round pays this much for each second of it.
ROUND_RENEWAL_PRICE = 1.1
# A lane that was idle may catch up on this many seconds of its share.
_CREDIT = 0.4
# The round pays for other lanes' renewals until it is this far ahead.
_MAX_DEBT = 0.7
# Every poll costs something, or one lane could keep an instant simulator to itself.
_MIN_COST = 0.001

_Claim = tuple[float, int, T]


class _Queue(Generic[T]):
    """Claims wait until they are due, and then go by rank. One that is replaced is skipped."""

    def __init__(self) -> None:
        self.claims: dict[T, tuple[float, float, int]] = {}
        self._waiting: list[_Claim[T]] = []
        self._ready: list[_Claim[T]] = []
        self._serials = count()
        self._now = NOW

    def put(self, owner: T, due: float, rank: float) -> None:
        old = self.claims.get(owner)
        if due == NEVER:
            if old is not None:
                del self.claims[owner]
        elif old is None or old[0] != due or old[1] != rank:
            serial = next(self._serials)
            self.claims[owner] = due, rank, serial
            if due <= self._now:
                heappush(self._ready, (rank, serial, owner))
            else:
                heappush(self._waiting, (due, serial, owner))
            if len(self._waiting) + len(self._ready) > 4 * len(self.claims) + 16:
                self._drop_replaced()

    def has_due(self, now: float) -> bool:
        waiting, ready, claims = self._waiting, self._ready, self.claims
        self._now = now
        while waiting and waiting[0][0] <= now:
            _, serial, owner = heappop(waiting)
            if (claim := claims.get(owner)) and claim[2] == serial:
                heappush(ready, (claim[1], serial, owner))
        while ready:
            if (claim := claims.get(ready[0][2])) and claim[2] == ready[0][1]:
                return True
            heappop(ready)
        return False

    def pop(self) -> tuple[float, T]:
        """Take the best claim, just after `has_due` found one. Return its rank and its owner."""
        rank, _, owner = heappop(self._ready)
        del self.claims[owner]
        return rank, owner

    @property
    def next_due(self) -> float:
        """No claim falls due before this, but for those that `has_due` has seen."""
        return self._waiting[0][0] if self._waiting and self.claims else NEVER

    def _drop_replaced(self) -> None:
        self._waiting = [(due, serial, owner) for owner, (due, _, serial) in self.claims.items()]
        heapify(self._waiting)
        self._ready = []


class Policy(Generic[T]):
    def __init__(self) -> None:
        self._queues: list[_Queue[T]] = [_Queue() for _ in Lane]
        # Each lane's line time divided by its share. The one that is furthest behind goes next.
        self._clocks = dict.fromkeys(SHARES, 0.0)
        self._clock = 0.0
        self._urgent_after = NOW
        # The laps of the round, and where in them each owner last had its turn.
        self._laps = 0.0
        self._last_turns: dict[T, float] = {}

    def claim(self, owner: T, lane: Lane, due: float, rank: float | None = None) -> None:
        """Replace an owner's claim. Of those that are due, the lowest `rank` or `due` is first."""
        self._queues[lane].put(owner, due, due if rank is None else rank)

    def claim_round(self, owner: T, due: float, laps: float) -> None:
        """Ask for a turn, this part of a lap after the last. So a reader's turns are spread out."""
        last_turn = self._last_turns.setdefault(owner, self._laps)
        self._queues[Lane.ROUND].put(owner, due, last_turn + laps)

    def withdraw(self, owner: T) -> None:
        self._last_turns.pop(owner, None)
        for queue in self._queues:
            queue.put(owner, NEVER, NEVER)

    def take_urgent(self, now: float) -> T | None:
        queue = self._queues[Lane.URGENT]
        return queue.pop()[1] if now >= self._urgent_after and queue.has_due(now) else None

    def take(self, now: float) -> tuple[T, Lane] | None:
        """Remove the claim whose turn it is."""
        clocks, queues = self._clocks, self._queues
        for lane in sorted(clocks, key=clocks.__getitem__):
            queue = queues[lane]
            if queue.claims and queue.has_due(now):
                break
        else:
            return None
        clocks[lane] = clock = max(clocks[lane], self._clock - _CREDIT)
        if clock > self._clock:
            self._clock = clock
        rank, owner = queue.pop()
        if lane is Lane.ROUND:
            self._laps = self._last_turns[owner] = max(self._laps, rank)
        return owner, lane

    def charge(self, lane: Lane, seconds: float, now: float) -> None:
        """Count the line time of a poll that has just ended."""
        seconds = max(seconds, _MIN_COST)
        if lane is Lane.URGENT:
            self._urgent_after = max(self._urgent_after, now - _CREDIT) + seconds / URGENT_SHARE
        else:
            self._clocks[lane] += seconds / SHARES[lane]

    def count_as_round(self, owner: T, seconds: float, *, ends_lap: bool) -> None:
        """Another lane's poll has done work of the round, so the round pays for it too."""
        clock = self._clocks[Lane.ROUND] + seconds / SHARES[Lane.ROUND]
        self._clocks[Lane.ROUND] = min(
            clock, max(self._clocks[Lane.ROUND], self._clock + _MAX_DEBT)
        )
        if ends_lap:
            self._last_turns[owner] = self._laps

    def next_urgent(self, now: float) -> float:
        """When `take_urgent` is worth calling again, after it gave None."""
        if now < self._urgent_after:
            return self._urgent_after
        return self._queues[Lane.URGENT].next_due

    def next_due(self) -> float:
        """When `take` is worth calling again, after it gave None."""
        return min(self._queues[lane].next_due for lane in SHARES)
