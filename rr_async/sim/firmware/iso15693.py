"""The ISO15693 tags in one field, and every command for them but inventories."""

from collections.abc import Callable
from typing import NamedTuple

from rr_async.sim.firmware.replies import (
    BAD_TAG_ANSWER,
    NO_TAG,
    TAG_ERROR,
    UNSUPPORTED,
    CommandError,
    expect_length,
    expect_range,
)
from rr_async.sim.tags.base import Hears
from rr_async.sim.tags.iso15693 import Iso15693Tag

# Bits of the State byte.
_NO_UID = 0x01
_WIDE = 0x04
_TYPE_B = 0x08

# A tag's error codes.
_UNKNOWN_COMMAND = 0x01
_BAD_FORMAT = 0x02
_UNKNOWN_OPTION = 0x03
_UNKNOWN_ERROR = 0x0F
_NO_SUCH_BLOCK = 0x10
_ALREADY_LOCKED = 0x11
_LOCKED = 0x12

# At 26.48 kbit/s.
_AIR_BYTE_TIME = 302e-6
# The start and end marks of both frames, and the tag's response delay t1.
_AIR_FRAMING_TIME = 735e-6
# Flags and CRC, and in a request the command code.
_REQUEST_OVERHEAD, _ANSWER_OVERHEAD = 4, 3

_STAY_QUIET = 0x02
_WRITE_BLOCK = 0x21
_READ_BLOCKS = 0x23
_SELECT = 0x25
_RESET_TO_READY = 0x26


class Iso15693Field:
    """Tags by their UID in wire order. Those in `awake` are Ready or Selected, the rest Quiet."""

    def __init__(self, block_limits: tuple[int, int], hears: Hears) -> None:
        self.tags: dict[bytes, Iso15693Tag] = {}
        self.awake: dict[bytes, Iso15693Tag] = {}
        # The other fields in which a tag lies. It is Quiet in all of them, or in none.
        self.shared: dict[bytes, list[Iso15693Field]] = {}
        self.hears = hears
        self.endless = False
        self._selected: bytes | None = None
        self._block_limits = block_limits

    def add(self, tag: Iso15693Tag) -> None:
        self.tags[tag._wire_uid] = self.awake[tag._wire_uid] = tag

    def remove(self, tag: Iso15693Tag) -> None:
        self.silence(tag._wire_uid)
        del self.tags[tag._wire_uid]

    def reset(self) -> None:
        self.awake = self.tags.copy()
        self._selected = None
        for uid in self.shared:
            self.make_ready(uid)

    def state_of(self, tag: Iso15693Tag) -> str:
        uid = tag._wire_uid
        return "selected" if uid == self._selected else "ready" if uid in self.awake else "quiet"

    def silence(self, uid: bytes) -> None:
        for field in (self, *self.shared.get(uid, ())):
            field.awake.pop(uid, None)
            if uid == field._selected:
                field._selected = None

    def make_ready(self, uid: bytes) -> None:
        for field in (self, *self.shared.get(uid, ())):
            field.awake[uid] = field.tags[uid]
            if uid == field._selected:
                field._selected = None

    def execute(self, cmd: int, state: int, data: bytes, is_missed: bool) -> bytes:
        command = _COMMANDS.get(cmd)
        if command is None or state & ~command.state_bits:
            raise CommandError(UNSUPPORTED)
        block_size = 8 if state & _WIDE else 4
        uid_size = 0 if state & _NO_UID else 8
        expect_length(data, uid_size + command.size + (block_size if cmd == _WRITE_BLOCK else 0))
        if cmd == _READ_BLOCKS:
            expect_range(data[-1], 1, self._block_limits[block_size == 8])
        uid, operands = data[:uid_size], data[uid_size:]

        if cmd == _STAY_QUIET:
            # No tag ever answers this one, so the reader cannot tell if it was heard.
            if not is_missed and uid in self.tags and self.hears(self.tags[uid]):
                self.silence(uid)
            return b""
        if is_missed:
            raise CommandError(NO_TAG)
        if cmd == _RESET_TO_READY and not uid:
            return self._reset_all_to_ready()
        if cmd == _SELECT:
            self._selected = None
        tag = self.tags.get(uid or self._selected or b"")
        if tag is None or tag.faint or not self.hears(tag):
            raise CommandError(NO_TAG)
        if command.run is None:
            self.make_ready(uid)
            if cmd == _SELECT:
                self._selected = uid
            return b""
        if command.state_bits & _TYPE_B and "AB"[bool(state & _TYPE_B)] not in tag.write_types:
            raise _unsupported(tag, _UNKNOWN_OPTION)
        return command.run(tag, operands, block_size) or b""

    def _reset_all_to_ready(self) -> bytes:
        hearing = [uid for uid, tag in self.tags.items() if self.hears(tag)]
        if not hearing:
            raise CommandError(NO_TAG)
        for uid in hearing:
            self.make_ready(uid)
        # Scans report tags in the order in which they were added.
        self.awake = {uid: tag for uid, tag in self.tags.items() if uid in self.awake}
        return b""


def air_time(request: bytes, status: int, answer: bytes) -> float:
    """Return the seconds that a command and its answer take on the air, given their data."""
    size = len(request) + _REQUEST_OVERHEAD
    if status != NO_TAG:
        size += len(answer) + _ANSWER_OVERHEAD
    return size * _AIR_BYTE_TIME + _AIR_FRAMING_TIME


def _unsupported(tag: Iso15693Tag, code: int) -> CommandError:
    return CommandError(NO_TAG) if tag.silent else CommandError(TAG_ERROR, code)


def _read(tag: Iso15693Tag, first: int, count: int, size: int) -> bytes:
    _refuse_if(tag._needs_extension, _UNKNOWN_ERROR)
    if first + count > tag.blocks:
        raise CommandError(TAG_ERROR, _NO_SUCH_BLOCK)
    if size != tag.block_size:
        raise CommandError(BAD_TAG_ANSWER)
    reply = bytearray()
    for block in range(first, first + count):
        reply.append(block in tag.locked_blocks)
        reply += tag.memory[block * size : (block + 1) * size]
    return bytes(reply)


def _read_block(tag: Iso15693Tag, operands: bytes, size: int) -> bytes:
    return _read(tag, operands[0], 1, size)


def _read_blocks(tag: Iso15693Tag, operands: bytes, size: int) -> bytes:
    if not tag.multi_read:
        raise _unsupported(tag, _UNKNOWN_COMMAND)
    return _read(tag, operands[0], operands[1], size)


def _write_block(tag: Iso15693Tag, operands: bytes, size: int) -> None:
    block = operands[0]
    if size != tag.block_size:
        raise _unsupported(tag, _BAD_FORMAT)
    _refuse_if(tag._needs_extension, _UNKNOWN_ERROR)
    _refuse_if(block >= tag.blocks, _NO_SUCH_BLOCK)
    _refuse_if(block in tag.locked_blocks, _LOCKED)
    tag.memory[block * size : (block + 1) * size] = operands[1:]


def _lock_block(tag: Iso15693Tag, operands: bytes, size: int) -> None:
    _refuse_if(operands[0] >= tag.blocks, _NO_SUCH_BLOCK)
    _refuse_if(operands[0] in tag.locked_blocks, _ALREADY_LOCKED)
    tag.locked_blocks.add(operands[0])


def _write_afi(tag: Iso15693Tag, operands: bytes, size: int) -> None:
    _refuse_if(tag.afi_locked, _LOCKED)
    tag.afi = operands[0]


def _lock_afi(tag: Iso15693Tag, operands: bytes, size: int) -> None:
    _refuse_if(tag.afi_locked, _ALREADY_LOCKED)
    tag.afi_locked = True


def _write_dsfid(tag: Iso15693Tag, operands: bytes, size: int) -> None:
    _refuse_if(tag.dsfid_locked, _LOCKED)
    tag.dsfid = operands[0]


def _lock_dsfid(tag: Iso15693Tag, operands: bytes, size: int) -> None:
    _refuse_if(tag.dsfid_locked, _ALREADY_LOCKED)
    tag.dsfid_locked = True


def _system_info(tag: Iso15693Tag, operands: bytes, size: int) -> bytes:
    if tag.system_info is False:
        raise _unsupported(tag, _UNKNOWN_COMMAND)
    flags = 0x0F if tag.system_info is True else tag.system_info
    memory = [(tag._reported_blocks or tag.blocks) - 1, tag.block_size - 1]
    fields = ([tag.dsfid], [tag.afi], memory, [tag.ic_reference])
    reported = (bytes(field) for bit, field in enumerate(fields) if flags >> bit & 1)
    return bytes((flags,)) + bytes(tag.uid)[::-1] + b"".join(reported)


def _refuse_if(is_refused: bool, code: int) -> None:
    if is_refused:
        raise CommandError(TAG_ERROR, code)


class _Iso15693Handler(NamedTuple):
    state_bits: int
    # Bytes after the UID, not counting a block's data.
    size: int
    # None for those that change only the tag's state.
    run: Callable[[Iso15693Tag, bytes, int], bytes | None] | None


_COMMANDS = {
    _STAY_QUIET: _Iso15693Handler(0, 0, None),
    0x20: _Iso15693Handler(_NO_UID | _WIDE, 1, _read_block),
    _WRITE_BLOCK: _Iso15693Handler(_NO_UID | _WIDE | _TYPE_B, 1, _write_block),
    0x22: _Iso15693Handler(_NO_UID | _TYPE_B, 1, _lock_block),
    _READ_BLOCKS: _Iso15693Handler(_NO_UID | _WIDE, 2, _read_blocks),
    _SELECT: _Iso15693Handler(0, 0, None),
    _RESET_TO_READY: _Iso15693Handler(_NO_UID, 0, None),
    0x27: _Iso15693Handler(_NO_UID | _TYPE_B, 1, _write_afi),
    0x28: _Iso15693Handler(_NO_UID | _TYPE_B, 0, _lock_afi),
    0x29: _Iso15693Handler(_NO_UID | _TYPE_B, 1, _write_dsfid),
    0x2A: _Iso15693Handler(_NO_UID | _TYPE_B, 0, _lock_dsfid),
    0x2B: _Iso15693Handler(_NO_UID, 0, _system_info),
}
