"""Which tags are at one reader, and what to ask it next. No I/O.

A tag that was heard goes Quiet, so cheap continued scans find only arrivals. Departures take
checks: pings, or a renewal, whichever costs less. The same rules serve for cards, which are halted
instead of Quiet, and answer no ping.
"""

from enum import Enum, auto
from typing import NamedTuple

from rr_async.monitor.options import Options
from rr_async.monitor.rules.costs import Meter
from rr_async.monitor.rules.evidence import MISSES, Doubt, Miss, Ping, chip_of, first_ping, target
from rr_async.monitor.rules.policy import NEVER, NOW, Lane
from rr_async.monitor.rules.round import Round, Tag
from rr_async.wire.uid import Uid

# Callers wait behind a renewal, so it must be this much cheaper than the pings that it replaces.
RENEWAL_BIAS = 0.9
# Changing the round's method wastes a part of a lap, so a link's jitter must not bring that about.
_RENEWALS_KEPT_UP_TO = 1.15
# A new tag is checked after this many seconds, and then whenever its age has doubled.
_FIRST_CHECK, _RECENT_FOR = 0.5, 3.0
# Each tag in doubt has this many more checked. A crowd has all checked, once in so many seconds.
_NEIGHBOURS, _CROWD, _ALL_NEIGHBOURS_EVERY = 2, 3, 1.0
# A tag that left by pings alone may be there still, and Quiet. It is pinged until the next renewal.
_RECALL_EVERY = 8.0
# That renewal is brought forward if it costs less than so many rounds of those pings.
_RECALLS_AHEAD = 4


class Sweep(Enum):
    CONTINUED = auto()
    RENEWED = auto()


class Departure(NamedTuple):
    uid: Uid
    # It was not heard since the reader came online, so it may have gone long ago.
    is_old: bool


class Presence:
    """One reader's tags, or its cards.

    `answering_chips` is shared by a line: the chips of which some tag has answered a ping.
    `phase`, from 0 to 1, staggers the work of a line's readers.
    """

    def __init__(
        self, options: Options, answering_chips: set[bytes], phase: float, now: float
    ) -> None:
        self.meter = Meter()
        self._options = options
        self._answering_chips = answering_chips
        self._renewal_at = now + phase * options.renew_interval
        self._tags: dict[Uid, Tag] = {}
        self._round = Round(phase)
        # When to check the tags that are owed more than the round gives them.
        self._to_confirm: dict[Uid, float] = {}
        self._recent: dict[Uid, float] = {}
        self._to_recall: dict[Uid, tuple[float, Ping]] = {}
        self._doubts: dict[Uid, Doubt] = {}
        # The tags that the renewal under way has yet to hear, or None between renewals.
        self._unheard: set[Uid] | None = None
        self._unheard_since_online: set[Uid] = set()
        self._unpingable: set[Uid] = set()
        self._second_chance_at = NEVER
        self._can_ping = False
        self.round_was_renewal = self._renewal_is_cheaper = False
        self._scans_fail = False
        self._renewed_at = self._all_checked_at = self.no_scan_before = self.look_due = NOW
        self.needs_renewal = True
        # Until the first look since the reader came online has ended.
        self.is_fresh = True
        # Between the steps of a scan that is made of single inventories.
        self.is_midway = False

    def __contains__(self, uid: Uid) -> bool:
        return uid in self._tags

    def __len__(self) -> int:
        return len(self._tags)

    def take_over(self, uid: Uid) -> None:
        """Start with a tag that an earlier run had found."""
        self._tags[uid] = self._round.admit(uid, NOW)
        if self._options.afi:
            # Only a scan can tell whether it has the AFI that is wanted now.
            self._unpingable.add(uid)

    def start_over(self, *, can_ping: bool) -> None:
        """The reader is online, perhaps as another model. Anything may have happened meanwhile."""
        self._can_ping = can_ping
        self._unheard_since_online = set(self._tags)
        self._unheard = None
        for plans in (self._doubts, self._to_confirm, self._to_recall, self._recent):
            plans.clear()
        self.needs_renewal = self.is_fresh = True
        self.is_midway = False
        self.look_due = self.no_scan_before = NOW

    def clear(self) -> list[Departure]:
        """Give up all tags, as this reader no longer follows their kind."""
        self._unheard_since_online = set(self._tags)
        return [self._dismiss(tag) for tag in list(self._tags.values())]

    @property
    def is_caught_up(self) -> bool:
        """Whether all that changed before the reader came online has been found."""
        return not self.is_fresh and self._unheard_since_online.isdisjoint(self._doubts)

    @property
    def is_calm(self) -> bool:
        """Whether nothing is planned but looks, the round, and recalls."""
        return not (self._to_confirm or self._recent or self.needs_renewal or self.is_midway)

    @property
    def is_known_empty(self) -> bool:
        return not (self._tags or self.is_fresh)

    @property
    def has_doubts(self) -> bool:
        return bool(self._doubts)

    @property
    def doubts_all(self) -> bool:
        return len(self._doubts) == len(self._tags)

    # When each lane has work

    @property
    def confirm_due(self) -> float:
        if self.is_midway:
            return self.look_due
        due = self.look_due if self.needs_renewal else NEVER
        if self._to_confirm:
            due = min(due, *self._to_confirm.values())
        # Recalls are kept in the order in which they fall due.
        return min(due, next(iter(self._to_recall.values()))[0]) if self._to_recall else due

    @property
    def recent_claim(self) -> tuple[float, float]:
        """When, and with what rank. If they cannot all be checked, the newest go first."""
        if not self._recent:
            return NEVER, NEVER
        return min(self._recent.values()), -next(reversed(self._tags.values())).came_at

    @property
    def round_claim(self) -> tuple[float, float]:
        """When at the earliest, and what part of a lap after the last turn."""
        if not self._round:
            return NEVER, 0.0
        laps = 1 / len(self._round)
        if not self._round_is_renewal():
            return self._round[0].turn_at + self._options.interval, laps
        due = max(self._renewed_at + self._options.interval, self.no_scan_before)
        return due, 1.0 if self.round_was_renewal else laps

    # What to do

    def next_step(self, lane: Lane, now: float) -> Sweep | Ping:
        if lane is Lane.ROUND:
            self.round_was_renewal = self._round_is_renewal()
            # Chosen a turn ahead, or a tag could wait a lap for a renewal and then one for a ping.
            bias = _RENEWALS_KEPT_UP_TO if self._renewal_is_cheaper else RENEWAL_BIAS
            self._renewal_is_cheaper = self._renewal_beats(len(self._tags), bias)
            if self.round_was_renewal:
                return self._sweep(renew=True)
            tag = self._round.take()
            tag.turn_at = now
            return tag.ping or self._ping(tag)
        if lane is Lane.RECENT:
            due = [uid for uid, when in self._recent.items() if when <= now]
            return self._check(max(due, key=lambda uid: self._tags[uid].came_at), len(due), now)
        if lane is Lane.CONFIRM and not self.is_midway:
            due = [uid for uid, when in self._to_confirm.items() if when <= now]
            if due:
                return self._check(min(due, key=self._to_confirm.__getitem__), len(due), now)
            if not (self.needs_renewal and self.look_due <= now):
                return self._recall(now)
        return self._sweep(renew=self.needs_renewal)

    def _sweep(self, *, renew: bool) -> Sweep:
        return Sweep.RENEWED if renew and not self.is_midway else Sweep.CONTINUED

    def _check(self, uid: Uid, waiting: int, now: float) -> Sweep | Ping:
        """Check one of `waiting` tags, in the cheapest way that can tell something."""
        doubt, can_ping = self._doubts.get(uid), self._is_pingable(uid)
        if can_ping and (self._scans_fail or (doubt and doubt.misses and not doubt.pings)):
            return self._ping(self._tags[uid])
        if doubt and doubt.renewals and not doubt.ripens_by_a_miss(now):
            return self._sweep(renew=self.needs_renewal)
        if can_ping and not self._renewal_beats(waiting):
            return self._ping(self._tags[uid])
        return self._sweep(renew=True)

    def _recall(self, now: float) -> Sweep | Ping:
        if self._renewal_beats(_RECALLS_AHEAD * len(self._to_recall)):
            return Sweep.RENEWED
        uid = next(iter(self._to_recall))
        _, ping = self._to_recall.pop(uid)
        self._to_recall[uid] = now + _RECALL_EVERY, ping
        return ping

    def _ping(self, tag: Tag) -> Ping:
        doubt = self._doubts.get(tag.uid)
        return tag.ping or first_ping(tag.uid, doubt.pings if doubt else 0)

    def _is_pingable(self, uid: Uid) -> bool:
        return self._can_ping and uid not in self._unpingable

    def _round_is_renewal(self) -> bool:
        if not self._can_ping:
            return True
        return not self._scans_fail and (self._renewal_is_cheaper or bool(self._unpingable))

    def _renewal_beats(self, pings: int, bias: float = RENEWAL_BIAS) -> bool:
        cost = self.meter.renewal(len(self._tags) - len(self._doubts))
        return cost < bias * pings * self.meter.ping and not self._scans_fail

    # What was learnt

    def hear(self, uid: Uid, now: float) -> bool:
        """A tag answered some scan. Return whether it is new."""
        if self._unheard:
            self._unheard.discard(uid)
        tag = self._tags.get(uid)
        if tag is None:
            self._to_recall.pop(uid, None)
            tag = self._tags[uid] = self._round.admit(uid, NOW if self.is_fresh else now)
            self._note_present(tag, now)
            return True
        if uid in self._unheard_since_online:
            self._unpingable.discard(uid)
        self._note_present(tag, now)
        return False

    def doubt(self, uid: Uid, now: float) -> None:
        """There is a reason to think that a tag has gone, though it was not missed."""
        if uid in self._tags and uid not in self._doubts:
            self._doubts[uid] = Doubt(self._options.leave_after, now)
            self._plan(self._to_confirm, uid, now)

    def begin_renewal(self) -> None:
        # Noted before the scan, so that a tag counts as heard whichever scan hears it.
        self._unheard = set(self._tags)
        self._to_recall.clear()
        self.needs_renewal = False

    def look_goes_on(self, now: float) -> None:
        self.is_midway = True
        self.look_due = NOW if self.is_fresh else now

    def look_ended(self, now: float, *, renewed_whole: bool = False) -> list[Departure]:
        """No tag is left to hear. A scan that `renewed_whole` made up for any earlier loss."""
        unheard, self._unheard = self._unheard, None
        self.is_midway = self._scans_fail = False
        gone: list[Departure] = []
        if unheard is not None:
            self._renewed_at = now
            self.needs_renewal &= not renewed_whole
        if self.needs_renewal:
            pass  # Tags may have gone Quiet unheard, so silence means nothing.
        elif unheard is not None:
            if not self.is_fresh:
                self._renewal_at = now + self._options.renew_interval
            self.is_fresh = False
            gone = [left for uid in sorted(unheard) for left in self._miss(uid, Miss.RENEWAL, now)]
        elif self._doubts:
            for uid in [uid for uid, doubt in self._doubts.items() if doubt.renewals]:
                self._miss(uid, Miss.LOOK, now)
        # A new tag whose frame was lost whole is Quiet and unknown. Only a renewal finds it.
        self.needs_renewal |= now >= self._renewal_at
        if self._unpingable and now >= self._second_chance_at:
            self._unpingable &= self._unheard_since_online
        self.look_due = now if self.needs_renewal else now + self._options.interval
        return gone

    def look_failed(self, now: float, *, ran_out_of_time: bool, rest: float) -> None:
        """No tag was missed. But a reader that `ran_out_of_time` has heard all that it can."""
        if ran_out_of_time and self._unheard is not None and not self.needs_renewal:
            self.is_fresh = False
            for uid in filter(self._is_pingable, sorted(self._unheard)):
                self.doubt(uid, now)
        self.no_scan_before = now + rest if self._scans_fail else now
        self._unheard, self._renewed_at = None, now
        self.needs_renewal = self._scans_fail = True
        self.is_midway = False
        self.look_due = max(now + self._options.interval, self.no_scan_before)
        for plans in (self._to_confirm, self._recent):
            for uid, due in plans.items():
                self._plan(plans, uid, due)

    def ping_answered(self, ping: Ping, now: float) -> None:
        if (tag := self._tags.get(target(ping))) is not None:
            if tag.ping is None:
                tag.ping = ping
                self._answering_chips.add(chip_of(target(ping)))
            self._note_present(tag, now)
        elif self._to_recall.pop(target(ping), None):
            # It arrives by a scan like any other, since its AFI and DSFID may have changed.
            self.needs_renewal, self.look_due = True, self.no_scan_before

    def ping_missed(self, uid: Uid, now: float) -> list[Departure]:
        doubt = self._doubts.get(uid)
        is_first_miss = uid in self._tags and not (doubt and doubt.misses)
        gone = self._miss(uid, Miss.PING, now)
        if is_first_miss:
            self._check_neighbours(now)
        return gone

    def ping_failed(self, uid: Uid, now: float, *, may_be_the_tag: bool) -> None:
        """Nothing was learnt. The tag goes to the back, so that it cannot block the others."""
        if may_be_the_tag and uid in self._tags and self._tags[uid].ping is None:
            self._stop_pinging(uid, now)
        self._recent.pop(uid, None)
        if uid in self._to_confirm:
            self._plan(self._to_confirm, uid, now)

    def _note_present(self, tag: Tag, now: float) -> None:
        uid, options = tag.uid, self._options
        if self._to_confirm:
            self._to_confirm.pop(uid, None)
            self._doubts.pop(uid, None)
        if self._unheard_since_online:
            self._unheard_since_online.discard(uid)
        age = now - tag.came_at
        if options.max_interval:
            # At a door, a second visit may follow soon on any first, however long that was.
            pause = min(age, max(options.max_interval, _FIRST_CHECK) * len(self._tags))
            self._plan(self._to_confirm, uid, now + max(pause, _FIRST_CHECK / 2))
        elif age < _RECENT_FOR:
            self._plan(self._recent, uid, now + max(age, _FIRST_CHECK, options.interval))
        elif self._recent:
            self._recent.pop(uid, None)

    def _miss(self, uid: Uid, miss: Miss, now: float) -> list[Departure]:
        if (tag := self._tags.get(uid)) is None:
            return []
        self.doubt(uid, now)
        self._recent.pop(uid, None)
        doubt = self._doubts[uid]
        doubt.add(miss, now)
        if doubt.is_ripe and miss is not Miss.LOOK:
            if self._has_left(tag, doubt, miss):
                if not doubt.renewals:
                    self._to_recall[uid] = now + _RECALL_EVERY, self._ping(tag)
                return [self._dismiss(tag)]
            if doubt.pings >= MISSES:
                self._stop_pinging(uid, now)
        if miss is not Miss.LOOK or self._to_confirm[uid] > now or doubt.pause:
            owes_ping = self._is_pingable(uid) and not doubt.pings
            self._plan(self._to_confirm, uid, now if owes_ping else now + doubt.pause)
        return []

    def _has_left(self, tag: Tag, doubt: Doubt, last: Miss) -> bool:
        by_renewals = last is Miss.RENEWAL and doubt.renewals >= 2
        if not self._is_pingable(tag.uid):
            return by_renewals
        if by_renewals or tag.ping is not None:
            return doubt.pings > 0
        return doubt.pings >= MISSES and chip_of(tag.uid) in self._answering_chips

    def _stop_pinging(self, uid: Uid, now: float) -> None:
        """Let scans decide for a while. It may only have been faint when it was first pinged."""
        if not self._unpingable:
            self._second_chance_at = now + self._options.renew_interval
        self._unpingable.add(uid)

    def _check_neighbours(self, now: float) -> None:
        """Tags often leave together, as on a tray."""
        count = _NEIGHBOURS * len(self._doubts)
        if len(self._doubts) >= _CROWD:
            if now < self._all_checked_at + _ALL_NEIGHBOURS_EVERY:
                return
            count, self._all_checked_at = len(self._round), now
        for _ in range(min(count, len(self._round))):
            tag = self._round.take()
            if tag.uid not in self._doubts:
                self._plan(self._to_confirm, tag.uid, now)

    def _plan(self, plans: dict[Uid, float], uid: Uid, due: float) -> None:
        plans[uid] = due if self._is_pingable(uid) else max(due, self.no_scan_before)

    def _dismiss(self, tag: Tag) -> Departure:
        uid = tag.uid
        departure = Departure(uid, uid in self._unheard_since_online)
        self._round.remove(tag)
        for table in (self._tags, self._doubts, self._to_confirm, self._recent):
            table.pop(uid, None)
        self._unpingable.discard(uid)
        self._unheard_since_online.discard(uid)
        return departure
