"""The statuses and results of commands."""

from typing import NamedTuple

from rr_async.wire.crc import with_crc
from rr_async.wire.uid import Uid

OK = 0x00
BAD_LENGTH = 0x01
UNSUPPORTED = 0x02
OUT_OF_RANGE = 0x03
FIELD_OFF = 0x05
NONE_DECODED = 0x0A
UNFINISHED = 0x0B
BAD_TAG_ANSWER = 0x0C
NO_TAG = 0x0E
TAG_ERROR = 0x0F
WRONG_MODE = 0x1F

# The reader sends these without trying the command.
REFUSALS = frozenset((BAD_LENGTH, UNSUPPORTED, OUT_OF_RANGE, FIELD_OFF, WRONG_MODE))


class ReplyStep(NamedTuple):
    """Some seconds of work, and then a frame unless `status` is None."""

    work: float
    status: int | None = None
    data: bytes = b""
    is_last: bool = True


class Miss(NamedTuple):
    """A tag does not hear this command: the one with this UID, or whichever is first."""

    uid: Uid | None


class CommandError(Exception):
    """Ends a command with this status and error code, after `wait` more seconds."""

    def __init__(self, status: int, *code: int, wait: float = 0.0) -> None:
        self.status = status
        self.data = bytes(code)
        self.wait = wait


def expect_length(data: bytes, length: int) -> None:
    if len(data) != length:
        raise CommandError(BAD_LENGTH)


def expect_range(value: int, low: int, high: int) -> None:
    if not low <= value <= high:
        raise CommandError(OUT_OF_RANGE)


def reply_frame(address: int, status: int, data: bytes) -> bytes:
    return with_crc(bytes((len(data) + 4, address, status)) + data)
