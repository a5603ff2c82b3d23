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
class _Visit:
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
        self._visits: dict[SriTag, _Visit] = {}

    def add(self, tag: SriTag) -> None:
        self._visits[tag] = _Visit(tag, BlockAccess(tag))

    def remove(self, tag: SriTag) -> None:
        del self._visits[tag]

    def reset(self) -> None:
        for tag in self._visits:
            self.add(tag)

    def state_of(self, tag: SriTag) -> str:
        return self._visits[tag].state

    def execute(self, cmd: int, state: int, data: bytes, is_missed: bool) -> bytes:
        if cmd not in _COMMANDS:
            raise CommandError(UNSUPPORTED)
        size, states, run = _COMMANDS[cmd]
        expect_length(data, size)
        visits = () if is_missed else self._visits.values()
        listening = [visit for visit in visits if visit.state in states and self._hears(visit.tag)]
        return run(self, listening, data) or b""

    def _draw(self, tag: SriTag) -> int:
        return tag.chip_ids.popleft() if tag.chip_ids else self._random.randrange(256)

    def _initiate(self, listening: list[_Visit], data: bytes) -> bytes:
        for visit in listening:
            visit.state, visit.chip_id = "inventory", self._draw(visit.tag)
        return _one_answer((bytes((visit.chip_id,)) for visit in listening), _NO_TAG)

    def _pcall16(self, listening: list[_Visit], data: bytes) -> bytes:
        for visit in listening:
            visit.chip_id = visit.chip_id & ~_SLOT_BITS | self._draw(visit.tag) & _SLOT_BITS
        return _one_answer(_in_slot(listening, 0), _NONE_IN_SLOT_0 if listening else _NO_TAG)

    def _slot_marker(self, listening: list[_Visit], data: bytes) -> bytes:
        expect_range(data[0], 0, _SLOT_BITS)
        return _one_answer(_in_slot(listening, data[0]), _NO_TAG)

    def _select(self, listening: list[_Visit], data: bytes) -> bytes:
        for visit in listening:
            if visit.chip_id == data[0]:
                visit.state, visit.access = "selected", BlockAccess(visit.tag)
            elif visit.state == "selected":
                visit.state = "deselected"
        return _one_answer((data for v in listening if v.state == "selected"), _SELECT_FAILED)

    def _get_uid(self, listening: list[_Visit], data: bytes) -> bytes:
        return _one_answer((bytes(visit.tag.uid)[::-1] for visit in listening), _UID_FAILED)

    def _read(self, listening: list[_Visit], data: bytes) -> bytes:
        return _one_answer((visit.access.read(data[0]) for visit in listening), _READ_FAILED)

    # No tag answers the three below, so the reader always reports success.

    def _write(self, listening: list[_Visit], data: bytes) -> None:
        for visit in listening:
            visit.access.write(data[0], data[1:])

    def _complete(self, listening: list[_Visit], data: bytes) -> None:
        for visit in listening:
            visit.state = "deactivated"

    def _reset_to_inventory(self, listening: list[_Visit], data: bytes) -> None:
        for visit in listening:
            visit.state = "inventory"


def _in_slot(listening: list[_Visit], slot: int) -> list[bytes]:
    return [bytes((v.chip_id,)) for v in listening if v.chip_id & _SLOT_BITS == slot]


def _one_answer(answers: Iterable[bytes | None], silence: int) -> bytes:
    """Tags that say the same thing at once sound like one."""
    distinct = {answer for answer in answers if answer is not None}
    if len(distinct) != 1:
        raise CommandError(_FAILED, _COLLISION if distinct else silence)
    return distinct.pop()


# The length of the data, the states in which a tag listens, and what to do.
_Command = tuple[int, tuple[str, ...], Callable[[SriField, list[_Visit], bytes], bytes | None]]

_COMMANDS: dict[int, _Command] = {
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
