"""The ISO14443A cards in one field, and the reader's keys and EEPROM."""

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import NamedTuple

from rr_async.sim.firmware.replies import (
    BAD_LENGTH,
    UNSUPPORTED,
    CommandError,
    expect_length,
    expect_range,
)
from rr_async.sim.tags.base import Hears
from rr_async.sim.tags.classic import (
    FACTORY_KEY,
    ClassicCard,
    SectorAccess,
    sector_of,
    value_block,
    value_in,
)
from rr_async.sim.tags.phone import Phone
from rr_async.sim.tags.ultralight import CASCADE_TAG, PageAccess, UltralightCard

Card = ClassicCard | UltralightCard | Phone
# A reply's data, True for success without data, or None or False if the card refused.
_Outcome = bytes | bool | None

_FAILED = 0x10
_CHECK_DIFFERS = 0x2C
_SEVERAL_CARDS = 0x31

_REQUEST, _HALT, _CHECK_WRITE = 0x41, 0x45, 0x53

_UID_INCOMPLETE = 0x04
_KEY_SLOTS = 16
_EEPROM_SIZE = 0x80
_DECREMENT, _INCREMENT, _RESTORE = 0xC0, 0xC1, 0xC2


class TypeAField:
    """A card is idle, ready, active or halted. An unexpected command deselects it."""

    def __init__(self, hears: Hears) -> None:
        self._hears = hears
        # The state that each card falls back to: "idle" or "halt".
        self._fallback_states: dict[Card, str] = {}
        self._ready: list[Card] = []
        self._active: Card | None = None
        self._access: SectorAccess | PageAccess | None = None
        self._keys = {(kind, slot): FACTORY_KEY for kind in "AB" for slot in range(_KEY_SLOTS)}
        self._eeprom = bytearray(_EEPROM_SIZE)

    def add(self, card: Card) -> None:
        self._fallback_states[card] = "idle"

    def remove(self, card: Card) -> None:
        del self._fallback_states[card]
        if card in self._ready:
            self._ready.remove(card)
        if card is self._active:
            self._deselect_all()

    def reset(self) -> None:
        self._fallback_states = dict.fromkeys(self._fallback_states, "idle")
        self._deselect_all()

    def state_of(self, card: Card) -> str:
        if card is self._active:
            return "active"
        return "ready" if card in self._ready else self._fallback_states[card]

    def execute(self, cmd: int, state: int, data: bytes, is_missed: bool) -> bytes:
        if (command := _COMMANDS.get(cmd)) is None:
            raise CommandError(UNSUPPORTED)
        if command.size is not None:
            expect_length(data, command.size)
        if command.failure is not None:
            if is_missed:
                raise CommandError(_FAILED, command.failure)
            if self._is_unheard(cmd):
                if cmd == _HALT:
                    return b""
                raise CommandError(_FAILED, command.failure)
            self._ready = [card for card in self._ready if self._hears(card)]
        outcome = command.run(self, data)
        if not outcome and command.failure is not None:
            self._deselect_all()
            raise CommandError(_FAILED, command.failure)
        return outcome if isinstance(outcome, bytes) else b""

    def _is_unheard(self, cmd: int) -> bool:
        """Return whether every card that the command is for misses it, and so keeps its state."""
        if cmd in (_REQUEST, _CHECK_WRITE):
            cards = list(self._fallback_states)
        else:
            cards = self._ready if self._active is None else [self._active]
        return bool(cards) and not any(map(self._hears, cards))

    def _deselect_all(self) -> None:
        self._ready = []
        self._active = self._access = None

    def _activate(self, card: Card) -> None:
        self._deselect_all()
        self._active = card
        if isinstance(card, UltralightCard):
            self._access = PageAccess(card)

    def _request(self, data: bytes) -> _Outcome:
        expect_range(data[0], 0, 1)
        # A card that is ready or active treats a request as an error, and stays silent.
        answering = [
            card
            for card in self._fallback_states
            if self.state_of(card) in (("idle", "halt") if data[0] else ("idle",))
            and self._hears(card)
        ]
        self._deselect_all()
        # Anticollision prefers the first.
        self._ready = sorted(answering, key=lambda card: (len(bytes(card.uid)), card.uid))
        if not answering:
            return None
        return reduce(or_, (card.atqa for card in answering)).to_bytes(2, "little")

    def _anticoll(self, data: bytes) -> _Outcome:
        return _first_level(self._ready[0]) if self._ready else None

    def _anticoll2(self, data: bytes) -> _Outcome:
        expect_range(data[0], 0, 1)
        if len(self._ready) > 1 and not data[0]:
            raise CommandError(_FAILED, _SEVERAL_CARDS)
        return self._anticoll(data)

    def _long_anticoll(self, data: bytes) -> _Outcome:
        for card in self._ready:
            if len(bytes(card.uid)) == 7:
                self._activate(card)
                return bytes(card.uid)
        return None

    def _select(self, data: bytes) -> _Outcome:
        self._ready = [card for card in self._ready if _first_level(card) == data]
        if not self._ready:
            return None
        card = self._ready[0]
        if isinstance(card, UltralightCard) or bytes(card.uid) != data:
            return bytes((_UID_INCOMPLETE,))
        self._activate(card)
        return bytes((card.sak,))

    def _halt(self, data: bytes) -> _Outcome:
        # No card answers this, so the reader cannot tell if there was one.
        if self._active is not None:
            self._fallback_states[self._active] = "halt"
        self._deselect_all()
        return True

    def _authenticate(self, data: bytes) -> _Outcome:
        return self._authenticate2(data + data[1:])

    def _authenticate2(self, data: bytes) -> _Outcome:
        return self._authenticate_key(data[:2] + self._keys[_key_slot(data[0], data[2])])

    def _authenticate_key(self, data: bytes) -> _Outcome:
        key_type = _key_type(data[0])
        if not isinstance(self._active, ClassicCard):
            return None
        self._access = SectorAccess.open(self._active, data[1], key_type, data[2:])
        return self._access is not None

    def _read(self, data: bytes) -> bytes | None:
        return None if self._access is None else self._access.read(data[0])

    def _write(self, data: bytes) -> _Outcome:
        return self._access is not None and self._access.write(data[0], data[1:])

    def _write_page(self, data: bytes) -> _Outcome:
        return isinstance(self._access, PageAccess) and self._write(data)

    def _init_value(self, data: bytes) -> _Outcome:
        # The reader does not protect a trailer: to the card, this is a write like any other.
        block = value_block(int.from_bytes(data[1:], "little", signed=True), data[0])
        return isinstance(self._access, SectorAccess) and self._access.write(data[0], block)

    def _read_value(self, data: bytes) -> _Outcome:
        block = self._read(data)
        return None if block is None or value_in(block) is None else block[:4]

    def _compute(self, operation: int, data: bytes) -> _Outcome:
        amount = int.from_bytes(data[1:5], "little")
        right, change = {
            _DECREMENT: ("decrement", -amount),
            _INCREMENT: ("increment", amount),
            _RESTORE: ("decrement", 0),
        }[operation]
        access = self._access
        return isinstance(access, SectorAccess) and access.compute(right, data[0], change)

    def _transfer(self, data: bytes) -> _Outcome:
        return isinstance(self._access, SectorAccess) and self._access.transfer(data[0])

    def _value(self, data: bytes) -> _Outcome:
        expect_range(data[0], _DECREMENT, _RESTORE)
        return self._compute(data[0], data[1:6]) and self._transfer(data[6:])

    def _check_write(self, data: bytes) -> _Outcome:
        uid, key_type, block, expected = data[:4], data[4], data[5], data[6:]
        sector = sector_of(block)
        key = self._keys[_key_slot(key_type, sector)]
        # It takes the card from any state, and selects it again.
        self._ready = list(filter(self._hears, self._fallback_states))
        if not (self._select(uid) and self._authenticate_key(bytes((key_type, sector)) + key)):
            return None
        found = self._read(data[5:])
        if found is not None and found != expected:
            raise CommandError(_FAILED, _CHECK_DIFFERS)
        return found is not None

    def _load_key(self, data: bytes) -> _Outcome:
        self._keys[_key_slot(data[0], data[1])] = data[2:]
        return True

    def _read_eeprom(self, data: bytes) -> _Outcome:
        return bytes(self._eeprom[_eeprom_span(data, 0x00, 0x7F)])

    def _write_eeprom(self, data: bytes) -> _Outcome:
        if len(data) < 2 or len(data) != 2 + data[1]:
            raise CommandError(BAD_LENGTH)
        self._eeprom[_eeprom_span(data, 0x30, 0x7E)] = data[2:]
        return True


def _first_level(card: Card) -> bytes:
    uid = bytes(card.uid)
    return uid if len(uid) == 4 else CASCADE_TAG + uid[:3]


def _key_type(code: int) -> str:
    expect_range(code, 0, 1)
    return "AB"[code]


def _key_slot(code: int, slot: int) -> tuple[str, int]:
    expect_range(slot, 0, _KEY_SLOTS - 1)
    return _key_type(code), slot


def _eeprom_span(data: bytes, lowest: int, highest: int) -> slice:
    offset, length = data[:2]
    expect_range(offset, lowest, highest)
    expect_range(length, 1, min(19, _EEPROM_SIZE - offset))
    return slice(offset, offset + length)


class _TypeAHandler(NamedTuple):
    size: int | None
    # The error code when the card refuses or is silent. None if no card takes part.
    failure: int | None
    run: Callable[[TypeAField, bytes], _Outcome]


_COMMANDS = {
    _REQUEST: _TypeAHandler(1, 0x20, TypeAField._request),
    0x42: _TypeAHandler(1, 0x30, TypeAField._anticoll),
    0x71: _TypeAHandler(2, 0x30, TypeAField._anticoll2),
    0x7A: _TypeAHandler(1, 0x33, TypeAField._long_anticoll),
    0x43: _TypeAHandler(4, 0x21, TypeAField._select),
    0x44: _TypeAHandler(2, 0x22, TypeAField._authenticate),
    0x72: _TypeAHandler(3, 0x22, TypeAField._authenticate2),
    0x73: _TypeAHandler(8, 0x22, TypeAField._authenticate_key),
    _HALT: _TypeAHandler(0, 0x10, TypeAField._halt),
    0x46: _TypeAHandler(1, 0x23, TypeAField._read),
    0x47: _TypeAHandler(17, 0x24, TypeAField._write),
    0x7B: _TypeAHandler(5, 0x2E, TypeAField._write_page),
    0x78: _TypeAHandler(5, 0x25, TypeAField._init_value),
    0x79: _TypeAHandler(1, 0x26, TypeAField._read_value),
    0x48: _TypeAHandler(5, 0x27, lambda field, data: field._compute(_INCREMENT, data)),
    0x49: _TypeAHandler(5, 0x27, lambda field, data: field._compute(_DECREMENT, data)),
    0x4A: _TypeAHandler(1, 0x27, lambda field, data: field._compute(_RESTORE, data)),
    0x4B: _TypeAHandler(1, 0x28, TypeAField._transfer),
    0x70: _TypeAHandler(7, 0x2D, TypeAField._value),
    _CHECK_WRITE: _TypeAHandler(22, 0x2B, TypeAField._check_write),
    0x4C: _TypeAHandler(8, None, TypeAField._load_key),
    0x61: _TypeAHandler(2, None, TypeAField._read_eeprom),
    0x62: _TypeAHandler(None, None, TypeAField._write_eeprom),
}
