"""When to send nothing to one address, so as to hear whether its replies go on. No I/O."""

import math
from collections import deque

from rr_async.line.exchange.replies import Exchange, InfoExchange
from rr_async.wire.frames import Reply

# Seconds of listening: after one unasked reply, for a busy host, and for a slow host.
BRIEF, SHORT, LONG = 0.25, 2.0, 5.0
# Seconds within which two unasked replies count as related.
MEMORY = 10.0
# Replies prove a host only after this many seconds of listening, as a link may hold some back.
SETTLING = 1.0
# After a long listening, copies of our own replies start no other for this many seconds.
_COPIES_EXCUSED_FOR = 600.0
# After a listening, this many exchanges are each followed by a brief silence of the whole line. A
# slower reader at the same address is then heard, and does not collide with other readers' work.
_SPACED_EXCHANGES = 4
# Enough for an offline reader's probes during a stall of several minutes.
_MAX_UNANSWERED = 64
# Seconds by which a reply may be early for other causes, such as a USB adapter's timer.
_JITTER = 0.016
_ROUND_TRIPS_KEPT = 4


class Listening:
    """What we asked of one address, and what came from it unasked."""

    def __init__(self) -> None:
        self.until = self._since = -math.inf
        # The reply to an exchange that was on the wire at this time may be another host's.
        self.doubted_at = -math.inf
        self._unanswered: deque[Exchange] = deque(maxlen=_MAX_UNANSWERED)
        # The latest deadline of our exchanges. Until then a second reader may answer one.
        self._replies_due_until = -math.inf
        self._suspected_at = self._copies_excused_until = self._silence_until = -math.inf
        self._exchanges_to_space = self._second_replies = 0
        # Seconds that the latest GetInfos took. No command needs much less than the quickest.
        self._round_trips: deque[float] = deque(maxlen=_ROUND_TRIPS_KEPT)

    def note_exchange(self, exchange: Exchange, now: float) -> float:
        """Record an exchange that has ended. Return the seconds to keep the whole line silent."""
        if exchange.deadline > self._replies_due_until:
            self._replies_due_until = exchange.deadline
        # After a garbled reply, no other can follow.
        if not (exchange.answered or exchange.garbled):
            self._unanswered.append(exchange)
        if exchange.answered and type(exchange) is InfoExchange:
            self._round_trips.append(now - exchange.sent_at)
        if not self._exchanges_to_space:
            return 0.0
        self._exchanges_to_space -= 1
        self._silence_until = now + BRIEF
        return BRIEF

    def is_early(self, exchange: Exchange, now: float) -> bool:
        """Return whether a reply came too soon to be that of its exchange.

        On a slow link, each reply after a foreign one is taken for the next command's. Two such
        exchanges then share one round trip, so one of them takes less than half.
        """
        round_trip = min(self._round_trips, default=0.0)
        limit = min(round_trip / 2, round_trip - _JITTER)
        return exchange.answered and now - exchange.sent_at < limit

    def take_late_reply(self, reply: Reply, now: float, *, is_online: bool) -> bool:
        """Return whether this may answer an exchange that timed out. Each gets only one reply."""
        if is_online and self._unanswered and now > self._unanswered[-1].deadline + MEMORY:
            self._unanswered.clear()
        for exchange in self._unanswered:
            if exchange.fits(reply):
                self._unanswered.remove(exchange)
                return True
        return False

    def check_for_second_reader(self, now: float) -> None:
        """An unasked reply came. If that follows two spaced exchanges, rest the address again."""
        if now <= self._silence_until:
            self._silence_until = -math.inf
            self._second_replies += 1
            if self._second_replies == 2:
                self.start(now, LONG)

    def suspect(self, now: float, seconds: float, *, is_new: bool) -> None:
        """Listen briefly after one unasked reply, and for `seconds` after a related one.

        What looks like a copy may be our own reply, after another host's was taken in its place.
        Listening once shows whether the link just repeats frames.
        """
        if not is_new and now <= self._copies_excused_until:
            return
        if now - self._suspected_at < MEMORY:
            self.start(now, seconds)
            self._copies_excused_until = now + _COPIES_EXCUSED_FOR
        else:
            self._extend(now, BRIEF)
        self._suspected_at = now

    def start(self, now: float, seconds: float) -> None:
        self._extend(now, seconds)
        self.doubted_at = now
        self._exchanges_to_space, self._second_replies = _SPACED_EXCHANGES, 0

    def is_conclusive(self, now: float) -> bool:
        """Return whether we have been silent for so long that no reply can be ours."""
        return max(self._since + SETTLING, self._replies_due_until) < now <= self.until

    def _extend(self, now: float, seconds: float) -> None:
        if now > self.until:
            self._since = now
        self.until = max(self.until, now + seconds)
