"""The duties that find tags and cards. They carry out the steps that a `Presence` chooses."""

from functools import cache
from typing import Any

from rr_async.commands import Command, iso14443a
from rr_async.commands.inventory import Inventory, Scan, Sighting
from rr_async.commands.status import NOTHING_DECODED, SCAN_UNFINISHED, TAG_SPOKE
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
from rr_async.monitor.rules.evidence import Ping, target
from rr_async.monitor.rules.policy import ROUND_RENEWAL_PRICE, Lane
from rr_async.monitor.rules.presence import Presence, Sweep
from rr_async.monitor.rules.round import GOLDEN_RATIO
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


class _Finder(Duty):
    def __init__(self, context: DutyContext, announcer: Announcer) -> None:
        super().__init__(context)
        self._announcer = announcer
        phase = 1 - (context.poller.readers_ever - 1) * GOLDEN_RATIO % 1
        self.presence = Presence(
            self._options, context.poller.answering_chips, phase, context.clock()
        )

    @property
    def is_caught_up(self) -> bool:
        return self.presence.is_caught_up

    def take_over(self, uid: Uid) -> None:
        self.presence.take_over(uid)

    def _claim(self) -> None:
        presence, policy, rest = self.presence, self._policy, self._rest_until
        is_owed = presence.needs_renewal or presence.is_midway
        self._claim_look(presence.look_due, presence.no_scan_before, at_once=is_owed)
        self._claim_confirmation(presence.confirm_due, is_awaited=presence.has_doubts)
        due, rank = presence.recent_claim
        policy.claim(self, Lane.RECENT, max(due, rest), rank)
        due, laps = presence.round_claim
        policy.claim_round(self, max(due, rest), laps)

    def _hear(self, uid: Uid, dsfid: int | None) -> None:
        presence = self.presence
        if (len(presence) < MAX_TAGS or uid in presence) and presence.hear(uid, self._clock()):
            self._announcer.arrive(uid, dsfid, is_old=presence.is_fresh)

    def _look_failed(self, *, ran_out_of_time: bool = False) -> None:
        rest = self._seconds * min(self._poller.readers - 1, _REST_PER_SECOND_WASTED)
        self.presence.look_failed(self._clock(), ran_out_of_time=ran_out_of_time, rest=rest)


class TagFinder(_Finder):
    """Follows ISO15693 tags. It also hears the tags that other tasks' scans find."""

    def __init__(self, context: DutyContext, announcer: Announcer) -> None:
        super().__init__(context, announcer)
        self._step: Sweep | Ping = Sweep.CONTINUED
        self._heard = self._heard_again = self._steps = 0

    def hear_tags(self, afi: int | None, tags: tuple[Sighting, ...]) -> None:
        all_are_ours = not self._options.afi or afi == self._options.afi
        self._heard += len(tags)
        for tag in tags:
            is_known = tag.uid in self.presence
            self._heard_again += is_known
            if all_are_ours or is_known:
                self._hear(tag.uid, tag.dsfid)
            else:
                # It is Quiet now, and only a scan with our AFI can tell if it is ours.
                self.presence.needs_renewal = True

    def _start(self, lane: Lane, now: float) -> None:
        presence = self.presence
        self._step = step = presence.next_step(lane, now)
        is_calm = presence.is_calm and not self._options.max_interval
        self._is_routine = is_calm and lane in _ROUTINE and step is not Sweep.RENEWED
        self._heard = self._heard_again = 0
        if not isinstance(step, Sweep):
            self._send(step, self._pinged)
        elif not self._goes_in_steps(step, now):
            if step is Sweep.RENEWED:
                presence.begin_renewal()
            self._send(_scan(self._options.afi, renew=step is Sweep.RENEWED), self._scanned)
        elif step is Sweep.RENEWED:
            self._run(self._wake_all)
        else:
            self._send(_inventory(self._options.afi), self._took_one)

    def _goes_in_steps(self, step: Sweep, now: float) -> bool:
        """Whether to take one tag at a time. That costs more, but no one waits long."""
        presence, renews = self.presence, step is Sweep.RENEWED
        if not (renews or presence.is_midway or self._poller.deadlines.urgent):
            return False
        if self._background.model is Model.LITE:
            return False
        if self._poller.deadlines.urgent or presence.is_midway:
            # An empty door is renewed sooner by one scan than by the three commands of the steps.
            return not (renews and self._options.max_interval and presence.is_known_empty)
        # Where renewals are the cheapest check, each further exchange is too dear.
        is_wanted = now < self._poller.short_steps_until and len(presence) > 1
        return is_wanted and not (presence.is_fresh or presence.round_was_renewal)

    def _claim_again(self, lane: Lane) -> None:
        """Nearly every poll finds nothing, and so changes only the claim of its own lane.

        The poller need not be told, as the line asks it for a poll right after this one.
        """
        presence = self.presence
        if not presence.is_calm:
            self._claim()
            self._on_change()
        elif lane is Lane.LOOK:
            self._claim_look(presence.look_due)
        else:
            self._policy.claim_round(self, *presence.round_claim)

    def _pinged(self, poll: Poll[Any]) -> None:
        ping, error, now = self._step, poll.error, self._clock()
        assert not isinstance(ping, Sweep)
        if error is None or (isinstance(error, StatusError) and error.status in TAG_SPOKE):
            self.presence.meter.note_ping(self._seconds)
            self.presence.ping_answered(ping, now)
        elif isinstance(error, NoTagError):
            self._announcer.leave(self.presence.ping_missed(target(ping), now))
        else:
            # A reader may refuse or ignore a command that this tag gives no proper answer to.
            is_odd = isinstance(error, StatusError | ReaderTimeoutError | ValueError)
            is_odd &= self._background.online and not isinstance(error, FieldOffError)
            self.presence.ping_failed(target(ping), now, may_be_the_tag=is_odd)
            self._end(error)
            return
        self._end()

    def _scanned(self, poll: Poll[Any]) -> None:
        self._end_look(poll.error, renewed=self._step is Sweep.RENEWED)

    async def _wake_all(self) -> None:
        """Begin a renewal in short steps. Not every tag knows ResetToReady, so cycle the field."""
        if not self._background.field_switched_off:
            await antenna_of(self._reader).cycle_field()
            self._steps = 0
            self.presence.begin_renewal()
            self.presence.look_goes_on(self._clock())

    def _took_one(self, poll: Poll[Any]) -> None:
        presence, error = self.presence, poll.error
        self._steps += 1
        if error is None and self._steps > 2 * len(presence) + _SPARE_STEPS:
            error = IncompleteScanError("tags keep answering, and do not stay Quiet")
        if error is not None:
            self._end_look(None if isinstance(error, NoTagError) else error, renewed=False)
            return
        # While known tags answer one by one, a new one has to wait.
        if self._steps == 1 or not self._heard_again:
            self._note_look(self._sent_at)
        self._poller.deadlines.note_step(self._seconds)
        presence.meter.note_scan(self._seconds, 1, renewed=False, ended=False)
        presence.look_goes_on(self._clock())
        self._end()

    def _end_look(self, error: BaseException | None, *, renewed: bool) -> None:
        presence, was_fresh = self.presence, self.presence.is_fresh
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
        presence.meter.note_scan(self._seconds, self._heard, renewed=renewed, ended=True)
        if renewed and self.lane is Lane.ROUND:
            self._seconds *= ROUND_RENEWAL_PRICE
        elif renewed and not was_fresh:
            until = self._clock() + _RENEWALS_APART
            self._poller.short_steps_until = max(self._poller.short_steps_until, until)
            # On a Lite, every confirmation is a renewal. The round could not pay for them all.
            seconds = 0.0 if self._background.model is Model.LITE else self._seconds
            self._policy.count_as_round(self, seconds, ends_lap=presence.round_was_renewal)
        if gone := presence.look_ended(self._clock(), renewed_whole=renewed):
            self._announcer.leave(gone)
        self._end()


class CardFinder(_Finder):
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
        renew = self.presence.next_step(lane, now) is Sweep.RENEWED
        self._run(lambda: self._look(renew=renew))

    async def _look(self, *, renew: bool) -> None:
        try:
            await (self._list_all() if renew else self._find_new())
        except Exception:
            self._look_failed()
            raise
        self._announcer.leave(self.presence.look_ended(self._clock()))

    async def _list_all(self) -> None:
        self.presence.begin_renewal()
        for card in await self._reader.cards():
            self._hear_card(card.uid)

    async def _find_new(self) -> None:
        antenna, heard = antenna_of(self._reader), set[Uid]()
        # A caller may have halted a card that we never heard. But waking all shows only one.
        include_halted = self.presence.doubts_all
        while uid := await next_card(antenna, include_halted=include_halted and not heard):
            if uid in heard or len(heard) == MAX_CARDS:
                raise IncompleteScanError("cards keep answering, and do not stay halted")
            heard.add(uid)
            self._hear_card(uid)
        if self.lane is Lane.URGENT and not heard:
            self._poller.deadlines.note_urgent_look(self._seconds)

    def _hear_card(self, uid: Uid) -> None:
        if _is_random(uid):
            if self._phone is None or self._phone not in self.presence:
                self._phone = uid
            uid = self._phone
        self._hear(uid, None)


def _ran_out_of_time(error: BaseException) -> bool:
    if isinstance(error, StatusError):
        return error.status in (NOTHING_DECODED, SCAN_UNFINISHED)
    return isinstance(error, IncompleteScanError)


def _is_random(uid: Uid) -> bool:
    return len(bytes(uid)) == 4 and bytes(uid)[0] == _RANDOM_UID
