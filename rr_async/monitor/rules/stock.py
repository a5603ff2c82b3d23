"""A zone's stock, and which of its changes an opening of the door may be charged with."""

import math
from collections.abc import Hashable, Mapping, Set
from datetime import datetime
from typing import Generic, NamedTuple, TypeVar

from rr_async.wire.uid import Uid

R = TypeVar("R", bound=Hashable)

NO_OPENING = "no opening of the door was seen since the last count"
NOT_WATCHED = "the door was not watched all the time, so this may cover any number of openings"
COUNTED_LATE = "this is from a reader that could not be counted earlier"
REOPENED = "the door opened again before its count had ended, so this covers several openings"
IN_PART = "changes that may be older than this opening are in the event before this one"


class Booking(NamedTuple):
    taken: frozenset[Uid]
    added: frozenset[Uid]
    opened: datetime | None = None
    reason: str = ""
    initial: bool = False


class Stock(Generic[R]):
    """What a zone held at its last count, and what is known of its door since."""

    def __init__(self, *, has_door: bool) -> None:
        # Each tag and the reader that had it, if that is known. None before the first count.
        self.tags: dict[Uid, R | None] | None = None
        # The readers whose differences have yet to be booked.
        self.uncounted: set[R] = set()
        # Whether the next count gives an event even if nothing has changed.
        self.owes_event = False
        self._has_door = has_door
        self._opened: datetime | None = None
        # The door's last reading before it opened.
        self._seen_closed_at = math.inf
        self._was_reopened = False
        self._was_watched = False
        # When the monitor first differed from the stock on each tag, while the door was closed.
        self._noticed: dict[Uid, float] = {}

    @property
    def is_in_doubt(self) -> bool:
        """Whether a count is called for although the door has not closed."""
        return self.tags is None or bool(self._noticed or self.uncounted) or not self._was_watched

    def note_presence(self, uid: Uid, now: float, *, is_present: bool) -> None:
        """The monitor has a tag in the zone, or has not, and the door is not known to be open."""
        if self.tags is None or self.owes_event:
            return
        if is_present == (uid in self.tags):
            self._noticed.pop(uid, None)
        else:
            self._noticed.setdefault(uid, now)

    def note_opening(self, time: datetime, last_seen_closed: float) -> None:
        self._seen_closed_at = min(self._seen_closed_at, last_seen_closed)
        if self.owes_event:
            self._was_reopened = True
        else:
            self._opened, self.owes_event = time, True
            # What was noticed later may be this opening's doing, as the input is only polled.
            self._noticed = {uid: at for uid, at in self._noticed.items() if at < last_seen_closed}

    def note_unwatched_door(self) -> None:
        self._was_watched = False

    def note_door_gap(self, ended_at: float) -> None:
        """The door went unread for long. Since it opened, that may hide further openings."""
        self._was_watched &= ended_at <= self._seen_closed_at

    def book(self, found: Mapping[R, Set[Uid]], incomplete: Set[R]) -> list[Booking]:
        """Take a count for the stock, and return the events that it gives."""
        old, new = self.tags, self._after(found, incomplete)
        if old is None:
            bookings = [Booking(frozenset(), frozenset(new), initial=True)]
        else:
            bookings = self._differences(old, new, incomplete)
        self.tags, self.uncounted = new, set(incomplete)
        self._opened, self._seen_closed_at, self._noticed = None, math.inf, {}
        self.owes_event, self._was_reopened, self._was_watched = False, False, True
        return bookings

    def _after(self, found: Mapping[R, Set[Uid]], incomplete: Set[R]) -> dict[Uid, R | None]:
        """Nothing is taken from a reader that is incomplete, and nothing is added at one."""
        old = self.tags or {}
        new = {uid: at for uid, at in old.items() if incomplete and at in (None, *incomplete)}
        for reader in sorted(found, key=lambda reader: reader not in incomplete):
            uids = found[reader] & old.keys() if reader in incomplete else found[reader]
            new.update(dict.fromkeys(uids, reader))
        return new

    def _differences(
        self, old: dict[Uid, R | None], new: dict[Uid, R | None], incomplete: Set[R]
    ) -> list[Booking]:
        changed = old.keys() ^ new.keys()

        def booking(uids: Set[Uid], opened: datetime | None, reason: str) -> Booking:
            return Booking(
                frozenset(uids & old.keys()), frozenset(uids & new.keys()), opened, reason
            )

        # A tag whose reader is not known may have been at any.
        uncounted = {None, *self.uncounted} if self.uncounted else set()
        late = {uid for uid in changed if (old if uid in old else new)[uid] in uncounted}
        if not self._has_door:
            return [booking(changed, None, COUNTED_LATE if late else "")]
        if not (self._was_watched and self.owes_event):
            is_due = changed or self.owes_event or incomplete != self.uncounted
            is_late = late or (self.uncounted and not changed)
            reason = (COUNTED_LATE if is_late else NO_OPENING) if self._was_watched else NOT_WATCHED
            return [booking(changed, None, reason)] if is_due else []
        older = late | (changed & self._noticed.keys())
        reason = REOPENED if self._was_reopened else IN_PART if older else ""
        before = [booking(older, None, COUNTED_LATE if late else NO_OPENING)] if older else []
        return [*before, booking(changed - older, self._opened, reason)]
