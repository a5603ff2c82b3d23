"""Answer a monitor's polls from a reader's history, since no two runs poll alike.

A simulated reader answers the commands that search and wake. Its tags come and go as the recorded
ones did, and each run of misses stays until the monitor has met it, however late it looks.
"""

import asyncio
from collections import deque
from collections.abc import Callable

from rr_async.line.capture.history import ReaderHistory, is_query, replies_to
from rr_async.line.capture.visits import (
    ANTICOLLISIONS,
    HALT,
    REQUEST,
    SELECT_CARD,
    TAG_UID_SIZE,
    TYPE_A,
    EvidenceReader,
    RawCommand,
    Visit,
)
from rr_async.sim import ClassicCard, Iso15693Tag, SimLine, UltralightCard, local
from rr_async.wire.crc import with_crc
from rr_async.wire.frames import BITS_PER_BYTE, Reply
from rr_async.wire.uid import Uid

_SIMULATED = {
    *((cmd, TYPE_A) for cmd in (REQUEST, *ANTICOLLISIONS, SELECT_CARD, HALT)),
    # StayQuiet, Select and ResetToReady.
    *((0x02, 0x00), (0x25, 0x00), (0x26, 0x00), (0x26, 0x01)),
    # CloseRf and OpenRf in both dialects, and the three modes.
    *((0x01, 0xF0), (0x02, 0xF0), (0x00, 0x01), (0x00, 0x02)),
    *((0x00, 0x05), (0x00, 0x06), (0x00, 0x09)),
}
# A tag's "unknown error": it shows that the tag is there, and makes up no data.
_TAG_FAILED = 0x0F, b"\x0f"
_GET_INFO_BYTES = 19
# A tag that is heard late still stays as long as it did, up to this many seconds, to be read.
_LONGEST_STAY, _STAY_MARGIN = 2.0, 0.1
# A tag that was heard again after so few misses, or so few seconds, may not have been away at all.
_FEW_MISSES, _BRIEF_GAP = 4, 3.0
# Misses that began this many seconds before the capture's end had decided nothing yet.
_UNDECIDED = 1.0
# Seconds for which the last run of misses is played before the replay may end, at most.
_LONGEST_DECISION = 5.0

AnyTag = Iso15693Tag | ClassicCard | UltralightCard


class _Visitor:
    """One tag's way through its recorded visits."""

    def __init__(self, tag: AnyTag, visits: list[Visit], length: float) -> None:
        self.tag = tag
        self.is_present = False
        self.visit: Visit | None = None
        self._coming = deque(visits)
        self._length = length
        self._heard_at: float | None = None
        self._missed_at: float | None = None
        self._misses = 0

    def note_heard(self, now: float) -> None:
        if self._heard_at is None:
            self._heard_at = now

    def note_missed(self, now: float) -> None:
        if not self.is_present:
            self._misses += 1
            if self._missed_at is None:
                self._missed_at = now

    def move(self, now: float) -> bool:
        """Come or go if that is due, and return whether it did."""
        if self.is_present:
            self.is_present = not self._may_leave(now)
            return not self.is_present
        if self._coming and self._may_come(now):
            self.visit, self.is_present = self._coming.popleft(), True
            self._heard_at, self._missed_at, self._misses = None, None, 0
        return self.is_present

    def is_finished(self, now: float) -> bool:
        if self._coming:
            return False
        if self.is_present:
            return self._heard_at is not None and not self._leaves()
        return self._was_missed(now, _LONGEST_DECISION)

    def _leaves(self) -> bool:
        assert self.visit is not None
        is_decided = bool(self._coming) or self.visit.first_miss < self._length - _UNDECIDED
        return self.visit.misses > 0 and is_decided

    def _may_leave(self, now: float) -> bool:
        visit = self.visit
        if visit is None or self._heard_at is None or not self._leaves():
            return False
        stay = min(visit.last_heard - visit.first_heard, _LONGEST_STAY) + _STAY_MARGIN
        # One that leaves for good goes as early as it may have, so as not to be noticed late.
        due = visit.first_miss if self._coming else visit.last_heard
        return now >= max(due, self._heard_at + stay)

    def _may_come(self, now: float) -> bool:
        due = self._coming[0].first_heard
        last = self.visit
        was_dropout = last and (last.misses <= _FEW_MISSES or due - last.last_miss < _BRIEF_GAP)
        if last and was_dropout and self._misses >= last.misses:
            # Waiting for the time would add misses, and might turn a dropout into a departure.
            return True
        return now >= due and self._was_missed(now)

    def _was_missed(self, now: float, longest: float = float("inf")) -> bool:
        """Return whether it has been missed as often or for as long as in the capture."""
        if (visit := self.visit) is None or self._misses >= visit.misses:
            return True
        duration = min(visit.last_miss - visit.first_miss, longest)
        return self._missed_at is not None and now - self._missed_at >= duration


class Reenactment(asyncio.Protocol):
    """One monitored reader. Times are those of the capture."""

    def __init__(self, address: int, history: ReaderHistory, baudrate: int, length: float) -> None:
        self._address, self._history = address, history
        self._line = SimLine(baudrate, log_size=0)
        self._reader = self._line.add_reader(address, history.model)
        if history.info is not None:
            self._reader.scan_time = min(max(history.info.scan_time, 0.3), 25.5)
            own_time = _GET_INFO_BYTES * BITS_PER_BYTE / baudrate + self._line.timing.reader_command
            self._line.delay = min(max(history.info_latency - own_time, 0), 60)
        self._visitors = {
            uid: _Visitor(_make_tag(uid, history.traits[uid]), visits, length)
            for uid, visits in history.visits.items()
        }
        # Most tags of a long capture are yet to come, or gone. Only the others need looking at.
        self._coming = deque(
            sorted(history.visits, key=lambda it: history.visits[it][0].first_heard)
        )
        self._active: dict[bytes, _Visitor] = {}
        self._evidence = EvidenceReader()
        self._port: asyncio.Transport | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._request, self._sent_at, self._received = b"", 0.0, b""
        # When the latest change that was replayed had been made. Older replies are out of date.
        self.changed_at = 0.0

    def is_finished(self, now: float) -> bool:
        return not self._coming and all(it.is_finished(now) for it in self._active.values())

    def answer(self, frame: bytes, now: float, deliver: Callable[[bytes], None]) -> bool:
        """Have a poll answered. Return False for any other request, which needs its own reply."""
        command = RawCommand.from_frame(frame)
        self._read_last_exchange()
        self._move_tags(now, cards_too=command.state != TYPE_A or command.is_request)
        if not (command.is_inventory or command[:2] in _SIMULATED or is_query(command)):
            return False
        if self._history.info is None or any(a <= now < b for a, b in self._history.outages):
            return True
        self._request, self._sent_at, self._deliver = frame, now, deliver
        visitor = self._active.get(command.tag or b"")
        if not is_query(command) or (command.tag and not (visitor and visitor.is_present)):
            self._port = self._port or local.connect(
                self._line.url, self, baudrate=self._line.baudrate
            )
            self._port.write(frame)
            return True
        since = max(self.changed_at, visitor.visit.first_heard if visitor and visitor.visit else 0)
        if recorded := self._history.reply_at(command, now, since):
            self._reply(recorded.reply, recorded.latency)
        elif visitor:
            self._reply(Reply(self._address, *_TAG_FAILED), self._history.info_latency)
        return True

    def data_received(self, data: bytes) -> None:
        self._received += data
        self._deliver(data)

    def disconnect(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._port is not None:
            self._port.close()
        self._port = None

    def _reply(self, reply: Reply, latency: float) -> None:
        frame = with_crc(bytes([len(reply.data) + 4, reply.address, reply.status]) + reply.data)
        # A reply that was late once must not be so each time that it is played.
        wire_time = (len(self._request) + len(frame)) * BITS_PER_BYTE / self._line.baudrate
        latency = min(latency, 2 * (self._history.info_latency + wire_time))
        self._timer = asyncio.get_running_loop().call_later(latency, self.data_received, frame)

    def _read_last_exchange(self) -> None:
        request, received, self._request, self._received = self._request, self._received, b"", b""
        if not request:
            return
        evidence = self._evidence.read(
            RawCommand.from_frame(request), replies_to(request, received)
        )
        for uid in evidence.heard:
            self._visitors[uid].note_heard(self._sent_at)
        for uid in evidence.missed:
            self._visitors[uid].note_missed(self._sent_at)

    def _move_tags(self, now: float, *, cards_too: bool) -> None:
        while self._coming and self._history.visits[self._coming[0]][0].first_heard <= now:
            uid = self._coming.popleft()
            self._active[uid] = self._visitors[uid]
        for uid, visitor in list(self._active.items()):
            if (cards_too or len(uid) == TAG_UID_SIZE) and visitor.move(now):
                (self._reader.add if visitor.is_present else self._reader.remove)(visitor.tag)
            elif not visitor.is_present and visitor.is_finished(now):
                del self._active[uid]


def _make_tag(uid: bytes, traits: dict[str, int]) -> AnyTag:
    tag: AnyTag
    if len(uid) == TAG_UID_SIZE:
        tag = Iso15693Tag(Uid(uid[::-1]))
    else:
        tag = ClassicCard(uid) if len(uid) == 4 else UltralightCard(uid)
    for name, value in traits.items():
        setattr(tag, name, value)
    return tag
