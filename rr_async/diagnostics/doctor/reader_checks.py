"""The first checks of one reader: its model, its tags, and how long its commands take."""

import asyncio
from statistics import median
from typing import Any

from rr_async.commands import iso15693
from rr_async.commands.base import Command
from rr_async.commands.inventory import Scan
from rr_async.commands.reader import GetInfo, OpenRf
from rr_async.commands.status import NO_TAG, SUCCESS, UNKNOWN_COMMAND, is_listed
from rr_async.diagnostics.discovery import confirm_model
from rr_async.diagnostics.doctor import symptoms
from rr_async.diagnostics.doctor.examined_reader import ABSENT_UID, ExaminedReader
from rr_async.diagnostics.doctor.findings import Finding
from rr_async.errors import FieldOffError
from rr_async.line.jobs.scans import MAX_TAGS
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

_DUPLICATE_WAIT = 0.1
_SAMPLES = 3
_MAX_SCANS = 20
# One more sample is not worth this many seconds.
_SLOW = 0.25
_FIELD_OFF = 0x05
# Reserved by the standard, so that a scan for it finds the field empty.
_UNUSED_AFI = 0xFF


async def has_slower_duplicate(device: ExaminedReader) -> bool:
    """Return whether a second reply follows each of the reader's own."""
    with device.log.uncounted():
        for _ in range(symptoms.MIN_OCCURRENCES):
            await device.reader.info()
            entry = device.log.entries[-1]
            await asyncio.sleep(_DUPLICATE_WAIT)
            others = (chunk.reply for chunk in entry.of_kind("unasked"))
            if not any(it.address == device.address and is_listed(it.status) for it in others):
                return False
    return True


async def has_duplicate_of_other_dialect(device: ExaminedReader) -> bool:
    """Return whether some other reader answers the other dialect at this address."""
    own = device.info.version, device.info.protocols
    for _ in range(symptoms.MIN_OCCURRENCES):
        reply = await device.send(GetInfo(), dialect=device.other_dialect)
        if reply is not None and reply.status == SUCCESS and GetInfo().fits(reply.data):
            other = GetInfo().decode(reply)
            return (other.version, other.protocols) != own
        # Its answer collides with this reader's refusal.
        if not device.last_entry.noise:
            return False
    return True


async def identify_model(device: ExaminedReader) -> None:
    """Identify the model by what the reader can do, and not by what it reports."""
    read = await device.send(iso15693.ReadBlock(ABSENT_UID, 0))
    device.was_field_off |= read is not None and read.status == _FIELD_OFF
    with device.log.uncounted():
        model = await confirm_model(device.reader, device.info, may_open_field=True)
    if model is not device.model:
        device.model, device.info = model, await device.reader.info()
    if device.model is not Model.RR3036 and read is not None and is_listed(read.status):
        device.model = Model.LITE if read.status == UNKNOWN_COMMAND else Model.RR9001


def compare_with_expected(device: ExaminedReader) -> list[Finding]:
    """Compare the reader with the site file or the command line."""
    expected, model, address = device.expected, device.model, device.address
    findings = []
    if (assumed := expected.model or device.info.model) is not model:
        text = (
            f"It is {'named' if expected.model else 'detected as'} {assumed}, but works as {model}."
        )
        findings.append(Finding("wrong_model", text, address, setting=f'model = "{model}"'))
    if expected.options.afi is not None and model is Model.LITE:
        text = "A Lite cannot scan by AFI, so the monitor would report it offline."
        findings.append(Finding("unsupported_option", text, address, setting="afi = false"))
    return findings


async def list_tags(device: ExaminedReader) -> None:
    """Learn the tags, and how long a whole renewed scan takes."""
    try:
        await _scan_all(device)
    except FieldOffError:
        device.was_field_off = True
        await device.reader.open_rf()
        await _scan_all(device)


async def _scan_all(device: ExaminedReader) -> None:
    heard: dict[Uid, None] = {}
    seconds, renew = 0.0, True
    while len(heard) < MAX_TAGS:
        found, before = await device.scan(renew=renew), len(heard)
        seconds, renew = seconds + device.last_entry.seconds, False
        heard.update(dict.fromkeys(tag.uid for tag in found.tags))
        if found.complete or len(heard) == before or device.bad_scan:
            break
    device.seconds["full scan"], device.tags_in_full_scan = seconds, len(heard)
    device.tags, device.report.tags = list(heard), len(heard)


async def time_exchanges(device: ExaminedReader) -> None:
    await device.reader.open_rf()
    await _time(device, "command", OpenRf())
    if device.model is not Model.LITE:
        await _time_read(device)
    if device.has_bad_scans:
        return
    await _time_empty_scans(device)
    spent = device.seconds.get("empty scan", 0.0) - device.seconds["command"]
    device.has_slow_empty_scans = spent > device.info.scan_time / 2
    if not device.tags:
        await _time(device, "renewal", Scan(), NO_TAG)
    elif device.model is not Model.LITE and not device.has_bad_scans:
        await _time(device, "renewal", Scan(_UNUSED_AFI), NO_TAG)


async def _time_empty_scans(device: ExaminedReader) -> None:
    """These also hear the tags that have missed the first scan, and so are not Quiet."""
    samples: list[float] = []
    for _ in range(_MAX_SCANS):
        heard = await device.scan_uids()
        device.tags += sorted(heard - set(device.tags))[: MAX_TAGS - len(device.tags)]
        device.report.tags = len(device.tags)
        if _ended_with(device, NO_TAG):
            samples.append(device.last_entry.seconds)
        if _are_enough(samples) or device.bad_scan:
            break
    if samples:
        device.seconds["empty scan"] = median(samples)


async def _time_read(device: ExaminedReader) -> None:
    for uid in device.tags[:_SAMPLES]:
        await _time(device, "read", iso15693.ReadBlock(uid, 0))
        if "read" in device.seconds:
            return
    if await device.send(iso15693.ReadBlock(ABSENT_UID, 0)):
        device.seconds["missed read"] = device.last_entry.seconds


async def _time(device: ExaminedReader, name: str, command: Command[Any], status: int = 0) -> None:
    """Keep the median time of the exchanges that ended at once with `status`."""
    samples: list[float] = []
    for _ in range(_SAMPLES):
        await device.ask(command)
        if _ended_with(device, status):
            samples.append(device.last_entry.seconds)
        if _are_enough(samples):
            break
    if samples:
        device.seconds[name] = median(samples)


def _ended_with(device: ExaminedReader, status: int) -> bool:
    return [chunk.reply.status for chunk in device.last_entry.of_kind("reply")] == [status]


def _are_enough(samples: list[float]) -> bool:
    return len(samples) == _SAMPLES or (len(samples) > 1 and min(samples) > _SLOW)
