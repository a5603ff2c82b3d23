"""Trials of what is assumed of every reader, and of ISO15693 tags."""

from rr_async.commands import iso15693
from rr_async.commands.base import Mode
from rr_async.commands.inventory import FULL_PACK, Inventory
from rr_async.commands.reader import GetInfo, SetMode, WriteAddress
from rr_async.commands.status import NO_TAG, SUCCESS, TAG_SPOKE, UNKNOWN_COMMAND, is_listed
from rr_async.diagnostics.doctor.findings import Verdict
from rr_async.diagnostics.doctor.subject import NO_ONE, Subject
from rr_async.errors import FieldOffError, ReaderTimeoutError
from rr_async.wire.model import Model

HOLDS = Verdict("holds")

_OUT_OF_RANGE = 0x03
_LONGEST_READ = 28
_TAGS_TRIED = 3

# Each trial gives None if this reader lacks what it needs.


async def foreign_get_info(subject: Subject) -> Verdict | None:
    before = await subject.reader.info()
    await subject.send(GetInfo(), dialect=subject.other_dialect)
    try:
        if await subject.reader.info() != before:
            return Verdict("fails", "it changes what the reader says of itself")
        await subject.listen()
    except FieldOffError:
        # So it may be the roll call that has switched it off.
        subject.was_field_off = False
        await subject.reader.open_rf()
        return Verdict("fails", "it switches the field off")
    except ReaderTimeoutError:
        if subject.reader.online:
            raise
        return Verdict("fails", "the reader falls silent")
    return HOLDS


async def set_mode_tells_dialect(subject: Subject) -> Verdict | None:
    # The driver sends it to no other reader of the F0 dialect, and so neither does this.
    if not subject.claims_cards or (reply := await subject.send(SetMode(Mode.ISO15693))) is None:
        return None
    if reply.status == (SUCCESS if subject.model is Model.RR3036 else UNKNOWN_COMMAND):
        return HOLDS
    return Verdict("fails", f"this {subject.model} answers it with status {reply.status:02X}")


async def write_address(subject: Subject) -> Verdict | None:
    if subject.writable is None:
        return None
    # Its own address is both the old and the new, so nothing is left to restore.
    if await subject.send(WriteAddress(subject.address)) is None:
        return Verdict("fails", "no reply came from either")
    return HOLDS


async def unlisted_status(subject: Subject) -> Verdict | None:
    reply = await subject.send(iso15693.ReadBlock(NO_ONE, 0))
    if reply is None:
        return None
    if is_listed(reply.status):
        return HOLDS
    return Verdict("fails", f"a read of an absent tag is answered with status {reply.status:02X}")


async def full_frame(subject: Subject) -> Verdict | None:
    if subject.model is not Model.RR3036 or len(subject.tags) < FULL_PACK:
        return None
    first = await subject.listen(renew=True)
    if len(first) < FULL_PACK:
        return None
    if await subject.listen() - first:
        return HOLDS
    await subject.cycle_field()
    singly = {await subject.ask(Inventory()) for _ in range(FULL_PACK + 1)} - {None}
    if len(singly) > FULL_PACK:
        return Verdict("fails", "more tags are there, but no continued scan gives them")
    return None


async def long_read(subject: Subject) -> Verdict | None:
    if subject.model is Model.LITE:
        return None
    for uid in subject.tags[:_TAGS_TRIED]:
        if await subject.ask(iso15693.ReadBlocks(uid, 0, 1)) is None:
            continue
        reply = await subject.send(iso15693.ReadBlocks(uid, 0, _LONGEST_READ))
        if reply is None:
            return Verdict("fails", f"a read of {_LONGEST_READ} blocks gets no reply")
        if reply.status in (SUCCESS, _OUT_OF_RANGE):
            return HOLDS
        if reply.status not in (NO_TAG, *TAG_SPOKE):
            return Verdict("fails", f"it refuses {_LONGEST_READ} blocks with {reply.status:02X}")
    return None


async def stays_quiet(subject: Subject) -> Verdict | None:
    if not subject.tags or subject.scans_badly:
        return None
    heard = await subject.listen() or await subject.listen(renew=True)
    if again := heard & await subject.listen():
        return Verdict("fails", f"the next continued scan hears {min(again)} again")
    return HOLDS if heard else None


async def quiet_answers(subject: Subject) -> Verdict | None:
    if subject.model is Model.LITE:
        return None
    for uid in subject.tags[:_TAGS_TRIED]:
        await subject.ask(iso15693.StayQuiet(uid))
        if await subject.reaches(uid):
            return HOLDS
        await subject.cycle_field()
        if await subject.reaches(uid):
            return Verdict("fails", f"{uid} answers only until it goes Quiet")
    return None


async def empty_scan(subject: Subject) -> Verdict | None:
    if "look" not in subject.seconds:
        return None
    if subject.looks_slowly:
        return Verdict("fails", f"it takes {subject.seconds['look']:.2f} s")
    return HOLDS


async def inventory_silences(subject: Subject) -> Verdict | None:
    if subject.model is Model.LITE or not subject.tags or subject.scans_badly:
        return None
    await subject.ask(iso15693.ResetToReady(subject.tags[0]))
    if (first := await subject.ask(Inventory())) is None:
        return None
    if await subject.ask(Inventory()) == first:
        return Verdict("fails", f"the next one gives {first.uid} again")
    return HOLDS


async def field_wakes_tags(subject: Subject) -> Verdict | None:
    if not subject.tags or subject.scans_badly:
        return None
    await subject.listen()
    await subject.cycle_field()
    # The second scan is for tags that are slow to start.
    if await subject.listen() or await subject.listen():
        return HOLDS
    if await subject.listen(renew=True):
        return Verdict("fails", "only a renewed scan wakes them")
    return None
