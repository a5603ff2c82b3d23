"""A small demo site, at which tags keep arriving and leaving."""

import asyncio
from collections.abc import Callable
from itertools import count
from random import Random

from rr_async.sim.air import Air
from rr_async.sim.line import SimLine
from rr_async.sim.reader import SimReader
from rr_async.sim.tags.classic import ClassicCard
from rr_async.sim.tags.iso15693 import Iso15693Tag
from rr_async.sim.tags.sri import SriTag
from rr_async.sim.tags.type_b import TypeBCard
from rr_async.sim.tags.ultralight import UltralightCard
from rr_async.sim.timing import Timing

_VISITORS = 6
_PAUSES = (0.5, 1.3)

# An NDEF message with the URL https://example.com/tools/42.
_URL = "E1400E010319D1011555046578616D706C652E636F6D2F746F6F6C732F3432FE"
# ISO 28560-3 items 3000000101 to 3000000105 of the library XX-Demo.
_ITEMS = (
    "1101013330303030303031303100000000000056F7585844656D6F00000000000000",
    "1101013330303030303031303200000000000083A9585844656D6F00000000000000",
    "11010133303030303030313033000000000000309C585844656D6F00000000000000",
    "110101333030303030303130340000000000002914585844656D6F00000000000000",
    "110101333030303030303130350000000000009A21585844656D6F00000000000000",
)
_ITEM_DSFID = 0x3E
_SECURED_AFI = 0x07


def demo_site(
    *, baudrate: int = 19200, timing: Timing | None = None, seed: int = 0, air: Air | None = None
) -> SimLine:
    """Make a line with an RR9001 at address 1, a Lite at 2, an RR3036 at 3 and a shelf at 4.

    Each has resting tags with fixed UIDs. The shelf, an RR9001, has library items and a tag with
    a URL. At the others, visitors come and go while the line is in use.
    """
    line = SimLine(baudrate, timing or Timing(), seed, air=air)

    rr9001 = line.add_reader(1, "rr9001")
    rr9001.add(Iso15693Tag("E004015000001001", data=b"Pallet 1001: bolts, M8"))
    rr9001.add(Iso15693Tag("E004015000001002", data=b"Pallet 1002: washers", afi=0x91))
    rr9001.add(Iso15693Tag("E007000000001003", data=b"Pallet 1003: hinges", afi=0x91))

    lite = line.add_reader(2, "lite")
    lite.add(Iso15693Tag("E004015000002001", data=b"Crate 2001"))
    lite.add(Iso15693Tag("E004015000002002", data=b"Crate 2002"))

    rr3036 = line.add_reader(3, "rr3036")
    rr3036.add(Iso15693Tag("E0040150D446C728", data=b"Hello from a simulated tag!"))
    rr3036.add(Iso15693Tag("E008010000003002", data=b"Service record, pump 7"))
    classic = rr3036.add(ClassicCard("A1B2C3D4"))
    classic.memory[64:80] = b"Locker 12, row B"
    classic.set_value(5, 100)
    rr3036.add(UltralightCard("04A1B2C3D4E580", "ntag213", data=b"Hello from an NTAG!"))
    rr3036.add(TypeBCard("B1B2B3B4"))
    rr3036.add(SriTag("D0021C0000003003", data=b"Hello from an SRI4K!"))

    shelf = line.add_reader(4, "rr9001")
    shelf.add(Iso15693Tag("E004015000004000", data=bytes.fromhex(_URL)))
    for number, item in enumerate(map(bytes.fromhex, _ITEMS), 4001):
        uid = f"E00401500000{number}"
        shelf.add(Iso15693Tag(uid, data=item, dsfid=_ITEM_DSFID, afi=_SECURED_AFI))

    random = Random(f"visitors {seed}")
    _Visitors(line, lambda: random.choice((rr9001, lite, rr3036)), random)
    return line


def add_visitors(line: SimLine, seed: int) -> None:
    """Make tags visit the readers in turn, also readers that are added later."""
    turns = count()
    _Visitors(
        line, lambda: line.readers[next(turns) % len(line.readers)], Random(f"visitors {seed}")
    )


class _Visitors:
    """Tags that take turns to arrive at some reader, or to leave it."""

    def __init__(self, line: SimLine, next_reader: Callable[[], SimReader], random: Random) -> None:
        self._next_reader = next_reader
        self._random = random
        self._places: dict[Iso15693Tag, SimReader | None] = {
            Iso15693Tag(b"\xe0\x04\x01" + random.randbytes(5), data=b"Visitor %d" % number): None
            for number in range(1, _VISITORS + 1)
        }
        self._timer: asyncio.Handle | None = None
        line._traffic.link.watchers.append(self._set_moving)

    def _set_moving(self, is_moving: bool) -> None:
        if is_moving and self._timer is None:
            self._plan_move()
        elif not is_moving and self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _plan_move(self) -> None:
        pause = self._random.uniform(*_PAUSES)
        self._timer = asyncio.get_running_loop().call_later(pause, self._move)

    def _move(self) -> None:
        self._plan_move()
        tag, place = self._random.choice(list(self._places.items()))
        if place is None:
            place = self._places[tag] = self._next_reader()
            if all(other.uid != tag.uid for other in place.tags):
                place.add(tag)
        else:
            self._places[tag] = None
            # The site's user may have moved it.
            if tag in place.tags:
                place.remove(tag)
