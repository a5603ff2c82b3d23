"""A reader's tags, in the order in which they are pinged lap after lap."""

from bisect import bisect
from collections import deque

from attrs import define

from rr_async.monitor.rules.pings import Ping
from rr_async.monitor.rules.policy import NOW
from rr_async.wire.uid import Uid

# Steps of this size spread any number of things evenly over a circle.
GOLDEN_RATIO = 0.618034


@define(eq=False)
class KnownTag:
    uid: Uid
    # `NOW` if it was there at the first look.
    came_at: float
    # Where in the round it stands, from 0 to 1.
    place: float
    # The ping that it has answered.
    ping: Ping | None = None
    heard_at: float = NOW
    miss_rate: float = 0.0


class Round(deque[KnownTag]):
    """The next tag is the first. Tags that came together stand far apart.

    So when a tray is lifted, one of its tags is soon missed, whatever else lies there.
    """

    def __init__(self, start: float) -> None:
        super().__init__()
        self._admitted = 0
        # The place of the last turn. Readers start at different ones, so as not to go in step.
        self._at = start

    def admit(self, uid: Uid, came_at: float) -> KnownTag:
        self._admitted += 1
        tag = KnownTag(uid, came_at, self._admitted * GOLDEN_RATIO % 1)
        self.insert(bisect(self, self._way_to(tag), key=self._way_to), tag)
        return tag

    def take(self) -> KnownTag:
        """Return the next tag, which goes to the back."""
        tag = self[0]
        self._at = tag.place
        self.rotate(-1)
        return tag

    def _way_to(self, tag: KnownTag) -> float:
        return (tag.place - self._at) % 1 or 1.0
