"""The first look at one reader: what it is, what lies there, and how long things take."""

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
from rr_async.diagnostics.doctor.findings import Finding
from rr_async.diagnostics.doctor.subject import NO_ONE, Subject
from rr_async.errors import FieldOffError
from rr_async.line.jobs.scans import MOST_TAGS
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

_PAUSES = (0.0, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25)
_PAIRS = 5
_TWIN_LAG = 0.1
_SAMPLES = 3
# One more sample is not worth this many seconds.
_SLOW = 0.25
_FIELD_OFF = 0x05
# Reserved by the standard, so that a scan for it finds the field empty.
_NO_FAMILY = 0xFF


async def has_slower_twin(subject: Subject) -> bool:
    """Tell whether a second reply follows each of the reader's own."""
    with subject.witness.aside():
        for _ in range(symptoms.ENOUGH):
            await subject.reader.info()
            turn = subject.witness.turns[-1]
            await asyncio.sleep(_TWIN_LAG)
            others = (piece.reply for piece in turn.of_kind("unasked"))
            if not any(it.address == subject.address and is_listed(it.status) for it in others):
                return False
    return True


async def has_foreign_twin(subject: Subject) -> bool:
    """Tell whether some other reader answers the other dialect at this address."""
    own = subject.info.version, subject.info.protocols
    for _ in range(symptoms.ENOUGH):
        reply = await subject.send(GetInfo(), dialect=subject.other_dialect)
        if reply is not None and reply.status == SUCCESS and GetInfo().fits(reply.data):
            other = GetInfo().decode(reply)
            return (other.version, other.protocols) != own
        # Its answer collides with this reader's refusal.
        if not subject.last_turn.noise:
            return False
    return True


async def needed_pause(subject: Subject) -> float:
    """Find how long the reader is deaf after a reply, beyond the pause that the bus makes."""
    turns = subject.witness.turns

    async def hears_after(pause: float) -> bool:
        await subject.reader.info()
        await asyncio.sleep(pause)
        first = len(turns)
        await subject.reader.info()
        return any(turn.of_kind("reply", "unasked", "noise") for turn in turns[first : first + 1])

    with subject.witness.aside():
        for pause in _PAUSES:
            for _ in range(_PAIRS):
                if await hears_after(pause):
                    return pause
    return 0.0


async def prove_model(subject: Subject) -> None:
    """Tell the model by what the reader can do, whatever it says of itself."""
    read = await subject.send(iso15693.ReadBlock(NO_ONE, 0))
    subject.was_field_off |= read is not None and read.status == _FIELD_OFF
    with subject.witness.aside():
        model = await confirm_model(subject.reader, subject.info, may_open_field=True)
    if model is not subject.model:
        subject.model, subject.info = model, await subject.reader.info()
    if subject.model is not Model.RR3036 and read is not None and is_listed(read.status):
        subject.model = Model.LITE if read.status == UNKNOWN_COMMAND else Model.RR9001


def check_wishes(subject: Subject) -> list[Finding]:
    """Compare the reader with what was said of it."""
    wanted, model, address = subject.wanted, subject.model, subject.address
    findings = []
    if (taken_for := wanted.model or subject.info.model) is not model:
        text = (
            f"It is {'named' if wanted.model else 'detected as'} {taken_for}, but works as {model}."
        )
        findings.append(Finding("wrong_model", text, address, setting=f'model = "{model}"'))
    if wanted.options.afi is not None and model is Model.LITE:
        text = "A Lite cannot scan by AFI, so the monitor would report it offline."
        findings.append(Finding("unsupported_option", text, address, setting="afi = false"))
    return findings


async def take_stock(subject: Subject) -> None:
    """Learn the tags, and how long a whole renewed scan takes."""
    try:
        await _sweep(subject)
    except FieldOffError:
        subject.was_field_off = True
        await subject.reader.open_rf()
        await _sweep(subject)


async def _sweep(subject: Subject) -> None:
    heard: dict[Uid, None] = {}
    seconds, renew = 0.0, True
    while len(heard) < MOST_TAGS:
        found, before = await subject.scan(renew=renew), len(heard)
        seconds, renew = seconds + subject.last_turn.seconds, False
        heard.update(dict.fromkeys(tag.uid for tag in found.tags))
        if found.complete or len(heard) == before or subject.bad_scan:
            break
    subject.tags, subject.report.tags = list(heard), len(heard)
    subject.seconds["sweep"] = seconds


async def time_exchanges(subject: Subject) -> None:
    await subject.reader.open_rf()
    await _time(subject, "command", OpenRf())
    if subject.model is not Model.LITE:
        await _time_read(subject)
    if subject.scans_badly:
        return
    await _time(subject, "look", Scan(renew=False), NO_TAG)
    spent = subject.seconds.get("look", 0.0) - subject.seconds["command"]
    subject.looks_slowly = spent > subject.info.scan_time / 2
    if not subject.tags:
        await _time(subject, "renewal", Scan(), NO_TAG)
    elif subject.model is not Model.LITE and not subject.scans_badly:
        await _time(subject, "renewal", Scan(_NO_FAMILY), NO_TAG)


async def _time_read(subject: Subject) -> None:
    for uid in subject.tags[:_SAMPLES]:
        await _time(subject, "read", iso15693.ReadBlock(uid, 0))
        if "read" in subject.seconds:
            return
    if await subject.send(iso15693.ReadBlock(NO_ONE, 0)):
        subject.seconds["missed read"] = subject.last_turn.seconds


async def _time(subject: Subject, name: str, command: Command[Any], status: int = 0) -> None:
    """Keep the median time of the exchanges that ended at once with `status`."""
    samples: list[float] = []
    for _ in range(_SAMPLES):
        await subject.ask(command)
        turn = subject.last_turn
        if [piece.reply.status for piece in turn.of_kind("reply")] == [status]:
            samples.append(turn.seconds)
        if len(samples) > 1 and min(samples) > _SLOW:
            break
    if samples:
        subject.seconds[name] = median(samples)
