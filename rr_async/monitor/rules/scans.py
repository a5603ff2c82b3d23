"""When to scan one reader, and in which way."""

from collections.abc import Iterable
from enum import Enum, auto

from attrs import define

from rr_async.monitor.options import Options
from rr_async.monitor.rules.policy import NOW
from rr_async.wire.uid import Uid

# The chance that the first look misses a tag. More looks would mark more arrivals as `initial`.
_FIRST_LOOK_RISK = 3e-4
# The same for a count.
_COUNT_RISK = 1e-4


class ScanStep(Enum):
    LOOK = auto()
    RENEWAL = auto()
    # ResetToReady to all tags. Unlike a renewal, it wakes those that a second field powers.
    WAKE = auto()


@define
class Survey:
    """A renewal, and enough looks after it that a tag misses them all with at most `risk`."""

    risk: float
    scans: int = 0


class ScanPlan:
    """`phase`, from 0 to 1, staggers the timed renewals of a line's readers."""

    def __init__(self, options: Options, phase: float, now: float) -> None:
        self._options = options
        self._timer = now + phase * options.renew_interval
        self.look_due = self.not_before = self.renewed_at = NOW
        self.are_failing = False
        # Between the steps of a scan that is made of single inventories.
        self.is_midway = False
        # Whether tags may have gone Quiet unheard, so that silence means nothing.
        self.has_lost_tags = False
        self.survey: Survey | None = None
        # A survey has ended once every tag is heard or ruled out.
        self.surveys_ended = self._surveys_begun = self._surveys_before_online = 0
        # This rises whenever a survey gets further.
        self.survey_steps = 0
        # Until the scans of the first look since the reader came online have ended.
        self.in_first_look = True
        # Whether the scans of the latest survey ran out of time.
        self.survey_was_cut = False
        # The tags that the latest survey has neither heard nor ruled out. The next waits for them.
        self.unsettled: set[Uid] = set()
        self._next_survey_risk: float | None = None
        self._is_renewal_requested = False
        self._wakes = 0

    @property
    def needs_renewal(self) -> bool:
        if self.has_lost_tags or self._is_renewal_requested:
            return True
        return self._next_survey_risk is not None and self.is_settled

    @property
    def is_settled(self) -> bool:
        """Whether the latest survey is over, with all its checks."""
        return self.survey is None and not self.unsettled

    @property
    def is_awaited(self) -> bool:
        """Whether a survey is under way or was asked for."""
        return self.survey is not None or self._next_survey_risk is not None

    @property
    def is_owed(self) -> bool:
        """Whether the next scan goes before routine polls."""
        return self.is_awaited or self.is_midway or self.has_lost_tags or self._is_renewal_requested

    @property
    def is_caught_up(self) -> bool:
        """Whether all that changed before the reader came online has been found."""
        return self.surveys_ended > self._surveys_before_online

    def start_over(self) -> None:
        self.in_first_look, self._surveys_before_online = True, self.surveys_ended
        risk = _FIRST_LOOK_RISK
        if not self.is_settled:
            # Those who wait for it get it again.
            self._surveys_begun -= 1
            risk = min(risk, self.survey.risk if self.survey else risk)
        self.survey, self.unsettled, self.is_midway, self._wakes = None, set(), False, 0
        self.request_survey(risk)

    def request_survey(self, risk: float = _COUNT_RISK) -> int:
        """Ask for a survey that begins after now. Return what `surveys_ended` will be after it.

        Requests that wait share one.
        """
        self._next_survey_risk = min(risk, self._next_survey_risk or risk)
        self.look_due = self.not_before = NOW
        return self._surveys_begun + 1

    def end_survey(self, *, was_cut: bool) -> None:
        """Its scans are over. Checks of its `unsettled` tags may go on."""
        self.survey, self.survey_was_cut, self.in_first_look = None, was_cut, False
        self.settle(None)

    def settle(self, uid: Uid | None) -> None:
        self.survey_steps += uid is None or uid in self.unsettled
        self.unsettled.discard(uid)
        if self.is_settled:
            # A new set, as an emptied one keeps its memory.
            self.surveys_ended, self.unsettled = self._surveys_begun, set()
            if self.needs_renewal:
                self.look_due = self.not_before

    def request_renewal(self) -> None:
        self._is_renewal_requested, self.look_due = True, self.not_before

    def next_step(self, wakes: int, *, renew: bool = False) -> ScanStep:
        """Return the next scan. A renewal that is owed follows so many `wakes`."""
        if self.is_midway:
            return ScanStep.LOOK
        if self.needs_renewal and self._wakes < wakes:
            return ScanStep.WAKE
        return ScanStep.RENEWAL if renew or self.needs_renewal else ScanStep.LOOK

    def note_wake(self) -> None:
        self._wakes += 1

    def begin_renewal(self, tags: Iterable[Uid], wakes: int, now: float) -> None:
        is_first = self.renewed_at == NOW
        if self._wakes >= wakes and not (is_first and now < self._timer):
            self._timer = now + self._options.renew_interval
        if self._next_survey_risk is not None and self.is_settled:
            self.survey, self._next_survey_risk = Survey(self._next_survey_risk), None
            self.unsettled = set(tags)
            self._surveys_begun += 1
        self.has_lost_tags = self._is_renewal_requested = False
        self._wakes = 0

    def note_step(self, now: float) -> None:
        """A single inventory found a tag, or the field was cycled for such steps."""
        self.is_midway = True
        self.look_due = NOW if self.survey else now

    def check_timer(self, now: float) -> None:
        """A new tag whose frame was lost whole is Quiet and unknown. Only a renewal finds it."""
        self._is_renewal_requested |= now >= self._timer

    def note_end(self, now: float, *, round_renews: bool) -> None:
        self.is_midway = self.are_failing = False
        # The timed renewal may as well wait for the round's.
        if not round_renews or now >= self.renewed_at + self._options.renew_interval:
            self.check_timer(now)
        if self.survey is not None:
            self.look_due = NOW
        else:
            self.look_due = now if self.needs_renewal else now + self._options.interval

    def note_failure(self, now: float, rest: float) -> None:
        """From the second failure in a row, scans pause for `rest` seconds."""
        self.not_before = now + rest if self.are_failing else now
        self.renewed_at = now
        self.has_lost_tags = self.are_failing = True
        self.is_midway = False
        self.look_due = max(now + self._options.interval, self.not_before)
