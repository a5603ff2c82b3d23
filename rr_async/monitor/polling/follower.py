"""One reader under a monitor: its health, and which duties it has."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from attrs import evolve

from rr_async.commands import Command
from rr_async.commands.inventory import Inventory, Scan, Sighting
from rr_async.commands.reader import GetInfo
from rr_async.errors import RRError
from rr_async.line.background import enter_background
from rr_async.monitor.events import ReaderOffline, ReaderOnline
from rr_async.monitor.polling.announcer import Announcer
from rr_async.monitor.polling.duty import RESTS, Duty, DutyContext, Spawn, logger
from rr_async.monitor.polling.finders import CardFinder, Finder, TagFinder
from rr_async.monitor.polling.inputs import InputFollower
from rr_async.monitor.polling.poller import Poller
from rr_async.monitor.rules.deadlines import LineUse, Obstacle
from rr_async.monitor.rules.policy import NOW, Lane
from rr_async.monitor.state import MonitorState
from rr_async.reader import Reader, background_of, is_card
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

# Seconds after a caller's command in which more are expected.
_CALLERS_REMEMBERED = 60.0
_SCANS_CUT = (
    "its scans run out of time: a tag is at the edge of the field, or there are too many for its "
    "scan time"
)
_BAD_AIR = (
    "%r: its tags miss %.0f%% of checks, so its events come later. Likely causes are another "
    "antenna too close, metal nearby, and tags that are stacked or at the edge of the field. "
    "`rr-async doctor` measures each tag."
)


class _Greeter(Duty):
    """Asks a reader who it is, while the line has not tried to reach it."""

    def _claim(self) -> None:
        self._claim_look(NOW)

    def _start(self, lane: Lane, now: float) -> None:
        self._run(self._reader.info, holding=False)


class Follower:
    """Listens to the line about one reader, and passes on what it hears to that reader's duties."""

    def __init__(self, reader: Reader, poller: Poller, state: MonitorState, spawn: Spawn) -> None:
        self._reader, self._poller, self._state = reader, poller, state
        self._background = background_of(reader)
        self._entry = entry = state.entries[reader]
        self._clock = clock = asyncio.get_running_loop().time
        context = DutyContext(
            reader, self._background, poller, state, entry, spawn, clock, self._on_change
        )
        poller.join()
        self._announcer, self._greeter = Announcer(context), _Greeter(context)
        self._input = InputFollower(context)
        self._tags = TagFinder(context, self._announcer)
        self._cards = CardFinder(context, self._announcer)
        self._duties = self._tags, self._cards, self._input, self._announcer, self._greeter
        self._active: list[Duty] = []
        # The reader's generation while it is polled.
        self._generation: int | None = None
        # For each count that waits: the number of the survey that it needs of each finder.
        self._counts: dict[Callable[[str], None], dict[Finder, int]] = {}
        self._attaching = spawn(self._attach())

    def stop(self) -> None:
        """Poll and post nothing more."""
        self._attaching.cancel()
        self._background.detach()
        self._set_active([])
        for duty in self._duties:
            duty.stop()
        self._poller.leave()
        self._end_counts("the monitor stopped following it, or its options changed")

    def doubt(self, uid: Uid) -> None:
        """Check at once whether a tag is still here."""
        finder = self._cards if is_card(uid) else self._tags
        finder.presence.doubt(uid, self._clock())
        finder.file_claims()
        self._poller.claims_changed()

    def seek(self, uid: Uid, distance: int) -> None:
        """Check in spare time whether a tag that left another reader lies here, still Quiet."""
        if self._tags.is_active:
            self._tags.planner.seek(uid, distance, self._clock())
            self._tags.file_claims()
            self._poller.claims_changed()

    @contextmanager
    def counting(self, on_end: Callable[[str], None]) -> Iterator[None]:
        """Count afresh. `on_end` gets the reason why that failed, or an empty one."""
        health = self._entry.health
        if isinstance(health, ReaderOffline):
            on_end(health.reason)
        else:
            finders = self._tags, self._cards
            self._counts[on_end] = {finder: finder.scans.request_survey() for finder in finders}
            for finder in finders:
                finder.file_claims()
            self._on_change()
        try:
            yield
        finally:
            self._counts.pop(on_end, None)

    @property
    def count_progress(self) -> int:
        return self._tags.scans.survey_steps + self._cards.scans.survey_steps

    @property
    def leave_after(self) -> float:
        return self._entry.options.leave_after

    @property
    def hold_up(self) -> str:
        """Why a count has not ended."""
        if self._generation is None:
            return "the reader has not answered"
        if self._background.held:
            return "another task holds the reader"
        is_failing = self._tags.scans.are_failing or self._cards.scans.are_failing
        return "its scans keep failing" if is_failing else "it got no turn on the line"

    # What the line tells us

    def on_health_change(self) -> None:
        background = self._background
        reason = self._unfitness() or background.trouble
        if reason is not None or not background.online:
            self._generation = None
            self._set_active([] if background.online or background.offline else [self._greeter])
            if reason is not None:
                self._post_offline(reason)
        elif background.generation != self._generation:
            self._generation = background.generation
            if not isinstance(self._entry.health, ReaderOnline):
                self._state.post(ReaderOnline(self._reader, datetime.now(UTC)))
            self._start_over()
        self._on_change()

    def on_tags(self, afi: int | None, tags: tuple[Sighting, ...]) -> None:
        if self._tags.is_active:
            self._tags.hear_tags(afi, tags)
            self._tags.file_claims()

    def on_unheard_tags(self) -> None:
        self._tags.scans.has_lost_tags = True

    def on_exchange(self, command: Command[Any], sent_at: float, ended_at: float) -> None:
        is_ours = False
        for duty in self._active:
            if duty.lane is not None:
                duty.note_exchange(command, sent_at, ended_at)
                is_ours = True
        if not (is_ours or type(command) is GetInfo):
            self._poller.short_steps_until = ended_at + _CALLERS_REMEMBERED
        if (deadlines := self._poller.deadlines).urgent:
            seconds, address = ended_at - sent_at, self._reader.address
            blame = self._blame(command, seconds)
            deadlines.note_exchange(LineUse(seconds, ended_at, blame, address, is_poll=is_ours))

    async def _attach(self) -> None:
        # The task that added this reader may have been inside `exclusive`.
        enter_background()
        for uid in (*self._entry.tags, *self._entry.unread):
            (self._cards if is_card(uid) else self._tags).take_over(uid)
        # Only a `BROADCAST` handle has to look for its reader.
        while True:
            try:
                await self._background.attach(self, max_interval=self._entry.options.max_interval)
                break
            except RRError as error:
                self._post_offline(error.problem)
                await asyncio.sleep(RESTS[-1])
        self.on_health_change()

    def _unfitness(self) -> str | None:
        """Why the reader would find nothing, even if it answers."""
        options, model = self._entry.options, self._background.model
        if options.iso15693 and options.afi is not None and model is Model.LITE:
            return "a Lite cannot scan by AFI"
        if (zone := self._entry.door_of) and model not in (None, Model.RR9001):
            return f"it is the door of zone {zone!r}, but only an RR9001 has an input"
        if model is not None and not self._duties_for(model):
            return "iso15693 is off, and only an RR3036 can follow cards"
        if self._background.online and self._background.field_switched_off:
            return "its field was switched off with close_rf(): open_rf() brings it back"
        return None

    def _duties_for(self, model: Model | None) -> list[Duty]:
        options = self._entry.options
        wanted = {
            self._tags: options.iso15693,
            self._cards: options.follows_cards and model is Model.RR3036,
            self._input: options.input and model is Model.RR9001,
        }
        return [duty for duty, is_wanted in wanted.items() if is_wanted]

    def _start_over(self) -> None:
        model = self._background.model
        duties = self._duties_for(model)
        for finder in (self._tags, self._cards):
            can_ping = finder is self._tags and model is not Model.LITE
            finder.presence.start_over(self._clock(), can_ping=can_ping)
            if finder not in duties:
                self._announcer.leave(finder.presence.clear())
        if self._input not in duties:
            self._state.drop_input(self._reader)
        self._set_active([*duties, self._announcer])

    def _set_active(self, duties: list[Duty]) -> None:
        self._active = duties
        for duty in self._duties:
            duty.set_active(duty in duties)
            duty.file_claims()

    def _on_change(self) -> None:
        if self._cards.is_active:
            # A switch of mode would wake the tags that a scan in short steps has already heard.
            self._cards.set_waiting(self._tags.scans.is_midway)
        is_first_look = not (self._entry.is_known and self._entry.has_looked)
        is_polled = self._generation is not None
        if is_first_look and is_polled and all(duty.is_caught_up for duty in self._active):
            self._state.end_first_look(self._reader)
        if self._counts and is_polled and self._announcer.is_caught_up:
            self._end_finished_counts()
        self._warn_of_bad_air()
        self._poller.claims_changed()

    def _end_finished_counts(self) -> None:
        for on_end, surveys in list(self._counts.items()):
            active = [(it.scans, survey) for it, survey in surveys.items() if it.is_active]
            if all(scans.surveys_ended >= survey for scans, survey in active):
                del self._counts[on_end]
                was_cut = any(scans.survey_was_cut for scans, _ in active)
                on_end(_SCANS_CUT if was_cut else "")

    def _end_counts(self, problem: str) -> None:
        while self._counts:
            self._counts.popitem()[0](problem)

    def _warn_of_bad_air(self) -> None:
        entry = self._entry
        if entry.missed_checks.is_steady_loss and not entry.is_warned_of_air:
            entry.is_warned_of_air = True
            logger.warning(_BAD_AIR, self._reader, 100 * entry.missed_checks.value)

    def _post_offline(self, reason: str) -> None:
        self._announcer.give_up_all(reason)
        health = self._entry.health
        if not isinstance(health, ReaderOffline):
            self._state.post(ReaderOffline(self._reader, datetime.now(UTC), reason=reason))
        elif health.reason != reason:
            self._state.amend(evolve(health, reason=reason))
        self._end_counts(reason)

    def _blame(self, command: Command[Any], seconds: float) -> Obstacle:
        if isinstance(command, Scan | Inventory):
            if self._background.model is Model.LITE:
                return Obstacle.LITE
            if isinstance(command, Inventory) and seconds >= (self._background.scan_time or 0):
                return Obstacle.SCAN_TIME
        return Obstacle.LONG_COMMAND
