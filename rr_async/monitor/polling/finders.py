"""The duties that find tags and cards. They carry out the steps that a `Planner` chooses."""

from collections import Counter
from functools import cache
from typing import Any

from rr_async.commands import Command, iso14443a, iso15693
from rr_async.commands.inventory import Inventory, Scan, Sighting
from rr_async.commands.status import NOTHING_DECODED, SCAN_UNFINISHED
from rr_async.errors import (
    FieldOffError,
    IncompleteScanError,
    NoTagError,
    ReaderTimeoutError,
    StatusError,
)
from rr_async.line.background import MAX_TAGS, Poll
from rr_async.monitor.polling.announcer import Announcer
from rr_async.monitor.polling.duty import Duty, DutyContext
from rr_async.monitor.rules.deadlines import Obstacle
from rr_async.monitor.rules.pings import Ping, target
from rr_async.monitor.rules.policy import NOW, ROUND_RENEWAL_PRICE, Lane
from rr_async.monitor.rules.presence import Presence
from rr_async.monitor.rules.round import GOLDEN_RATIO
from rr_async.monitor.rules.scans import ScanStep
from rr_async.reader import antenna_of
from rr_async.tags.search_a import MAX_CARDS, next_card
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

# A reader whose scans keep failing leaves most of the line to the others.
_REST_PER_SECOND_WASTED = 4
# Single inventories may hear so many tags again, beyond twice over, before they are called endless.
_SPARE_STEPS = 4
# ISO14443-3 gives this first byte to UIDs of 4 bytes that are new each time the field returns.
_RANDOM_UID = 0x08
# Two whole renewals within so many seconds would hold up one event twice.
_RENEWALS_APART = 1.5
_ROUTINE = (Lane.LOOK, Lane.ROUND)

# Making a command checks its arguments, which is too slow to do for each poll.
_scan, _inventory = cache(Scan), cache(Inventory)
_WAKE = iso15693.ResetToReady(iso15693.ALL)


class Finder(Duty):
    def __init__(self, context: DutyContext, announcer: Announcer) -> None:
        super().__init__(context)
        self._announcer = announcer
        poller, misses = context.poller, context.entry.missed_checks
        phase = 1 - (poller.readers_ever - 1) * GOLDEN_RATIO % 1
        self.presence = Presence(self._options, poller.evidence, misses, phase, context.clock())
        self.planner, self.scans = self.presence.planner, self.presence.scans

    @property
    def is_caught_up(self) -> bool:
        return self.scans.is_caught_up

    def take_over(self, uid: Uid) -> None:
        self.presence.take_over(uid)

    def _claim(self) -> None:
        planner, scans = self.planner, self.scans
        planner.checks.is_changed = False
        is_owed = scans.is_midway or scans.needs_renewal
        self._claim_look(scans.look_due, scans.not_before, at_once=is_owed)
        if scans.survey is not None and not (is_owed or self._options.max_interval):
            # Its few looks go first, since whatever comes before the end of a first one is initial.
            self._policy.claim(self, Lane.CONFIRM, max(scans.look_due, self._rest_until), NOW)
        else:
            self._claim_confirmation(planner.confirm_due, is_awaited=bool(self.presence.doubts))
        self._claim_optional()
        due, laps = planner.round_claim
        self._policy.claim_round(self, max(due, self._rest_until), laps)

    def _claim_optional(self) -> None:
        due, rank, _ = self.planner.checks.next_optional(self._clock())
        self._policy.claim(self, Lane.OPTIONAL, max(due, self._rest_until), rank)

    def _hear(self, uid: Uid, dsfid: int | None) -> None:
        presence = self.presence
        has_room = len(presence.tags) < MAX_TAGS or uid in presence.tags
        if has_room and presence.hear(uid, self._clock()):
            self._announcer.arrive(uid, dsfid, is_old=self.scans.in_first_look)

    def _look_failed(self, *, ran_out_of_time: bool = False) -> None:
        rest = self._seconds * min(self._poller.readers - 1, _REST_PER_SECOND_WASTED)
        self.presence.look_failed(self._clock(), ran_out_of_time=ran_out_of_time, rest=rest)


class TagFinder(Finder):
    """Follows ISO15693 tags. It also hears the tags that other tasks' scans find."""

    def __init__(self, context: DutyContext, announcer: Announcer) -> None:
        super().__init__(context, announcer)
        self._step: ScanStep | Ping = ScanStep.LOOK
        self._heard = self._heard_again = self._steps = 0

    def hear_tags(self, afi: int | None, tags: tuple[Sighting, ...]) -> None:
        all_are_ours = not self._options.afi or afi == self._options.afi
        self._heard += len(tags)
        for tag in tags:
            is_known = tag.uid in self.presence.tags
            self._heard_again += is_known
            if all_are_ours or is_known:
                self._hear(tag.uid, tag.dsfid)
            else:
                # It is Quiet now, and only a scan with our AFI can tell if it is ours.
                self.scans.has_lost_tags = True

    def _start(self, lane: Lane, now: float) -> None:
        self._step = step = self.planner.next_step(lane, now)
        self._is_routine = lane in _ROUTINE and not self._options.max_interval
        if not isinstance(step, ScanStep):
            self._send(step, self._pinged)
            return
        self._is_routine &= step is ScanStep.LOOK and self.scans.survey is None
        self._heard = self._heard_again = 0
        renew = step is ScanStep.RENEWAL
        if step is ScanStep.WAKE:
            self._send(_WAKE, self._woke)
        elif not self._goes_in_steps(now, renew=renew):
            if renew:
                self.presence.begin_renewal(now)
            self._send(_scan(self._options.afi, renew=renew), self._scanned)
        elif renew:
            self._run(self._cycle_field)
        else:
            self._send(_inventory(self._options.afi), self._took_one)

    def _goes_in_steps(self, now: float, *, renew: bool) -> bool:
        """Return whether to take one tag at a time. That costs more, but no one waits long."""
        presence, must = self.presence, self.scans.is_midway or self._poller.deadlines.urgent
        if not (renew or must) or self._background.model is Model.LITE:
            return False
        if must:
            # An empty door is renewed sooner by one scan than by the three commands of the steps.
            is_known_empty = not (presence.tags or self.scans.in_first_look)
            return not (renew and self._options.max_interval and is_known_empty)
        # Where renewals are the cheapest check, each further exchange is too dear.
        is_wanted = now < self._poller.short_steps_until and len(presence.tags) > 1
        return is_wanted and not (self.scans.is_awaited or self.planner.round_was_renewal)

    def _claim_again(self, lane: Lane) -> None:
        """Nearly every poll finds nothing, and so changes only the claim of its own lane.

        The poller need not be told, as the line asks it for a poll right after this one.
        """
        planner = self.planner
        if planner.checks.is_changed or self.scans.is_owed:
            self._claim()
            self._context.on_change()
        elif lane is Lane.ROUND:
            self._policy.claim_round(self, *planner.round_claim)
        else:
            self._claim_look(self.scans.look_due)
            if planner.checks.optional:
                self._claim_optional()

    def _pinged(self, poll: Poll[Any]) -> None:
        ping, error, now = self._step, poll.error, self._clock()
        assert not isinstance(ping, ScanStep)
        if self.lane is Lane.CONFIRM and self.planner.is_early_turn(target(ping)):
            self._policy.count_as_round(self, self._seconds, ends_lap=False)
        if error is None:
            self.planner.meter.note_ping(self._seconds)
            self.presence.ping_answered(ping, now)
        elif isinstance(error, NoTagError):
            self._announcer.leave(self.presence.ping_missed(target(ping), now))
        else:
            # A reader may refuse or ignore a command that this tag gives no proper answer to.
            is_odd = isinstance(error, StatusError | ReaderTimeoutError | ValueError)
            is_odd &= self._background.online and not isinstance(error, FieldOffError)
            self.presence.ping_failed(target(ping), now, may_be_the_tag=is_odd)
        self._end(None if isinstance(error, NoTagError) else error)

    def _woke(self, poll: Poll[Any]) -> None:
        # All tags answer at once, so the reader may make anything of it.
        self.scans.note_wake()
        meter = self.planner.meter
        meter.look = meter.look or self._seconds
        self._end(None if isinstance(poll.error, StatusError) else poll.error)

    def _scanned(self, poll: Poll[Any]) -> None:
        self._end_look(poll.error, renewed=self._step is ScanStep.RENEWAL)

    async def _cycle_field(self) -> None:
        """Begin a renewal in short steps."""
        if not self._background.field_switched_off:
            await antenna_of(self._reader).cycle_field()
            self._steps = 0
            self.presence.begin_renewal(self._clock())
            self.scans.note_step(self._clock())

    def _took_one(self, poll: Poll[Any]) -> None:
        presence, error = self.presence, poll.error
        self._steps += 1
        if error is None and self._steps > 2 * len(presence.tags) + _SPARE_STEPS:
            error = IncompleteScanError("tags keep answering, and do not stay Quiet")
        if error is not None:
            self._end_look(None if isinstance(error, NoTagError) else error, renewed=False)
            return
        # While known tags answer one by one, a new one has to wait.
        if self._steps == 1 or not self._heard_again:
            self._note_look(self._sent_at)
        self._poller.deadlines.note_step(self._seconds)
        self.planner.meter.note_scan(self._seconds, 1, renewed=False, ended=False)
        self.scans.note_step(self._clock())
        self._end()

    def _end_look(self, error: BaseException | None, *, renewed: bool) -> None:
        presence = self.presence
        if self._seconds:
            obstacle = Obstacle.RESTING_TAGS if self._steps > 1 else Obstacle.BUSY
            self._note_look(self._sent_at, obstacle)
        self._steps = 0
        if error is not None:
            self._look_failed(ran_out_of_time=_ran_out_of_time(error))
            self._end(error)
            return
        if self.lane is Lane.URGENT and not (self._heard or renewed):
            self._poller.deadlines.note_urgent_look(self._seconds)
        self.planner.meter.note_scan(self._seconds, self._heard, renewed=renewed, ended=True)
        if renewed and self.lane is Lane.ROUND:
            self._seconds *= ROUND_RENEWAL_PRICE
        elif renewed and not self.scans.in_first_look:
            until = self._clock() + _RENEWALS_APART
            self._poller.short_steps_until = max(self._poller.short_steps_until, until)
            # On a Lite, every confirmation is a renewal. The round could not pay for them all.
            seconds = 0.0 if self._background.model is Model.LITE else self._seconds
            self._policy.count_as_round(self, seconds, ends_lap=self.planner.round_was_renewal)
        if gone := presence.look_ended(self._clock(), renewed_whole=renewed):
            self._announcer.leave(gone)
        self._end()


class CardFinder(Finder):
    """Follows ISO14443A cards. It halts each, so that a look at the rest is one short request."""

    def __init__(self, context: DutyContext, announcer: Announcer) -> None:
        super().__init__(context, announcer)
        # The UID under which the latest phone arrived.
        self._phone: Uid | None = None
        self._is_waiting = False

    def take_over(self, uid: Uid) -> None:
        super().take_over(uid)
        if _is_random(uid):
            self._phone = uid

    def set_waiting(self, waiting: bool) -> None:
        """Let all turns pass, or take them again."""
        self._is_waiting = waiting
        self.file_claims()

    def take_turn(self, lane: Lane, now: float) -> None:
        if not self._is_waiting:
            super().take_turn(lane, now)

    def note_exchange(self, command: Command[Any], sent_at: float, ended_at: float) -> None:
        super().note_exchange(command, sent_at, ended_at)
        if self._holds and type(command) is iso14443a.Request:
            self._note_look(sent_at)

    def _start(self, lane: Lane, now: float) -> None:
        renew = self.planner.next_step(lane, now) is ScanStep.RENEWAL
        self._run(lambda: self._look(renew=renew))

    async def _look(self, *, renew: bool) -> None:
        try:
            await (self._list_all() if renew else self._find_new())
        except Exception:
            self._look_failed()
            raise
        self._announcer.leave(self.presence.look_ended(self._clock()))

    async def _list_all(self) -> None:
        self.presence.begin_renewal(self._clock())
        for card in await self._reader.cards():
            self._hear_card(card.uid)

    async def _find_new(self) -> None:
        antenna, heard = antenna_of(self._reader), Counter[Uid]()
        # A caller may have halted a card that we never heard. But waking all shows only one.
        include_halted = len(self.presence.doubts) == len(self.presence.tags)
        while uid := await next_card(antenna, include_halted=include_halted and not heard):
            heard[uid] += 1
            # A card may miss a halt, which has no answer.
            if heard[uid] > _SPARE_STEPS or len(heard) > MAX_CARDS:
                raise IncompleteScanError("cards keep answering, and do not stay halted")
            self._hear_card(uid)
        if not heard:
            self.planner.meter.note_scan(self._seconds, 0, renewed=False, ended=True)
            if self.lane is Lane.URGENT:
                self._poller.deadlines.note_urgent_look(self._seconds)

    def _hear_card(self, uid: Uid) -> None:
        if _is_random(uid):
            if self._phone not in self.presence.tags:
                self._phone = uid
            uid = self._phone or uid
        self._hear(uid, None)


def _ran_out_of_time(error: BaseException) -> bool:
    if isinstance(error, StatusError):
        return error.status in (NOTHING_DECODED, SCAN_UNFINISHED)
    return isinstance(error, IncompleteScanError)


def _is_random(uid: Uid) -> bool:
    return len(bytes(uid)) == 4 and bytes(uid)[0] == _RANDOM_UID
