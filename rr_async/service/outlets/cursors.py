"""How far each destination has got. With a journal, this outlasts a restart."""

import hashlib
from collections.abc import Iterable

from rr_async.service.events.ids import EventId
from rr_async.service.feed.feed import Feed

# The key of the journal's note. By destination, it has the journal's `history` and the last id.
_CURSORS_KEY = "cursors"
_REPLACED = "the journal was replaced, as by an older copy"


def destination_key(*identity: object) -> str:
    """Return a name for a destination's cursor. It is a digest, as a URL may hold a secret."""
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:32]


class Cursors:
    """The id of the last event that each destination has acknowledged."""

    def __init__(self, feed: Feed, keys: Iterable[str]) -> None:
        """Forget the cursors of all destinations but these."""
        self._feed, self._journal = feed, feed.journal
        stored = {} if self._journal is None else self._journal.notes.get(_CURSORS_KEY, {})
        self._cursors: dict[str, list[str]] = {key: stored[key] for key in keys if key in stored}
        self._store()

    def resume(self, key: str) -> str:
        """Return the id that a destination continues after.

        If what it has been told is unknown, it may hold tags that have left. Then the id is
        followed by `events_lost` and the state, and no event of the journal is skipped.
        """
        if self._journal is None or key not in self._cursors:
            last_id = str(self._feed.id_before_state())
        else:
            history, last_id = self._cursors[key]
            if history != self._journal.history and (last := EventId.parse(last_id)):
                last_id = str(self._feed.id_before_state(last.position, _REPLACED))
        self.advance(key, last_id)
        return last_id

    def advance(self, key: str, last_id: str) -> None:
        if self._journal is not None:
            self._cursors[key] = [self._journal.history, last_id]
            self._store()

    def _store(self) -> None:
        if self._journal is not None:
            self._journal.set_note(_CURSORS_KEY, self._cursors.copy())
