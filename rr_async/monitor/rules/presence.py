"""Which tags are at one reader, and what to ask it next.

A tag that was heard goes Quiet, so cheap looks find only arrivals. Departures take checks: pings,
or renewals for tags that answer none. Cards are such tags, halted where the others are Quiet.
"""

from typing import NamedTuple

from rr_async.monitor.options import Options
from rr_async.monitor.rules import evidence
from rr_async.monitor.rules.checks import CheckPlan
from rr_async.monitor.rules.costs import Meter
from rr_async.monitor.rules.evidence import LineEvidence, MissCount, MissShare
from rr_async.monitor.rules.pings import (
    PING_FORMS,
    Ping,
    chip_of,
    is_first_form,
    target,
    trial_ping,
)
from rr_async.monitor.rules.policy import NEVER, NOW, Lane
from rr_async.monitor.rules.round import KnownTag, Round
from rr_async.monitor.rules.scans import ScanPlan, ScanStep
from rr_async.monitor.rules.searches import Searches
from rr_async.wire.uid import Uid

# The chance that the first look misses a tag. More looks would mark more arrivals as `initial`.
_FIRST_LOOK_RISK = 3e-4
# The same for a count.
_COUNT_RISK = 1e-4
# A new tag is checked after this many seconds, and then whenever its age has doubled.
_FIRST_CHECK, _RECENT_FOR = 0.5, 3.0
# A tag in doubt gets about so many checks if the line can spare them, however few are needed.
_OPTIONAL_CHECKS = 10
# For so many seconds after a departure, each tag in doubt has so many others checked.
_TRAY_TIME, _NEIGHBOURS = 1.5, 2
# A renewal is made if it costs less than so many rounds of the searches that it would relieve.
_SEARCHES_AHEAD = 4

Step = ScanStep | Ping


class Departure(NamedTuple):
    uid: Uid
    # It was not heard since the reader came online, so it may have gone long ago.
    is_old: bool


class Presence:
    """One reader's tags, or its cards. `phase`, from 0 to 1, staggers a line's readers."""

    def __init__(
        self, options: Options, line: LineEvidence, misses: MissShare, phase: float, now: float
    ) -> None:
        self.meter = Meter()
        self.scans = ScanPlan(options, phase, now)
        self.checks = CheckPlan()
        self.tags: dict[Uid, KnownTag] = {}
        self.doubts: dict[Uid, MissCount] = {}
        self.round_was_renewal = False
        # Until the scans of the first look since the reader came online have ended.
        self.in_first_look = True
        # How many surveys are over, with every tag heard or ruled out.
        self.surveys_ended = self._surveys_before_online = 0
        # This rises whenever a survey gets further.
        self.survey_steps = 0
        self._options, self._line, self._misses = options, line, misses
        self._round = Round(phase)
        self._searches = Searches(self.checks)
        # The tags that the renewal under way has yet to hear, or None between renewals.
        self._unheard: set[Uid] | None = None
        # The tags that only scans can check, and when pings get another chance.
        self._unpingable: set[Uid] = set()
        self._second_chance_at = NEVER
        self._can_ping = False
        self._started_at = self._online_at = now
        self._tray_until = NOW

    def take_over(self, uid: Uid) -> None:
        """Start with a tag that an earlier run had found."""
        self.tags[uid] = self._round.admit(uid, NOW)
        if self._options.afi:
            # Only a scan can tell whether it has the AFI that is wanted now.
            self._unpingable.add(uid)

    def start_over(self, now: float, *, can_ping: bool) -> None:
        """The reader is online, perhaps as another model. Anything may have happened meanwhile."""
        self._can_ping, self._online_at, self._unheard = can_ping, now, None
        for table in (self.doubts, self._searches, self.checks.needed, self.checks.optional):
            table.clear()
        self.in_first_look, self._surveys_before_online = True, self.surveys_ended
        self.scans.start_over(_FIRST_LOOK_RISK)

    def clear(self) -> list[Departure]:
        """Give up all tags, as this reader no longer follows their kind."""
        return [self._dismiss(tag) for tag in list(self.tags.values())]

    def request_count(self) -> int:
        """Ask for a survey that begins after now. Return what `surveys_ended` will be after it."""
        self.scans.request_survey(_COUNT_RISK)
        return self.scans.surveys_begun + 1

    @property
    def is_caught_up(self) -> bool:
        """Whether all that changed before the reader came online has been found."""
        return self.surveys_ended > self._surveys_before_online

    # When each lane has work

    @property
    def confirm_due(self) -> float:
        scans = self.scans
        if scans.is_midway:
            return scans.look_due
        return min(scans.look_due if scans.needs_renewal else NEVER, self.checks.next_needed()[0])

    @property
    def round_claim(self) -> tuple[float, float]:
        """When at the earliest, and what part of a lap after the last turn."""
        if not self._round:
            return NEVER, 0.0
        laps = 1 / len(self._round)
        if not self._round_is_renewal():
            return self._round[0].heard_at + self._options.interval, laps
        due = max(self.scans.renewed_at + self._options.interval, self.scans.not_before)
        return due, 1.0 if self.round_was_renewal else laps

    # What to do

    def next_step(self, lane: Lane, now: float) -> Step:
        uid = None
        if lane is Lane.ROUND:
            self.round_was_renewal = self._round_is_renewal()
            # Chosen a turn ahead, or a tag could wait a lap for a renewal and then one for a ping.
            self.meter.choose_round(len(self.tags))
            if self.round_was_renewal:
                self.scans.check_timer(now)
                return self.scans.next_step(self._wakes, renew=True)
            if self._round:
                tag = self._round.take()
                return tag.ping or self._ping(tag)
        elif lane is Lane.OPTIONAL:
            _, _, uid = self.checks.next_optional(now)
        elif lane is Lane.CONFIRM and not self.scans.is_midway:
            due, uid = self.checks.next_needed()
            uid = uid if due <= now else None
        if uid is not None:
            return self._check(uid, now)
        return self.scans.next_step(self._wakes) if self.scans.needs_renewal else ScanStep.LOOK

    def is_early_turn(self, uid: Uid) -> bool:
        """Return whether a needed check of this tag only brings its turn in the round forward."""
        return uid in self.tags and not (uid in self.doubts or self._options.max_interval)

    def _check(self, uid: Uid, now: float) -> Step:
        if search := self._searches.get(uid):
            if self._renewal_beats(_SEARCHES_AHEAD * self._searches.needed):
                self.scans.request_renewal()
                return self.scans.next_step(self._wakes)
            return search.ping
        if self._is_pingable(uid):
            return self._ping(self.tags[uid])
        # Once a renewal has missed a tag it is awake, and looks check it cheaply. But its frame
        # may have been lost, so a second renewal has the last word.
        count = self.doubts.get(uid)
        renew = count is None or not count.renewals or count.would_confirm(now)
        return self.scans.next_step(self._wakes, renew=renew)

    def _ping(self, tag: KnownTag) -> Ping:
        count = self.doubts.get(tag.uid)
        return tag.ping or trial_ping(tag.uid, count.pings if count else 0)

    def _is_pingable(self, uid: Uid) -> bool:
        return self._can_ping and uid not in self._unpingable

    @property
    def _wakes(self) -> int:
        if not self._can_ping:
            return 0
        if self._options.max_interval:
            # A door's next look waits behind a wake, so it gets one only for a reason.
            return int(self.scans.is_awaited or any(it.answers for it in self._searches.values()))
        return self.meter.wakes

    def _round_is_renewal(self) -> bool:
        if not self._can_ping:
            return True
        wanted = self.meter.round_renews or bool(self._unpingable)
        return wanted and not self.scans.are_failing

    def _renewal_beats(self, pings: int) -> bool:
        return self.meter.renewal_beats(len(self.tags), pings) and not self.scans.are_failing

    # What scans showed

    def hear(self, uid: Uid, now: float) -> bool:
        """A tag answered some scan. Return whether it is new."""
        if self._unheard:
            self._unheard.discard(uid)
        count = self.doubts.get(uid)
        misses = count.misses if count else 0
        if is_new := uid not in self.tags:
            self._searches.end(uid)
            self.tags[uid] = self._round.admit(uid, NOW if self.in_first_look else now)
            if survey := self.scans.survey:
                misses = survey.scans
                self.survey_steps += 1
        tag = self.tags[uid]
        if tag.heard_at < self._online_at:
            self._unpingable.discard(uid)
        self._note_answer(tag, misses, now)
        return is_new

    def begin_renewal(self, now: float) -> None:
        # Noted before the scan, so that a tag counts as heard whichever scan hears it.
        self._unheard = set(self.tags)
        self._searches.note_renewal(now)
        self.scans.begin_renewal(self.tags, self._wakes, now)

    def look_ended(self, now: float, *, renewed_whole: bool = False) -> list[Departure]:
        """No tag is left to hear. A scan that `renewed_whole` made up for any earlier loss."""
        scans, gone = self.scans, []
        unheard, self._unheard = self._unheard, None
        if unheard is not None:
            scans.renewed_at = now
            scans.has_lost_tags &= not renewed_whole
        if not scans.has_lost_tags and (unheard or self.doubts or scans.survey):
            gone = self._note_silence(unheard, now)
        if self._unpingable and now >= self._second_chance_at:
            self._unpingable = {u for u in self._unpingable if self.tags[u].heard_at == NOW}
        scans.note_end(now, round_renews=self.round_was_renewal)
        return gone

    def look_failed(self, now: float, *, ran_out_of_time: bool, rest: float) -> None:
        """No tag was missed. But a reader that `ran_out_of_time` has heard all that it can."""
        unheard, self._unheard = self._unheard, None
        if ran_out_of_time and not self.scans.has_lost_tags:
            for uid in filter(self._is_pingable, sorted(unheard or ())):
                self.doubt(uid, now)
            if not self.scans.is_settled:
                self.scans.unsettled &= {uid for uid in self.doubts if self._is_pingable(uid)}
                self._end_survey(was_cut=True)
        self.scans.note_failure(now, rest)
        for uid in self._unpingable if self._can_ping else self.tags:
            self.checks.optional.pop(uid, None)
            if uid in self.checks.needed:
                self._need(uid, now)

    def _note_silence(self, unheard: set[Uid] | None, now: float) -> list[Departure]:
        """Count the misses of a renewal that left `unheard`, or with None those of a look."""
        gone = []
        for uid in sorted(self.doubts if unheard is None else unheard):
            count = self.doubts.get(uid) or self._start_count(uid, now)
            if uid in self.scans.unsettled:
                # Whoever asks for a count expects changes, and it is one sample among the fades.
                count.seconds_needed = self._options.leave_after
            # A tag that a second field powers misses every scan, so pings decide where they can.
            is_evidence = not (count.misses and self._is_pingable(uid))
            if unheard is not None:
                count.renewals += 1
            if is_evidence and count.renewals:
                count.add(now)
                is_final = unheard is not None and count.renewals >= 2
                if is_final and count.confirms_departure:
                    gone.append(self._dismiss(self.tags[uid]))
                else:
                    self._plan_confirmation(uid, count, now)
        if survey := self.scans.survey:
            survey.scans += 1
            rate = self._line.assumed_rate(self._misses.value)
            if survey.scans >= evidence.misses_needed(rate, survey.risk):
                self._end_survey(was_cut=False)
        return gone

    def _end_survey(self, *, was_cut: bool) -> None:
        self.scans.survey, self.scans.survey_was_cut, self.in_first_look = None, was_cut, False
        self._settle(None)

    def _settle(self, uid: Uid | None) -> None:
        scans = self.scans
        self.survey_steps += uid is None or uid in scans.unsettled
        scans.unsettled.discard(uid)
        if scans.is_settled:
            # A new set, as an emptied one keeps its memory.
            self.surveys_ended, scans.unsettled = scans.surveys_begun, set()
            if scans.needs_renewal:
                scans.look_due = scans.not_before

    # What pings showed

    def ping_answered(self, ping: Ping, now: float) -> None:
        uid = target(ping)
        if (tag := self.tags.get(uid)) is not None:
            count = self.doubts.get(uid) if self.doubts else None
            misses = count.misses if count else 0
            if tag.ping is None:
                tag.ping = ping
                self._line.answering_chips.add(chip_of(uid))
                # It may not know the forms that it missed.
                misses *= is_first_form(ping)
            self._note_answer(tag, misses, now)
        elif uid in self._searches:
            self._searches.note_result(uid, now, answered=True)
            # It arrives by a scan like any other, since its AFI and DSFID may have changed.
            self.scans.request_renewal()

    def ping_missed(self, uid: Uid, now: float) -> list[Departure]:
        if (tag := self.tags.get(uid)) is None:
            self.ping_failed(uid, now, may_be_the_tag=False)
            return []
        count = self.doubts.get(uid) or self._start_count(uid, now)
        count.add(now)
        count.pings += 1
        if count.confirms_departure and (tag.ping or count.pings >= PING_FORMS):
            if tag.ping or chip_of(uid) in self._line.answering_chips:
                return [self._dismiss_and_recall(tag, count, now)]
            self._stop_pinging(uid, now)
        elif count.misses == 1 and now < self._tray_until:
            self._check_neighbours(now)
        self._plan_confirmation(uid, count, now)
        return []

    def ping_failed(self, uid: Uid, now: float, *, may_be_the_tag: bool) -> None:
        """Nothing was learnt. The tag goes to the back, so that it cannot block the others."""
        if uid in self._searches:
            self._searches.note_result(uid, now, answered=False)
        elif tag := self.tags.get(uid):
            if may_be_the_tag and tag.ping is None:
                self._stop_pinging(uid, now)
            is_needed = uid in self.checks.needed
            self.checks.drop(uid)
            if is_needed:
                self._need(uid, now)

    # What other readers showed

    def doubt(self, uid: Uid, now: float) -> None:
        """There is a reason to think that a tag has gone, so no fade is waited for."""
        if uid in self.tags:
            count = self.doubts.get(uid) or self._start_count(uid, now)
            count.seconds_needed = self._options.leave_after
            self._need(uid, now)

    def seek(self, uid: Uid, distance: int, now: float) -> None:
        """A tag left a reader that is `distance` away, and may have slid into this field."""
        if self._can_ping and uid not in self.tags and uid not in self._searches:
            self._searches.seek(trial_ping(uid, 2), distance, now)

    # Keeping count

    def _start_count(self, uid: Uid, now: float) -> MissCount:
        tag, line = self.tags[uid], self._line
        rate = line.assumed_rate(max(tag.miss_rate, self._misses.value))
        misses = evidence.misses_needed(rate, evidence.risk_at(self.meter.ping))
        fade_wait = line.fade_wait(now - max(tag.came_at, self._started_at), now)
        count = MissCount(misses, max(self._options.leave_after, fade_wait), now)
        self.doubts[uid] = count
        return count

    def _plan_confirmation(self, uid: Uid, count: MissCount, now: float) -> None:
        self.checks.drop(uid)
        self._need(uid, now + count.pause)
        if self._is_pingable(uid):
            self.checks.offer(uid, now + count.seconds_needed / _OPTIONAL_CHECKS, _FIRST_CHECK)

    def _note_answer(self, tag: KnownTag, misses: int, now: float) -> None:
        uid, options, checks = tag.uid, self._options, self.checks
        tag.heard_at = now
        if self.scans.unsettled:
            self._settle(uid)
        self._misses.add(misses)
        self._line.note_run(misses, now)
        if misses or tag.miss_rate:
            tag.miss_rate = evidence.updated_rate(tag.miss_rate, misses)
        if checks.needed or checks.optional:
            checks.drop(uid)
            self.doubts.pop(uid, None)
        age = now - tag.came_at
        if options.max_interval:
            # At a door, a second visit may follow soon on any first, however long that was.
            pause = min(age, max(options.max_interval, _FIRST_CHECK) * len(self.tags))
            self._need(uid, now + max(pause, _FIRST_CHECK / 2))
        elif age < _RECENT_FOR and (self._is_pingable(uid) or not self.scans.are_failing):
            checks.offer(uid, now + max(age, _FIRST_CHECK, options.interval), age)

    def _need(self, uid: Uid, due: float) -> None:
        self.checks.need(uid, due if self._is_pingable(uid) else max(due, self.scans.not_before))

    def _stop_pinging(self, uid: Uid, now: float) -> None:
        """Let scans decide for a while. It may only have been faint when it was first pinged."""
        if not self._unpingable:
            self._second_chance_at = now + self._options.renew_interval
        self._unpingable.add(uid)
        if count := self.doubts.get(uid):
            count.misses = count.renewals

    def _check_neighbours(self, now: float) -> None:
        """Tags often leave together, as on a tray."""
        if not self._round_is_renewal():
            for _ in range(min(_NEIGHBOURS * max(len(self.doubts), 1), len(self._round))):
                tag = self._round.take()
                if tag.uid not in self.doubts and tag.heard_at < self._tray_until - _TRAY_TIME:
                    self._need(tag.uid, now)

    def _dismiss_and_recall(self, tag: KnownTag, count: MissCount, now: float) -> Departure:
        departure = self._dismiss(tag)
        stay = 0.0 if count.renewals else now - tag.came_at
        self._searches.recall(tag.ping or trial_ping(tag.uid, 2), stay, now)
        if now >= self._tray_until:
            self._tray_until = now + _TRAY_TIME
            self._check_neighbours(now)
        return departure

    def _dismiss(self, tag: KnownTag) -> Departure:
        uid = tag.uid
        self._round.remove(tag)
        del self.tags[uid]
        self.doubts.pop(uid, None)
        self.checks.drop(uid)
        self._unpingable.discard(uid)
        if self._unheard:
            self._unheard.discard(uid)
        if self.scans.unsettled:
            self._settle(uid)
        return Departure(uid, is_old=tag.heard_at < self._online_at)
