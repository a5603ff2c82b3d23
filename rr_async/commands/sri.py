"""Commands for SRI512 and SRI4K tags. RR3036 only."""

from attrs import field, frozen

from rr_async.checks import as_bytes, byte, int_in, size_in
from rr_async.commands.base import Effect, Mode, R_co
from rr_async.commands.family import FamilyCommand
from rr_async.wire.frames import Reply
from rr_async.wire.uid import Uid

__all__ = [
    "Completion",
    "GetUid",
    "Initiate",
    "PCall16",
    "ReadBlock",
    "ResetToInventory",
    "Select",
    "SlotMarker",
    "WriteBlock",
]


class _SriCommand(FamilyCommand[R_co]):
    __slots__ = ()
    _state = 0x11
    needs_mode = Mode.ISO14443B


class _ReturnsChipId(_SriCommand[int]):
    __slots__ = ()
    reply_size = 1

    def decode(self, reply: Reply) -> int:
        return reply.data[0]


@frozen
class Initiate(_ReturnsChipId):
    """Have every tag draw a random chip id, and return it if there is one tag."""

    _cmd = 0x01


@frozen
class Select(_ReturnsChipId):
    """Select the tag that drew this chip id. Any other leaves its selected state."""

    chip_id: int = field(validator=byte)

    _cmd = 0x02

    def _data(self) -> bytes:
        return bytes([self.chip_id])

    def fits(self, data: bytes) -> bool:
        return data == self._data()


@frozen
class Completion(_SriCommand[None]):
    """Silence the selected tag until it loses the field."""

    _cmd = 0x03


@frozen
class ReadBlock(_SriCommand[bytes]):
    """Read one block of 4 bytes of the selected tag."""

    block: int = field(validator=byte)

    _cmd = 0x04
    effect = Effect.READS
    reply_size = 4

    def _data(self) -> bytes:
        return bytes([self.block])

    def decode(self, reply: Reply) -> bytes:
        return reply.data


@frozen
class WriteBlock(_SriCommand[None]):
    """Write a block. The tag does not acknowledge it, so read it back."""

    block: int = field(validator=byte)
    data: bytes = field(converter=as_bytes, validator=size_in(4, 4))

    _cmd = 0x05

    def _data(self) -> bytes:
        return bytes([self.block]) + self.data


@frozen
class GetUid(_SriCommand[Uid]):
    """Ask the selected tag for its UID of 8 bytes."""

    _cmd = 0x08
    effect = Effect.READS
    reply_size = 8

    def decode(self, reply: Reply) -> Uid:
        return Uid(reply.data[::-1])


@frozen
class ResetToInventory(_SriCommand[None]):
    """Put the selected tag back among those that draw slots."""

    _cmd = 0x09


@frozen
class PCall16(_ReturnsChipId):
    """Have every tag draw one of 16 slots, and return the chip id of the tag in slot 0."""

    _cmd = 0x0A


@frozen
class SlotMarker(_ReturnsChipId):
    """Return the chip id of the tag that drew `slot`."""

    slot: int = field(validator=int_in(0, 15))

    _cmd = 0x0B

    def _data(self) -> bytes:
        return bytes([self.slot])
