"""Log every frame at DEBUG level on `rr_async.wire`, and record it. Keys are hidden."""

import logging
from typing import Protocol

from rr_async.commands.status import SUCCESS, meaning_of
from rr_async.line.capture.recorder import Recorder
from rr_async.line.exchange.replies import Exchange
from rr_async.wire.frames import Reply
from rr_async.wire.hexadecimal import spaced_hex

logger = logging.getLogger("rr_async.wire")

_COMMAND_HEAD, _REPLY_HEAD = 4, 3


class TrafficListener(Protocol):
    """Is notified of everything that a transceiver sends and receives."""

    def sent(self, exchange: Exchange) -> None: ...

    def received(self, frame: bytes, answers: Exchange | None) -> None: ...

    def skipped(self, data: bytes, why: str) -> None: ...

    def unanswered(self, exchange: Exchange) -> None: ...


class Trace:
    def __init__(self, port: str) -> None:
        self._port = port
        self.recorder: Recorder | None = None
        # Stray bytes may be a damaged echo or a late reply of any earlier command.
        self._has_carried_keys = False

    def sent(self, exchange: Exchange) -> None:
        secret = exchange.command.secret
        self._has_carried_keys |= secret
        if not (self.recorder or logger.isEnabledFor(logging.DEBUG)):
            return
        frame = exchange.frame
        shown = _COMMAND_HEAD if secret else len(frame)
        if self.recorder:
            self.recorder.sent(frame, shown)
        self._log(">", _text(frame, shown), f"reader {exchange.address}: {exchange.command!r}")

    def received(self, frame: bytes, answers: Exchange | None) -> None:
        if not (self.recorder or logger.isEnabledFor(logging.DEBUG)):
            return
        reply = Reply.from_frame(frame)
        secret = self._has_carried_keys if answers is None else answers.command.secret
        shown = _REPLY_HEAD if secret and len(reply.data) > 1 else len(frame)
        if self.recorder:
            self.recorder.classified(frame, shown, is_stray=answers is None)
        meaning = "ok" if reply.status == SUCCESS else meaning_of(reply).name
        if answers is None:
            meaning += " (unasked, skipped)"
        elif reply.status == SUCCESS and reply.data and not secret:
            meaning += f" {answers.describe(reply)}"
        self._log("<", _text(frame, shown), f"reader {reply.address}: {meaning}")

    def skipped(self, data: bytes, why: str) -> None:
        shown = 0 if self._has_carried_keys else len(data)
        if self.recorder:
            self.recorder.classified(data, shown, is_stray=True)
        if logger.isEnabledFor(logging.DEBUG):
            self._log("<", _text(data, shown), why)

    def dropped(self, count: int) -> None:
        """So many of the bytes that were received are a converter's id."""
        if self.recorder:
            self.recorder.leave_out(count)

    def unanswered(self, exchange: Exchange) -> None:
        if logger.isEnabledFor(logging.DEBUG):
            self._log("!", "", f"reader {exchange.address}: {exchange.failure_reason}")

    def _log(self, direction: str, shown: str, meaning: str) -> None:
        logger.debug("%s %s %s", self._port, direction, f"{shown}  {meaning}".strip())


def _text(frame: bytes, shown: int) -> str:
    # The CRC is hidden too, as it gives away 16 bits of the key.
    rest = f" <{len(frame) - shown} bytes hidden>" if shown < len(frame) else ""
    return (spaced_hex(frame[:shown]) + rest).strip()
