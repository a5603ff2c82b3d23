"""Commands for ISO14443B cards. RR3036 only. A PUPI is 4 bytes, in the order of the wire."""

import math
from collections.abc import Collection

from attrs import Attribute, field, frozen
from attrs.validators import optional

from rr_async.checks import (
    Validator,
    as_bytes,
    byte,
    flag,
    int_in,
    seconds_in,
    size_in,
    size_only,
)
from rr_async.commands.base import Mode, R_co
from rr_async.commands.family import FamilyCommand
from rr_async.wire import frames
from rr_async.wire.model import Model

__all__ = ["Anticoll", "CardInfo", "Halt", "Request", "Select", "Selection", "Transparent"]

CARRIER_HZ = 13_560_000
LONGEST_RESPONSE = 100

# Select's options, and their codes on the wire.
TR0_CODES = {64: 0, 48: 1, 16: 2}
TR1_CODES = {80: 0, 64: 1, 16: 2}
FRAME_SIZE_CODES = {32: 2, 40: 3, 48: 4, 64: 5, 96: 6, 128: 7, 256: 8}
RATE_CODES = {106: 0, 212: 1, 424: 2, 847: 3}


@frozen
class CardInfo:
    """A card's answer to `Request` or `Anticoll`."""

    pupi: bytes
    application_data: bytes
    protocol_info: bytes


@frozen
class Selection:
    """A card's answer to `Select`: its channel, and its maximum buffer length index."""

    cid: int
    mbli: int


def _one_of(choices: Collection[int]) -> Validator:
    def validate(_: object, attribute: "Attribute[object]", value: object) -> None:
        if not isinstance(value, int) or value not in choices:
            listed = ", ".join(map(str, choices))
            raise ValueError(f"{attribute.name} must be one of {listed}, not {value!r}")

    return validate


class _TypeBCommand(FamilyCommand[R_co]):
    __slots__ = ()
    _state = 0x1B
    needs_mode = Mode.ISO14443B


@frozen
class _Wake(_TypeBCommand[CardInfo]):
    include_halted: bool = field(default=False, validator=flag)
    afi: int | None = field(default=None, validator=optional(byte))

    reply_size = 11

    def request(self, model: Model) -> frames.RequestFrame:
        if self.afi is None:
            return frames.RequestFrame(self._cmd, self._state, bytes([self.include_halted]))
        return frames.RequestFrame(
            self._cmd + 1, self._state, bytes([self.include_halted, self.afi])
        )

    def decode(self, reply: frames.Reply) -> CardInfo:
        return CardInfo(reply.data[:4], reply.data[4:8], reply.data[8:])


@frozen
class Request(_Wake):
    """Find the one card in the field."""

    _cmd = 0x81


@frozen
class Anticoll(_Wake):
    """Find one of the cards in the field."""

    _cmd = 0x83


@frozen
class Select(_TypeBCommand[Selection]):
    """Make a card active on channel `cid`.

    `tr0` and `tr1` are the card's least delays, in subcarrier periods. `frame_size` is the most
    bytes that it may send at once. The rates are in kbit/s.
    """

    pupi: bytes = field(converter=as_bytes, validator=size_in(4, 4))
    cid: int = field(default=0, validator=int_in(0, 14))
    suppress_sof: bool = field(default=False, kw_only=True, validator=flag)
    suppress_eof: bool = field(default=False, kw_only=True, validator=flag)
    tr0: int = field(default=64, kw_only=True, validator=_one_of(TR0_CODES))
    tr1: int = field(default=80, kw_only=True, validator=_one_of(TR1_CODES))
    frame_size: int = field(default=256, kw_only=True, validator=_one_of(FRAME_SIZE_CODES))
    rate_to_card: int = field(default=106, kw_only=True, validator=_one_of(RATE_CODES))
    rate_from_card: int = field(default=106, kw_only=True, validator=_one_of(RATE_CODES))

    _cmd = 0x85
    reply_size = 1

    def _data(self) -> bytes:
        framing = self.suppress_sof | self.suppress_eof << 1
        delays = TR0_CODES[self.tr0] | TR1_CODES[self.tr1] << 4
        rates = RATE_CODES[self.rate_to_card] | RATE_CODES[self.rate_from_card] << 4
        return self.pupi + bytes(
            [self.cid, framing, delays, FRAME_SIZE_CODES[self.frame_size], rates]
        )

    def fits(self, data: bytes) -> bool:
        # A card without channels answers with channel 0.
        return len(data) == 1 and data[0] & 0x0F in (self.cid, 0)

    def decode(self, reply: frames.Reply) -> Selection:
        return Selection(cid=reply.data[0] & 0x0F, mbli=reply.data[0] >> 4)


@frozen
class Halt(_TypeBCommand[None]):
    """Halt the card with this PUPI, until a request that includes halted cards."""

    pupi: bytes = field(converter=as_bytes, validator=size_in(4, 4))

    _cmd = 0x86

    def _data(self) -> bytes:
        return self.pupi


@frozen
class Transparent(_TypeBCommand[bytes]):
    """Send `data` to the card as it is, and wait at least `timeout` seconds for its answer."""

    data: bytes = field(converter=as_bytes, validator=size_in(1, 63), repr=size_only)
    response_length: int = field(validator=int_in(0, LONGEST_RESPONSE))
    timeout: float = field(default=0.1, validator=seconds_in(0, 255 * 2**21 / CARRIER_HZ))

    _cmd = 0x89
    reply_size = LONGEST_RESPONSE
    secret = True

    @property
    def work_time(self) -> float:  # type: ignore[override]
        m, n = self._timer()
        return (m << n) / CARRIER_HZ

    def _timer(self) -> tuple[int, int]:
        """Return the finest M and N for which M * 2**N carrier periods cover the timeout."""
        periods = round(self.timeout * CARRIER_HZ)
        n = next(n for n in range(22) if periods <= 255 << n)
        return math.ceil(periods / (1 << n)), n

    def _data(self) -> bytes:
        return bytes([*self._timer(), len(self.data), self.response_length]) + self.data

    def fits(self, data: bytes) -> bool:
        # The manual calls `response_length` what is expected, and does not make it a limit.
        return len(data) <= LONGEST_RESPONSE

    def decode(self, reply: frames.Reply) -> bytes:
        return reply.data
