"""A small demo site, at which tags keep arriving and leaving."""

import asyncio
from abc import ABC, abstractmethod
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
# Seconds before the cabinet's door first opens, for which it stays open, and between openings.
_FIRST_OPENING, _OPEN_TIME, _CLOSED_TIMES = 3.0, 1.0, (6.0, 12.0)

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
# ISO 28560-2 items T-101 to T-104, with titles such as "Torque wrench".
_TOOLS = (
    "410452DC70C60202600214010B0501106F020D546F72717565207772656E6368",
    "410452DC70CA0202600214010B0501106F020A4D756C74696D65746572",
    "410452DC70CE0202600214010B0501106F020E436F72646C657373206472696C6C",
    "410452DC70D20202600214010B0501106F020743616C69706572",
)
_TOOL_DSFID = 0x06
_SECURED_AFI = 0x07


def demo_site(
    *, baudrate: int = 19200, timing: Timing | None = None, seed: int = 0, air: Air | None = None
) -> SimLine:
    """Make a line with an RR9001 at address 1, a Lite at 2, an RR3036 at 3, and two more.

    Each has resting tags with fixed UIDs. At those three, visitors come and go while the line is
    in use. The shelf at 4, an RR9001, has library items and a tag with a URL. The cabinet at 5, an
    RR9001 whose input is low while its door is open, has tools that are borrowed and returned.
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

    cabinet = line.add_reader(5, "rr9001")
    tools = [
        cabinet.add(Iso15693Tag(f"E00401500000{number}", data=item, dsfid=_TOOL_DSFID))
        for number, item in enumerate(map(bytes.fromhex, _TOOLS), 5001)
    ]
    _Borrowers(line, cabinet, tools, Random(f"borrowers {seed}"))

    random = Random(f"visitors {seed}")
    _Visitors(line, lambda: random.choice((rr9001, lite, rr3036)), random)
    return line


def add_visitors(line: SimLine, seed: int) -> None:
    """Make tags visit the readers in turn, also readers that are added later."""
    turns = count()
    _Visitors(
        line, lambda: line.readers[next(turns) % len(line.readers)], Random(f"visitors {seed}")
    )


class _Actor(ABC):
    """Something that moves now and then, but only while the line is in use."""

    def __init__(self, line: SimLine) -> None:
        self._timer: asyncio.Handle | None = None
        line._traffic.link.watchers.append(self._set_moving)

    @abstractmethod
    def _next_pause(self) -> float: ...

    @abstractmethod
    def _move(self) -> None: ...

    def _set_moving(self, is_moving: bool) -> None:
        if is_moving and self._timer is None:
            self._plan_move()
        elif not is_moving and self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _plan_move(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self._next_pause(), self._take_turn)

    def _take_turn(self) -> None:
        self._plan_move()
        self._move()


class _Visitors(_Actor):
    """Tags that take turns to arrive at some reader, or to leave it."""

    def __init__(self, line: SimLine, next_reader: Callable[[], SimReader], random: Random) -> None:
        super().__init__(line)
        self._next_reader = next_reader
        self._random = random
        self._places: dict[Iso15693Tag, SimReader | None] = {
            Iso15693Tag(b"\xe0\x04\x01" + random.randbytes(5), data=b"Visitor %d" % number): None
            for number in range(1, _VISITORS + 1)
        }

    def _next_pause(self) -> float:
        return self._random.uniform(*_PAUSES)

    def _move(self) -> None:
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


class _Borrowers(_Actor):
    """People who open a cabinet, take or return a tool, and close it.

    They stay away once they find that the site's user has moved its door or its tags.
    """

    def __init__(
        self, line: SimLine, cabinet: SimReader, tools: list[Iso15693Tag], random: Random
    ) -> None:
        super().__init__(line)
        self._cabinet, self._tools, self._random = cabinet, tools, random
        self._left_as: object = self._condition()

    def _next_pause(self) -> float:
        # This is asked before the move, so a door that is closed is about to open.
        if self._timer is None:
            return _FIRST_OPENING
        return _OPEN_TIME if self._cabinet.input else self._random.uniform(*_CLOSED_TIMES)

    def _condition(self) -> object:
        return self._cabinet.input, self._cabinet.tags

    def _move(self) -> None:
        cabinet = self._cabinet
        if self._condition() != self._left_as:
            self._left_as = None
            return
        if not cabinet.input:
            tool = self._random.choice(self._tools)
            (cabinet.remove if tool in cabinet.tags else cabinet.add)(tool)
        cabinet.input = not cabinet.input
        self._left_as = self._condition()
