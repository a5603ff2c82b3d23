"""The rules alone: each test plays the reader, and its own clock."""

import pytest

from rr_async.commands.iso15693 import ReadBlock, ResetToReady
from rr_async.monitor.options import Options
from rr_async.monitor.rules.checks import CheckPlan
from rr_async.monitor.rules.evidence import (
    LineEvidence,
    MissCount,
    MissShare,
    misses_needed,
    risk_at,
    updated_rate,
)
from rr_async.monitor.rules.pings import trial_ping
from rr_async.monitor.rules.policy import NEVER, Lane, Policy
from rr_async.monitor.rules.presence import Presence
from rr_async.monitor.rules.round import Round
from rr_async.monitor.rules.scans import ScanStep
from rr_async.monitor.rules.searches import MAX_SEARCHES, Searches
from rr_async.wire.uid import Uid

UIDS = [Uid(f"E0040100000000{number:02X}") for number in range(100)]
UID = UIDS[0]
COST = 0.016


def line_after(checks, miss_every=0):
    line = LineEvidence()
    for number in range(checks):
        line.note_run(bool(miss_every and number % miss_every == 0), 0)
    return line


class Player:
    """Answers the steps of a `Presence`'s planner, for the tags that are `there`."""

    def __init__(self, uids=(UID,), line=None, can_ping=True, **options):
        self.line = line or line_after(4000)
        self.presence = Presence(Options(**options), self.line, MissShare(512), 1, 0)
        self.planner = self.presence.planner
        self.planner.meter.look = COST
        self.planner.meter.note_scan(0.5, 20, renewed=True, ended=True)
        self.there, self.awake, self.gone, self.steps, self.now = set(uids), set(), [], [], 0.0
        self.presence.start_over(0, can_ping=can_ping)
        self.confirm()
        for _ in uids:
            self.turn(Lane.ROUND)
        self.steps.clear()

    def turn(self, lane):
        presence = self.presence
        self.steps.append(step := presence.planner.next_step(lane, self.now))
        if step is ScanStep.RENEWAL:
            presence.begin_renewal(self.now)
            self.awake = set(UIDS)
        self.now += COST
        if step is ScanStep.WAKE:
            presence.scans.note_wake()
        elif isinstance(step, ScanStep):
            for uid in sorted(self.awake & self.there):
                presence.hear(uid, self.now)
            self.awake -= self.there
            self.gone += presence.look_ended(self.now)
        elif step.uid in self.there:
            presence.ping_answered(step, self.now)
        else:
            self.gone += presence.ping_missed(step.uid, self.now)

    def confirm(self):
        """Make the needed polls until all is settled."""
        presence = self.presence
        while presence.doubts or presence.scans.is_owed:
            if presence.scans.survey is None:
                self.now = max(self.now, presence.planner.confirm_due)
            self.turn(Lane.CONFIRM)

    def take_away(self):
        """Return the seconds from the first check of an absent tag to its departure."""
        self.there.clear()
        started = self.now
        self.turn(Lane.ROUND)
        self.confirm()
        return self.now - started


class TestEvidence:
    @pytest.mark.parametrize(("rate", "misses"), [(1e-9, 2), (0.02, 4), (0.25, 10), (0.5, 20)])
    def test_a_run_must_be_less_likely_than_one_in_a_million(self, rate, misses):
        assert misses_needed(rate, risk_at(COST)) == misses

    def test_a_dear_check_is_asked_for_less_often(self):
        assert misses_needed(0.25, risk_at(0.2)) == 9

    @pytest.mark.parametrize(
        ("checks", "miss_every", "rate"), [(5, 0, 0.25), (999, 0, 0.01), (3000, 100, 0.1)]
    )
    def test_any_tag_may_be_much_worse_than_its_line(self, checks, miss_every, rate):
        assert line_after(checks, miss_every).assumed_rate(0) == pytest.approx(rate, rel=0.05)

    def test_a_measured_rate_counts_up_to_a_bound(self):
        assert [line_after(100).assumed_rate(rate) for rate in (0.6, 1)] == [0.6, 0.85]

    def test_a_tags_rate_follows_its_runs(self):
        rate = 0.0
        for _ in range(50):
            rate = updated_rate(rate, 1)
        assert rate == pytest.approx(0.5, abs=0.05)

    def test_a_share_forgets_and_one_fade_is_no_steady_loss(self):
        share = MissShare(512)
        for misses in (1,) * 200:
            share.add(misses)
        assert (share.value, share.is_steady_loss) == (0.5, True)
        for misses in (0,) * 2000 + (90,):
            share.add(misses)
        assert share.value < 0.03
        assert not share.is_steady_loss

    def test_fades_are_waited_out_only_on_a_line_that_has_shown_some(self):
        line = LineEvidence()
        line.note_run(1, 0)
        assert line.fade_wait(100, 1) == 0
        line.note_run(2, 0)
        assert [line.fade_wait(100, now) for now in (9, 11)] == [3, 0]
        line.note_run(4, 0)
        assert [line.fade_wait(stay, 1) for stay in (8, 100)] == [1, 3]
        assert line.fade_wait(100, 3601) == 0

    def test_time_in_which_no_one_listened_counts_only_so_far(self):
        count = MissCount(2, 1.0, 0)
        count.add(0)
        count.add(60)
        assert not count.confirms_departure
        assert count.would_confirm(60.5)


class TestDepartures:
    @pytest.mark.parametrize(("line", "pings"), [(line_after(4000), 4), (line_after(4000, 20), 10)])
    def test_the_pings_follow_the_measured_air_and_fill_leave_after(self, line, pings):
        player = Player(line=line)
        assert 0.5 <= player.take_away() < 0.6
        assert player.steps == [ReadBlock(UID, 255)] * pings
        assert player.gone == [(UID, False)]

    def test_a_tag_with_a_bad_record_gets_more_checks_than_its_neighbour(self):
        player = Player(UIDS[:2])
        player.presence.tags[UID].miss_rate = 0.5
        player.there.clear()
        for uid in UIDS[:2]:
            player.presence.doubt(uid, player.now)
        player.confirm()
        assert [sum(step.uid == uid for step in player.steps) for uid in UIDS[:2]] == [20, 4]

    def test_a_resting_tag_waits_out_a_fade_unless_it_has_arrived_elsewhere(self):
        resting, carried = Player(), Player()
        for player in (resting, carried):
            player.now = 100
            player.line.note_run(4, 100)
        carried.presence.doubt(UID, 100)
        assert 3 <= resting.take_away() < 3.1
        assert 0.5 <= carried.take_away() < 0.6

    def test_without_pings_a_second_renewal_has_the_last_word(self):
        player = Player(can_ping=False, line=line_after(4000, 20))
        player.take_away()
        assert player.steps == [ScanStep.RENEWAL, *[ScanStep.LOOK] * 8, ScanStep.RENEWAL]

    def test_one_renewal_is_not_enough_however_many_looks_came_before(self):
        presence = Player(can_ping=False).presence
        presence.doubt(UID, 1)
        presence.doubts[UID].misses, presence.doubts[UID].seconds = 50, 50
        for now, gone in ((2, []), (3, [(UID, False)])):
            presence.begin_renewal(now)
            assert presence.look_ended(now) == gone

    def test_scans_alone_never_dismiss_a_tag_that_answers_pings(self):
        presence = Player().presence
        for now in range(1, 50):
            presence.begin_renewal(now)
            assert presence.look_ended(now) == []
        assert presence.doubts[UID].misses == 1

    def test_a_scan_that_may_have_lost_tags_is_no_miss(self):
        presence = Player().presence
        presence.begin_renewal(1)
        presence.scans.has_lost_tags = True
        presence.look_ended(1)
        assert (presence.doubts, presence.planner.next_step(Lane.LOOK, 1)) == ({}, ScanStep.WAKE)

    def test_a_miss_sets_off_no_other_check_but_a_departure_does(self):
        player = Player(UIDS[:20])
        player.there.clear()
        player.turn(Lane.ROUND)
        while not player.gone:
            assert len(player.planner.checks.needed) == 1
            player.now = player.planner.confirm_due
            player.turn(Lane.CONFIRM)
        player.turn(Lane.CONFIRM)
        player.confirm()
        assert len(player.gone) == 20

    def test_every_form_of_ping_is_tried(self):
        assert [trial_ping(UID, attempt) for attempt in range(1, 5)] == [
            ReadBlock(UID, 255),
            ReadBlock(UID, 0),
            ResetToReady(UID),
            ReadBlock(UID, 255),
        ]


class TestSurveys:
    @pytest.mark.parametrize(("line", "looks"), [(line_after(4000), 1), (line_after(4000, 20), 5)])
    def test_a_first_look_wakes_renews_and_looks_again_as_the_air_demands(self, line, looks):
        player = Player(line=line)
        player.presence.start_over(player.now, can_ping=True)
        player.confirm()
        assert player.steps == [*[ScanStep.WAKE] * 3, ScanStep.RENEWAL, *[ScanStep.LOOK] * looks]
        assert player.presence.scans.is_caught_up

    def test_a_slow_link_gets_one_wake(self):
        player = Player()
        player.planner.meter.look = 0.1
        player.presence.scans.request_renewal()
        player.confirm()
        assert player.steps == [ScanStep.WAKE, ScanStep.RENEWAL]


class TestSearches:
    def test_a_recall_is_needed_for_as_long_as_the_stay_and_ends_in_time(self):
        plan, kinds = CheckPlan(), []
        searches = Searches(plan)
        searches.recall(ReadBlock(UID, 0), 20, 0)
        while searches:
            kinds.append(UID in plan.needed)
            due = plan.next_needed()[0] if kinds[-1] else plan.next_optional(0)[0]
            searches.note_result(UID, due, answered=False)
        assert kinds == [True] * 2 + [False] * 110
        assert plan.needed == plan.optional == {}

    def test_the_least_likely_are_dropped_first(self):
        plan = CheckPlan()
        searches = Searches(plan)
        for number, uid in enumerate(UIDS):
            searches.seek(ReadBlock(uid, 0), 1 if number >= 90 else 9, 0)
        assert len(searches) == len(plan.optional) == MAX_SEARCHES
        assert set(UIDS[90:]) <= searches.keys()

    def test_a_tag_that_answers_pings_and_no_scan_is_given_up(self):
        player = Player()
        player.take_away()
        for _ in range(3):
            player.presence.ping_answered(ReadBlock(UID, 255), player.now)
            assert player.presence.scans.needs_renewal
            player.confirm()
        assert player.planner.checks.next_optional(0)[0] == player.planner.confirm_due == NEVER


def test_tags_that_came_together_stand_apart_in_the_round():
    ring = Round(0)
    for uid in UIDS[:40]:
        ring.admit(uid, 0)
    is_of_tray = "".join("x" if ring.take().uid in UIDS[20:] else "." for _ in range(80))
    assert "...." not in is_of_tray


def test_lanes_with_work_share_the_line_by_their_weights():
    policy, turns = Policy(), []
    for _ in range(1000):
        for lane in (Lane.LOOK, Lane.OPTIONAL):
            policy.claim("reader", lane, 0)
        turns.append(policy.take(1)[1])
        policy.charge(turns[-1], COST, 1)
    assert turns.count(Lane.OPTIONAL) / turns.count(Lane.LOOK) == pytest.approx(6 / 50, rel=0.02)


def test_a_tag_that_pings_dismiss_during_a_renewal_is_not_missed_by_it():
    player = Player()
    player.presence.begin_renewal(player.now)
    for now in range(1, 6):
        player.gone += player.presence.ping_missed(UID, now)
    assert (player.gone, player.presence.look_ended(6)) == ([(UID, False)], [])
