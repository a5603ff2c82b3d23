"""When a tag that goes unheard has left. No I/O.

A tag can be missed in three ways, none of which proves anything alone:

- By a ping: an addressed command, which a Quiet tag still answers. But some tags answer none.
- By a renewal. But its frame may have been lost whole, which leaves it Quiet.
- By a continued scan, once a renewal has missed it and so left it awake.
"""

from enum import Enum, auto
from typing import cast

from attrs import define

from rr_async.commands import iso15693
from rr_async.wire.uid import Uid

MISSES = 3
_FUJITSU = 0x08
# Clocks round, and a tag is asked at the very moment at which its time is up.
_ROUNDING = 1e-6

Ping = iso15693.ReadBlock | iso15693.ResetToReady


class Miss(Enum):
    PING = auto()
    RENEWAL = auto()
    LOOK = auto()


@define
class Doubt:
    """The misses of one tag since it was last heard."""

    leave_after: float
    # The last miss, or before any, when the doubt arose.
    _since: float
    misses: int = 0
    pings: int = 0
    renewals: int = 0
    _unheard: float = 0.0

    def add(self, miss: Miss, now: float) -> None:
        self._unheard = self._unheard_at(now)
        self._since = now
        self.misses += 1
        self.pings += miss is Miss.PING
        self.renewals += miss is Miss.RENEWAL

    @property
    def is_ripe(self) -> bool:
        """Whether it was missed often enough, and for long enough."""
        return self.misses >= MISSES and self._unheard + _ROUNDING >= self.leave_after

    def ripens_by_a_miss(self, now: float) -> bool:
        return self.misses + 1 >= MISSES and self._unheard_at(now) + _ROUNDING >= self.leave_after

    @property
    def pause(self) -> float:
        """The seconds from a miss to the next try."""
        return max(min(self.leave_after / 3, self.leave_after - self._unheard, 1.0), 0.0)

    def _unheard_at(self, now: float) -> float:
        # Time in which no one listened counts only so far, or two fades could pass for one absence.
        return self._unheard + min(now - self._since, self.leave_after / 2)


def first_ping(uid: Uid, attempt: int) -> Ping:
    """What to ask a tag that has answered no ping yet. `MISSES` attempts try every form."""
    likely, other = (8, 4) if bytes(uid)[1] == _FUJITSU else (4, 8)
    if attempt % MISSES == MISSES - 1:
        return iso15693.ResetToReady(uid)
    return iso15693.ReadBlock(uid, 0, other if attempt % MISSES else likely)


def target(ping: Ping) -> Uid:
    return cast("Uid", ping.uid)


def chip_of(uid: Uid) -> bytes:
    """The maker and the product. Tags that share these know the same commands."""
    return bytes(uid)[1:3]
