"""Carry out the polls of one reader, and post what they show."""

import asyncio
import logging
from datetime import UTC, datetime
from typing import Any

from attrs import evolve

from rr_async.commands import Command, iso15693
from rr_async.commands.inventory import Scan, Sighting
from rr_async.commands.status import TAG_SPOKE
from rr_async.errors import (
    FieldOffError,
    IncompleteScanError,
    NoTagError,
    ReaderTimeoutError,
    RRError,
    StatusError,
    located,
)
from rr_async.line.background import MOST_TAGS, enter_background
from rr_async.monitor.board import Board
from rr_async.monitor.events import ReaderOffline, ReaderOnline, TagArrived, TagLeft
from rr_async.monitor.options import Options
from rr_async.monitor.poller import Poller
from rr_async.monitor.presence import CardsStep, FetchStep, PingStep, Presence, ScanStep, Step
from rr_async.reader import Reader, background_of
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

logger = logging.getLogger("rr_async")

# Seconds of rest after failures in a row. A reader in trouble must not take the whole line.
_RESTS = (0.0, 0.1, 0.5, 2.0)
# A reader whose scans keep failing leaves most of the line to the others.
_REST_PER_SECOND_WASTED = 4
# Steps of this size spread any number of readers evenly over a period.
_GOLDEN_RATIO = 0.618034


def _now() -> datetime:
    return datetime.now(UTC)


class Watch:
    """One reader under a monitor. It also hears the tags that other tasks' scans find."""

    def __init__(self, reader: Reader, poller: Poller, board: Board, options: Options) -> None:
        self._reader = reader
        self._background = background_of(reader)
        self._poller = poller
        self._board = board
        self._options = options
        self._loop = asyncio.get_running_loop()
        phase = 1 - poller.watches_ever * _GOLDEN_RATIO % 1
        self.presence = Presence(
            interval=options.interval,
            renew_interval=options.renew_interval,
            first_renewal=self._loop.time() + phase * options.renew_interval,
        )
        # Arrivals that wait for their bytes.
        self._unannounced: dict[Uid, TagArrived] = {}
        self._next_step: asyncio.Future[Step] | None = None
        self._generation: int | None = None
        self._heard_under_other_afi = False
        self._failures = 0
        self._last_scan_failed = False
        self._stopped = False
        poller.join()

    async def run(self) -> None:
        # The task that added this reader may have been inside `exclusive`.
        enter_background()
        await self._attach()
        self.on_health_change()
        while True:
            step = await self._wait_for_step()
            try:
                await self._perform(step)
                self._failures = 0
            except Exception as error:
                await self._recover(step, error)

    def stop(self) -> None:
        """Post nothing more. The task that runs `run` must be cancelled too."""
        self._stopped = True
        self._background.detach()
        self._poller.leave(self)

    def assign(self, step: Step) -> None:
        next_step, self._next_step = self._next_step, None
        if next_step is not None and not next_step.done():
            next_step.set_result(step)

    # What the line tells us

    def on_health_change(self) -> None:
        background, reason = self._background, None
        if self._cannot_filter:
            reason = "a Lite cannot scan by AFI"
        elif not background.online:
            self._generation, reason = None, background.trouble
        elif background.generation != self._generation:
            self._generation = background.generation
            self._failures = 0
            self.presence.start_over(
                can_read=background.model is not Model.LITE,
                lists_cards=self._options.cards and background.model is Model.RR3036,
            )
            if not isinstance(self._board.entries[self._reader].health, ReaderOnline):
                self._post(ReaderOnline(self._reader, _now()))
        if reason is not None:
            self._post_offline(reason)
        self._offer_if_usable()

    def on_tags(self, afi: int | None, tags: tuple[Sighting, ...]) -> None:
        presence, now = self.presence, self._loop.time()
        all_are_ours = not self._options.afi or afi == self._options.afi
        for tag in tags:
            if self._cannot_filter or len(presence) >= MOST_TAGS:
                break
            if not all_are_ours and tag.uid not in presence:
                # It is Quiet now, and only a scan with our AFI can tell if it is ours.
                self._heard_under_other_afi = presence.needs_renewal = True
            elif presence.hear(tag.uid, tag.dsfid, now):
                self._arrive(tag.uid, tag.dsfid)
        self._offer_if_usable()

    def on_unheard_tags(self) -> None:
        self.presence.needs_renewal = True

    def on_exchange(self, command: Command[Any], sent_at: float, ended_at: float) -> None:
        pass

    # Steps

    async def _wait_for_step(self) -> Step:
        next_step: asyncio.Future[Step] = self._loop.create_future()
        self._next_step = next_step
        self._offer_if_usable()
        try:
            return await next_step
        finally:
            self._poller.started(self)

    def _offer_if_usable(self) -> None:
        if self._next_step is None or self._stopped:
            return
        if self._background.offline or self._cannot_filter:
            self._poller.withdraw(self)
        else:
            self._poller.offer(self)

    async def _perform(self, step: Step) -> None:
        match step:
            case ScanStep():
                await self._scan(step)
            case PingStep():
                await self._ping(step)
            case FetchStep():
                await self._fetch(step.uid)
            case CardsStep():
                await self._list_cards()

    async def _scan(self, step: ScanStep) -> None:
        if not self._background.online:
            # Coming online calls for a renewal. Learn that first, or it would be done twice.
            await self._reader.info()
            return
        if step.renew:
            self._heard_under_other_afi = False
            self.presence.begin_renewal()
        generation = self._generation
        line_time = self._background.line_time
        try:
            is_sound = await self._background.scan(Scan(self._options.afi, step.renew))
        except IncompleteScanError:
            if self._last_scan_failed:
                factor = min(self._poller.watches - 1, _REST_PER_SECOND_WASTED)
                wasted = self._background.line_time - line_time
                self.presence.no_scan_before = self._loop.time() + factor * wasted
            self._last_scan_failed = True
            raise
        self._last_scan_failed = False
        if step.renew:
            is_sound &= not self._heard_under_other_afi
        else:
            is_sound = not self.presence.needs_renewal
        is_sound &= generation == self._generation
        now = self._loop.time()
        for uid in self.presence.scan_completed(now, renewed=step.renew, is_sound=is_sound):
            self._leave(uid)
        if not self._board.entries[self._reader].has_looked:
            self._board.end_first_look(self._reader)

    async def _ping(self, step: PingStep) -> None:
        try:
            await self._reader.execute(iso15693.ReadBlock(step.uid, 0, step.block_size))
        except NoTagError:
            if self.presence.ping_missed(step.uid, self._loop.time()):
                self._leave(step.uid)
            return
        except (StatusError, ReaderTimeoutError, ValueError) as error:
            if not (isinstance(error, StatusError) and error.status in TAG_SPOKE):
                if self._reader.online and not isinstance(error, FieldOffError):
                    self.presence.ping_went_wrong(step.uid)
                raise
        if (dsfid := self.presence.ping_answered(step, self._loop.time())) is not None:
            self._arrive(step.uid, dsfid)

    async def _fetch(self, uid: Uid) -> None:
        assert self._options.read is not None
        try:
            data = await self._reader.tag(uid).read(*self._options.read)
        except RRError as error:
            self._announce(uid, error=error)
        except ValueError as error:
            # Such as a range past the end of this tag.
            failure = located(RRError(str(error)), self._reader.port, self._reader.address)
            self._announce(uid, error=failure)
        else:
            self._announce(uid, data=data)

    async def _list_cards(self) -> None:
        cards = await self._reader.cards() if self.presence.lists_cards else []
        come, gone = self.presence.cards_listed((card.uid for card in cards), self._loop.time())
        for uid in come:
            self._post(TagArrived(self._reader, uid, _now()))
        for uid in gone:
            self._leave(uid)

    async def _recover(self, step: Step, error: Exception) -> None:
        if isinstance(step, FetchStep):
            self._announce(step.uid, error=RRError(f"the read failed ({error})"))
        else:
            self.presence.step_failed(step, self._loop.time())
        if not isinstance(error, RRError):
            logger.error("polling %r failed", self._reader, exc_info=error)
        elif self._failures == len(_RESTS) - 1 and self._reader.online:
            logger.warning("polling keeps failing: %s", error)
        rest = _RESTS[min(self._failures, len(_RESTS) - 1)]
        self._failures += 1
        self._poller.dispatch()
        await asyncio.sleep(rest)

    # Events

    def _arrive(self, uid: Uid, dsfid: int) -> None:
        event = TagArrived(self._reader, uid, _now(), dsfid=dsfid)
        if self._options.read is None:
            self._post(event)
        else:
            self._unannounced[uid] = event
            self.presence.to_fetch.append(uid)

    def _announce(
        self, uid: Uid, *, data: bytes | None = None, error: RRError | None = None
    ) -> None:
        if (event := self._unannounced.pop(uid, None)) is not None:
            self.presence.to_fetch.remove(uid)
            # The event outlives the call, and must not keep its frames alive.
            self._post(evolve(event, data=data, error=error and error.with_traceback(None)))

    def _leave(self, uid: Uid) -> None:
        self._announce(uid, error=RRError("the tag left before it could be read"))
        self._post(TagLeft(self._reader, uid, _now()))

    def _post_offline(self, reason: str) -> None:
        for uid in list(self._unannounced):
            self._announce(uid, error=RRError(f"the tag could not be read: {reason}"))
        if not isinstance(self._board.entries[self._reader].health, ReaderOffline):
            self._post(ReaderOffline(self._reader, _now(), reason=reason))

    def _post(self, event: TagArrived | TagLeft | ReaderOnline | ReaderOffline) -> None:
        if not self._stopped:
            self._board.post(event)

    @property
    def _cannot_filter(self) -> bool:
        return self._options.afi is not None and self._background.model is Model.LITE

    async def _attach(self) -> None:
        """Only a `BROADCAST` handle has to look for its reader."""
        while True:
            try:
                return await self._background.attach(self)
            except RRError as error:
                self._post_offline(error.problem)
                await asyncio.sleep(_RESTS[-1])
