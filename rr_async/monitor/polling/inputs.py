"""The duty that follows an RR9001's input."""

from datetime import UTC, datetime
from typing import Any

from rr_async.commands.reader import GetInput
from rr_async.line.background import Poll
from rr_async.monitor.events import NOTICED_LATE, InputChanged
from rr_async.monitor.polling.duty import Duty
from rr_async.monitor.rules.policy import NOW, Lane

# A zone's door is read this often, before other polls, since a busy line leaves looks little time.
# But all doors together take at most this share of the line.
_DOOR_INTERVAL, _DOORS_SHARE = 0.15, 0.15
# In a longer gap between two readings, a door may have closed and opened again.
_LONG_GAP = 10.0


class InputFollower(Duty):
    _read_at = NOW
    # Whether it was read since the reader came online.
    _is_current = False

    @property
    def is_caught_up(self) -> bool:
        return self._is_current

    def set_active(self, active: bool) -> None:
        super().set_active(active)
        self._is_current = False
        self._poller.zone_doors.discard(self)

    def _claim(self) -> None:
        self._claim_look(self._read_at + self._options.interval)
        if self._entry.door_of:
            (doors := self._poller.zone_doors).add(self)
            pause = max(_DOOR_INTERVAL, len(doors) * self._seconds / _DOORS_SHARE)
            self._policy.claim(
                self, Lane.CONFIRM, max(self._read_at + pause, self._rest_until), NOW
            )

    def _start(self, lane: Lane, now: float) -> None:
        self._send(GetInput(), self._read)

    def _read(self, poll: Poll[Any]) -> None:
        self._read_at = self._clock()
        if poll.error is None:
            self._note_look(self._sent_at)
            if self._sent_at > self._entry.input_read_at + self._options.interval + _LONG_GAP:
                self._entry.input_gap_ended_at = self._sent_at
            high, last = bool(poll.result), self._entry.input
            if last is None or last.high != high:
                now, is_first = datetime.now(UTC), last is None
                reason = "" if is_first or self._is_current else NOTICED_LATE
                event = InputChanged(self._reader, high, now, initial=is_first, reason=reason)
                self._context.state.post(event)
            # Only now, so that listeners can tell when the old level was last seen.
            self._entry.input_read_at = self._sent_at
            self._entry.input_was_read.set()
            self._is_current = True
        self._end(poll.error)
