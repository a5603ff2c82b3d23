"""ISO15693 tags, and the chips that they can be."""

from typing import NamedTuple

from rr_async.checks import check_bytes, check_choice, check_int
from rr_async.sim.tags.base import SimTag
from rr_async.wire.uid import Uid, iso15693_uid


class _Iso15693Chip(NamedTuple):
    maker: int
    blocks: int
    block_size: int
    user_blocks: range
    write_types: str
    system_info: bool | int = True
    ic_reference: int = 1
    multi_read: bool = True
    reported_blocks: int | None = None
    needs_extension: bool = False
    locks_other_blocks: bool = True


_CHIPS = {
    # The manuals count 32 blocks, but four hold the UID and settings, and have no address.
    "icode-sli": _Iso15693Chip(0x04, 28, 4, range(28), "B"),
    "tag-it": _Iso15693Chip(0x07, 64, 4, range(64), "A"),
    "lri512": _Iso15693Chip(0x02, 16, 4, range(16), "B"),
    "mb89r116": _Iso15693Chip(0x08, 256, 8, range(250), "AB"),
    "infineon-256": _Iso15693Chip(0x05, 256, 4, range(250), "B"),
    "infineon-64": _Iso15693Chip(0x05, 64, 4, range(58), "B"),
    "em-50": _Iso15693Chip(0x16, 50, 8, range(13, 49), "A"),
    "em-14": _Iso15693Chip(0x16, 14, 4, range(3, 12), "A"),
    "icode-slix2": _Iso15693Chip(0x04, 80, 4, range(79), "B", locks_other_blocks=False),
    "icode-dna": _Iso15693Chip(0x04, 64, 4, range(63), "B", locks_other_blocks=False),
    "icode-3": _Iso15693Chip(0x04, 76, 4, range(75), "B", locks_other_blocks=False),
    "icode-sli-l": _Iso15693Chip(0x04, 8, 4, range(8), "B", multi_read=False, reported_blocks=48),
    "my-d-light": _Iso15693Chip(
        0x05, 18, 4, range(13), "B", system_info=False, locks_other_blocks=False
    ),
    "tag-it-standard": _Iso15693Chip(
        0x07, 8, 4, range(8), "A", system_info=False, multi_read=False
    ),
    # Both have 2048 blocks, too many for system information to count or a reader to number.
    "st25dv64kc": _Iso15693Chip(0x02, 256, 4, range(256), "B", system_info=0x0B, ic_reference=0x51),
    "m24lr64": _Iso15693Chip(
        0x02, 256, 4, range(256), "B", 0x0B, ic_reference=0x2C, needs_extension=True
    ),
}
_FIRST_OF_MAKER = {chip.maker: name for name, chip in reversed(_CHIPS.items())}


class Iso15693Tag(SimTag):
    """An ISO15693 tag. Without `chip`, the maker byte of its UID picks one.

    `blocks`, `block_size`, `user_blocks` and `write_types` override the chip's. `data` goes at the
    start of the user blocks; most chips lock the other blocks. `system_info` is True, False, or the
    flags of the fields to report. A `silent` tag ignores what it does not support, where others
    answer with an error. A `faint` tag is noticed by scans, but never understood.
    """

    def __init__(
        self,
        uid: str | bytes | Uid,
        chip: str | None = None,
        *,
        data: bytes = b"",
        afi: int = 0,
        dsfid: int = 0,
        blocks: int | None = None,
        block_size: int | None = None,
        user_blocks: range | None = None,
        write_types: str | None = None,
        system_info: bool | int = True,
        ic_reference: int = 1,
        multi_read: bool = True,
        silent: bool = False,
        faint: bool = False,
    ) -> None:
        uid = iso15693_uid(uid)
        if chip is None:
            chip = _FIRST_OF_MAKER.get(bytes(uid)[1], "icode-sli")
        self.chip = check_choice("chip", chip, _CHIPS)
        usual = _CHIPS[chip]
        self.blocks = usual.blocks if blocks is None else check_int("blocks", blocks, 1, 256)
        self.block_size = (
            usual.block_size
            if block_size is None
            else check_choice("block_size", block_size, (4, 8))
        )
        if user_blocks is None:
            user_blocks = usual.user_blocks if blocks is None else range(blocks)
        if not isinstance(user_blocks, range):
            raise TypeError(f"user_blocks must be a range, not {type(user_blocks).__name__}")
        if user_blocks.step != 1 or not 0 <= user_blocks.start <= user_blocks.stop <= self.blocks:
            raise ValueError(f"user_blocks must be a run of the tag's {self.blocks} blocks")
        self.user_blocks = user_blocks
        self.write_types = check_choice(
            "write_types", write_types or usual.write_types, ("A", "B", "AB")
        )
        super().__init__(uid, 8, self.blocks * self.block_size)
        self._wire_uid = bytes(uid)[::-1]

        start = user_blocks.start * self.block_size
        data = check_bytes("data", data, 0, len(user_blocks) * self.block_size)
        self.memory[start : start + len(data)] = data
        self.locked_blocks = {*range(user_blocks.start), *range(user_blocks.stop, self.blocks)}
        if not usual.locks_other_blocks:
            self.locked_blocks.clear()
        self.afi = check_int("afi", afi, 0, 255)
        self.dsfid = check_int("dsfid", dsfid, 0, 255)
        self.afi_locked = self.dsfid_locked = False
        if not isinstance(system_info, bool):
            check_int("system_info", system_info, 0, 15)
        # An option that was not given takes the chip's value.
        self.system_info = usual.system_info if system_info is True else system_info
        check_int("ic_reference", ic_reference, 0, 255)
        self.ic_reference = usual.ic_reference if ic_reference == 1 else ic_reference
        self.multi_read = multi_read and usual.multi_read
        self._reported_blocks = blocks or usual.reported_blocks
        self._needs_extension = usual.needs_extension
        self.silent = silent
        self.faint = faint
