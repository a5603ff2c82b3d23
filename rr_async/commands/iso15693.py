"""Commands for ISO15693 tags.

`uid` is a `Uid`, its text, or `SELECTED`. `option_flag` is True for a type A write and False for
type B; `None` picks by the maker's byte in the UID.
"""

from enum import Enum
from typing import ClassVar, Final, Literal

from attrs import field, frozen
from attrs.validators import optional

from rr_async.checks import as_bytes, byte, check_int, flag
from rr_async.commands.base import ALL_BUT_LITE, Command, Effect, Mode, R_co
from rr_async.commands.inventory import Inventory, Scan, ScanRound, Sighting
from rr_async.commands.status import meaning_of
from rr_async.wire.frames import Reply, RequestFrame
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid, iso15693_uid, low_byte_first

__all__ = [
    "ALL",
    "SELECTED",
    "Block",
    "GetSystemInfo",
    "Inventory",
    "LockAfi",
    "LockBlock",
    "LockDsfid",
    "ReadBlock",
    "ReadBlocks",
    "ResetToReady",
    "Scan",
    "ScanRound",
    "Select",
    "Sighting",
    "StayQuiet",
    "SystemInfo",
    "WriteAfi",
    "WriteBlock",
    "WriteDsfid",
]

MAX_BLOCKS: Final = {4: 28, 8: 15}  # In one read, by block size.

_NO_UID, _TYPE_B = 1, 8  # Bits of State.
_SIZE_BITS = {4: 0, 8: 4}  # Its bit for each block size.
_TYPE_A_MAKERS = (0x07, 0x16)  # Texas Instruments, EM Microelectronic.
_INFO_FIELD_SIZES = (1, 1, 2, 1)  # DSFID, AFI, memory size, IC reference.


class _Target(Enum):
    SELECTED = "SELECTED"
    ALL = "ALL"

    def __repr__(self) -> str:
        return self.value


SELECTED: Final = _Target.SELECTED
ALL: Final = _Target.ALL


@frozen
class Block:
    """One block's bytes, and whether it is locked against writing."""

    data: bytes
    locked: bool


@frozen
class SystemInfo:
    """What a tag says about itself. What it leaves out is `None`."""

    uid: Uid
    dsfid: int | None
    afi: int | None
    blocks: int | None
    block_size: int | None
    ic_reference: int | None


def _uid(uid: Uid | str | bytes) -> Uid:
    if isinstance(uid, _Target):
        raise TypeError(f"this command does not take {uid!r}: give the tag's UID")
    return iso15693_uid(uid)


def _uid_or_selected(uid: Uid | str | bytes | Literal[_Target.SELECTED]) -> Uid | _Target:
    if type(uid) is Uid:
        return iso15693_uid(uid)
    return uid if uid is SELECTED else _uid(uid)


def _uid_or_all(uid: Uid | str | bytes | Literal[_Target.ALL]) -> Uid | _Target:
    return uid if uid is ALL else _uid(uid)


def check_block_size(size: int) -> int:
    if type(size) is int and size in MAX_BLOCKS:
        return size
    if check_int("block_size", size, 1, 32) not in MAX_BLOCKS:
        raise ValueError(f"block_size must be 4 or 8, not {size}")
    return size


def _block_data(data: bytes | bytearray | memoryview) -> bytes:
    if len(data := as_bytes(data)) not in MAX_BLOCKS:
        raise ValueError(f"data must have 4 or 8 bytes, not {len(data)}")
    return data


def _block(data: bytes) -> Block:
    return Block(data[1:], bool(data[0] & 1))


@frozen
class _TagCommand(Command[R_co]):
    uid: Uid | _Target = field(converter=_uid_or_selected)

    _cmd: ClassVar[int]
    models = ALL_BUT_LITE
    needs_mode = Mode.ISO15693
    effect = Effect.SETS

    def _state(self) -> int:
        return 0

    def _data(self) -> bytes:
        return b""

    def request(self, model: Model) -> RequestFrame:
        if isinstance(self.uid, Uid):
            return RequestFrame(self._cmd, self._state(), low_byte_first(self.uid) + self._data())
        return RequestFrame(self._cmd, self._state() | _NO_UID, self._data())


class _Write(_TagCommand[None]):
    __slots__ = ()
    option_flag: bool | None  # Each subclass makes it its last argument.

    def __attrs_post_init__(self) -> None:
        if self.option_flag is None and self.uid is SELECTED:
            raise ValueError("with SELECTED, give option_flag: True for type A, False for type B")

    def _state(self) -> int:
        type_a = self.option_flag
        if type_a is None and isinstance(self.uid, Uid):
            type_a = bytes(self.uid)[1] in _TYPE_A_MAKERS
        return 0 if type_a else _TYPE_B


class _Lock(_Write):
    __slots__ = ()

    def was_done(self, refusal: Reply) -> bool:
        return meaning_of(refusal).name == "already_locked"


@frozen
class StayQuiet(_TagCommand[None]):
    """Keep a tag out of inventories. It still answers commands that carry its UID."""

    uid: Uid = field(converter=_uid)

    _cmd = 0x02
    silences_tags = True


@frozen
class ReadBlock(_TagCommand[Block]):
    """Read one block of 4 or 8 bytes. A Quiet tag answers too."""

    block: int = field(validator=byte)
    block_size: int = field(default=4, converter=check_block_size)

    _cmd = 0x20
    effect = Effect.READS

    @property
    def reply_size(self) -> int:
        return 1 + self.block_size

    def _state(self) -> int:
        return _SIZE_BITS[self.block_size]

    def _data(self) -> bytes:
        return bytes([self.block])

    def decode(self, reply: Reply) -> Block:
        return _block(reply.data)


@frozen
class WriteBlock(_Write):
    """Write one whole block of 4 or 8 bytes. It is not read back."""

    block: int = field(validator=byte)
    data: bytes = field(converter=_block_data)
    option_flag: bool | None = field(default=None, validator=optional(flag))

    _cmd = 0x21

    def _state(self) -> int:
        return super()._state() | _SIZE_BITS[len(self.data)]

    def _data(self) -> bytes:
        return bytes([self.block]) + self.data


@frozen
class LockBlock(_Lock):
    """Make a block read-only, for good."""

    block: int = field(validator=byte)
    option_flag: bool | None = field(default=None, validator=optional(flag))

    _cmd = 0x22

    def _data(self) -> bytes:
        return bytes([self.block])


@frozen
class ReadBlocks(_TagCommand[tuple[Block, ...]]):
    """Read up to 28 blocks of 4 bytes, or 15 of 8. Some readers take fewer, and some tags none."""

    first: int = field(validator=byte)
    count: int
    block_size: int = field(default=4, converter=check_block_size)

    _cmd = 0x23
    effect = Effect.READS

    def __attrs_post_init__(self) -> None:
        check_int("count", self.count, 1, MAX_BLOCKS[self.block_size])
        if self.first + self.count > 256:
            raise ValueError(f"{self.count} blocks from block {self.first} run past block 255")

    @property
    def reply_size(self) -> int:
        return self.count * (1 + self.block_size)

    def _state(self) -> int:
        return _SIZE_BITS[self.block_size]

    def _data(self) -> bytes:
        return bytes([self.first, self.count])

    def decode(self, reply: Reply) -> tuple[Block, ...]:
        data, step = reply.data, 1 + self.block_size
        return tuple(_block(data[start : start + step]) for start in range(0, len(data), step))


@frozen
class Select(_TagCommand[None]):
    """Make this the tag that `SELECTED` stands for."""

    uid: Uid = field(converter=_uid)

    _cmd = 0x25


@frozen
class ResetToReady(_TagCommand[None]):
    """Wake a Quiet tag, or `ALL` of them."""

    uid: Uid | _Target = field(converter=_uid_or_all)

    _cmd = 0x26


@frozen
class WriteAfi(_Write):
    """Store the application family, by which scans can choose tags."""

    afi: int = field(validator=byte)
    option_flag: bool | None = field(default=None, validator=optional(flag))

    _cmd = 0x27

    def _data(self) -> bytes:
        return bytes([self.afi])


@frozen
class LockAfi(_Lock):
    """Make the AFI read-only, for good."""

    option_flag: bool | None = field(default=None, validator=optional(flag))

    _cmd = 0x28


@frozen
class WriteDsfid(_Write):
    """Store the byte that names the memory's format, which every scan reports."""

    dsfid: int = field(validator=byte)
    option_flag: bool | None = field(default=None, validator=optional(flag))

    _cmd = 0x29

    def _data(self) -> bytes:
        return bytes([self.dsfid])


@frozen
class LockDsfid(_Lock):
    """Make the DSFID read-only, for good."""

    option_flag: bool | None = field(default=None, validator=optional(flag))

    _cmd = 0x2A


@frozen
class GetSystemInfo(_TagCommand[SystemInfo]):
    """Ask a tag for its DSFID, AFI and memory size. Some chips lack this command."""

    _cmd = 0x2B
    effect = Effect.READS
    reply_size = 9 + sum(_INFO_FIELD_SIZES)

    def fits(self, data: bytes) -> bool:
        if not data or len(data) != 9 + sum(_info_sizes(data[0])):
            return False
        return self.uid is SELECTED or self.uid == Uid(data[8:0:-1])

    def decode(self, reply: Reply) -> SystemInfo:
        rest = iter(reply.data[9:])
        dsfid, afi, memory, ic_reference = (
            [next(rest) for _ in range(size)] for size in _info_sizes(reply.data[0])
        )
        return SystemInfo(
            uid=Uid(reply.data[8:0:-1]),
            dsfid=dsfid[0] if dsfid else None,
            afi=afi[0] if afi else None,
            blocks=memory[0] + 1 if memory else None,
            block_size=(memory[1] & 0x1F) + 1 if memory else None,
            ic_reference=ic_reference[0] if ic_reference else None,
        )


def _info_sizes(flags: int) -> list[int]:
    return [size if flags >> bit & 1 else 0 for bit, size in enumerate(_INFO_FIELD_SIZES)]
