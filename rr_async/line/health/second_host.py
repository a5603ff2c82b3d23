"""Notice another host on the line, by the answers that it gets.

Many TCP converters take several clients, and send each reply to all of them. No client sees the
others' commands, and a reply does not say what it answers.
"""

import asyncio
import math
from collections.abc import Callable

from rr_async.commands.inventory import TAG_SIZE
from rr_async.commands.status import SUCCESS
from rr_async.errors import SecondHostError
from rr_async.wire.frames import Reply

# Two unasked answers within this many seconds mean a second host.
_MEMORY = 30.0
# It has gone after this many seconds without one.
_ALL_CLEAR = 5.0
_UID_MARK = 0xE0

SECOND_HOST = SecondHostError(
    "a second host is using this line, as answers keep coming that this bus did not ask for",
    hint="Stop the other program, or go through its gateway. If there is none, two readers may "
    f"share an address. Calls work again {_ALL_CLEAR:g} s after the last such answer.",
)


class SecondHostDetector:
    """Calls `on_change` whenever `is_present` changes by what it hears."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._last_unasked = -math.inf
        self._all_clear: asyncio.TimerHandle | None = None

    @property
    def is_present(self) -> bool:
        return self._all_clear is not None

    def note_unasked(self, reply: Reply, now: float) -> None:
        if reply.status == SUCCESS and len(reply.data) == TAG_SIZE and reply.data[-1] == _UID_MARK:
            # A scan left over from an earlier program is one answer, whose terminator counts.
            if not self.is_present:
                return
        elif now - self._last_unasked > _MEMORY:
            self._last_unasked = now
            return
        self._last_unasked, was_present = now, self.is_present
        self.stop()
        self._all_clear = asyncio.get_running_loop().call_later(_ALL_CLEAR, self._clear)
        if not was_present:
            self._on_change()

    def stop(self) -> None:
        if self._all_clear is not None:
            self._all_clear.cancel()
        self._all_clear = None

    def _clear(self) -> None:
        self._all_clear = None
        self._on_change()
