"""What to ask one reader next.

A tag that was heard goes Quiet, so cheap looks find only arrivals. Departures take checks: pings,
or renewals for tags that answer none. Cards are such tags, halted where the others are Quiet.
"""

from collections.abc import Mapping

from rr_async.monitor.options import Options
from rr_async.monitor.rules.checks import CheckPlan
from rr_async.monitor.rules.costs import Meter
from rr_async.monitor.rules.evidence import MissCount
from rr_async.monitor.rules.pings import Ping, trial_ping
from rr_async.monitor.rules.policy import NEVER, NOW, Lane
from rr_async.monitor.rules.round import KnownTag, Round
from rr_async.monitor.rules.scans import ScanPlan, ScanStep
from rr_async.monitor.rules.searches import Searches
from rr_async.wire.uid import Uid

# A new tag is checked after this many seconds, and then whenever its age has doubled.
_FIRST_CHECK, _RECENT_FOR = 0.5, 3.0
# A tag in doubt gets about so many checks if the line can spare them, however few are needed.
_OPTIONAL_CHECKS = 10
# For so many seconds after a departure, each tag in doubt has so many others checked.
_TRAY_TIME, _NEIGHBOURS = 1.5, 2
# A renewal is made if it costs less than so many rounds of the searches that it would relieve.
_SEARCHES_AHEAD = 4


class Planner:
    """Plans the checks of the `tags` and `doubts` of a `Presence`, and chooses each step."""

    def __init__(
        self,
        options: Options,
        tags: Mapping[Uid, KnownTag],
        doubts: Mapping[Uid, MissCount],
        scans: ScanPlan,
        phase: float,
    ) -> None:
        self.meter, self.checks, self.round = Meter(), CheckPlan(), Round(phase)
        self.searches = Searches(self.checks)
        self.round_was_renewal = False
        # The tags that only scans can check, and when pings get another chance.
        self.unpingable: set[Uid] = set()
        self._second_chance_at = NEVER
        self._options, self._tags, self._doubts, self._scans = options, tags, doubts, scans
        self._can_ping = False
        self._tray_until = NOW

    def start_over(self, *, can_ping: bool) -> None:
        self._can_ping = can_ping
        for table in (self.searches, self.checks.needed, self.checks.optional):
            table.clear()

    # When each lane has work

    @property
    def confirm_due(self) -> float:
        scans = self._scans
        if scans.is_midway:
            return scans.look_due
        return min(scans.look_due if scans.needs_renewal else NEVER, self.checks.next_needed()[0])

    @property
    def round_claim(self) -> tuple[float, float]:
        """When at the earliest, and what part of a lap after the last turn."""
        if not self.round:
            return NEVER, 0.0
        laps = 1 / len(self.round)
        if not self._round_is_renewal():
            return self.round[0].heard_at + self._options.interval, laps
        due = max(self._scans.renewed_at + self._options.interval, self._scans.not_before)
        return due, 1.0 if self.round_was_renewal else laps

    # What to do

    def next_step(self, lane: Lane, now: float) -> ScanStep | Ping:
        uid = None
        if lane is Lane.ROUND:
            self.round_was_renewal = self._round_is_renewal()
            # Chosen a turn ahead, or a tag could wait a lap for a renewal and then one for a ping.
            self.meter.choose_round(len(self._tags))
            if self.round_was_renewal:
                self._scans.check_timer(now)
                return self._scans.next_step(self.wakes, renew=True)
            if self.round:
                tag = self.round.take()
                return tag.ping or self._ping(tag)
        elif lane is Lane.OPTIONAL:
            _, _, uid = self.checks.next_optional(now)
        elif lane is Lane.CONFIRM and not self._scans.is_midway:
            due, uid = self.checks.next_needed()
            uid = uid if due <= now else None
        if uid is not None:
            return self._check(uid, now)
        return self._scans.next_step(self.wakes) if self._scans.needs_renewal else ScanStep.LOOK

    def is_early_turn(self, uid: Uid) -> bool:
        """Return whether a needed check of this tag only brings its turn in the round forward."""
        return uid in self._tags and not (uid in self._doubts or self._options.max_interval)

    def _check(self, uid: Uid, now: float) -> ScanStep | Ping:
        if search := self.searches.get(uid):
            pings = _SEARCHES_AHEAD * self.searches.needed
            if self.meter.renewal_beats(len(self._tags), pings) and not self._scans.are_failing:
                self._scans.request_renewal()
                return self._scans.next_step(self.wakes)
            return search.ping
        if self.is_pingable(uid):
            return self._ping(self._tags[uid])
        # Once a renewal has missed a tag it is awake, and looks check it cheaply. But its frame
        # may have been lost, so a second renewal has the last word.
        count = self._doubts.get(uid)
        renew = count is None or not count.renewals or count.would_confirm(now)
        return self._scans.next_step(self.wakes, renew=renew)

    def _ping(self, tag: KnownTag) -> Ping:
        count = self._doubts.get(tag.uid)
        return tag.ping or trial_ping(tag.uid, count.pings if count else 0)

    def is_pingable(self, uid: Uid) -> bool:
        return self._can_ping and uid not in self.unpingable

    @property
    def wakes(self) -> int:
        if not self._can_ping:
            return 0
        if self._options.max_interval:
            # A door's next look waits behind a wake, so it gets one only for a reason.
            return int(self._scans.is_awaited or any(it.answers for it in self.searches.values()))
        return self.meter.wakes

    def _round_is_renewal(self) -> bool:
        if not self._can_ping:
            return True
        wanted = self.meter.round_renews or bool(self.unpingable)
        return wanted and not self._scans.are_failing

    # Which checks to make

    def plan_confirmation(self, uid: Uid, count: MissCount, now: float) -> None:
        self.checks.drop(uid)
        self.need(uid, now + count.pause)
        if self.is_pingable(uid):
            self.checks.offer(uid, now + count.seconds_needed / _OPTIONAL_CHECKS, _FIRST_CHECK)

    def plan_after_answer(self, tag: KnownTag, now: float) -> None:
        uid, options, checks = tag.uid, self._options, self.checks
        if checks.needed or checks.optional:
            checks.drop(uid)
        age = now - tag.came_at
        if options.max_interval:
            # At a door, a second visit may follow soon on any first, however long that was.
            pause = min(age, max(options.max_interval, _FIRST_CHECK) * len(self._tags))
            self.need(uid, now + max(pause, _FIRST_CHECK / 2))
        elif age < _RECENT_FOR and (self.is_pingable(uid) or not self._scans.are_failing):
            checks.offer(uid, now + max(age, _FIRST_CHECK, options.interval), age)

    def plan_after_first_miss(self, now: float) -> None:
        if now < self._tray_until:
            self._check_neighbours(now)

    def plan_after_departure(self, tag: KnownTag, stay: float, now: float) -> None:
        """Pings have ruled a tag out. It may only be hidden, or others may have gone with it."""
        self.searches.recall(tag.ping or trial_ping(tag.uid, 2), stay, now)
        if now >= self._tray_until:
            self._tray_until = now + _TRAY_TIME
            self._check_neighbours(now)

    def plan_after_failed_ping(self, uid: Uid, now: float) -> None:
        """The tag goes to the back, so that it cannot block the others."""
        is_needed = uid in self.checks.needed
        self.checks.drop(uid)
        if is_needed:
            self.need(uid, now)

    def plan_after_failed_look(self, now: float) -> None:
        for uid in self.unpingable if self._can_ping else self._tags:
            self.checks.optional.pop(uid, None)
            if uid in self.checks.needed:
                self.need(uid, now)

    def forget(self, tag: KnownTag) -> None:
        self.round.remove(tag)
        self.checks.drop(tag.uid)
        self.unpingable.discard(tag.uid)

    def seek(self, uid: Uid, distance: int, now: float) -> None:
        """A tag left a reader that is `distance` away, and may have slid into this field."""
        if self._can_ping and uid not in self._tags and uid not in self.searches:
            self.searches.seek(trial_ping(uid, 2), distance, now)

    def need(self, uid: Uid, due: float) -> None:
        self.checks.need(uid, due if self.is_pingable(uid) else max(due, self._scans.not_before))

    def stop_pinging(self, uid: Uid, now: float) -> None:
        """Let scans decide for a while. It may only have been faint when it was first pinged."""
        if not self.unpingable:
            self._second_chance_at = now + self._options.renew_interval
        self.unpingable.add(uid)

    def resume_pinging(self, now: float) -> None:
        if self.unpingable and now >= self._second_chance_at:
            self.unpingable = {u for u in self.unpingable if self._tags[u].heard_at == NOW}

    def _check_neighbours(self, now: float) -> None:
        """Tags often leave together, as on a tray."""
        if not self._round_is_renewal():
            for _ in range(min(_NEIGHBOURS * max(len(self._doubts), 1), len(self.round))):
                tag = self.round.take()
                if tag.uid not in self._doubts and tag.heard_at < self._tray_until - _TRAY_TIME:
                    self.need(tag.uid, now)
