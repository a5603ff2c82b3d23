"""A simulated reader, as its user sees it."""

import math
from collections.abc import Callable
from random import Random
from typing import TypeVar, Unpack

from rr_async.sim import checks
from rr_async.sim.damage import POWER_ON_BYTES
from rr_async.sim.firmware.dispatch import Firmware
from rr_async.sim.firmware.state import ReaderOptions, ReaderState
from rr_async.sim.tags.base import Tag
from rr_async.sim.tags.iso15693 import Iso15693Tag
from rr_async.sim.tags.phone import Phone
from rr_async.sim.timing import Timing
from rr_async.sim.traffic import Traffic
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

AnyTag = TypeVar("AnyTag", bound=Tag)


class SimReader(ReaderState):
    """A reader on a `SimLine`, made by its `add_reader`. Attributes may be set while it runs."""

    def __init__(
        self,
        traffic: Traffic,
        timing: Timing,
        random: Random,
        new_uid: Callable[[], Uid],
        address: int,
        model: Model | str,
        **options: Unpack[ReaderOptions],
    ) -> None:
        super().__init__(address, model, traffic.index_readers, **options)
        self._traffic = traffic
        self._new_uid = new_uid
        self._tags: dict[object, Tag] = {}
        self._firmware = Firmware(self, timing, traffic.medium.byte_time, random)
        self._antenna = self._firmware.antenna
        self._reset()

    def __repr__(self) -> str:
        return f"<SimReader {self._address} {self._model}, {len(self._tags)} tags>"

    @property
    def powered(self) -> bool:
        """False from `power_off` until `power_on`."""
        return self._firmware.powered

    @property
    def tags(self) -> list[Tag]:
        """A new list of the tags and cards in the field, oldest first."""
        return list(self._tags.values())

    def add(self, tag: AnyTag) -> AnyTag:
        """Put a tag or card in the field, and return it. It may be in other fields too."""
        self._antenna.field_for(tag)
        if _identity(tag) in self._tags:
            raise ValueError(f"reader {self._address} already has a tag with the UID {tag.uid}")
        self._catch_up()
        self._tags[_identity(tag)] = tag
        self._antenna.add(tag)
        return tag

    def add_tags(self, count: int) -> list[Iso15693Tag]:
        """Put `count` new I-Code SLI tags in the field, with UIDs that follow from the seed."""
        checks.whole_number("count", count, 0, 100_000)
        return [self.add(Iso15693Tag(self._new_uid())) for _ in range(count)]

    def remove(self, tag: Tag) -> None:
        """Take a tag or card out. It keeps its memory and locks, and forgets its state."""
        self._expect_present(tag)
        self._catch_up()
        del self._tags[_identity(tag)]
        self._antenna.remove(tag)

    def fade(self, tag: Tag, seconds: float) -> None:
        """Let a tag keep its power, but neither hear nor be heard, for that long from now.

        A Quiet tag is still Quiet afterwards, unless the field was cycled meanwhile. Any other
        starts afresh, with the same UID. A new fade replaces the old, so 0 ends one.
        Call it on the event loop.
        """
        self._expect_present(tag)
        checks.seconds("seconds", seconds)
        until = self._traffic.now() + seconds
        self._antenna.fade(tag, until)
        self._traffic.agenda.at(until, self._antenna.end_fade, tag)
        self._catch_up()

    def state_of(self, tag: Tag) -> str:
        """Name the state that a tag is in, as its standard does: "ready", "quiet" and so on."""
        self._expect_present(tag)
        return self._antenna.state_of(tag)

    def power_off(self) -> None:
        """Cut the power, even in the middle of a reply."""
        self._traffic.interrupt(self._firmware)
        self._firmware.powered = False
        self._reset()
        self.rf_on = False

    def power_on(self, stray: bool | bytes = False) -> None:
        """Start afresh with the stored address and scan time, also if the power was on.

        With `stray`, send 4 power-on bytes, or the bytes given.
        """
        if not isinstance(stray, bool):
            checks.some_bytes("stray", stray, 1, 4096)
        self.power_off()
        self._firmware.powered = self.rf_on = True
        if stray:
            self._traffic.emit(self._firmware, POWER_ON_BYTES if stray is True else stray)

    def _reset(self) -> None:
        self.mode = "iso15693"
        self.rf_on = True
        self.relay = False
        self.outputs = (False, False)
        firmware = self._firmware
        firmware.deaf_until, firmware.pattern_time = -math.inf, 0.0
        firmware.iso15693.endless = False
        self._antenna.cycle()

    def _expect_present(self, tag: Tag) -> None:
        self._antenna.field_for(tag)
        if self._tags.get(_identity(tag)) is not tag:
            raise ValueError(f"{tag!r} is not in the field of reader {self._address}")

    def _catch_up(self) -> None:
        """Let a scan's overdue steps see the field as it was."""
        agenda = self._traffic.agenda
        agenda.catch_up()
        agenda.arm()


def _identity(tag: Tag) -> object:
    return tag if isinstance(tag, Phone) else tag.uid
