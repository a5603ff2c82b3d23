"""Tests of what is assumed of every reader, and of ISO15693 tags."""

from rr_async.commands import iso15693
from rr_async.commands.base import Mode
from rr_async.commands.inventory import FULL_PACK, Inventory
from rr_async.commands.reader import GetInfo, SetMode, WriteAddress
from rr_async.commands.status import NO_TAG, SUCCESS, TAG_SPOKE, UNKNOWN_COMMAND, is_listed
from rr_async.diagnostics.doctor.examined_reader import (
    ABSENT_UID,
    TRIES_FOR_SILENCE,
    ExaminedReader,
)
from rr_async.diagnostics.doctor.findings import Verdict
from rr_async.errors import FieldOffError, ReaderTimeoutError
from rr_async.monitor.rules.pings import trial_ping
from rr_async.wire.model import Model

HOLDS = Verdict("holds")

_OUT_OF_RANGE, _TAG_ERROR = 0x03, 0x0F
_LONGEST_READ = 28
_TAGS_TRIED = 3

# Each test returns None if this reader lacks what it needs.


async def foreign_get_info(device: ExaminedReader) -> Verdict | None:
    before = await device.reader.info()
    await device.send(GetInfo(), dialect=device.other_dialect)
    try:
        if await device.reader.info() != before:
            return Verdict("fails", "it changes what the reader says of itself")
        await device.scan_uids()
    except FieldOffError:
        # The search for readers sends the same command, and may have switched it off before.
        device.was_field_off = False
        await device.reader.open_rf()
        return Verdict("fails", "it switches the field off")
    except ReaderTimeoutError:
        if device.reader.online:
            raise
        return Verdict("fails", "the reader falls silent")
    return HOLDS


async def set_mode_tells_dialect(device: ExaminedReader) -> Verdict | None:
    # The driver sends it to no other reader of the F0 dialect, and so neither does this.
    if not device.reports_iso14443 or (reply := await device.send(SetMode(Mode.ISO15693))) is None:
        return None
    if reply.status == (SUCCESS if device.model is Model.RR3036 else UNKNOWN_COMMAND):
        return HOLDS
    return Verdict("fails", f"this {device.model} answers it with status {reply.status:02X}")


async def write_address(device: ExaminedReader) -> Verdict | None:
    if device.writable is None:
        return None
    # Its own address is both the old and the new, so nothing is left to restore.
    if await device.send(WriteAddress(device.address)) is None:
        return Verdict("fails", "no reply came from either")
    return HOLDS


async def unlisted_status(device: ExaminedReader) -> Verdict | None:
    reply = await device.send(iso15693.ReadBlock(ABSENT_UID, 0))
    if reply is None:
        return None
    if is_listed(reply.status):
        return HOLDS
    return Verdict("fails", f"a read of an absent tag is answered with status {reply.status:02X}")


async def full_frame(device: ExaminedReader) -> Verdict | None:
    if device.model is not Model.RR3036 or len(device.tags) < FULL_PACK:
        return None
    first = await device.scan_uids(renew=True)
    if len(first) < FULL_PACK:
        return None
    if await device.scan_uids() - first:
        return HOLDS
    await device.cycle_field()
    singly = {await device.ask(Inventory()) for _ in range(FULL_PACK + 1)} - {None}
    if len(singly) > FULL_PACK:
        return Verdict("fails", "more tags are there, but no continued scan gives them")
    return None


async def long_read(device: ExaminedReader) -> Verdict | None:
    if device.model is Model.LITE:
        return None
    for uid in device.tags[:_TAGS_TRIED]:
        if await device.ask(iso15693.ReadBlocks(uid, 0, 1)) is None:
            continue
        reply = await device.send(iso15693.ReadBlocks(uid, 0, _LONGEST_READ))
        if reply is None:
            return Verdict("fails", f"a read of {_LONGEST_READ} blocks gets no reply")
        if reply.status in (SUCCESS, _OUT_OF_RANGE):
            return HOLDS
        if reply.status not in (NO_TAG, *TAG_SPOKE):
            return Verdict("fails", f"it refuses {_LONGEST_READ} blocks with {reply.status:02X}")
    return None


async def stays_quiet(device: ExaminedReader) -> Verdict | None:
    if not device.tags or device.has_bad_scans:
        return None
    heard = await device.scan_uids() or await device.scan_uids(renew=True)
    if again := heard & await device.scan_uids():
        return Verdict("fails", f"the next continued scan hears {min(again)} again")
    return HOLDS if heard else None


async def quiet_answers(device: ExaminedReader) -> Verdict | None:
    if device.model is Model.LITE:
        return None
    for uid in device.tags[:_TAGS_TRIED]:
        await device.ask(iso15693.StayQuiet(uid))
        if await device.tag_answers(uid, TRIES_FOR_SILENCE):
            return HOLDS
        await device.cycle_field()
        if await device.tag_answers(uid):
            return Verdict("fails", f"{uid} answers only until it goes Quiet")
    return None


async def empty_scan(device: ExaminedReader) -> Verdict | None:
    if "empty scan" not in device.seconds:
        return None
    if device.has_slow_empty_scans:
        return Verdict("fails", f"it takes {device.seconds['empty scan']:.2f} s")
    return HOLDS


async def inventory_silences(device: ExaminedReader) -> Verdict | None:
    if device.model is Model.LITE or not device.tags or device.has_bad_scans:
        return None
    await device.ask(iso15693.ResetToReady(device.tags[0]))
    if (first := await device.ask(Inventory())) is None:
        return None
    if await device.ask(Inventory()) == first:
        return Verdict("fails", f"the next one gives {first.uid} again")
    return HOLDS


async def field_wakes_tags(device: ExaminedReader) -> Verdict | None:
    if not device.tags or device.has_bad_scans:
        return None
    await device.scan_uids()
    await device.cycle_field()
    for _ in range(TRIES_FOR_SILENCE):
        if await device.scan_uids():
            return HOLDS
    if await device.scan_uids(renew=True):
        return Verdict("fails", "only a renewed scan wakes them")
    return None


async def tag_refusal(device: ExaminedReader) -> Verdict | None:
    """Some chips stay silent in place of refusing, so one that refuses settles it."""
    if device.model is Model.LITE:
        return None
    verdict = None
    for uid in device.tags[:_TAGS_TRIED]:
        for _ in range(TRIES_FOR_SILENCE):
            reply = await device.send(trial_ping(uid, 0))
            if reply is None or reply.status != NO_TAG:
                break
        if reply is None or reply.status == SUCCESS:
            continue
        if reply.status == _TAG_ERROR:
            return HOLDS
        if await device.tag_answers(uid):
            text = f"a read of a block that {uid} lacks is answered with status {reply.status:02X}"
            verdict = Verdict("fails", text)
    return verdict


async def reset_wakes_all(device: ExaminedReader) -> Verdict | None:
    if device.model is Model.LITE or not device.tags or device.has_bad_scans:
        return None
    await device.scan_uids()
    for _ in range(TRIES_FOR_SILENCE):
        await device.send(iso15693.ResetToReady(iso15693.ALL))
        if await device.scan_uids():
            return HOLDS
    if await device.scan_uids(renew=True):
        return Verdict("fails", "only a renewed scan wakes them")
    return None
