"""The reader's own commands."""

from typing import ClassVar

from attrs import field, frozen

from rr_async.checks import byte, flag, int_in, seconds_in
from rr_async.commands.base import (
    ALL_BUT_LITE,
    ONLY_RR3036,
    ONLY_RR9001,
    Command,
    Effect,
    Mode,
    R_co,
)
from rr_async.wire.frames import Reply, RequestFrame
from rr_async.wire.model import Model

__all__ = [
    "Beep",
    "CloseRf",
    "GetInfo",
    "GetInput",
    "Mode",
    "OpenRf",
    "ReaderInfo",
    "SetLed",
    "SetMode",
    "SetOutputs",
    "SetRelay",
    "WriteAddress",
    "WriteScanTime",
]

_ISO14443_BITS = 0x06
_LITE_TYPES = (0x46, 0xA6)
_PATTERN_TICK = 0.05
_MODE_NUMBERS = {Mode.ISO14443A: 0x05, Mode.ISO15693: 0x06, Mode.ISO14443B: 0x09}


@frozen
class ReaderInfo:
    """A reader's identity. `version` is (major, minor), and `scan_time` is in seconds."""

    address: int
    model: Model
    version: tuple[int, int]
    reader_type: int
    protocols: int
    scan_time: float


def f0_model(reader_type: int) -> Model:
    """The model of a reader that speaks the RR9001's dialect."""
    return Model.LITE if reader_type in _LITE_TYPES else Model.RR9001


class _ReaderCommand(Command[R_co]):
    """The two dialects number these alike, but one puts the number in Cmd and one in State."""

    __slots__ = ()
    _number: ClassVar[int]

    def _data(self) -> bytes:
        return b""

    def request(self, model: Model) -> RequestFrame:
        if model is Model.RR3036:
            return RequestFrame(0x00, self._number, self._data())
        return RequestFrame(self._number, 0xF0, self._data())


@frozen
class GetInfo(_ReaderCommand[ReaderInfo]):
    """Ask for the reader's version, type, protocols and scan time."""

    _number = 0x00
    effect = Effect.READS
    reply_size = 8

    def decode(self, reply: Reply) -> ReaderInfo:
        major, minor, _, _, reader_type, high, protocols, tenths = reply.data
        # RR9001 and RR3036 report the same type. The protocols only suggest which it is.
        model = Model.RR3036 if protocols & _ISO14443_BITS else f0_model(reader_type)
        return ReaderInfo(
            reply.address, model, (major, minor), reader_type, high << 8 | protocols, tenths / 10
        )


@frozen
class CloseRf(_ReaderCommand[None]):
    """Switch the RF field off, which takes the power of all tags in it."""

    _number = 0x01
    effect = Effect.SETS


@frozen
class OpenRf(_ReaderCommand[None]):
    """Switch the RF field on, as it is when the reader starts."""

    _number = 0x02
    effect = Effect.SETS


@frozen
class WriteAddress(_ReaderCommand[None]):
    """Store a new address. `Reader.set_address` also checks that it is free."""

    address: int = field(validator=int_in(0, 254))

    _number = 0x03
    models = ALL_BUT_LITE

    def _data(self) -> bytes:
        return bytes([self.address])


@frozen
class WriteScanTime(_ReaderCommand[None]):
    """Store how long an inventory may take, to the nearest tenth of a second."""

    seconds: float = field(validator=seconds_in(0.3, 25.5))

    _number = 0x04
    models = ALL_BUT_LITE
    effect = Effect.SETS

    @property
    def tenths(self) -> int:
        return round(self.seconds * 10)

    def _data(self) -> bytes:
        return bytes([self.tenths])


@frozen
class SetOutputs(_ReaderCommand[None]):
    """Set the levels of an RR9001's two outputs, always both at once."""

    output1: bool = field(validator=flag)
    output2: bool = field(validator=flag)

    _number = 0x05
    models = ONLY_RR9001
    effect = Effect.SETS

    def _data(self) -> bytes:
        return bytes([self.output1 | self.output2 << 1])


@frozen
class GetInput(_ReaderCommand[bool]):
    """Ask whether an RR9001's input is high."""

    _number = 0x06
    models = ONLY_RR9001
    effect = Effect.READS
    reply_size = 1

    def decode(self, reply: Reply) -> bool:
        return bool(reply.data[0] & 1)


@frozen
class SetRelay(_ReaderCommand[None]):
    """Switch an RR9001's relay and leave it so."""

    active: bool = field(validator=flag)

    _number = 0x07
    models = ONLY_RR9001
    effect = Effect.SETS

    def _data(self) -> bytes:
        # On the wire, 0 is active.
        return bytes([not self.active])


def _as_mode(mode: Mode | str) -> Mode:
    try:
        return Mode(mode.lower() if isinstance(mode, str) else mode)
    except ValueError:
        raise ValueError(f"unknown mode {mode!r:.60}: use one of {', '.join(Mode)}") from None


@frozen
class SetMode(Command[None]):
    """Switch the air protocol. `Reader` does this by itself when a command needs it."""

    mode: Mode = field(converter=_as_mode)

    models = ONLY_RR3036
    effect = Effect.SETS

    def request(self, model: Model) -> RequestFrame:
        return RequestFrame(0x00, _MODE_NUMBERS[self.mode])


@frozen
class _Pattern(_ReaderCommand[None]):
    on: float = field(validator=seconds_in(0, 255 / 20))
    off: float = field(validator=seconds_in(0, 255 / 20))
    times: int = field(validator=byte)

    models = ONLY_RR3036

    @property
    def deaf_time(self) -> float:
        on, off, times = self._data()
        return (on + off) * times * _PATTERN_TICK

    def _data(self) -> bytes:
        return bytes([_ticks(self.on), _ticks(self.off), self.times])


def _ticks(seconds: float) -> int:
    # A very short beep should still sound.
    return max(round(seconds / _PATTERN_TICK), 1) if seconds else 0


@frozen
class SetLed(_Pattern):
    """Flash the LED `times` times. `on` and `off` are seconds, in steps of 0.05."""

    _number = 0x07


@frozen
class Beep(_Pattern):
    """Beep `times` times. `on` and `off` are seconds, in steps of 0.05."""

    _number = 0x08
