"""Phones and bank cards, which have random UIDs."""

from random import Random

from rr_async.sim.tags.base import SimTag
from rr_async.wire.uid import Uid

_RANDOM_MARK = b"\x08"


class Phone(SimTag):
    """An ISO14443A device that draws a new UID, 08 and three bytes, each time it gets power.

    That is when it enters a field, and when the field is cycled. It has no memory to read.
    """

    def __init__(self) -> None:
        super().__init__(_RANDOM_MARK + bytes(3), 4, 0)
        self.atqa, self.sak = 0x0004, 0x20

    def _power_up(self, random: Random) -> None:
        self._uid = Uid(_RANDOM_MARK + random.randbytes(3))
