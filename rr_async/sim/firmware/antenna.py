"""Everything that lies at one reader, sorted into a field for each family."""

from random import Random
from typing import Any, NamedTuple, Protocol

from rr_async.sim.firmware.iso14443a import TypeAField
from rr_async.sim.firmware.iso14443b import TypeBField
from rr_async.sim.firmware.iso15693 import Iso15693Field
from rr_async.sim.firmware.sri import SriField
from rr_async.sim.tags.base import Tag
from rr_async.sim.tags.classic import ClassicCard
from rr_async.sim.tags.iso15693 import Iso15693Tag
from rr_async.sim.tags.phone import Phone
from rr_async.sim.tags.sri import SriTag
from rr_async.sim.tags.type_b import TypeBCard
from rr_async.sim.tags.ultralight import UltralightCard


class Field(Protocol):
    """The tags of one family at one reader."""

    def add(self, tag: Any) -> None: ...

    def remove(self, tag: Any) -> None: ...

    def reset(self) -> None: ...

    def state_of(self, tag: Any) -> str: ...

    def execute(self, cmd: int, state: int, data: bytes, is_missed: bool) -> bytes: ...


class _Fade(NamedTuple):
    until: float
    is_quiet: bool


class Antenna:
    """A faded tag is taken out of its field, so that no command has to look for fades."""

    def __init__(self, block_limits: tuple[int, int], random: Random) -> None:
        self.iso15693 = Iso15693Field(block_limits)
        self.type_a, self.type_b, self.sri = TypeAField(), TypeBField(), SriField(random)
        self._random = random
        self._phones: list[Phone] = []
        self._fades: dict[Tag, _Fade] = {}
        self._fields: dict[type[Tag], Field] = {
            Iso15693Tag: self.iso15693,
            ClassicCard: self.type_a,
            UltralightCard: self.type_a,
            Phone: self.type_a,
            TypeBCard: self.type_b,
            SriTag: self.sri,
        }

    def field_for(self, tag: Tag) -> Field:
        for kind, field in self._fields.items():
            if isinstance(tag, kind):
                return field
        kinds = ", ".join(kind.__name__ for kind in self._fields)
        raise TypeError(f"a reader takes one of {kinds}, not {type(tag).__name__}")

    def add(self, tag: Tag) -> None:
        self.field_for(tag).add(tag)
        if isinstance(tag, Phone):
            self._phones.append(tag)
            tag._power_up(self._random)

    def remove(self, tag: Tag) -> None:
        if self._fades.pop(tag, None) is None:
            self.field_for(tag).remove(tag)
        if isinstance(tag, Phone):
            self._phones.remove(tag)

    def state_of(self, tag: Tag) -> str:
        if (fade := self._fades.get(tag)) is None:
            return self.field_for(tag).state_of(tag)
        if fade.is_quiet:
            return "quiet"
        return "ready" if isinstance(tag, Iso15693Tag | SriTag) else "idle"

    def fade(self, tag: Tag, until: float) -> None:
        is_quiet = self.state_of(tag) == "quiet"
        if tag not in self._fades:
            self.field_for(tag).remove(tag)
        self._fades[tag] = _Fade(until, is_quiet)

    def end_fade(self, now: float, tag: Tag) -> None:
        fade = self._fades.get(tag)
        if fade is not None and fade.until <= now:
            del self._fades[tag]
            self.field_for(tag).add(tag)
            if fade.is_quiet:
                self.iso15693.silence(bytes(tag.uid)[::-1])

    def end_fades(self) -> None:
        for tag, fade in tuple(self._fades.items()):
            self.end_fade(fade.until, tag)

    def cycle(self) -> None:
        """Take the power from every tag, and give it back."""
        for field in (self.iso15693, self.type_a, self.type_b, self.sri):
            field.reset()
        for tag, fade in self._fades.items():
            self._fades[tag] = _Fade(fade.until, False)
        for phone in self._phones:
            phone._power_up(self._random)
