"""Mifare Classic cards: sectors, keys, access bits and value blocks."""

from functools import reduce
from operator import xor
from typing import Literal, NamedTuple

from rr_async.checks import check_bytes, check_choice, check_int
from rr_async.sim.tags.base import SimTag
from rr_async.wire.uid import Uid

FACTORY_KEY = b"\xff" * 6
_FACTORY_ACCESS = bytes.fromhex("FF 07 80 69")
_BLOCK = 16
# The first 32 sectors have 4 blocks, and the rest 16.
_SMALL_SECTORS = 32
_SMALL_BLOCKS = 128
_VALUES = range(-(2**31), 2**31)
# Sectors, ATQA and SAK.
_CHIPS = {
    "mini": (5, 0x0004, 0x09),
    "1k": (16, 0x0004, 0x08),
    "plus-2k": (32, 0x0004, 0x08),
    "4k": (40, 0x0002, 0x18),
}


class _DataRights(NamedTuple):
    read: str
    write: str
    increment: str
    # Also transfer and restore.
    decrement: str


class _TrailerRights(NamedTuple):
    write_keys: str
    write_access: str
    # A key B that can be read is only data, and opens nothing.
    shows_key_b: bool


# Which keys may do what, by access bits C1 C2 C3.
_DATA_RIGHTS = {
    0b000: _DataRights("AB", "AB", "AB", "AB"),
    0b010: _DataRights("AB", "", "", ""),
    0b100: _DataRights("AB", "B", "", ""),
    0b110: _DataRights("AB", "B", "B", "AB"),
    0b001: _DataRights("AB", "", "", "AB"),
    0b011: _DataRights("B", "B", "", ""),
    0b101: _DataRights("B", "", "", ""),
    0b111: _DataRights("", "", "", ""),
}
_TRAILER_RIGHTS = {
    0b000: _TrailerRights("A", "", True),
    0b010: _TrailerRights("", "", True),
    0b100: _TrailerRights("B", "", False),
    0b110: _TrailerRights("", "", False),
    0b001: _TrailerRights("A", "A", True),
    0b011: _TrailerRights("B", "B", False),
    0b101: _TrailerRights("", "B", False),
    0b111: _TrailerRights("", "", False),
}


class ClassicCard(SimTag):
    """A Mifare Classic or compatible card, with a UID of 4 or 7 bytes, and factory keys."""

    def __init__(
        self, uid: str | bytes | Uid, chip: Literal["mini", "1k", "plus-2k", "4k"] = "1k"
    ) -> None:
        self.chip = check_choice("chip", chip, _CHIPS)
        self.sectors, atqa, self.sak = _CHIPS[chip]
        serial = bytes(Uid(uid))
        is_long = len(serial) > 4
        super().__init__(uid, 7 if is_long else 4, (_trailer_of(self.sectors - 1) + 1) * _BLOCK)
        self.atqa = atqa | 0x40 if is_long else atqa
        check = b"" if is_long else bytes((reduce(xor, serial),))
        maker_data = serial + check + bytes((self.sak,)) + self.atqa.to_bytes(2, "little")
        self.memory[: len(maker_data)] = maker_data
        for sector in range(self.sectors):
            self.set_trailer(sector, key_a=FACTORY_KEY, access=_FACTORY_ACCESS, key_b=FACTORY_KEY)

    def set_trailer(
        self,
        sector: int,
        *,
        key_a: bytes | None = None,
        access: bytes | None = None,
        key_b: bytes | None = None,
    ) -> None:
        """Change the given parts of a trailer, whatever its access bits allow.

        In the factory's access bits key B opens nothing. `7F 07 88` makes it a real key.
        """
        start = _trailer_of(check_int("sector", sector, 0, self.sectors - 1)) * _BLOCK
        parts = {
            0: None if key_a is None else check_bytes("key_a", key_a, 6, 6),
            6: None if access is None else check_bytes("access", access, 3, 4),
            10: None if key_b is None else check_bytes("key_b", key_b, 6, 6),
        }
        for offset, part in parts.items():
            if part is not None:
                self.memory[start + offset : start + offset + len(part)] = part

    def set_value(self, block: int, value: int) -> None:
        """Make `block` a value block."""
        self._check_block(block)
        if block in (0, _trailer_of(sector_of(block))):
            raise ValueError(f"block {block} is the maker's or a trailer, and cannot hold a value")
        check_int("value", value, _VALUES[0], _VALUES[-1])
        self.memory[_span(block)] = value_block(value, block)

    def value(self, block: int) -> int | None:
        """Return the value in `block`, or None if it is not a value block."""
        self._check_block(block)
        return value_in(bytes(self.memory[_span(block)]))

    def _check_block(self, block: int) -> None:
        check_int("block", block, 0, len(self.memory) // _BLOCK - 1)


class SectorAccess:
    """What a card lets the holder of one key do in one sector. None and False mean refused."""

    def __init__(self, card: ClassicCard, sector: int, key_type: str) -> None:
        self._memory = card.memory
        self._sector = sector
        self._trailer = _trailer_of(sector)
        self._key_type = key_type
        # The value and address byte that wait for a transfer.
        self._register: tuple[int, int] | None = None

    @classmethod
    def open(
        cls, card: ClassicCard, sector: int, key_type: str, key: bytes
    ) -> "SectorAccess | None":
        if sector >= card.sectors:
            return None
        trailer = card.memory[_span(_trailer_of(sector))]
        is_right = key == (trailer[:6] if key_type == "A" else trailer[10:])
        return cls(card, sector, key_type) if is_right else None

    def read(self, block: int) -> bytes | None:
        data = bytes(self._memory[_span(block)])
        if block != self._trailer:
            return data if self._is_allowed("read", block) else None
        if (bits := self._access_bits(block)) is None:
            return None
        return (
            bytes(6) + data[6:10] + (data[10:] if _TRAILER_RIGHTS[bits].shows_key_b else bytes(6))
        )

    def write(self, block: int, data: bytes) -> bool:
        if block == self._trailer:
            return self._write_trailer(data)
        if block == 0 or not self._is_allowed("write", block):
            return False
        self._memory[_span(block)] = data
        return True

    def compute(self, right: str, block: int, change: int) -> bool:
        """Put a block's value plus `change` in the register."""
        data = bytes(self._memory[_span(block)])
        value = value_in(data) if self._is_allowed(right, block) else None
        if value is None or value + change not in _VALUES:
            return False
        self._register = (value + change, data[12])
        return True

    def transfer(self, block: int) -> bool:
        if self._register is None or block == 0 or not self._is_allowed("decrement", block):
            return False
        (value, address), self._register = self._register, None
        old = bytes(self._memory[_span(block)])
        self._memory[_span(block)] = value_block(
            value, address if value_in(old) is None else old[12]
        )
        return True

    def _write_trailer(self, data: bytes) -> bool:
        if (bits := self._access_bits(self._trailer)) is None:
            return False
        rights = _TRAILER_RIGHTS[bits]
        writes_keys = self._key_type in rights.write_keys
        writes_access = self._key_type in rights.write_access
        old = self._memory[_span(self._trailer)]
        keys, access = data if writes_keys else old, data if writes_access else old
        self._memory[_span(self._trailer)] = b"".join((keys[:6], access[6:10], keys[10:]))
        return writes_keys or writes_access

    def _is_allowed(self, right: str, block: int) -> bool:
        bits = None if block == self._trailer else self._access_bits(block)
        return bits is not None and self._key_type in getattr(_DATA_RIGHTS[bits], right)

    def _access_bits(self, block: int) -> int | None:
        """Return a block's C1 C2 C3, or None if this key can do nothing there at all."""
        first, second, third = self._memory[_span(self._trailer)][6:9]
        c1, c2, c3 = second >> 4, third & 0x0F, third >> 4
        # Each bit is also stored inverted. A mismatch blocks the sector permanently.
        is_valid = (first ^ 0xFF, ~second & 0x0F) == (c2 << 4 | c1, c3)
        if not is_valid or sector_of(block) != self._sector:
            return None
        groups = [(c1 >> n & 1) << 2 | (c2 >> n & 1) << 1 | (c3 >> n & 1) for n in range(4)]
        if self._key_type == "B" and _TRAILER_RIGHTS[groups[3]].shows_key_b:
            return None
        return groups[block % 4 if block < _SMALL_BLOCKS else block % 16 // 5]


def sector_of(block: int) -> int:
    return block // 4 if block < _SMALL_BLOCKS else _SMALL_SECTORS + (block - _SMALL_BLOCKS) // 16


def value_block(value: int, address: int) -> bytes:
    plain, inverted = (number.to_bytes(4, "little", signed=True) for number in (value, ~value))
    return plain + inverted + plain + bytes((address, address ^ 0xFF)) * 2


def value_in(data: bytes) -> int | None:
    value = int.from_bytes(data[:4], "little", signed=True)
    return value if data == value_block(value, data[12]) else None


def _trailer_of(sector: int) -> int:
    if sector < _SMALL_SECTORS:
        return sector * 4 + 3
    return _SMALL_BLOCKS + (sector - _SMALL_SECTORS) * 16 + 15


def _span(block: int) -> slice:
    return slice(block * _BLOCK, (block + 1) * _BLOCK)
