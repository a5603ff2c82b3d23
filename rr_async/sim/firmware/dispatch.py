"""Which model knows which command, and the commands about the reader itself."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from rr_async.checks import check_choice
from rr_async.sim.air import Air
from rr_async.sim.firmware.antenna import Field, SimAntenna
from rr_async.sim.firmware.inventory import InventoryRun
from rr_async.sim.firmware.iso15693 import air_time
from rr_async.sim.firmware.quirks import QUIRKS, Outcome, PendingCommand
from rr_async.sim.firmware.replies import (
    FIELD_OFF,
    OK,
    REFUSALS,
    UNSUPPORTED,
    WRONG_MODE,
    CommandError,
    Miss,
    ReplyStep,
    expect_length,
)
from rr_async.sim.firmware.state import FirmwareState
from rr_async.sim.timing import Timing
from rr_async.wire.model import Model

_INVENTORY = 0x01
# Bits of an inventory's State byte.
_WITH_AFI = 0x01
_SCAN = 0x02
_RENEW = 0x04
_INVENTORY_STATES = {
    Model.RR9001: (0, 1, 2, 3, 6, 7),
    Model.RR3036: (0, 1, 2, 3, 6, 7),
    Model.LITE: (2, 6),
}
_PATTERN_UNIT = 0.05


class Firmware:
    """Executes the commands that a `SimReader` receives."""

    def __init__(
        self,
        reader: FirmwareState,
        antenna: SimAntenna,
        timing: Timing,
        byte_time: float,
        air: Air | None,
    ) -> None:
        self.reader = reader
        self.powered = True
        self.busy_until = -math.inf
        # How long the LED or beep pattern just asked for will last.
        self.pattern_time = 0.0
        self.antenna = antenna
        self.iso15693 = antenna.iso15693
        quirk = reader._quirk
        self._quirk = None if quirk is None else QUIRKS[check_choice("quirk", quirk, QUIRKS)]
        self._timing = timing
        self._byte_time = byte_time
        self._takes_air_time = air is not None and air.air_time and timing.waits
        self._model = reader.model
        self._own_commands = _OWN_COMMANDS[reader.model]
        # By State byte: the mode that a family needs, and its field.
        self._families: dict[int, tuple[str, Field]] = {}
        if reader.model is not Model.LITE:
            self._families = dict.fromkeys(range(0x10), ("iso15693", self.iso15693))
        if reader.model is Model.RR3036:
            self._families[0x10] = ("iso14443a", antenna.type_a)
            self._families[0x1B] = ("iso14443b", antenna.type_b)
            self._families[0x11] = ("iso14443b", antenna.sri)

    def reset_times(self) -> None:
        """Forget all times, because they belong to the clock of an earlier event loop."""
        self.busy_until, self.pattern_time = -math.inf, 0.0
        for placement in self.antenna.placements.values():
            placement.reset_times()

    def execute(self, cmd: int, state: int, data: bytes, miss: Miss | None) -> Outcome:
        """Execute a command. Return the reply, the steps of a scan, or None for no reply."""
        self.antenna.begin_command()
        if self._quirk is None:
            return self._execute(cmd, state, data, miss)
        do = partial(self._execute, cmd, state, miss=miss)
        return self._quirk(PendingCommand(self.reader, self.antenna, (cmd, state), data, do))

    def _execute(self, cmd: int, state: int, data: bytes, miss: Miss | None) -> Outcome:
        timing = self._timing
        try:
            if cmd == _INVENTORY and state in _INVENTORY_STATES[self._model]:
                return self._inventory(state, data, miss)
            if own := self._own_commands.get((cmd, state)):
                size, run = own
                expect_length(data, size)
                return ReplyStep(timing.reader_command, OK, run(self, data) or b"")
            if cmd == 0x00 and state in (0x00, 0xF0):
                return self._other_dialect_get_info(data)
            if cmd == 0x00 or state not in self._families:
                raise CommandError(UNSUPPORTED)
            mode, field = self._families[state]
            self._expect_field(mode)
            status, answer, wait = OK, field.execute(cmd, state, data, miss is not None), 0.0
        except CommandError as error:
            if error.status in REFUSALS:
                return ReplyStep(timing.reader_command, error.status, error.data)
            status, answer, wait = error.status, error.data, error.wait * timing.waits
        work = timing.tag_command
        if self._takes_air_time and self.reader.mode == "iso15693":
            work = max(work, air_time(data, status, answer))
        return ReplyStep(work + wait, status, answer)

    def _expect_field(self, mode: str) -> None:
        if self.reader.mode != mode:
            padding = (0x00,) if self.reader.pads_mode_error else ()
            raise CommandError(WRONG_MODE, *padding)
        if not self.reader.rf_on:
            raise CommandError(FIELD_OFF)

    def _inventory(
        self, state: int, data: bytes, miss: Miss | None
    ) -> ReplyStep | Iterator[ReplyStep]:
        self._expect_field("iso15693")
        expect_length(data, state & _WITH_AFI)
        afi = data[0] if data else 0
        inventory = InventoryRun(self.iso15693, self._timing, self.reader.scan_time, afi, miss)
        if not state & _SCAN:
            return inventory.single()
        if state & _RENEW:
            self.antenna.cycle()
            inventory.renew()
        if self._model is Model.RR3036:
            return inventory.packed(self.reader.overflow_status)
        return inventory.stream(self._byte_time)

    def _other_dialect_get_info(self, data: bytes) -> ReplyStep | None:
        if self.reader.foreign_get_info == "ignore":
            return None
        if self.reader.foreign_get_info == "refuse":
            raise CommandError(UNSUPPORTED)
        expect_length(data, 0)
        return ReplyStep(self._timing.reader_command, OK, self._get_info(data))

    def _get_info(self, data: bytes) -> bytes:
        reader = self.reader
        tenths = round(reader.scan_time * 10)
        return bytes(
            (*reader.version, 0, 0, reader.reader_type, *reader.protocols.to_bytes(2), tenths)
        )

    def _close_rf(self, data: bytes) -> None:
        self.reader.rf_on = False
        self.antenna.cycle()

    def _open_rf(self, data: bytes) -> None:
        self.reader.rf_on = True

    def _write_address(self, data: bytes) -> None:
        self.reader.address = 0 if data[0] == 0xFF else data[0]

    def _write_scan_time(self, data: bytes) -> None:
        self.reader.scan_time = max(data[0], 3) / 10

    def _set_outputs(self, data: bytes) -> None:
        self.reader.outputs = (bool(data[0] & 1), bool(data[0] & 2))

    def _get_input(self, data: bytes) -> bytes:
        return bytes((bool(self.reader.input),))

    def _set_relay(self, data: bytes) -> None:
        self.reader.relay = not data[0] & 1

    def _set_mode(self, mode: str) -> None:
        self.reader.mode = mode
        self.antenna.cycle()

    def _play_pattern(self, data: bytes) -> None:
        on, off, times = data
        self.pattern_time = (on + off) * times * _PATTERN_UNIT * self._timing.waits


# By Cmd and State: the length of the data, and what to do.
_Commands = dict[tuple[int, int], tuple[int, Callable[[Firmware, bytes], bytes | None]]]

_LITE_COMMANDS: _Commands = {
    (0x00, 0xF0): (0, Firmware._get_info),
    (0x01, 0xF0): (0, Firmware._close_rf),
    (0x02, 0xF0): (0, Firmware._open_rf),
}
_OWN_COMMANDS: dict[Model, _Commands] = {
    Model.LITE: _LITE_COMMANDS,
    Model.RR9001: {
        **_LITE_COMMANDS,
        (0x03, 0xF0): (1, Firmware._write_address),
        (0x04, 0xF0): (1, Firmware._write_scan_time),
        (0x05, 0xF0): (1, Firmware._set_outputs),
        (0x06, 0xF0): (0, Firmware._get_input),
        (0x07, 0xF0): (1, Firmware._set_relay),
    },
    Model.RR3036: {
        (0x00, 0x00): (0, Firmware._get_info),
        (0x00, 0x01): (0, Firmware._close_rf),
        (0x00, 0x02): (0, Firmware._open_rf),
        (0x00, 0x03): (1, Firmware._write_address),
        (0x00, 0x04): (1, Firmware._write_scan_time),
        (0x00, 0x05): (0, lambda firmware, _: firmware._set_mode("iso14443a")),
        (0x00, 0x06): (0, lambda firmware, _: firmware._set_mode("iso15693")),
        (0x00, 0x07): (3, Firmware._play_pattern),
        (0x00, 0x08): (3, Firmware._play_pattern),
        (0x00, 0x09): (0, lambda firmware, _: firmware._set_mode("iso14443b")),
    },
}
