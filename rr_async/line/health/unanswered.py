"""The requests that one reader may still answer. No I/O."""

from collections import deque

from rr_async.wire.model import Model

# An offline reader's probes push an entry out after about half a minute.
_REMEMBERED_IN_SILENCE = 12
# A slow link that still delivers may hold far more, and forgetting one would shift the answers.
_REMEMBERED = 64


class UnansweredRequests:
    """The requests, oldest first: a GetInfo as its dialect, and any other command as None.

    A reader answers in order, or not at all. So a reply removes the oldest request that could have
    caused it, and all before that one. It proves nothing about later requests.
    """

    def __init__(self) -> None:
        self.requests: deque[Model | None] = deque(maxlen=_REMEMBERED)
        self._added_since_reply = 0

    def add(self, request: Model | None) -> None:
        self.requests.append(request)
        self._added_since_reply += 1
        while len(self.requests) > _REMEMBERED_IN_SILENCE <= self._added_since_reply:
            self.requests.popleft()

    @property
    def has_command(self) -> bool:
        return None in self.requests

    def has_only(self, dialect: Model) -> bool:
        """Return whether only this dialect's GetInfo replies can come, which we can recognise."""
        return all(request is dialect for request in self.requests)

    def remove_through_info(self) -> bool:
        """Remove the oldest GetInfo and all requests before it. Return whether there was one."""
        if not any(self.requests):
            return False
        self._added_since_reply = 0
        while self.requests.popleft() is None:
            pass
        return True

    def remove_oldest(self) -> None:
        """Remove the oldest request, after a reply that any request might have caused."""
        self._added_since_reply = 0
        if self.requests:
            self.requests.popleft()
