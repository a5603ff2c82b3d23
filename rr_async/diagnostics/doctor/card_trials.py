"""Trials of what is assumed of an RR3036 with cards. Each gives None if it lacks its card."""

from contextlib import suppress

from rr_async.commands import iso14443a
from rr_async.diagnostics.doctor.findings import Verdict
from rr_async.diagnostics.doctor.reader_trials import HOLDS
from rr_async.diagnostics.doctor.subject import Subject
from rr_async.errors import IncompleteScanError, StatusError
from rr_async.wire.uid import Uid

_CASCADE_TAG = 0x88
_UID_GOES_ON = 0x04
_MOST_CARDS = 4
# R(NAK), which asks an ISO14443-4 card only whether it is there.
_PRESENCE_CHECK = b"\xb2"


async def _request(subject: Subject, *, halted: bool) -> bool:
    # A card that is awake takes the first request for an error.
    command = iso14443a.Request(halted)
    return await subject.ask(command) is not None or await subject.ask(command) is not None


async def _start_afresh(subject: Subject) -> bool:
    """Wake all ISO14443A cards, and tell whether there are any."""
    if not await _request(subject, halted=True):
        return False
    await subject.cycle_field()
    return await _request(subject, halted=True)


async def _long_uid(subject: Subject) -> Uid | None:
    return (
        await subject.ask(iso14443a.UltralightAnticoll()) if await _start_afresh(subject) else None
    )


async def uid_order(subject: Subject) -> Verdict | None:
    """Compare a UID with the copy at the start of the card's memory."""
    if (uid := await _long_uid(subject)) and (pages := await subject.ask(iso14443a.Read(0))):
        stored = pages[:3] + pages[4:8]
    elif (uid := subject.writable) and len(bytes(uid)) == 4:
        # No other card is sent a key, as some count wrong ones.
        async with subject.reader.card(uid) as card:
            stored = await card.read(0, 4)
    else:
        return None
    if stored == bytes(uid):
        return HOLDS
    return (
        Verdict("fails", f"{Uid(stored)} is given as {uid}") if stored == bytes(uid)[::-1] else None
    )


async def cascade_tag(subject: Subject) -> Verdict | None:
    if (long_uid := await _long_uid(subject)) is None or not await _start_afresh(subject):
        return None
    for _ in range(_MOST_CARDS):
        uid = await subject.ask(iso14443a.Anticoll2())
        if uid is None or bytes(uid)[0] == _CASCADE_TAG:
            return HOLDS
        sak = await subject.ask(iso14443a.Select(uid))
        if sak is None or sak & _UID_GOES_ON:
            return Verdict("fails", f"it gives {uid} for {long_uid}")
        # That was a card with a short UID.
        await subject.ask(iso14443a.Halt())
        if not await _request(subject, halted=False):
            break
    return None


async def long_anticoll_selects(subject: Subject) -> Verdict | None:
    if (uid := await _long_uid(subject)) is None:
        return None
    if await subject.ask(iso14443a.Read(0)):
        return HOLDS
    # Not every such card can be read, but only a selected one can be halted.
    if await _long_uid(subject) != uid:
        return None
    await subject.ask(iso14443a.Halt())
    is_any_awake = await _request(subject, halted=False)
    if is_any_awake and await subject.ask(iso14443a.UltralightAnticoll()) == uid:
        return Verdict("fails", f"{uid} takes no command after it")
    return HOLDS


async def field_restarts_cards(subject: Subject) -> Verdict | None:
    with suppress(IncompleteScanError):
        await subject.reader.cards()
    # Unless they are all halted now, one that answers later proves nothing.
    if await _request(subject, halted=False):
        return None
    await subject.cycle_field()
    if await _request(subject, halted=False):
        return HOLDS
    return (
        Verdict("fails", "a halted card stays halted")
        if await _request(subject, halted=True)
        else None
    )


async def halted_card_is_silent(subject: Subject) -> Verdict | None:
    if (
        not await _start_afresh(subject)
        or (uid := await subject.ask(iso14443a.Anticoll2())) is None
    ):
        return None
    sak = await subject.ask(iso14443a.Select(uid))
    if sak is None or sak & _UID_GOES_ON:
        return None
    await subject.ask(iso14443a.Halt())
    if await _request(subject, halted=False) and await subject.ask(iso14443a.Anticoll2()) == uid:
        return Verdict("fails", f"{uid} answers it")
    return HOLDS


async def sri_write_time(subject: Subject) -> Verdict | None:
    if subject.waits_for_sri_writes is False:
        return Verdict("fails", "the tag misses the command that follows a write")
    return HOLDS if subject.waits_for_sri_writes else None


async def long_transparent_answer(subject: Subject) -> Verdict | None:
    with suppress(StatusError):
        async with subject.reader.card_b() as card:
            speaks_part_4 = card.protocol_info[1] & 1
            if not (speaks_part_4 and await card.exchange(_PRESENCE_CHECK)):
                return None
            try:
                await card.exchange(_PRESENCE_CHECK, 0)
            except StatusError as error:
                return Verdict("fails", f"a longer answer is refused: {error.problem}")
            return HOLDS
    return None
