"""Find out which message a broker refuses. No I/O.

In MQTT 3.1.1, a broker can only refuse a message by hanging up, which looks like a broken network.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import takewhile

from attrs import frozen

# A message is refused after this many hang-ups, each while no other was on its way.
_HANG_UPS = 3


@frozen
class Message:
    topic: str
    payload: str
    # What stays the same when it is sent again: an event's id, or else the topic.
    key: str


class RefusedMessageFinder:
    def __init__(self) -> None:
        self._in_flight: Sequence[Message] = ()
        # The messages that were on their way at a hang-up, and how often each was alone then.
        self._suspects: Counter[str] = Counter()
        # The size of the smallest payload that was refused.
        self._refused_size: int | None = None

    def begin(self, messages: Sequence[Message]) -> Sequence[Message]:
        """Return the first messages, which may be sent together. A suspect goes alone."""
        unsuspected = takewhile(lambda message: message.key not in self._suspects, messages)
        self._in_flight = list(unsuspected) or messages[:1]
        return self._in_flight

    def acknowledged(self) -> None:
        for message in self._in_flight:
            self.forget(message)
        self._in_flight = ()

    def connection_lost(self, *, hung_up: bool) -> Message | None:
        """Return the message that is refused, if this shows one."""
        in_flight, self._in_flight = self._in_flight, ()
        if not (hung_up and in_flight):
            # The broker may be restarting with other settings.
            self._refused_size = None
            return None
        for message in in_flight:
            self._suspects[message.key] += len(in_flight) == 1
        if not self.is_refused(message := in_flight[0]):
            return None
        self._refused_size = min(len(message.payload), self._refused_size or len(message.payload))
        return message

    def is_refused(self, message: Message) -> bool:
        return self._suspects[message.key] >= _HANG_UPS

    def is_too_large(self, message: Message) -> bool:
        """Return whether a message is at least as large as one that was refused."""
        return self._refused_size is not None and len(message.payload) >= self._refused_size

    def forget(self, message: Message) -> None:
        self._suspects.pop(message.key, None)
