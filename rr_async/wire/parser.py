"""Cut a byte stream into frames, wherever its chunks break."""

from typing import NamedTuple

from rr_async.wire.crc import is_intact
from rr_async.wire.frames import LONGEST_FRAME, MAX_LEN, MIN_LEN


class Noise(NamedTuple):
    """Bytes that belong to no intact frame."""

    data: bytes


class FrameParser:
    """Find frames by length and CRC, as they have no start byte.

    A plausible frame is never looked into while it is still arriving, because tag memory may hold
    bytes that form a frame. The caller owns the clock, and calls `flush` after a silence.

    At most one frame is buffered, and each byte starts at most two CRC checks.
    """

    __slots__ = ("_is_synchronized", "crc_errors", "partial")

    def __init__(self) -> None:
        self.partial = b""
        self.crc_errors = 0
        self._is_synchronized = True

    def feed(self, chunk: bytes) -> list[bytes | Noise]:
        """Return the whole frames and the noise that `chunk` completes, in order."""
        data = self.partial + chunk
        if MIN_LEN < len(data) <= LONGEST_FRAME and data[0] == len(data) - 1 and is_intact(data):
            # Most chunks end exactly one frame.
            self.partial, self._is_synchronized = b"", True
            return [data]
        return self._cut(data, more_may_come=True)

    def flush(self) -> list[bytes | Noise]:
        """Stop waiting for the partial frame, and return the frames and noise inside it."""
        found = self._cut(self.partial, more_may_come=False)
        self._is_synchronized = True
        return found

    def _cut(self, data: bytes, *, more_may_come: bool) -> list[bytes | Noise]:
        found: list[bytes | Noise] = []
        size = len(data)
        position = noise_start = 0
        while position < size:
            length = data[position]
            if MIN_LEN <= length <= MAX_LEN:
                end = position + length + 1
                if end > size:
                    if more_may_come:
                        break
                elif is_intact(frame := data[position:end]):
                    if noise_start < position:
                        found.append(Noise(data[noise_start:position]))
                    found.append(frame)
                    position = noise_start = end
                    self._is_synchronized = True
                    continue
                elif self._is_synchronized:
                    # One damaged frame fails many checks until the next valid frame. Count one.
                    self.crc_errors += 1
                    self._is_synchronized = False
            position += 1
        if noise_start < position:
            found.append(Noise(data[noise_start:position]))
        self.partial = data[position:]
        return found
