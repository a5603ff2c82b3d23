"""The ISO14443B cards in one field."""

import asyncio

from rr_async.sim.firmware.replies import (
    BAD_LENGTH,
    UNSUPPORTED,
    CommandError,
    expect_length,
    expect_range,
)
from rr_async.sim.tags.base import Hears, afi_matches
from rr_async.sim.tags.type_b import TypeBCard

_FAILED = 0x1B
_NO_CARD = 0x34
_SELECT_FAILED = 0x35
_HALT_FAILED = 0x36
_NO_ANSWER = 0x37
_COLLISION = 0x38

_REQUESTS = (0x81, 0x82)
_ANTICOLLS = (0x83, 0x84)
_WITH_AFI = (0x82, 0x84)
_SELECT = 0x85
_HALT = 0x86
_TRANSPARENT = 0x89

_CARRIER_HZ = 13.56e6


class TypeBField:
    """A card is idle, ready, active or halted. An active card ignores requests."""

    def __init__(self, hears: Hears) -> None:
        self._hears = hears
        self._states: dict[TypeBCard, str] = {}
        self._last_selected: TypeBCard | None = None

    def add(self, card: TypeBCard) -> None:
        self._states[card] = "idle"

    def remove(self, card: TypeBCard) -> None:
        del self._states[card]

    def reset(self) -> None:
        self._states = dict.fromkeys(self._states, "idle")

    def state_of(self, card: TypeBCard) -> str:
        return self._states[card]

    def execute(self, cmd: int, state: int, data: bytes, is_missed: bool) -> bytes:
        states = {} if is_missed else self._states
        listening = {card: state for card, state in states.items() if self._hears(card)}
        try:
            return self._execute(listening, cmd, data)
        finally:
            # A responder may have removed its card.
            states.update({card: state for card, state in listening.items() if card in states})

    def _execute(self, listening: dict[TypeBCard, str], cmd: int, data: bytes) -> bytes:
        if cmd in _REQUESTS or cmd in _ANTICOLLS:
            return _request(listening, cmd, data)
        if cmd == _SELECT:
            expect_length(data, 9)
            expect_range(data[4], 0, 14)
            card = self._last_selected = _find(listening, data[:4], ("ready",), _SELECT_FAILED)
            listening[card] = "active"
            return bytes((card.mbli << 4 | data[4],))
        if cmd == _HALT:
            expect_length(data, 4)
            listening[_find(listening, data, ("ready", "active"), _HALT_FAILED)] = "halt"
            return b""
        if cmd == _TRANSPARENT:
            return self._transparent(listening, data)
        raise CommandError(UNSUPPORTED)

    def _transparent(self, listening: dict[TypeBCard, str], data: bytes) -> bytes:
        if len(data) < 4 or len(data) != 4 + data[2]:
            raise CommandError(BAD_LENGTH)
        factor, exponent, length, response_length = data[:4]
        expect_range(exponent, 0, 21)
        expect_range(length, 1, 63)
        expect_range(response_length, 0, 100)
        card = self._last_selected
        is_active = card is not None and listening.get(card) == "active"
        answer = _respond(card, data[4:]) if card and is_active else None
        if answer is None:
            raise CommandError(_FAILED, _NO_ANSWER, wait=(factor << exponent) / _CARRIER_HZ)
        return answer[:response_length]


def _request(listening: dict[TypeBCard, str], cmd: int, data: bytes) -> bytes:
    expect_length(data, 2 if cmd in _WITH_AFI else 1)
    expect_range(data[0], 0, 1)
    afi = data[1] if cmd in _WITH_AFI else 0
    for card, state in listening.items():
        is_asked = afi_matches(afi, card.afi)
        if state in ("idle", "ready") or (state == "halt" and data[0] and is_asked):
            listening[card] = "ready" if is_asked else "idle"
    ready = [card for card, state in listening.items() if state == "ready"]
    if not ready:
        raise CommandError(_FAILED, _NO_CARD)
    if len(ready) > 1 and cmd in _REQUESTS:
        raise CommandError(_FAILED, _COLLISION)
    card = min(ready, key=lambda card: card.uid)
    return bytes(card.uid) + card.application_data + card.protocol_info


def _find(
    listening: dict[TypeBCard, str], pupi: bytes, states: tuple[str, ...], failure: int
) -> TypeBCard:
    for card, state in listening.items():
        if bytes(card.uid) == pupi and state in states:
            return card
    raise CommandError(_FAILED, failure)


def _respond(card: TypeBCard, command: bytes) -> bytes | None:
    try:
        answer = card.responder(command)
        if not isinstance(answer, bytes | bytearray | None):
            raise TypeError(f"a responder returns bytes or None, not {type(answer).__name__}")
    except Exception as error:
        # Raised from here, it would come out of the host's write, and seem the host's fault.
        asyncio.get_running_loop().call_exception_handler(
            {"message": f"the responder of {card!r} failed", "exception": error}
        )
        return None
    return None if answer is None else bytes(answer)
