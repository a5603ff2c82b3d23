"""One command on the wire, and the rules for what counts as its reply. No I/O."""

from collections.abc import Callable
from typing import Any

from rr_async.commands.base import Command
from rr_async.commands.inventory import TAG_SIZE
from rr_async.commands.reader import WriteAddress
from rr_async.commands.status import (
    NO_TAG,
    SCAN_UNFINISHED,
    SUCCESS,
    is_listed,
    is_refusal,
)
from rr_async.line.settings import Timing
from rr_async.wire.frames import LONGEST_FRAME, REPLY_OVERHEAD, SHORTEST_FRAME, Reply
from rr_async.wire.model import Model

# Fewer skipped bytes than a frame has are line noise. More may have been a frame.
MIN_DAMAGED_BYTES = SHORTEST_FRAME
_NOISE_KEPT = 2 * LONGEST_FRAME
_TAG_FRAME = TAG_SIZE + REPLY_OVERHEAD
# Wire time that a stream may add to its deadline, beyond the scan time once more.
_STREAM_GRACE = 2.0


class Exchange:
    """Waits for the one frame whose address and shape fit the command."""

    # These keep their defaults unless noise or a wrong frame arrives.
    lost_tags = False  # Whether a frame was destroyed in the middle of a scan's stream.
    _is_doubted = False
    _noise = b""
    _mismatched_reply: Reply | None = None
    _unconfirmed_reply: tuple[Reply, int] | None = None

    def __init__(
        self, address: int, command: Command[Any], model: Model, timeout: float, timing: Timing
    ) -> None:
        self.address = address
        self.command = command
        self.model = model
        self.frame = command.request(model).to_frame(address)
        self._timing = timing
        wire_time = (len(self.frame) + command.reply_size + REPLY_OVERHEAD) * timing.byte
        # Seconds from sending to the deadline.
        self.time_limit = timeout + wire_time
        self.is_repeat = False
        # Returns whether data is a leftover reply to an earlier GetInfo.
        self.is_late_info_reply: Callable[[bytes], bool] | None = None
        self.reply: Reply | None = None
        # Whether anything usable came back. Only a broadcast goes on after that.
        self.answered = self.done = False
        self.awaits_silence = False
        self.skipped = 0

    def start(self, now: float) -> None:
        self.sent_at = now
        self.deadline = now + self.time_limit

    @property
    def garbled(self) -> bool:
        return self.skipped >= MIN_DAMAGED_BYTES

    @property
    def failure_reason(self) -> str:
        """Why there is no reply."""
        if self._is_doubted:
            return "the reply came among unasked ones, and may have been a second host's"
        if self._mismatched_reply is not None:
            _, status, data = self._mismatched_reply
            if not is_listed(status):
                return f"no reply came but a frame with the unlisted status {status:02X}"
            return f"a reply did not fit the command (status {status:02X}, {len(data)} data bytes)"
        return "the reply was damaged" if self.skipped else "no reply came"

    def describe(self, reply: Reply) -> str:
        return repr(self.command.decode(reply))

    def fits(self, reply: Reply) -> bool:
        """Return whether a frame has the shape of this command's reply."""
        return self._fits(reply.status, reply.data)

    def take(self, reply: Reply) -> bool:
        """Take a frame if it belongs to this exchange, and return whether it does."""
        if reply.address != self.address:
            return False
        if not self._fits(reply.status, reply.data):
            self._mismatched_reply = reply
            return False
        self._accept(reply)
        return True

    def is_rival(self, other: Reply) -> bool:
        """Return whether a different frame fits as well as the reply that was taken."""
        return (
            self.reply not in (None, other) and other.address == self.address and self.fits(other)
        )

    def doubt(self) -> None:
        """Drop the reply, whether it has come or not, as it may be meant for another host."""
        self._is_doubted, self.reply = True, None

    def skip(self, noise: bytes) -> None:
        self.skipped += len(noise)
        self._noise = (self._noise + noise)[-_NOISE_KEPT:]
        self.awaits_silence = True

    def on_silence(self, now: float) -> None:
        """The line is silent after noise. Decide whether the noise was the damaged reply."""
        self.awaits_silence = False
        if self._unconfirmed_reply is not None:
            (reply, before), self._unconfirmed_reply = self._unconfirmed_reply, None
            after = self.skipped - before
            was_inside = self._reply_was_damaged() or (after >= 2 and self.garbled)
            if not was_inside:
                self._finish(reply)
                return
        if self._reply_was_damaged():
            # The reader has answered, so the line is free once that frame must have ended.
            rest = max(self.command.reply_size + REPLY_OVERHEAD - self.skipped, 0)
            self.deadline = min(self.deadline, now + rest * self._timing.byte)

    def _fits(self, status: int, data: bytes) -> bool:
        if status == SUCCESS:
            return self.command.fits(data) and not (
                self.is_late_info_reply and self.is_late_info_reply(data)
            )
        return is_refusal(status, len(data))

    def _accept(self, reply: Reply) -> None:
        if self.skipped >= 2 and len(reply.data) + REPLY_OVERHEAD <= self.command.reply_size:
            # This may be tag memory inside our damaged reply. The bytes after it will show that.
            self._unconfirmed_reply = reply, self.skipped
            self.awaits_silence = True
        else:
            self._finish(reply)

    def _finish(self, reply: Reply) -> None:
        self.reply = None if self._is_doubted else reply
        self.answered = self.done = True

    def _reply_was_damaged(self) -> bool:
        """Return whether the skipped bytes contain the header of a matching reply."""
        noise = self._noise
        return any(
            address == self.address and self._is_reply_head(length - 4, status)
            for length, address, status in zip(noise, noise[1:], noise[2:], strict=False)
        )

    def _is_reply_head(self, size: int, status: int) -> bool:
        if status != SUCCESS:
            return is_refusal(status, size)
        most = self.command.reply_size
        # A command's own echo must not be mistaken for the header of a reply of variable size.
        is_echo = bytes([size + 4, self.address, status]) == self.frame[:3]
        return size == most or (0 <= size < most and not is_echo and self.command.fits(bytes(size)))


class RawExchange(Exchange):
    def is_rival(self, other: Reply) -> bool:
        """An unknown command may be answered with several frames."""
        return False

    def _fits(self, status: int, data: bytes) -> bool:
        return status != SUCCESS or super()._fits(status, data)


class AddressChangeExchange(Exchange):
    """The reply to WriteAddress may come from the old address or the new one."""

    command: WriteAddress

    def take(self, reply: Reply) -> bool:
        if reply.address == self.command.address:
            reply = reply._replace(address=self.address)
        return super().take(reply)


class InfoExchange(Exchange):
    """A GetInfo. As a fence, it accepts only a reply with the reader's known version and type."""

    expected_identity: bytes | None = None

    def _fits(self, status: int, data: bytes) -> bool:
        if self.expected_identity is None:
            return super()._fits(status, data)
        return status == SUCCESS and len(data) == 8 and identity_of(data) == self.expected_identity

    def fits(self, reply: Reply) -> bool:
        """Whatever the identity, as the reader may have been swapped for another."""
        return Exchange._fits(self, reply.status, reply.data) and reply.status != NO_TAG

    def rejects_answer(self, reply: Reply) -> bool:
        """Return whether a frame that was not taken may still be the answer to this GetInfo."""
        return not self.done and reply.address == self.address and self.fits(reply)

    def doubt(self) -> None:
        """Every host gets the same answer to this."""

    def _accept(self, reply: Reply) -> None:
        self._finish(reply)

    def _is_reply_head(self, size: int, status: int) -> bool:
        return status == SUCCESS and size == self.command.reply_size


def identity_of(info: bytes) -> bytes:
    """Return the part of GetInfo's data that never changes: version, type and protocols."""
    return info[:2] + info[4:7]


class ScanExchange(Exchange):
    """One round of a scan. `on_tags` gets tag records as they arrive."""

    on_tags: Callable[[bytes], None]


class PackedScan(ScanExchange):
    """The RR3036's form: all tags in one frame."""

    def _fits(self, status: int, data: bytes) -> bool:
        if status == SCAN_UNFINISHED:
            return not len(data) % TAG_SIZE
        return super()._fits(status, data)

    def _accept(self, reply: Reply) -> None:
        if reply.status in (SUCCESS, SCAN_UNFINISHED):
            self.on_tags(reply.data)
        self._finish(reply)


class StreamedScan(ScanExchange):
    """The RR9001's form: a frame for each tag, then a terminator."""

    _latest_deadline = 0.0

    def start(self, now: float) -> None:
        super().start(now)
        self._latest_deadline = self.deadline + self.time_limit + _STREAM_GRACE

    def on_silence(self, now: float) -> None:
        # A stream may pause between tags, so only its terminator or deadline frees the line.
        self.awaits_silence = False

    def _fits(self, status: int, data: bytes) -> bool:
        return len(data) == TAG_SIZE if status == SUCCESS else is_refusal(status, len(data))

    def _accept(self, reply: Reply) -> None:
        if self._noise:
            tag_head = bytes([_TAG_FRAME - 1, self.address])
            self.lost_tags |= len(self._noise) >= MIN_DAMAGED_BYTES or tag_head in self._noise
            self._noise = b""
        if reply.status == SUCCESS:
            # The scan time may not count the time spent sending.
            later = self.deadline + _TAG_FRAME * self._timing.byte
            self.deadline = min(later, self._latest_deadline)
            self.on_tags(reply.data)
        else:
            self._finish(reply)
