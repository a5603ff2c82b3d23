"""The two frame layouts: `Len Address Cmd State Data CRC` and `Len Address Status Data CRC`."""

from typing import Final, NamedTuple

from rr_async.wire.crc import with_crc

BROADCAST: Final = 255

# Len counts the bytes after itself. The longest reply packs 16 tags.
MIN_LEN: Final = 4
MAX_LEN: Final = 148

REPLY_OVERHEAD: Final = 5
SHORTEST_FRAME: Final = MIN_LEN + 1
LONGEST_FRAME: Final = MAX_LEN + 1

BITS_PER_BYTE: Final = 10


class RequestFrame(NamedTuple):
    """A command frame without its address."""

    cmd: int
    state: int
    data: bytes = b""

    def to_frame(self, address: int) -> bytes:
        cmd, state, data = self
        return with_crc(bytes((len(data) + 5, address, cmd, state)) + data)


class Reply(NamedTuple):
    """What a reader answered."""

    address: int
    status: int
    data: bytes = b""

    @classmethod
    def from_frame(cls, frame: bytes) -> "Reply":
        # Twice as fast as calling the class.
        return tuple.__new__(cls, (frame[1], frame[2], frame[3:-2]))
