"""All that a capture shows of one reader, arranged by time rather than by request. No I/O."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from typing import Any, NamedTuple

from rr_async.commands.reader import GetInfo, ReaderInfo, f0_model
from rr_async.commands.status import NO_TAG, SUCCESS
from rr_async.line.capture.file import RecordedRequest
from rr_async.line.capture.visits import (
    SELECT_CARD,
    TAG_UID_SIZE,
    TYPE_A,
    EvidenceReader,
    RawCommand,
    Visit,
    add_evidence,
    tags_in,
)
from rr_async.wire.frames import SHORTEST_FRAME, Reply
from rr_async.wire.model import Model
from rr_async.wire.parser import FrameParser

_GET_INFO = ((0x00, 0xF0), (0x00, 0x00))
_GET_INPUT = (0x06, 0xF0)
_TAG_READS = (0x20, 0x23, 0x2B)
# As many unanswered exchanges in a row as make a reader offline.
_OUTAGE_EXCHANGES = 4


class RecordedReply(NamedTuple):
    time: float
    latency: float
    reply: Reply


def is_query(command: RawCommand) -> bool:
    """Return whether a command only reads a state, so that a monitor may repeat it at will."""
    is_tag_read = command.tag is not None and command.cmd in _TAG_READS
    return is_tag_read or command[:2] in (*_GET_INFO, _GET_INPUT)


def replies_to(request: bytes, stream: bytes) -> list[Reply]:
    """Return the intact frames from the reader that was asked, but for the request's echo."""
    parser = FrameParser()
    frames = (piece for piece in parser.feed(stream) + parser.flush() if isinstance(piece, bytes))
    return [Reply.from_frame(it) for it in frames if it != request and it[1] == request[1]]


class ReaderHistory:
    def __init__(self) -> None:
        self.info: ReaderInfo | None = None
        self.model = Model.RR9001
        self.info_latency = math.inf
        self.visits: dict[bytes, list[Visit]] = {}
        # For each UID, those of `afi`, `dsfid`, `atqa` and `sak` that its answers showed.
        self.traits: defaultdict[bytes, dict[str, Any]] = defaultdict(dict)
        # The start and the end of each time in which the reader did not answer.
        self.outages: list[tuple[float, float]] = []
        self.port_losses: list[tuple[float, str]] = []
        self._queries: defaultdict[RawCommand, list[RecordedReply]] = defaultdict(list)
        self._evidence = EvidenceReader()
        self._silent: list[float] = []
        self._atqa = b""
        # Whether the first search for tags, and that for cards, has come to its end.
        self._has_searched = {True: False, False: False}

    def add(self, recorded: RecordedRequest) -> None:
        """Take the reader's next exchange."""
        time, frame = recorded.request.time, recorded.request.data
        chunks = [entry for entry in recorded.heard if entry.kind == "received"]
        self.port_losses += [(it.time, it.text) for it in recorded.heard if it.kind == "lost"]
        replies = replies_to(frame, b"".join(chunk.data for chunk in chunks))
        self._note_outage(time, is_answered=bool(replies or any(it.hidden for it in chunks)))
        if not replies:
            return
        command = RawCommand.from_frame(frame)
        if is_query(command):
            self._add_query(command, RecordedReply(time, chunks[-1].time - time, replies[-1]))
        evidence = self._evidence.read(command, replies)
        add_evidence(self.visits, evidence, time)
        for uid in evidence.heard:
            if not self._has_searched[len(uid) == TAG_UID_SIZE]:
                # It was there before the monitor.
                self.visits[uid][0].first_heard = 0.0
        self._has_searched[command.is_inventory] |= evidence.was_empty
        self._note_traits(command, replies, evidence.heard)

    def reply_at(self, query: RawCommand, time: float, not_before: float) -> RecordedReply | None:
        """Return the latest reply to a query, or if that is too old, the first that is not."""
        if not (replies := self._queries.get(query)):
            return None
        latest = bisect_right(replies, time, key=lambda it: it.time) - 1
        first_valid = bisect_left(replies, not_before, key=lambda it: it.time)
        return replies[min(max(latest, first_valid), len(replies) - 1)]

    def _add_query(self, command: RawCommand, recorded: RecordedReply) -> None:
        _, status, data = reply = recorded.reply
        if command[:2] in _GET_INFO and status == SUCCESS:
            if not GetInfo().fits(data):
                return
            self.info = GetInfo().decode(reply)
            self.model = self.info.model if command.state == 0 else f0_model(self.info.reader_type)
            self.info_latency = min(self.info_latency, recorded.latency)
        # Whether a tag answers is decided by its visits.
        if status != NO_TAG:
            self._queries[command].append(recorded)

    def _note_outage(self, time: float, *, is_answered: bool) -> None:
        if not is_answered:
            self._silent.append(time)
            if len(self._silent) == _OUTAGE_EXCHANGES:
                self.outages.append((self._silent[0], math.inf))
            return
        if len(self._silent) >= _OUTAGE_EXCHANGES:
            self.outages[-1] = self._silent[0], (self._silent[-1] + time) / 2
        self._silent.clear()

    def _note_traits(self, command: RawCommand, replies: list[Reply], heard: list[bytes]) -> None:
        _, status, data = replies[-1]
        if command.is_inventory:
            for uid, dsfid in tags_in(replies).items():
                self.traits[uid]["dsfid"] = dsfid
                if any(command.data):
                    self.traits[uid]["afi"] = command.data[0]
        elif command.state != TYPE_A or status != SUCCESS:
            pass
        elif command.is_request:
            self._atqa = data
        elif command.cmd == SELECT_CARD and len(data) == 1:
            self.traits[command.data]["sak"] = data[0]
        elif heard and len(self._atqa) == 2:
            self.traits[heard[0]].setdefault("atqa", int.from_bytes(self._atqa, "little"))


def histories_of(requests: list[RecordedRequest]) -> dict[int, ReaderHistory]:
    histories: defaultdict[int, ReaderHistory] = defaultdict(ReaderHistory)
    for recorded in requests:
        if recorded.request.kind == "sent" and len(frame := recorded.request.data) > SHORTEST_FRAME:
            histories[frame[1]].add(recorded)
    return dict(histories)
