"""CRC-16/MCRF4XX, at C speed.

The standard library has only the unreflected form of this polynomial. Mirroring each byte on the
way in, and the register on the way out, turns one into the other.
"""

from binascii import crc_hqx

_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))

INITIAL = 0xFFFF


def crc16(data: bytes, crc: int = INITIAL) -> int:
    """Return the CRC of `data`. Pass an earlier result as `crc` to continue a stream."""
    return _mirror16(crc_hqx(data.translate(_MIRRORED), _mirror16(crc)))


def with_crc(body: bytes) -> bytes:
    """Return `body` followed by its CRC, low byte first."""
    return body + crc_hqx(body.translate(_MIRRORED), INITIAL).to_bytes(2).translate(_MIRRORED)


def is_intact(frame: bytes) -> bool:
    """Return whether `frame` ends with the CRC of the bytes before it."""
    return not crc_hqx(frame.translate(_MIRRORED), INITIAL)


def _mirror16(value: int) -> int:
    return _MIRRORED[value & 0xFF] << 8 | _MIRRORED[value >> 8]
