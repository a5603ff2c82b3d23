"""SRI512 and SRI4K tags: one-time blocks, counters and the lock register."""

from collections import deque
from collections.abc import Sequence
from typing import Literal

from rr_async.checks import check_bytes, check_choice, check_int
from rr_async.sim.tags.base import SimTag
from rr_async.wire.uid import Uid

_BLOCK = 4
_BLOCKS = {"sri512": 16, "sri4k": 128}
_SRI512_CODE = 6
_COUNTERS = (5, 6)
_FIRST_USER = 7
_SYSTEM = 255
# A change in these bits of block 6 lets the one-time blocks be written again.
_RELOAD_BITS = 0xFFE00000


class SriTag(SimTag):
    """An "sri512" or "sri4k"; without `chip`, the UID's third byte picks. `data` goes at block 7.

    `system` is block 255. The tag draws its chip ids from `chip_ids`, and then at random.
    """

    def __init__(
        self,
        uid: str | bytes | Uid,
        chip: Literal["sri512", "sri4k"] | None = None,
        *,
        data: bytes = b"",
        chip_ids: Sequence[int] = (),
    ) -> None:
        if chip is None:
            chip = "sri512" if bytes(Uid(uid))[2] >> 2 == _SRI512_CODE else "sri4k"
        self.chip = check_choice("chip", chip, _BLOCKS)
        self.blocks = _BLOCKS[chip]
        super().__init__(uid, 8, self.blocks * _BLOCK)
        start = _FIRST_USER * _BLOCK
        data = check_bytes("data", data, 0, len(self.memory) - start)
        self.memory[:] = b"\xff" * len(self.memory)
        self.memory[_COUNTERS[0] * _BLOCK] = 0xFE
        self.memory[start : start + len(data)] = data
        self.system = bytearray(b"\xff" * _BLOCK)
        self.chip_ids = deque(check_int("a chip id", number, 0, 255) for number in chip_ids)


class BlockAccess:
    """What a tag lets a reader do, from one selection to the next."""

    def __init__(self, tag: SriTag) -> None:
        self._tag = tag
        self._is_reloading = False

    def read(self, block: int) -> bytes | None:
        if block == _SYSTEM:
            return bytes(self._tag.system)
        return bytes(self._tag.memory[block * _BLOCK : (block + 1) * _BLOCK]) or None

    def write(self, block: int, data: bytes) -> None:
        """Write what may be written. The tag never says whether it did."""
        if (stored := self.read(block)) is None or self._is_locked(block):
            return
        old, new = int.from_bytes(stored, "little"), int.from_bytes(data, "little")
        if block == _SYSTEM:
            self._tag.system[:] = (old & new).to_bytes(_BLOCK, "little")
            return
        if block in _COUNTERS:
            new = min(old, new)
            self._is_reloading |= block == _COUNTERS[1] and bool((old ^ new) & _RELOAD_BITS)
        elif block < _COUNTERS[0] and not self._is_reloading:
            new &= old
        self._tag.memory[block * _BLOCK : (block + 1) * _BLOCK] = new.to_bytes(_BLOCK, "little")

    def _is_locked(self, block: int) -> bool:
        if self._tag.chip == "sri4k" and block <= _FIRST_USER:
            # Its locks begin at block 7, which shares a bit with block 8.
            return block == _FIRST_USER and self._is_locked(block + 1)
        return block < 16 and not int.from_bytes(self._tag.system, "little") >> 16 + block & 1
