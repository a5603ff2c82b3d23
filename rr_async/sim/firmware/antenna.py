"""The tags and cards at one reader's antenna, in one field for each family."""

from random import Random
from typing import Any, Protocol
from weakref import WeakKeyDictionary, WeakSet

from rr_async.sim.air import Air
from rr_async.sim.firmware.iso14443a import TypeAField
from rr_async.sim.firmware.iso14443b import TypeBField
from rr_async.sim.firmware.iso15693 import Iso15693Field
from rr_async.sim.firmware.placement import Placement
from rr_async.sim.firmware.sri import SriField
from rr_async.sim.firmware.state import FirmwareState
from rr_async.sim.tags.base import SimTag
from rr_async.sim.tags.classic import ClassicCard
from rr_async.sim.tags.iso15693 import Iso15693Tag
from rr_async.sim.tags.phone import Phone
from rr_async.sim.tags.sri import SriTag
from rr_async.sim.tags.type_b import TypeBCard
from rr_async.sim.tags.ultralight import UltralightCard
from rr_async.sim.timeline import Timeline


class Field(Protocol):
    """The tags of one family at one reader."""

    def add(self, tag: Any) -> None: ...

    def remove(self, tag: Any) -> None: ...

    def reset(self) -> None: ...

    def state_of(self, tag: Any) -> str: ...

    def execute(self, cmd: int, state: int, data: bytes, is_missed: bool) -> bytes: ...


# The antennas at which each tag lies, on all lines that have an `Air`.
_ANTENNAS_BY_TAG: "WeakKeyDictionary[SimTag, WeakSet[SimAntenna]]" = WeakKeyDictionary()


class SimAntenna:
    """Decides which tags hear a command, and which have power.

    With an `Air`, an ISO15693 tag has one Quiet state for all the antennas at which it lies.
    Without one, each antenna treats the tag as its own.
    """

    def __init__(
        self, reader: FirmwareState, air: Air | None, timeline: Timeline, random: Random
    ) -> None:
        self.placements: dict[SimTag, Placement] = {}
        self.neighbours: list[SimAntenna] = []
        self.miss_random = random
        self.iso15693 = Iso15693Field(reader._block_limits, self.hears)
        self.type_a, self.type_b = TypeAField(self.hears), TypeBField(self.hears)
        self.sri = SriField(random, self.hears)
        self._reader = reader
        self._air = air or Air()
        self._shares_quiet = air is not None
        self._timeline = timeline
        self._random = random
        self._phones: list[Phone] = []
        # The tags that also lie at other antennas, and those antennas.
        self._shared: dict[Iso15693Tag, list[SimAntenna]] = {}
        self._hears_this_command: dict[SimTag, bool] = {}
        self._fields: dict[type[SimTag], Field] = {
            Iso15693Tag: self.iso15693,
            ClassicCard: self.type_a,
            UltralightCard: self.type_a,
            Phone: self.type_a,
            TypeBCard: self.type_b,
            SriTag: self.sri,
        }

    def field_for(self, tag: SimTag) -> Field:
        for kind, field in self._fields.items():
            if isinstance(tag, kind):
                return field
        kinds = ", ".join(kind.__name__ for kind in self._fields)
        raise TypeError(f"a reader takes one of {kinds}, not {type(tag).__name__}")

    def add(self, placement: Placement) -> None:
        tag = placement.tag
        self.placements[tag] = placement
        self.field_for(tag).add(tag)
        if isinstance(tag, Phone):
            self._phones.append(tag)
            tag._power_up(self._random)
        elif isinstance(tag, Iso15693Tag) and self._shares_quiet:
            antennas = _ANTENNAS_BY_TAG.setdefault(tag, WeakSet())
            if any(other.state_of(tag) == "quiet" for other in antennas):
                self.iso15693.silence(tag._wire_uid)
            antennas.add(self)
            self._link(tag)

    def remove(self, tag: SimTag) -> None:
        if isinstance(tag, Iso15693Tag):
            self._stop_sharing(tag)
        elif isinstance(tag, Phone):
            self._phones.remove(tag)
        self.placements.pop(tag).unstack()
        self.field_for(tag).remove(tag)

    def disconnect(self) -> None:
        """Stop powering the tags that other antennas have too."""
        self._shares_quiet = False
        for tag in self.iso15693.tags.values():
            self._stop_sharing(tag)

    def state_of(self, tag: SimTag) -> str:
        return self.field_for(tag).state_of(tag)

    def begin_command(self) -> None:
        self._hears_this_command.clear()

    def hears(self, tag: SimTag) -> bool:
        """Return whether a tag hears the present command. A whole scan is one command."""
        placement, now = self.placements[tag], self._timeline.now
        if now < placement.hidden_until:
            return False
        if (hears := self._hears_this_command.get(tag)) is None:
            chance = placement.answer_chance(now, self._air.edge_time)
            if crosstalk := self._air.crosstalk:
                chance *= (1 - crosstalk) ** sum(other._reader.rf_on for other in self.neighbours)
            hears = chance == 1 or self.miss_random.random() < chance
            self._hears_this_command[tag] = hears
        return hears

    def fade(self, tag: SimTag, until: float) -> None:
        """Hide a tag that keeps its power. It forgets every state but Quiet."""
        self.placements[tag].hidden_until = until
        if self.state_of(tag) != "quiet":
            self._restart(tag)

    def cut_power(self, placement: Placement, when: float) -> None:
        """Take this antenna's power from one tag for a moment."""
        tag = placement.tag
        if not isinstance(tag, Iso15693Tag):
            self._restart(tag)
            if isinstance(tag, Phone):
                tag._power_up(self._random)
        elif not self._is_powered_elsewhere(tag, when):
            self.iso15693.make_ready(tag._wire_uid)

    def cycle(self) -> None:
        """Take this antenna's power from every tag, and give it back."""
        now = self._timeline.now
        still_quiet = [
            tag._wire_uid
            for tag in self._shared
            if self.state_of(tag) == "quiet" and self._is_powered_elsewhere(tag, now)
        ]
        for field in (self.iso15693, self.type_a, self.type_b, self.sri):
            field.reset()
        for uid in still_quiet:
            self.iso15693.silence(uid)
        for phone in self._phones:
            phone._power_up(self._random)

    def _restart(self, tag: SimTag) -> None:
        if isinstance(tag, Iso15693Tag):
            self.iso15693.make_ready(tag._wire_uid)
        else:
            field = self.field_for(tag)
            field.remove(tag)
            field.add(tag)

    def _is_powered_elsewhere(self, tag: Iso15693Tag, when: float) -> bool:
        return any(
            other._reader.rf_on and other.placements[tag].unpowered_until <= when
            for other in self._shared.get(tag, ())
        )

    def _stop_sharing(self, tag: Iso15693Tag) -> None:
        if self in (antennas := _ANTENNAS_BY_TAG.get(tag, WeakSet())):
            self.cut_power(self.placements[tag], self._timeline.now)
            antennas.remove(self)
            self._link(tag)

    def _link(self, tag: Iso15693Tag) -> None:
        """Let each antenna that has the tag know the others."""
        antennas = set(_ANTENNAS_BY_TAG[tag])
        for antenna in antennas | {self}:
            if antenna in antennas and (others := list(antennas - {antenna})):
                antenna._shared[tag] = others
                antenna.iso15693.shared[tag._wire_uid] = [other.iso15693 for other in others]
            else:
                antenna._shared.pop(tag, None)
                antenna.iso15693.shared.pop(tag._wire_uid, None)
