"""Tests of what is assumed of an RR3036 with cards. Each returns None if it lacks its card."""

from contextlib import suppress

from rr_async.commands import iso14443a
from rr_async.diagnostics.doctor.examined_reader import TRIES_FOR_SILENCE, ExaminedReader
from rr_async.diagnostics.doctor.findings import Verdict
from rr_async.diagnostics.doctor.reader_assumptions import HOLDS
from rr_async.errors import IncompleteScanError, StatusError
from rr_async.wire.uid import Uid

_CASCADE_TAG = 0x88
_UID_INCOMPLETE = 0x04
_MAX_CARDS = 4
# R(NAK), which asks an ISO14443-4 card only whether it is there.
_PRESENCE_CHECK = b"\xb2"


async def _request(device: ExaminedReader, *, halted: bool) -> bool:
    # A card that is awake takes the first request for an error.
    command = iso14443a.Request(halted)
    return await device.ask(command) is not None or await device.ask(command) is not None


async def _restart_cards(device: ExaminedReader) -> bool:
    """Wake all ISO14443A cards, and return whether there are any."""
    if not await _request(device, halted=True):
        return False
    await device.cycle_field()
    return await _request(device, halted=True)


async def _long_uid(device: ExaminedReader) -> Uid | None:
    return (
        await device.ask(iso14443a.UltralightAnticoll()) if await _restart_cards(device) else None
    )


async def uid_order(device: ExaminedReader) -> Verdict | None:
    """Compare a UID with the copy at the start of the card's memory."""
    if (uid := await _long_uid(device)) and (pages := await device.ask(iso14443a.Read(0))):
        stored = pages[:3] + pages[4:8]
    elif (uid := device.writable) and len(bytes(uid)) == 4:
        # No other card is sent a key, as some count wrong ones.
        async with device.reader.card(uid) as card:
            stored = await card.read(0, 4)
    else:
        return None
    if stored == bytes(uid):
        return HOLDS
    return (
        Verdict("fails", f"{Uid(stored)} is given as {uid}") if stored == bytes(uid)[::-1] else None
    )


async def cascade_tag(device: ExaminedReader) -> Verdict | None:
    if (long_uid := await _long_uid(device)) is None or not await _restart_cards(device):
        return None
    for _ in range(_MAX_CARDS):
        uid = await device.ask(iso14443a.Anticoll2())
        if uid is None or bytes(uid)[0] == _CASCADE_TAG:
            return HOLDS
        for _ in range(TRIES_FOR_SILENCE):
            if (sak := await device.ask(iso14443a.Select(uid))) is not None:
                break
        if sak is None or sak & _UID_INCOMPLETE:
            return Verdict("fails", f"it gives {uid} for {long_uid}")
        # That was a card with a short UID.
        await device.ask(iso14443a.Halt())
        if not await _request(device, halted=False):
            break
    return None


async def long_anticoll_selects(device: ExaminedReader) -> Verdict | None:
    if (uid := await _long_uid(device)) is None:
        return None
    if await device.ask(iso14443a.Read(0)):
        return HOLDS
    # Not every such card can be read, but only a selected one can be halted.
    if await _long_uid(device) != uid:
        return None
    await device.ask(iso14443a.Halt())
    is_any_awake = await _request(device, halted=False)
    if is_any_awake and await device.ask(iso14443a.UltralightAnticoll()) == uid:
        return Verdict("fails", f"{uid} takes no command after it")
    return HOLDS


async def field_restarts_cards(device: ExaminedReader) -> Verdict | None:
    with suppress(IncompleteScanError):
        await device.reader.cards()
    # Unless they are all halted now, one that answers later proves nothing.
    if await _request(device, halted=False):
        return None
    await device.cycle_field()
    if await _request(device, halted=False):
        return HOLDS
    return (
        Verdict("fails", "a halted card stays halted")
        if await _request(device, halted=True)
        else None
    )


async def halted_card_is_silent(device: ExaminedReader) -> Verdict | None:
    if not await _restart_cards(device) or (uid := await device.ask(iso14443a.Anticoll2())) is None:
        return None
    sak = await device.ask(iso14443a.Select(uid))
    if sak is None or sak & _UID_INCOMPLETE:
        return None
    await device.ask(iso14443a.Halt())
    if await _request(device, halted=False) and await device.ask(iso14443a.Anticoll2()) == uid:
        return Verdict("fails", f"{uid} answers it")
    return HOLDS


async def sri_write_time(device: ExaminedReader) -> Verdict | None:
    if device.waits_for_sri_writes is False:
        return Verdict("fails", "the tag misses the command that follows a write")
    return HOLDS if device.waits_for_sri_writes else None


async def long_transparent_answer(device: ExaminedReader) -> Verdict | None:
    with suppress(StatusError):
        async with device.reader.card_b() as card:
            speaks_part_4 = card.protocol_info[1] & 1
            if not (speaks_part_4 and await card.exchange(_PRESENCE_CHECK)):
                return None
            for _ in range(TRIES_FOR_SILENCE):
                try:
                    await card.exchange(_PRESENCE_CHECK, 0)
                    return HOLDS
                except StatusError as error:
                    refusal = error.problem
            return Verdict("fails", f"a longer answer is refused: {refusal}")
    return None
