"""The SRI tags in one field."""

from collections.abc import Callable, Iterable
from random import Random

import attrs

from rr_async.sim.firmware.replies import UNSUPPORTED, CommandError, expect_length, expect_range
from rr_async.sim.tags.base import Hears
from rr_async.sim.tags.sri import BlockAccess, SriTag

_FAILED = 0x11
_NO_TAG = 0x10
_COLLISION = 0x11
_SELECT_FAILED = 0x12
_READ_FAILED = 0x14
_UID_FAILED = 0x18
_NONE_IN_SLOT_0 = 0x19

_SLOT_BITS = 0x0F


@attrs.define
class _TagState:
    """What a tag remembers until it loses power."""

    tag: SriTag
    access: BlockAccess
    state: str = "ready"
    chip_id: int = 0


class SriField:
    """A tag is ready, inventory, selected, deselected or deactivated."""

    def __init__(self, random: Random, hears: Hears) -> None:
        self._hears = hears
        self._random = random
        self._tag_states: dict[SriTag, _TagState] = {}

    def add(self, tag: SriTag) -> None:
        self._tag_states[tag] = _TagState(tag, BlockAccess(tag))

    def remove(self, tag: SriTag) -> None:
        del self._tag_states[tag]

    def reset(self) -> None:
        for tag in self._tag_states:
            self.add(tag)

    def state_of(self, tag: SriTag) -> str:
        return self._tag_states[tag].state

    def execute(self, cmd: int, state: int, data: bytes, is_missed: bool) -> bytes:
        if cmd not in _COMMANDS:
            raise CommandError(UNSUPPORTED)
        size, states, run = _COMMANDS[cmd]
        expect_length(data, size)
        entries = () if is_missed else self._tag_states.values()
        listening = [entry for entry in entries if entry.state in states and self._hears(entry.tag)]
        return run(self, listening, data) or b""

    def _draw(self, tag: SriTag) -> int:
        return tag.chip_ids.popleft() if tag.chip_ids else self._random.randrange(256)

    def _initiate(self, listening: list[_TagState], data: bytes) -> bytes:
        for entry in listening:
            entry.state, entry.chip_id = "inventory", self._draw(entry.tag)
        return _single_answer((bytes((entry.chip_id,)) for entry in listening), _NO_TAG)

    def _pcall16(self, listening: list[_TagState], data: bytes) -> bytes:
        for entry in listening:
            entry.chip_id = entry.chip_id & ~_SLOT_BITS | self._draw(entry.tag) & _SLOT_BITS
        return _single_answer(_in_slot(listening, 0), _NONE_IN_SLOT_0 if listening else _NO_TAG)

    def _slot_marker(self, listening: list[_TagState], data: bytes) -> bytes:
        expect_range(data[0], 0, _SLOT_BITS)
        return _single_answer(_in_slot(listening, data[0]), _NO_TAG)

    def _select(self, listening: list[_TagState], data: bytes) -> bytes:
        for entry in listening:
            if entry.chip_id == data[0]:
                entry.state, entry.access = "selected", BlockAccess(entry.tag)
            elif entry.state == "selected":
                entry.state = "deselected"
        return _single_answer(
            (data for entry in listening if entry.state == "selected"), _SELECT_FAILED
        )

    def _get_uid(self, listening: list[_TagState], data: bytes) -> bytes:
        return _single_answer((bytes(entry.tag.uid)[::-1] for entry in listening), _UID_FAILED)

    def _read(self, listening: list[_TagState], data: bytes) -> bytes:
        return _single_answer((entry.access.read(data[0]) for entry in listening), _READ_FAILED)

    # No tag answers the three below, so the reader always reports success.

    def _write(self, listening: list[_TagState], data: bytes) -> None:
        for entry in listening:
            entry.access.write(data[0], data[1:])

    def _complete(self, listening: list[_TagState], data: bytes) -> None:
        for entry in listening:
            entry.state = "deactivated"

    def _reset_to_inventory(self, listening: list[_TagState], data: bytes) -> None:
        for entry in listening:
            entry.state = "inventory"


def _in_slot(listening: list[_TagState], slot: int) -> list[bytes]:
    return [bytes((entry.chip_id,)) for entry in listening if entry.chip_id & _SLOT_BITS == slot]


def _single_answer(answers: Iterable[bytes | None], silence: int) -> bytes:
    """Return the one answer. Equal answers from several tags do not collide."""
    distinct = {answer for answer in answers if answer is not None}
    if len(distinct) != 1:
        raise CommandError(_FAILED, _COLLISION if distinct else silence)
    return distinct.pop()


# The length of the data, the states in which a tag listens, and what to do.
_SriHandler = tuple[
    int, tuple[str, ...], Callable[[SriField, list[_TagState], bytes], bytes | None]
]

_COMMANDS: dict[int, _SriHandler] = {
    0x01: (0, ("ready", "inventory"), SriField._initiate),
    0x02: (1, ("inventory", "selected", "deselected"), SriField._select),
    0x03: (0, ("selected",), SriField._complete),
    0x04: (1, ("selected",), SriField._read),
    0x05: (5, ("selected",), SriField._write),
    0x08: (0, ("selected",), SriField._get_uid),
    0x09: (0, ("selected",), SriField._reset_to_inventory),
    0x0A: (0, ("inventory",), SriField._pcall16),
    0x0B: (1, ("inventory",), SriField._slot_marker),
}
