"""Mifare Ultralight, NTAG and ST25TN: pages, and the bits that lock them."""

from functools import reduce
from operator import xor
from typing import NamedTuple

from rr_async.checks import check_bytes, check_choice
from rr_async.sim.tags.base import SimTag
from rr_async.wire.uid import Uid

CASCADE_TAG = b"\x88"

_PAGE = 4
_STATIC_LOCKS = 2
_ONE_TIME = 3
_FIRST_USER = 4
_FIRST_DYNAMIC = 16
# Each of the three lowest static bits freezes these lock bits.
_FROZEN_BY_BIT = (0x0008, 0x03F0, 0xFC00)

# An NTAG's last five pages, counted from the end of its user pages.
_DYNAMIC_LOCKS, _CONFIG, _ACCESS, _PASSWORD = range(4)
_FACTORY_CONFIG = bytes.fromhex("000000BD 040000FF 00050000 FFFFFFFF 00000000")
_PROTECTS_READS = 0x80
_LOCKS_CONFIG = 0x40


class _UltralightChip(NamedTuple):
    user_end: int
    # Only an NTAG21x has this. The tail of any other chip just stores bytes, and locks nothing.
    pages_per_lock_bit: int = 0
    ndef_size: int = 0
    tail: bytes = b""


def _st25tn(user_end: int, ndef_size: int, product: str) -> _UltralightChip:
    tail = bytes((45 - user_end) * _PAGE) + bytes.fromhex(product).ljust(19 * _PAGE, b"\0")
    return _UltralightChip(user_end, 0, ndef_size, tail)


_CHIPS = {
    "ultralight-nano": _UltralightChip(14),
    "ultralight": _UltralightChip(16),
    "ntag213": _UltralightChip(40, 2, 0x12, _FACTORY_CONFIG),
    "ntag215": _UltralightChip(130, 16, 0x3E, _FACTORY_CONFIG),
    "ntag216": _UltralightChip(226, 16, 0x6D, _FACTORY_CONFIG),
    "ntag224": _UltralightChip(56, 0, 0x1A, bytes(20 * _PAGE)),
    "st25tn512": _st25tn(20, 0x08, "91 90"),
    "st25tn01k": _st25tn(44, 0x14, "90 90"),
}


class UltralightCard(SimTag):
    """An Ultralight, NTAG or ST25TN, with a UID of 7 bytes. `data` goes at page 4."""

    atqa = 0x0044
    """Its answer to a Request, which Classic cards with 7-byte UIDs give too."""

    def __init__(
        self,
        uid: str | bytes | Uid,
        chip: str = "ultralight",
        *,
        data: bytes = b"",
    ) -> None:
        self.chip = check_choice("chip", chip, _CHIPS)
        user_end, _, ndef_size, tail = _CHIPS[chip]
        super().__init__(uid, 7, user_end * _PAGE + len(tail))
        self.pages = len(self.memory) // _PAGE
        head, rest = bytes(self.uid)[:3], bytes(self.uid)[3:]
        start = (
            bytes((*head, reduce(xor, CASCADE_TAG + head), *rest, reduce(xor, rest), 0x48, 0, 0))
            + (bytes((0xE1, 0x10, ndef_size, 0)) if ndef_size else bytes(4))
            + check_bytes("data", data, 0, (user_end - _FIRST_USER) * _PAGE)
        )
        self.memory[: len(start)] = start
        self.memory[user_end * _PAGE :] = tail


class PageAccess:
    """What a card lets a reader do. These readers cannot give an NTAG its password."""

    def __init__(self, card: UltralightCard) -> None:
        self._card = card
        self._user_end, self._pages_per_lock_bit, *_ = _CHIPS[card.chip]
        self._is_ntag = bool(self._pages_per_lock_bit)

    def read(self, page: int) -> bytes | None:
        """Return four pages, continuing at page 0 after the last that may be read."""
        end = (
            self._first_protected_page()
            if self._access_byte() & _PROTECTS_READS
            else self._card.pages
        )
        if page >= end:
            return None
        pages = (number % end for number in range(page, page + 4))
        secret = self._user_end + _PASSWORD if self._is_ntag else end
        return b"".join(self._page(number) if number < secret else bytes(4) for number in pages)

    def write(self, page: int, data: bytes) -> bool:
        if not _STATIC_LOCKS <= page < self._first_protected_page() or self._is_locked(page):
            return False
        old, new = self._bits(page), int.from_bytes(data[:_PAGE], "little")
        if page == _STATIC_LOCKS:
            frozen = sum(mask for bit, mask in enumerate(_FROZEN_BY_BIT) if old >> 16 + bit & 1)
            new = old | new & (0xFFFF ^ frozen) << 16
        elif page == _ONE_TIME:
            new |= old
        elif self._is_ntag and page == self._user_end + _DYNAMIC_LOCKS:
            frozen = sum(0b11 << 2 * bit for bit in range(8) if old >> 16 + bit & 1)
            new = old | new & (0xFFFFFF ^ frozen)
        self._card.memory[page * _PAGE : (page + 1) * _PAGE] = new.to_bytes(_PAGE, "little")
        return True

    def _is_locked(self, page: int) -> bool:
        if page < _FIRST_DYNAMIC:
            return page >= _ONE_TIME and bool(self._bits(_STATIC_LOCKS) >> 16 + page & 1)
        if not self._is_ntag:
            return False
        if page < self._user_end:
            bit = (page - _FIRST_DYNAMIC) // self._pages_per_lock_bit
            return bool(self._bits(self._user_end + _DYNAMIC_LOCKS) >> bit & 1)
        is_config = page - self._user_end in (_CONFIG, _ACCESS)
        return is_config and bool(self._access_byte() & _LOCKS_CONFIG)

    def _first_protected_page(self) -> int:
        """Return the first page that needs the password, or the end of memory."""
        pages = self._card.pages
        return min(pages, self._page(self._user_end + _CONFIG)[3]) if self._is_ntag else pages

    def _access_byte(self) -> int:
        return self._page(self._user_end + _ACCESS)[0] if self._is_ntag else 0

    def _page(self, page: int) -> bytes:
        return bytes(self._card.memory[page * _PAGE : (page + 1) * _PAGE])

    def _bits(self, page: int) -> int:
        return int.from_bytes(self._page(page), "little")
