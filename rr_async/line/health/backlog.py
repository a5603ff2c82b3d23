"""What one reader may still answer. No I/O."""

from collections import deque

from rr_async.wire.model import Model

# An offline reader's probes push an entry out after about half a minute.
_REMEMBERED = 12


class Backlog:
    """The unanswered requests, oldest first: a GetInfo as its dialect, any other command as None.

    A reader answers in order, or not at all. So an answer settles the oldest request that could
    have caused it, and all before that one. It proves nothing about later ones, however likely.
    """

    def __init__(self) -> None:
        self.requests: deque[Model | None] = deque(maxlen=_REMEMBERED)

    @property
    def has_command(self) -> bool:
        return None in self.requests

    def has_only(self, dialect: Model) -> bool:
        """Tell whether nothing can come but this dialect's GetInfo answers, which we can spot."""
        return all(request is dialect for request in self.requests)

    def settle_info(self) -> bool:
        """An answer to GetInfo came. Return whether one was owed."""
        if not any(self.requests):
            return False
        while self.requests.popleft() is None:
            pass
        return True

    def settle_oldest(self) -> None:
        """An answer came that any request might have caused."""
        if self.requests:
            self.requests.popleft()
