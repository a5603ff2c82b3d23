"""The ISO14443A commands that use keys or the reader's EEPROM. Public as part of `iso14443a`."""

from enum import IntEnum

from attrs import field, frozen

from rr_async.checks import as_bytes, byte, int_in, size_in, size_only
from rr_async.commands.base import Effect, Mode, R_co
from rr_async.commands.family import FamilyCommand
from rr_async.commands.mifare import SECTORS
from rr_async.wire.frames import Reply
from rr_async.wire.uid import Uid

_KEYS_START = 0x80
_any_sector = int_in(0, SECTORS - 1)
_any_slot = int_in(0, 15)


class KeyType(IntEnum):
    """Which of a Classic sector's two keys is meant."""

    A = 0
    B = 1


def as_key_type(key_type: KeyType | int) -> KeyType:
    # The value is not quoted: it could be a key in the wrong place.
    if not isinstance(key_type, int) or isinstance(key_type, bool):
        raise TypeError(f"key_type must be KeyType.A or KeyType.B, not {type(key_type).__name__}")
    if key_type not in (0, 1):
        raise ValueError("key_type must be KeyType.A (0) or KeyType.B (1)")
    return KeyType(key_type)


def short_uid(uid: Uid | str | bytes) -> Uid:
    if len(bytes(uid := Uid(uid))) != 4:
        raise ValueError(f"this command takes a UID of 4 bytes, but {uid} has {len(bytes(uid))}")
    return uid


def _check_eeprom_end(offset: int, length: int) -> None:
    if offset + length > _KEYS_START:
        raise ValueError(f"{length} bytes from offset {offset} run into the keys, at offset 128")


class TypeACommand(FamilyCommand[R_co]):
    __slots__ = ()
    _state = 0x10
    needs_mode = Mode.ISO14443A


@frozen
class Authenticate(TypeACommand[None]):
    """Open a sector with the key in the reader's slot of the same number."""

    key_type: KeyType = field(converter=as_key_type)
    sector: int = field(validator=_any_slot)

    _cmd = 0x44

    def _data(self) -> bytes:
        return bytes([self.key_type, self.sector])


@frozen
class Authenticate2(TypeACommand[None]):
    """Open a sector with the key in any of the reader's slots."""

    key_type: KeyType = field(converter=as_key_type)
    sector: int = field(validator=_any_sector)
    key_slot: int = field(validator=_any_slot)

    _cmd = 0x72

    def _data(self) -> bytes:
        return bytes([self.key_type, self.sector, self.key_slot])


@frozen
class AuthenticateKey(TypeACommand[None]):
    """Open a sector with the given key."""

    key_type: KeyType = field(converter=as_key_type)
    sector: int = field(validator=_any_sector)
    key: bytes = field(converter=as_bytes, validator=size_in(6, 6), repr=size_only)

    _cmd = 0x73
    secret = True

    def _data(self) -> bytes:
        return bytes([self.key_type, self.sector]) + self.key


@frozen
class LoadKey(TypeACommand[None]):
    """Store a key in the reader, which never gives it back."""

    key_type: KeyType = field(converter=as_key_type)
    slot: int = field(validator=_any_slot)
    key: bytes = field(converter=as_bytes, validator=size_in(6, 6), repr=size_only)

    _cmd = 0x4C
    effect = Effect.SETS
    secret = True

    def _data(self) -> bytes:
        return bytes([self.key_type, self.slot]) + self.key


@frozen
class CheckWrite(TypeACommand[None]):
    """Compare a block with `data`, using the key in the slot of the block's sector."""

    uid: Uid = field(converter=short_uid)
    key_type: KeyType = field(converter=as_key_type)
    block: int = field(validator=byte)
    data: bytes = field(converter=as_bytes, validator=size_in(16, 16), repr=size_only)

    _cmd = 0x53
    secret = True

    def _data(self) -> bytes:
        return bytes(self.uid) + bytes([self.key_type, self.block]) + self.data


@frozen
class ReadEeprom(TypeACommand[bytes]):
    """Read 1 to 19 bytes of the reader's own EEPROM, below its keys at offset 128."""

    offset: int = field(validator=int_in(0x00, 0x7F))
    length: int = field(validator=int_in(1, 19))

    _cmd = 0x61
    effect = Effect.READS

    def __attrs_post_init__(self) -> None:
        _check_eeprom_end(self.offset, self.length)

    @property
    def reply_size(self) -> int:
        return self.length

    def _data(self) -> bytes:
        return bytes([self.offset, self.length])

    def decode(self, reply: Reply) -> bytes:
        return reply.data


@frozen
class WriteEeprom(TypeACommand[None]):
    """Store 1 to 19 bytes in the reader's own EEPROM, within offsets 48 to 127."""

    offset: int = field(validator=int_in(0x30, 0x7E))
    data: bytes = field(converter=as_bytes, validator=size_in(1, 19))

    _cmd = 0x62
    effect = Effect.SETS

    def __attrs_post_init__(self) -> None:
        _check_eeprom_end(self.offset, len(self.data))

    def _data(self) -> bytes:
        return bytes([self.offset, len(self.data)]) + self.data
