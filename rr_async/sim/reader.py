"""The public interface of a simulated reader."""

import math
from collections.abc import Callable
from functools import partial
from random import Random
from typing import TypeVar, Unpack

from rr_async.checks import check_bytes, check_int, check_seconds
from rr_async.sim.air import check_number
from rr_async.sim.damage import POWER_ON_BYTES
from rr_async.sim.firmware.antenna import SimAntenna
from rr_async.sim.firmware.dispatch import Firmware
from rr_async.sim.firmware.placement import Placement
from rr_async.sim.firmware.state import FirmwareState, ReaderOptions
from rr_async.sim.tags.base import SimTag
from rr_async.sim.tags.iso15693 import Iso15693Tag
from rr_async.sim.tags.phone import Phone
from rr_async.sim.timing import Timing
from rr_async.sim.traffic import Traffic
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

AnyTag = TypeVar("AnyTag", bound=SimTag)


class SimReader(FirmwareState):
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
        self._tags: dict[object, SimTag] = {}
        self._antenna = SimAntenna(self, traffic.air, traffic.timeline, random)
        self._firmware = Firmware(self, self._antenna, timing, traffic.wire.byte_time, traffic.air)
        self._reset()

    def __repr__(self) -> str:
        return f"<SimReader {self._address} {self._model}, {len(self._tags)} tags>"

    @property
    def powered(self) -> bool:
        """False from `power_off` until `power_on`."""
        return self._firmware.powered

    @property
    def tags(self) -> list[SimTag]:
        """A new list of the tags and cards in the field, oldest first."""
        if self._traffic.visits:
            self._catch_up()
        return list(self._tags.values())

    def add(
        self, tag: AnyTag, *, seconds: float | None = None, miss_rate: float | None = None
    ) -> AnyTag:
        """Put a tag or card in the field, and return it. It may be in other fields too.

        With `seconds` it is a visitor, which leaves by itself after that time. Call it on the
        event loop then. `miss_rate` is the share of this reader's commands that the tag misses,
        in place of the rate that the line's air would give it. At 1 the reader only powers it.
        """
        self._antenna.field_for(tag)
        if miss_rate is not None:
            check_number("miss_rate", miss_rate, 1)
        traffic, placement = self._traffic, Placement(tag)
        if seconds is not None:
            placement.leaves_at = check_seconds("seconds", seconds) + traffic.now()
        self._catch_up()
        if _identity(tag) in self._tags:
            raise ValueError(f"reader {self._address} already has a tag with the UID {tag.uid}")
        if traffic.timeline.running or seconds is not None:
            placement.arrived_at = traffic.timeline.now
        self._tags[_identity(tag)] = tag
        self._antenna.add(placement)
        traffic.disturbances.place(self._antenna, placement, miss_rate)
        if seconds is not None:
            traffic.visits[placement] = partial(self._take_out, tag)
            traffic.timeline.at(placement.leaves_at, traffic.end_visit, placement)
            traffic.timeline.set_timer()
        return tag

    def add_tags(self, count: int) -> list[Iso15693Tag]:
        """Put `count` new I-Code SLI tags in the field, with UIDs that follow from the seed."""
        check_int("count", count, 0, 100_000)
        return [self.add(Iso15693Tag(self._new_uid())) for _ in range(count)]

    def remove(self, tag: SimTag) -> None:
        """Take a tag or card out. It keeps its memory and locks, and forgets its state."""
        self._expect_present(tag)
        self._take_out(tag)

    def fade(self, tag: SimTag, seconds: float) -> None:
        """Let a tag keep its power, but neither hear nor be heard, for that long from now.

        A Quiet tag is still Quiet afterwards, unless the field was cycled meanwhile. Any other
        is reset, and keeps its UID. A new fade replaces the old, so 0 ends one.
        Call it on the event loop.
        """
        check_seconds("seconds", seconds)
        now = self._traffic.now()
        self._expect_present(tag)
        self._antenna.fade(tag, now + seconds)

    def state_of(self, tag: SimTag) -> str:
        """Return the state that a tag is in, as its standard does: "ready", "quiet" and so on."""
        self._expect_present(tag)
        return self._antenna.state_of(tag)

    def power_off(self) -> None:
        """Cut the power, even in the middle of a reply."""
        self._traffic.interrupt(self._firmware)
        self._firmware.powered = False
        self._reset()
        self.rf_on = False

    def power_on(self, stray: bool | bytes = False) -> None:
        """Restart with the stored address and scan time, also if the power was on.

        With `stray`, send 4 power-on bytes, or the bytes given.
        """
        if not isinstance(stray, bool):
            check_bytes("stray", stray, 1, 4096)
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
        firmware.busy_until, firmware.pattern_time = -math.inf, 0.0
        firmware.iso15693.endless = False
        self._antenna.cycle()

    def _take_out(self, tag: SimTag) -> None:
        self._traffic.visits.pop(self._antenna.placements[tag], None)
        del self._tags[_identity(tag)]
        self._antenna.remove(tag)

    def _expect_present(self, tag: SimTag) -> None:
        self._antenna.field_for(tag)
        self._catch_up()
        if self._tags.get(_identity(tag)) is not tag:
            raise ValueError(f"{tag!r} is not in the field of reader {self._address}")

    def _catch_up(self) -> None:
        """Run overdue events first, so that they see the tags as they were."""
        timeline = self._traffic.timeline
        timeline.catch_up()
        timeline.set_timer()
        self._traffic.disturbances.catch_up()


def _identity(tag: SimTag) -> object:
    return tag if isinstance(tag, Phone) else tag.uid
