"""What the ISO14443A, ISO14443B and SRI commands share."""

from typing import ClassVar

from rr_async.commands.base import ONLY_RR3036, Command, R_co
from rr_async.wire.frames import RequestFrame
from rr_async.wire.model import Model


class FamilyCommand(Command[R_co]):
    """State names the family, and Cmd the command within it."""

    __slots__ = ()
    _cmd: ClassVar[int]
    _state: ClassVar[int]

    models = ONLY_RR3036

    def _data(self) -> bytes:
        return b""

    def request(self, model: Model) -> RequestFrame:
        return RequestFrame(self._cmd, self._state, self._data())
