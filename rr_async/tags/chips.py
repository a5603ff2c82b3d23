"""The ISO15693 chips in the manuals' appendices."""

from typing import NamedTuple

from rr_async.wire.uid import Uid


class Chip(NamedTuple):
    name: str
    maker: int
    blocks: int
    block_size: int
    user_blocks: range


CHIPS = (
    Chip("ST LRI512", 0x02, 16, 4, range(16)),
    Chip("NXP I-Code SLI", 0x04, 32, 4, range(28)),
    Chip("Infineon, 256 blocks", 0x05, 256, 4, range(250)),
    Chip("Infineon, 64 blocks", 0x05, 64, 4, range(58)),
    Chip("TI Tag-it HF-I", 0x07, 64, 4, range(64)),
    Chip("Fujitsu MB89R116", 0x08, 256, 8, range(250)),
    Chip("EM, 50 blocks", 0x16, 50, 8, range(13, 49)),
    Chip("EM, 14 blocks", 0x16, 14, 4, range(3, 12)),
)

# Tag-it HF-I Standard and Pro give no system information, and are smaller than the table's chip.
_SMALL_TAG_IT = tuple(bytes([0xE0, 0x07, product]) for product in (0xC0, 0xC1, 0xC4, 0xC5))
_SMALL_TAG_IT_USER_BLOCKS = 8

# ST25DV, M24LR, LRIS64K and ST25TV: too large for their system information to give a size.
_ST, _LARGE_ST_REFERENCES = 0x02, (0x24, 0x2C, 0x44, 0x48, 0x4C, 0x5C)
_WITHOUT_REVISION = 0xFC

_SLIX2_COUNTER = 79


def chips_like(
    uid: Uid, blocks: int | None, block_size: int | None, ic_reference: int | None = None
) -> list[Chip]:
    """Give the chips that agree with what is known. Some leave their service blocks uncounted."""
    maker = bytes(uid)[1]
    is_large_st = maker == _ST and (ic_reference or 0) & _WITHOUT_REVISION in _LARGE_ST_REFERENCES
    if is_large_st or bytes(uid).startswith(_SMALL_TAG_IT):
        return []
    return [
        chip
        for chip in CHIPS
        if chip.maker == maker
        and blocks in (None, chip.blocks, chip.user_blocks.stop)
        and block_size in (None, chip.block_size)
    ]


def user_area(uid: Uid, blocks: int, block_size: int | None) -> range:
    """Give the blocks that are safe to write, where the count is that of no chip in the table.

    Tags and callers count service blocks in different ways, so the maker's smallest chip that has
    as many blocks sets the bounds.
    """
    if bytes(uid).startswith(_SMALL_TAG_IT):
        return range(min(blocks, _SMALL_TAG_IT_USER_BLOCKS))
    if _is_slix2(uid) and blocks > _SLIX2_COUNTER:
        return range(_SLIX2_COUNTER)
    fitting = [chip for chip in chips_like(uid, None, block_size) if chip.blocks >= blocks]
    if not fitting:
        return range(blocks)
    user_blocks = min(fitting, key=lambda chip: chip.blocks).user_blocks
    return range(user_blocks.start, min(user_blocks.stop, blocks))


def _is_slix2(uid: Uid) -> bool:
    # Two bits of the fourth byte tell the members of the SLI family apart.
    return bytes(uid).startswith(b"\xe0\x04\x01") and bytes(uid)[3] & 0x18 == 0x08
