"""Where MIFARE Classic, Ultralight and NTAG chips keep their keys and locks.

A command cannot know which chip will hear it, so the page sets here join those of all chips.
"""

SECTORS = 40
ACCESS_BITS = slice(6, 9)
LOWEST_VALUE, HIGHEST_VALUE = -(2**31), 2**31 - 1

# A 4K has 32 sectors of 4 blocks, then 8 of 16.
_SMALL_SECTORS = 32
_SMALL_BLOCKS = 128

# Lock, one-time, counter and configuration pages.
CONTROL_PAGES = frozenset(
    {
        *(2, 3),
        *range(16, 20),  # NTAG210, Ultralight EV1 with 48 bytes
        *range(36, 41),  # NTAG212, Ultralight EV1 with 128 bytes
        *range(40, 48),  # NTAG203, NTAG213, Ultralight C
        *range(48, 76),  # Ultralight AES, ST25TN, NTAG224
        *range(130, 135),  # NTAG215
        *range(226, 234),  # NTAG216, NTAG I2C
    }
)
# Passwords and keys. An Ultralight AES has its keys from page 48, and an NTAG224 before page 76.
PASSWORD_PAGES = frozenset({18, 19, 39, 40, *range(43, 76), 133, 134, 229, 230})


def sector_of(block: int) -> int:
    if block < _SMALL_BLOCKS:
        return block // 4
    return _SMALL_SECTORS + (block - _SMALL_BLOCKS) // 16


def blocks_of(sector: int) -> range:
    if sector < _SMALL_SECTORS:
        return range(sector * 4, sector * 4 + 4)
    first = _SMALL_BLOCKS + (sector - _SMALL_SECTORS) * 16
    return range(first, first + 16)


def is_trailer(block: int) -> bool:
    return block == blocks_of(sector_of(block))[-1]


def access_bits_are_valid(bits: bytes) -> bool:
    """Return whether each of the three nibbles C1, C2 and C3 comes with its inverse."""
    plain = bits[1] >> 4 | bits[2] << 4
    inverted = bits[0] | (bits[1] & 0x0F) << 8
    return plain ^ inverted == 0xFFF


def key_b_is_readable(bits: bytes) -> bool:
    """Return whether key B is plain data under these access bits, and so opens nothing."""
    c1, c2, c3 = bits[1] >> 7, bits[2] >> 3 & 1, bits[2] >> 7
    return not (c1 or (c2 and c3))
