"""The wire logger: every frame, decoded, at DEBUG level on `rr_async.wire`."""

import logging

from rr_async.commands.status import SUCCESS, meaning_of
from rr_async.line.exchange.replies import Exchange
from rr_async.wire.frames import Reply
from rr_async.wire.hexadecimal import spaced_hex

logger = logging.getLogger("rr_async.wire")

_COMMAND_HEAD, _REPLY_HEAD = 4, 3


class Trace:
    def __init__(self, port: str) -> None:
        self._port = port
        # Stray bytes may be a damaged echo or a late reply of any earlier command.
        self._has_carried_keys = False

    def sent(self, exchange: Exchange) -> None:
        secret = exchange.command.secret
        self._has_carried_keys |= secret
        if logger.isEnabledFor(logging.DEBUG):
            shown = _hidden(exchange.frame, _COMMAND_HEAD) if secret else spaced_hex(exchange.frame)
            self._log(">", shown, f"reader {exchange.address}: {exchange.command!r}")

    def received(self, frame: bytes, answers: Exchange | None) -> None:
        if not logger.isEnabledFor(logging.DEBUG):
            return
        reply = Reply.from_frame(frame)
        secret = self._has_carried_keys if answers is None else answers.command.secret
        shown = _hidden(frame, _REPLY_HEAD) if secret and len(reply.data) > 1 else spaced_hex(frame)
        meaning = "ok" if reply.status == SUCCESS else meaning_of(reply).name
        if answers is None:
            meaning += " (unasked, skipped)"
        elif reply.status == SUCCESS and reply.data and not secret:
            meaning += f" {answers.describe(reply)}"
        self._log("<", shown, f"reader {reply.address}: {meaning}")

    def skipped(self, data: bytes, why: str) -> None:
        if logger.isEnabledFor(logging.DEBUG):
            self._log("<", _hidden(data, 0) if self._has_carried_keys else spaced_hex(data), why)

    def unanswered(self, exchange: Exchange) -> None:
        if logger.isEnabledFor(logging.DEBUG):
            self._log("!", "", f"reader {exchange.address}: {exchange.trouble}")

    def _log(self, direction: str, shown: str, meaning: str) -> None:
        logger.debug("%s %s %s", self._port, direction, f"{shown}  {meaning}".strip())


def _hidden(frame: bytes, head: int) -> str:
    # The CRC is hidden too, as it gives away 16 bits of the key.
    return f"{spaced_hex(frame[:head])} <{len(frame) - head} bytes hidden>".strip()
