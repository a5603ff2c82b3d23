"""Commands for ISO14443A cards: MIFARE Classic, Ultralight and NTAG. RR3036 only."""

from enum import IntEnum

from attrs import field, frozen

from rr_async.checks import as_bytes, byte, check_int, flag, int_in, size_in, size_only
from rr_async.commands import mifare
from rr_async.commands.base import Effect, R_co
from rr_async.commands.keys import (
    Authenticate,
    Authenticate2,
    AuthenticateKey,
    CheckWrite,
    KeyType,
    LoadKey,
    ReadEeprom,
    TypeACommand,
    WriteEeprom,
    short_uid,
)
from rr_async.wire.frames import Reply
from rr_async.wire.uid import Uid

__all__ = [
    "Anticoll",
    "Anticoll2",
    "Authenticate",
    "Authenticate2",
    "AuthenticateKey",
    "CheckWrite",
    "Decrement",
    "Halt",
    "Increment",
    "InitValue",
    "KeyType",
    "LoadKey",
    "Read",
    "ReadEeprom",
    "ReadValue",
    "Request",
    "Restore",
    "Select",
    "Transfer",
    "UltralightAnticoll",
    "UltralightWrite",
    "Value",
    "ValueOperation",
    "Write",
    "WriteEeprom",
]

_any_amount = int_in(0, mifare.HIGHEST_VALUE)


class ValueOperation(IntEnum):
    """What `Value` does to a value block before it stores the result."""

    DECREMENT = 0xC0
    INCREMENT = 0xC1
    RESTORE = 0xC2


def _value_block(block: int) -> int:
    if mifare.is_trailer(check_int("block", block, 0, 255)):
        raise ValueError(f"block {block} is a sector trailer, which cannot hold a value")
    return block


def _int32(value: int) -> bytes:
    return value.to_bytes(4, "little", signed=True)


@frozen
class Request(TypeACommand[int]):
    """Wake the cards in the field, and return their ATQA."""

    include_halted: bool = field(default=False, validator=flag)

    _cmd = 0x41
    reply_size = 2

    def _data(self) -> bytes:
        return bytes([self.include_halted])

    def decode(self, reply: Reply) -> int:
        return int.from_bytes(reply.data, "little")


class _Anticollision(TypeACommand[Uid]):
    __slots__ = ()

    def _data(self) -> bytes:
        return b"\0"

    def decode(self, reply: Reply) -> Uid:
        return Uid(reply.data)


@frozen
class Anticoll(_Anticollision):
    """Pick one of the cards that `Request` woke."""

    _cmd = 0x42
    reply_size = 4


@frozen
class Anticoll2(_Anticollision):
    """As `Anticoll`, but it can refuse when several cards answer."""

    allow_multiple: bool = field(default=True, validator=flag)

    _cmd = 0x71
    reply_size = 4

    def _data(self) -> bytes:
        return bytes([self.allow_multiple, 0])


@frozen
class UltralightAnticoll(_Anticollision):
    """Pick and select a card that has a UID of 7 bytes."""

    _cmd = 0x7A
    reply_size = 7


@frozen
class Select(TypeACommand[int]):
    """Select a card, and return its SAK."""

    uid: Uid = field(converter=short_uid)

    _cmd = 0x43
    reply_size = 1

    def _data(self) -> bytes:
        return bytes(self.uid)

    def decode(self, reply: Reply) -> int:
        return reply.data[0]


@frozen
class Halt(TypeACommand[None]):
    """Halt the selected card, until a request that includes halted cards."""

    _cmd = 0x45


@frozen
class Read(TypeACommand[bytes]):
    """Read a Classic block, or four Ultralight pages."""

    block: int = field(validator=byte)

    _cmd = 0x46
    effect = Effect.READS
    reply_size = 16

    @property
    def secret(self) -> bool:  # type: ignore[override]
        pages = range(self.block, self.block + 4)
        return mifare.is_trailer(self.block) or not mifare.PASSWORD_PAGES.isdisjoint(pages)

    def _data(self) -> bytes:
        return bytes([self.block])

    def decode(self, reply: Reply) -> bytes:
        return reply.data


@frozen
class Write(TypeACommand[None]):
    """Write a Classic block. An Ultralight takes the first 4 bytes as a page."""

    block: int = field(validator=byte)
    data: bytes = field(converter=as_bytes, validator=size_in(16, 16), repr=size_only)

    _cmd = 0x47

    def __attrs_post_init__(self) -> None:
        # The card could be an Ultralight, but those lose nothing: they have a write of their own.
        bits = self.data[mifare.ACCESS_BITS]
        if mifare.is_trailer(self.block) and not mifare.access_bits_are_valid(bits):
            raise ValueError(
                f"block {self.block} is a sector trailer, and these access bits (bytes 6 to 8) are "
                "malformed: they would ruin the sector. For an Ultralight, use UltralightWrite"
            )

    @property
    def effect(self) -> Effect:
        controls = mifare.is_trailer(self.block) or self.block in mifare.CONTROL_PAGES
        return Effect.ACTS if controls else Effect.SETS

    @property
    def secret(self) -> bool:  # type: ignore[override]
        return mifare.is_trailer(self.block) or self.block in mifare.PASSWORD_PAGES

    def _data(self) -> bytes:
        return bytes([self.block]) + self.data


@frozen
class UltralightWrite(TypeACommand[None]):
    """Write one page of 4 bytes of the selected Ultralight or NTAG."""

    page: int = field(validator=byte)
    data: bytes = field(converter=as_bytes, validator=size_in(4, 4), repr=size_only)

    _cmd = 0x7B

    @property
    def effect(self) -> Effect:
        return Effect.ACTS if self.page in mifare.CONTROL_PAGES else Effect.SETS

    @property
    def secret(self) -> bool:  # type: ignore[override]
        return self.page in mifare.PASSWORD_PAGES

    def _data(self) -> bytes:
        return bytes([self.page]) + self.data


@frozen
class _OnValueBlock(TypeACommand[R_co]):
    block: int = field(converter=_value_block)

    def _data(self) -> bytes:
        return bytes([self.block])


@frozen
class InitValue(_OnValueBlock[None]):
    """Turn a block into a value block."""

    value: int = field(validator=int_in(mifare.LOWEST_VALUE, mifare.HIGHEST_VALUE))

    _cmd = 0x78
    effect = Effect.SETS

    def _data(self) -> bytes:
        return bytes([self.block]) + _int32(self.value)


@frozen
class ReadValue(_OnValueBlock[int]):
    """Read the signed 32-bit number in a value block of the authenticated sector."""

    _cmd = 0x79
    effect = Effect.READS
    reply_size = 4

    def decode(self, reply: Reply) -> int:
        return int.from_bytes(reply.data, "little", signed=True)


@frozen
class _ByAmount(_OnValueBlock[None]):
    amount: int = field(validator=_any_amount)

    def _data(self) -> bytes:
        return bytes([self.block]) + _int32(self.amount)


@frozen
class Increment(_ByAmount):
    """Put the block's value plus `amount` in the card's register, for `Transfer`."""

    _cmd = 0x48


@frozen
class Decrement(_ByAmount):
    """Put the block's value less `amount` in the card's register, for `Transfer`."""

    _cmd = 0x49


@frozen
class Restore(_OnValueBlock[None]):
    """Put the block's value in the card's register, for `Transfer`."""

    _cmd = 0x4A


@frozen
class Transfer(_OnValueBlock[None]):
    """Store the card's register in a block."""

    _cmd = 0x4B


@frozen
class Value(TypeACommand[None]):
    """Change or copy the value of `block`, and store it in `target`, in the same sector."""

    operation: ValueOperation = field(converter=ValueOperation)
    block: int = field(converter=_value_block)
    amount: int = field(validator=_any_amount)
    target: int = field(converter=_value_block)

    _cmd = 0x70

    def __attrs_post_init__(self) -> None:
        if mifare.sector_of(self.block) != mifare.sector_of(self.target):
            raise ValueError(f"block {self.block} and target {self.target} must share a sector")

    def _data(self) -> bytes:
        return bytes([self.operation, self.block, *_int32(self.amount), self.target])
