"""Inventories, a step at a time, so that tags can come and go meanwhile."""

from collections.abc import Iterator
from itertools import count

from rr_async.sim.firmware.iso15693 import Iso15693Field
from rr_async.sim.firmware.replies import NO_TAG, NONE_DECODED, OK, UNFINISHED, Miss, ReplyStep
from rr_async.sim.tags.base import afi_matches
from rr_async.sim.timing import Timing

_PACKED_LIMIT = 16
_TAG_FRAME_SIZE = 14
# An endless scan has to take time, whatever the timing, or it would hang the event loop.
_ENDLESS_FRAME_TIME = 0.015


class InventoryRun:
    """One inventory command. Each step looks at the field as it is when that step begins."""

    def __init__(
        self, field: Iso15693Field, timing: Timing, scan_time: float, afi: int, miss: Miss | None
    ) -> None:
        self._field = field
        self._timing = timing
        self._scan_time = scan_time
        self._afi = afi
        self._miss = miss
        self._elapsed = 0.0
        # Work done since the last step.
        self._work = 0.0
        self._heard = 0
        self._has_faint_tag = False
        self._add_work(timing.scan)

    def renew(self) -> None:
        self._add_work(self._timing.renew)

    def single(self) -> ReplyStep:
        tag_record = self._hear_next()
        return self._step(OK, tag_record) if tag_record else self._step(self._end_status())

    def stream(self, byte_time: float) -> Iterator[ReplyStep]:
        """A frame for each tag, and then a terminator."""
        while tag_record := self._hear_next():
            yield self._step(OK, tag_record, is_last=False)
            self._elapsed += _TAG_FRAME_SIZE * byte_time
        if self._field.endless:
            yield from self._repeat_endlessly()
            yield self._step(UNFINISHED)
        else:
            yield self._step(self._end_status())

    def packed(self, overflow_status: int) -> Iterator[ReplyStep]:
        """One frame with up to 16 tags."""
        tag_records = b""
        while self._heard < _PACKED_LIMIT and (tag_record := self._hear_next()):
            tag_records += tag_record
            yield self._step(None)
        if self._field.endless:
            status = UNFINISHED
        elif self._heard == _PACKED_LIMIT:
            status = overflow_status if self._next_uid() or self._has_faint_tag else OK
        else:
            status = self._end_status()
        yield self._step(OK if tag_records and status == NO_TAG else status, tag_records)

    def _repeat_endlessly(self) -> Iterator[ReplyStep]:
        """Report the same tags over and over, or made-up ones if there are none."""
        for number in count():
            if not self._field.endless:
                return
            tags = self._field.tags
            known = [
                bytes((tag.dsfid,)) + uid
                for uid, tag in tags.items()
                if self._matches_afi(tag.afi) and self._field.hears(tag)
            ]
            made_up = b"\0" + number.to_bytes(6, "little") + b"\xff\xe0"
            self._add_work(max(self._timing.per_tag, _ENDLESS_FRAME_TIME))
            yield self._step(OK, known[number % len(known)] if known else made_up, is_last=False)

    def _hear_next(self) -> bytes | None:
        uid = self._next_uid()
        if uid is None or self._elapsed + self._timing.per_tag > self._scan_time:
            return None
        self._add_work(self._timing.per_tag)
        self._heard += 1
        self._field.silence(uid)
        return bytes((self._field.tags[uid].dsfid,)) + uid

    def _next_uid(self) -> bytes | None:
        self._has_faint_tag = False
        for uid, tag in self._field.awake.items():
            if not (self._matches_afi(tag.afi) and self._field.hears(tag)):
                continue
            if self._miss is not None and self._miss.uid in (None, tag.uid):
                self._miss = Miss(tag.uid)
            elif tag.faint:
                self._has_faint_tag = True
            else:
                return uid
        return None

    def _matches_afi(self, afi: int) -> bool:
        return afi_matches(self._afi, afi)

    def _end_status(self) -> int:
        if self._next_uid() is None and not self._has_faint_tag:
            return NO_TAG
        if self._timing.waits:
            self._add_work(max(0.0, self._scan_time - self._elapsed))
        return UNFINISHED if self._heard else NONE_DECODED

    def _add_work(self, seconds: float) -> None:
        self._elapsed += seconds
        self._work += seconds

    def _step(self, status: int | None, data: bytes = b"", *, is_last: bool = True) -> ReplyStep:
        work, self._work = self._work, 0.0
        return ReplyStep(work, status, data, is_last)
