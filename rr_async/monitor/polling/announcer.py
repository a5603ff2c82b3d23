"""Post a reader's arrivals and departures. An arrival waits for what is to be read from its tag."""

from datetime import UTC, datetime

from attrs import evolve

from rr_async.contents import Contents
from rr_async.errors import RRError, located
from rr_async.monitor.events import NOTICED_LATE, TagArrived
from rr_async.monitor.options import Options
from rr_async.monitor.polling.duty import Duty
from rr_async.monitor.rules.policy import NEVER, Lane
from rr_async.monitor.rules.presence import Departure
from rr_async.reader import is_card, tag_or_card
from rr_async.tags.contents import read_contents
from rr_async.wire.uid import Uid


class Announcer(Duty):
    looks = False

    @property
    def is_caught_up(self) -> bool:
        return not self._entry.unread

    def arrive(self, uid: Uid, dsfid: int | None, *, is_old: bool) -> None:
        """With `is_old`, the tag may have come long ago, before the reader was online."""
        is_known = self._entry.is_known
        event = TagArrived(
            self._reader,
            uid,
            datetime.now(UTC),
            initial=is_old and not is_known,
            dsfid=dsfid,
            reason=NOTICED_LATE if is_old and is_known else "",
        )
        if self._options.contents or _wants_bytes(uid, self._options):
            self._entry.unread[uid] = event
            self.file_claims()
        else:
            self._context.state.post(event)

    def leave(self, departures: list[Departure]) -> None:
        for uid, is_old in departures:
            self._give_up(uid, "the tag left before it could be read")
            self._context.state.post_departure(self._reader, uid, NOTICED_LATE if is_old else "")

    def give_up_all(self, cause: str) -> None:
        for uid in list(self._entry.unread):
            self._give_up(uid, f"the tag could not be read: {cause}")

    def _give_up(self, uid: Uid, problem: str) -> None:
        if uid in self._entry.unread:
            self._context.state.post(self._failed(self._entry.unread.pop(uid), problem))
            self.file_claims()

    def _failed(self, event: TagArrived, problem: str) -> TagArrived:
        return evolve(
            event,
            error=RRError(problem) if _wants_bytes(event.uid, self._options) else None,
            contents=Contents(error=problem) if self._options.contents else None,
        )

    def _claim(self) -> None:
        due = self._rest_until if self._entry.unread else NEVER
        self._claim_confirmation(due)
        if self._options.max_interval:
            # A tap is over soon.
            self._policy.claim(self, Lane.URGENT, due)

    def _start(self, lane: Lane, now: float) -> None:
        self._run(self._read_oldest)

    async def _read_oldest(self) -> None:
        if not self._entry.unread:
            return
        event = waiting = next(iter(self._entry.unread.values()))
        try:
            event = await read_arrival(event, self._options)
        except Exception as error:
            event = self._failed(event, f"the read failed ({error})")
            raise
        finally:
            # Meanwhile the reader may have gone offline, or the monitor have let go of it.
            if self.is_active and self._entry.unread.get(event.uid) is waiting:
                del self._entry.unread[event.uid]
                self._context.state.post(event)


async def read_arrival(event: TagArrived, options: Options) -> TagArrived:
    """Return `event` with what `options` ask to be read from its tag, or with why that failed."""
    if _wants_bytes(event.uid, options):
        event = await _with_bytes(event, options)
    return evolve(event, contents=await _contents_of(event, options)) if options.contents else event


def _wants_bytes(uid: Uid, options: Options) -> bool:
    return options.read is not None and not is_card(uid)


async def _with_bytes(event: TagArrived, options: Options) -> TagArrived:
    reader = event.reader
    assert options.read is not None
    try:
        return evolve(event, data=await reader.tag(event.uid).read(*options.read), error=None)
    except RRError as failure:
        # The event outlives the call, and must not keep its frames alive.
        error = failure.with_traceback(None)
    except ValueError as failure:
        # Such as a range past the end of this tag.
        error = located(RRError(str(failure)), reader.port, reader.address)
    return evolve(event, data=None, error=error)


async def _contents_of(event: TagArrived, options: Options) -> Contents:
    try:
        async with tag_or_card(event.reader, event.uid) as tag:
            return await read_contents(tag, options.contents)
    except RRError as error:
        return Contents(error=error.problem)
