"""Which tags are at one reader: what its answers and their absence show."""

from typing import NamedTuple

from rr_async.monitor.options import Options
from rr_async.monitor.rules import evidence
from rr_async.monitor.rules.evidence import LineEvidence, MissCount, MissShare
from rr_async.monitor.rules.pings import PING_FORMS, Ping, chip_of, is_first_form, target
from rr_async.monitor.rules.planner import Planner
from rr_async.monitor.rules.policy import NOW
from rr_async.monitor.rules.round import KnownTag
from rr_async.monitor.rules.scans import ScanPlan
from rr_async.wire.uid import Uid


class Departure(NamedTuple):
    uid: Uid
    # It was not heard since the reader came online, so it may have gone long ago.
    is_old: bool


class Presence:
    """One reader's tags, or its cards. `phase`, from 0 to 1, staggers a line's readers."""

    def __init__(
        self, options: Options, line: LineEvidence, misses: MissShare, phase: float, now: float
    ) -> None:
        self.tags: dict[Uid, KnownTag] = {}
        self.doubts: dict[Uid, MissCount] = {}
        self.scans = ScanPlan(options, phase, now)
        self.planner = Planner(options, self.tags, self.doubts, self.scans, phase)
        self._options, self._line, self._misses = options, line, misses
        # The tags that the renewal under way has yet to hear, or None between renewals.
        self._unheard: set[Uid] | None = None
        self._started_at = self._online_at = now

    def take_over(self, uid: Uid) -> None:
        """Start with a tag that an earlier run had found."""
        self.tags[uid] = self.planner.round.admit(uid, NOW)
        if self._options.afi:
            # Only a scan can tell whether it has the AFI that is wanted now.
            self.planner.unpingable.add(uid)

    def start_over(self, now: float, *, can_ping: bool) -> None:
        """The reader is online, perhaps as another model. Anything may have happened meanwhile."""
        self._online_at, self._unheard = now, None
        self.doubts.clear()
        self.planner.start_over(can_ping=can_ping)
        self.scans.start_over()

    def clear(self) -> list[Departure]:
        """Give up all tags, as this reader no longer follows their kind."""
        return [self._dismiss(tag) for tag in list(self.tags.values())]

    # What scans showed

    def hear(self, uid: Uid, now: float) -> bool:
        """A tag answered some scan. Return whether it is new."""
        if self._unheard:
            self._unheard.discard(uid)
        count = self.doubts.get(uid)
        misses = count.misses if count else 0
        if is_new := uid not in self.tags:
            self.planner.searches.end(uid)
            self.tags[uid] = self.planner.round.admit(uid, NOW if self.scans.in_first_look else now)
            if survey := self.scans.survey:
                misses = survey.scans
                self.scans.survey_steps += 1
        tag = self.tags[uid]
        if tag.heard_at < self._online_at:
            self.planner.unpingable.discard(uid)
        self._note_answer(tag, misses, now)
        return is_new

    def begin_renewal(self, now: float) -> None:
        # Noted before the scan, so that a tag counts as heard whichever scan hears it.
        self._unheard = set(self.tags)
        self.planner.searches.note_renewal(now)
        self.scans.begin_renewal(self.tags, self.planner.wakes, now)

    def look_ended(self, now: float, *, renewed_whole: bool = False) -> list[Departure]:
        """No tag is left to hear. A scan that `renewed_whole` made up for any earlier loss."""
        scans, gone = self.scans, []
        unheard, self._unheard = self._unheard, None
        if unheard is not None:
            scans.renewed_at = now
            scans.has_lost_tags &= not renewed_whole
        if not scans.has_lost_tags and (unheard or self.doubts or scans.survey):
            gone = self._note_silence(unheard, now)
        self.planner.resume_pinging(now)
        scans.note_end(now, round_renews=self.planner.round_was_renewal)
        return gone

    def look_failed(self, now: float, *, ran_out_of_time: bool, rest: float) -> None:
        """No tag was missed. But a reader that `ran_out_of_time` has heard all that it can."""
        unheard, self._unheard = self._unheard, None
        if ran_out_of_time and not self.scans.has_lost_tags:
            for uid in filter(self.planner.is_pingable, sorted(unheard or ())):
                self.doubt(uid, now)
            if not self.scans.is_settled:
                pinged = {uid for uid in self.doubts if self.planner.is_pingable(uid)}
                self.scans.unsettled &= pinged
                self.scans.end_survey(was_cut=True)
        self.scans.note_failure(now, rest)
        self.planner.plan_after_failed_look(now)

    def _note_silence(self, unheard: set[Uid] | None, now: float) -> list[Departure]:
        """Count the misses of a renewal that left `unheard`, or with None those of a look."""
        gone = []
        for uid in sorted(self.doubts if unheard is None else unheard):
            count = self._count_of(uid, now)
            if uid in self.scans.unsettled:
                # Whoever asks for a count expects changes, and it is one sample among the fades.
                count.seconds_needed = self._options.leave_after
            # A tag that a second field powers misses every scan, so pings decide where they can.
            is_evidence = not (count.misses and self.planner.is_pingable(uid))
            if unheard is not None:
                count.renewals += 1
            if is_evidence and count.renewals:
                count.add(now)
                is_final = unheard is not None and count.renewals >= 2
                if is_final and count.confirms_departure:
                    gone.append(self._dismiss(self.tags[uid]))
                else:
                    self.planner.plan_confirmation(uid, count, now)
        if survey := self.scans.survey:
            survey.scans += 1
            rate = self._line.assumed_rate(self._misses.value)
            if survey.scans >= evidence.misses_needed(rate, survey.risk):
                self.scans.end_survey(was_cut=False)
        return gone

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
        elif uid in self.planner.searches:
            self.planner.searches.note_result(uid, now, answered=True)
            # It arrives by a scan like any other, since its AFI and DSFID may have changed.
            self.scans.request_renewal()

    def ping_missed(self, uid: Uid, now: float) -> list[Departure]:
        if (tag := self.tags.get(uid)) is None:
            self.ping_failed(uid, now, may_be_the_tag=False)
            return []
        count = self._count_of(uid, now)
        count.add(now)
        count.pings += 1
        if count.confirms_departure and (tag.ping or count.pings >= PING_FORMS):
            if tag.ping or chip_of(uid) in self._line.answering_chips:
                departure = self._dismiss(tag)
                stay = 0.0 if count.renewals else now - tag.came_at
                self.planner.plan_after_departure(tag, stay, now)
                return [departure]
            self._leave_to_scans(uid, now)
        elif count.misses == 1:
            self.planner.plan_after_first_miss(now)
        self.planner.plan_confirmation(uid, count, now)
        return []

    def ping_failed(self, uid: Uid, now: float, *, may_be_the_tag: bool) -> None:
        """Nothing was learnt."""
        if uid in self.planner.searches:
            self.planner.searches.note_result(uid, now, answered=False)
        elif tag := self.tags.get(uid):
            if may_be_the_tag and tag.ping is None:
                self._leave_to_scans(uid, now)
            self.planner.plan_after_failed_ping(uid, now)

    # What other readers showed

    def doubt(self, uid: Uid, now: float) -> None:
        """There is a reason to think that a tag has gone, so no fade is waited for."""
        if uid in self.tags:
            count = self._count_of(uid, now)
            count.seconds_needed = self._options.leave_after
            self.planner.need(uid, now)

    # Keeping count

    def _count_of(self, uid: Uid, now: float) -> MissCount:
        """Return a tag's count of misses, which starts now unless the tag is in doubt already."""
        if count := self.doubts.get(uid):
            return count
        tag, line = self.tags[uid], self._line
        rate = line.assumed_rate(max(tag.miss_rate, self._misses.value))
        misses = evidence.misses_needed(rate, evidence.risk_at(self.planner.meter.ping))
        fade_wait = line.fade_wait(now - max(tag.came_at, self._started_at), now)
        count = MissCount(misses, max(self._options.leave_after, fade_wait), now)
        self.doubts[uid] = count
        return count

    def _note_answer(self, tag: KnownTag, misses: int, now: float) -> None:
        tag.heard_at = now
        if self.scans.unsettled:
            self.scans.settle(tag.uid)
        self._misses.add(misses)
        self._line.note_run(misses, now)
        if misses or tag.miss_rate:
            tag.miss_rate = evidence.updated_rate(tag.miss_rate, misses)
        if self.doubts:
            self.doubts.pop(tag.uid, None)
        self.planner.plan_after_answer(tag, now)

    def _leave_to_scans(self, uid: Uid, now: float) -> None:
        self.planner.stop_pinging(uid, now)
        if count := self.doubts.get(uid):
            count.misses = count.renewals

    def _dismiss(self, tag: KnownTag) -> Departure:
        uid = tag.uid
        del self.tags[uid]
        self.doubts.pop(uid, None)
        self.planner.forget(tag)
        if self._unheard:
            self._unheard.discard(uid)
        if self.scans.unsettled:
            self.scans.settle(uid)
        return Departure(uid, is_old=tag.heard_at < self._online_at)
