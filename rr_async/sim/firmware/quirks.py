"""Readers that break what the driver assumes. Each quirk wraps the execution of commands."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from rr_async.sim.firmware.antenna import SimAntenna
from rr_async.sim.firmware.replies import BAD_LENGTH, NO_TAG, OK, TAG_ERROR, CommandError, ReplyStep
from rr_async.sim.firmware.state import FirmwareState
from rr_async.wire.model import Model

Outcome = ReplyStep | Iterator[ReplyStep] | None

# Cmd and State.
_SET_ISO15693_MODE = (0x00, 0x06)
_REQUEST_A = (0x41, 0x10)
_ANTICOLLS = ((0x42, 0x10), (0x71, 0x10))
_LONG_ANTICOLL = (0x7A, 0x10)
_SELECT_A = (0x43, 0x10)
_TRANSPARENT = (0x89, 0x1B)
_SRI_WRITE = (0x05, 0x11)
_SRI_RESET = (0x09, 0x11)
_RESET_ALL = (0x26, 0x01)
_INVENTORIES = ((0x01, 0), (0x01, 1))
_SCANS = tuple((0x01, state) for state in (2, 3, 6, 7))
_READS = tuple((cmd, state) for cmd in (0x20, 0x23) for state in (0, 4))

_FULL_PACK = 16 * 9
_UNLISTED = 0xFB


class PendingCommand(NamedTuple):
    """A command, and `do`, which executes it with the given data as a normal reader would."""

    reader: FirmwareState
    antenna: SimAntenna
    code: tuple[int, int]
    data: bytes
    do: Callable[[bytes], Outcome]

    def is_own(self, number: int) -> bool:
        """Return whether this is the reader command with that number, in the reader's dialect."""
        return self.code == (
            (0x00, number) if self.reader.model is Model.RR3036 else (number, 0xF0)
        )


def _harmed_by_foreign_get_info(call: PendingCommand) -> Outcome:
    if call.code in ((0x00, 0x00), (0x00, 0xF0)) and not call.is_own(0x00):
        call.reader.rf_on = False
        call.antenna.cycle()
    return call.do(call.data)


def _takes_foreign_set_mode(call: PendingCommand) -> Outcome:
    is_foreign = call.code == _SET_ISO15693_MODE and call.reader.model is not Model.RR3036
    return ReplyStep(0.0, OK) if is_foreign else call.do(call.data)


def _mute_write_address(call: PendingCommand) -> Outcome:
    outcome = call.do(call.data)
    return None if call.is_own(0x03) else outcome


def _unlisted_no_tag(call: PendingCommand) -> Outcome:
    outcome = call.do(call.data)
    if call.code in _READS and isinstance(outcome, ReplyStep) and outcome.status == NO_TAG:
        return outcome._replace(status=_UNLISTED)
    return outcome


def _drops_overflow(call: PendingCommand) -> Outcome:
    def silence_the_rest(step: ReplyStep) -> ReplyStep:
        if len(step.data) < _FULL_PACK:
            return step
        call.antenna.iso15693.awake.clear()
        return step._replace(status=OK)

    return _with_each_scan_step(call, silence_the_rest)


def _odd_long_read_refusal(call: PendingCommand) -> Outcome:
    if call.code == (0x23, 0x00) and call.data[9:] > bytes((12,)):
        return ReplyStep(0.0, BAD_LENGTH)
    return call.do(call.data)


def _reversed_card_uids(call: PendingCommand) -> Outcome:
    outcome = call.do(call.data[::-1] if call.code == _SELECT_A else call.data)
    if call.code in (*_ANTICOLLS, _LONG_ANTICOLL) and isinstance(outcome, ReplyStep):
        return outcome._replace(data=outcome.data[::-1])
    return outcome


def _no_cascade_tag(call: PendingCommand) -> Outcome:
    outcome = call.do(call.data)
    if call.code in _ANTICOLLS and isinstance(outcome, ReplyStep) and outcome.data[:1] == b"\x88":
        return outcome._replace(data=outcome.data[1:] + b"\x00")
    return outcome


def _long_anticoll_does_not_select(call: PendingCommand) -> Outcome:
    outcome = call.do(call.data)
    if call.code == _LONG_ANTICOLL:
        # A card falls back when another is selected.
        with suppress(CommandError):
            call.antenna.type_a.execute(*_SELECT_A, bytes(4), False)
    return outcome


def _tags_outlast_close_rf(call: PendingCommand) -> Outcome:
    if call.is_own(0x01):
        call.reader.rf_on = False
        return ReplyStep(0.0, OK)
    return call.do(call.data)


def _hasty_sri_writes(call: PendingCommand) -> Outcome:
    outcome = call.do(call.data)
    if call.code == _SRI_WRITE:
        call.antenna.sri.execute(*_SRI_RESET, b"", False)
    return outcome


def _strict_response_length(call: PendingCommand) -> Outcome:
    if call.code != _TRANSPARENT or len(call.data) < 4:
        return call.do(call.data)
    outcome = call.do(call.data[:3] + bytes((100,)) + call.data[4:])
    if isinstance(outcome, ReplyStep) and outcome.status == OK and len(outcome.data) > call.data[3]:
        return outcome._replace(status=0x1B, data=b"\x37")
    return outcome


def _scans_wake_tags(call: PendingCommand) -> Outcome:
    if call.code in _SCANS:
        call.antenna.iso15693.reset()
    return call.do(call.data)


def _quiet_tags_are_deaf(call: PendingCommand) -> Outcome:
    outcome = call.do(call.data)
    is_unheard = call.code in _READS and call.data[:8] not in call.antenna.iso15693.awake
    if is_unheard and isinstance(outcome, ReplyStep) and outcome.status == OK:
        return ReplyStep(outcome.work, NO_TAG)
    return outcome


def _slow_empty_scans(call: PendingCommand) -> Outcome:
    wait = 0.0 if call.antenna.iso15693.awake else call.reader.scan_time
    return _with_each_scan_step(
        call, lambda step: step._replace(work=wait) if wait and step.status == NO_TAG else step
    )


def _inventory_leaves_tag_ready(call: PendingCommand) -> Outcome:
    field = call.antenna.iso15693
    awake, outcome = field.awake.copy(), call.do(call.data)
    if call.code in _INVENTORIES:
        field.awake = awake
    return outcome


def _requests_wake_halted_cards(call: PendingCommand) -> Outcome:
    return call.do(b"\x01" if call.code == _REQUEST_A else call.data)


def _tag_errors_as_no_tag(call: PendingCommand) -> Outcome:
    outcome = call.do(call.data)
    if call.code in _READS and isinstance(outcome, ReplyStep) and outcome.status == TAG_ERROR:
        return ReplyStep(outcome.work, NO_TAG)
    return outcome


def _ignores_reset_to_all(call: PendingCommand) -> Outcome:
    return ReplyStep(0.0, OK) if call.code == _RESET_ALL else call.do(call.data)


def _with_each_scan_step(call: PendingCommand, change: Callable[[ReplyStep], ReplyStep]) -> Outcome:
    outcome = call.do(call.data)
    return map(change, outcome) if isinstance(outcome, Iterator) else outcome


QUIRKS: dict[str, Callable[[PendingCommand], Outcome]] = {
    quirk.__name__.lstrip("_"): quirk
    for quirk in (
        _harmed_by_foreign_get_info,
        _takes_foreign_set_mode,
        _mute_write_address,
        _unlisted_no_tag,
        _drops_overflow,
        _odd_long_read_refusal,
        _reversed_card_uids,
        _no_cascade_tag,
        _long_anticoll_does_not_select,
        _tags_outlast_close_rf,
        _hasty_sri_writes,
        _strict_response_length,
        _scans_wake_tags,
        _quiet_tags_are_deaf,
        _slow_empty_scans,
        _inventory_leaves_tag_ready,
        _requests_wake_halted_cards,
        _tag_errors_as_no_tag,
        _ignores_reset_to_all,
    )
}
