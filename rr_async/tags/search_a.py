"""Find and select ISO14443A cards.

A halted card that is woken and not selected goes back to halt, where only another wake-up call
reaches it, along with those already listed. So a walk over all cards starts by cycling the field.
"""

from contextlib import suppress
from functools import partial

from attrs import frozen

from rr_async.commands import iso14443a
from rr_async.errors import IncompleteScanError, NoTagError, RRError, StatusError, TagCollisionError
from rr_async.tags.antenna import ATTEMPTS, TYPE_A_FAILED, Antenna, is_card_failure
from rr_async.wire.uid import Uid

MAX_CARDS = 64

_CASCADE_TAG = 0x88  # Starts the first four bytes of a longer UID.
_UID_INCOMPLETE = 0x04  # In the SAK.
_SEVERAL = ("several_cards", "mixed_cards")


@frozen
class CardSighting:
    """An ISO14443A card in the field, from `Reader.cards`.

    Attributes:
        uid: The card's 4 or 7 bytes. Compare it with `Uid(text)`, and not with text.
        sak: Its answer to being selected, which identifies its type. `None` with a UID of 7 bytes.
    """

    uid: Uid
    sak: int | None


async def list_cards(antenna: Antenna) -> list[CardSighting]:
    async def walk_if_any() -> list[CardSighting]:
        try:
            await _wake(antenna, include_halted=True)
        except NoTagError:
            return []
        return [card for card, _ in await _walk(antenna, until=None)]

    async with antenna.hold():
        return sorted(await antenna.retry_on_lost_reply(walk_if_any), key=lambda card: card.uid)


async def next_card(antenna: Antenna, *, include_halted: bool) -> Uid | None:
    """Wake the cards with one request, and halt one of them. The field is not cycled.

    This is the quickest check, but not a proof: `None` may also be a card that missed the request.
    A card that gave its UID is returned, even if it then could not be selected and halted.
    """
    heard: list[Uid] = []
    async with antenna.hold():
        antenna.cards_may_be_awake = True
        try:
            await antenna.execute(iso14443a.Request(include_halted))
            card = await _pick(
                antenna, include_halted=include_halted, allow_multiple=True, heard=heard
            )
        except StatusError as error:
            if heard and is_card_failure(error):
                return heard[-1]
            if isinstance(error, NoTagError):
                return None
            raise
        with suppress(RRError):  # The card was there, whatever became of it.
            await antenna.execute(iso14443a.Halt())
        return card.uid


async def select(antenna: Antenna, uid: Uid | None) -> tuple[CardSighting, int]:
    """Select the card with `uid`, or the only one. Also return the ATQA of the cards that woke."""
    if uid is None:
        return await antenna.retry_on_lost_reply(lambda: _select_only(antenna))
    return await antenna.retry_on_lost_reply(lambda: _select_by_uid(antenna, uid))


async def _select_only(antenna: Antenna) -> tuple[CardSighting, int]:
    atqa = await _wake(antenna, include_halted=True)
    try:
        return await _pick(antenna, include_halted=True, allow_multiple=False), atqa
    except TagCollisionError as error:
        error.hint = "Keep one card in the field, or give a UID from cards()."
        raise


async def _select_by_uid(antenna: Antenna, uid: Uid) -> tuple[CardSighting, int]:
    atqa = await _wake(antenna, include_halted=True)
    try:
        card = await _pick(antenna, include_halted=True, allow_multiple=True)
    except StatusError as error:
        if not is_card_failure(error):
            raise
    else:
        if card.uid == uid:
            return card, atqa
    for card, atqa in await _walk(antenna, until=uid):
        if card.uid == uid:
            return card, atqa
    problem, hint = f"card {uid} is not in the field", "Bring it closer to the antenna."
    raise antenna.locate(
        NoTagError(problem, hint=hint, status=TYPE_A_FAILED, code=0x20, name="no_tag")
    )


async def _wake(antenna: Antenna, *, include_halted: bool) -> int:
    # A card that is awake already takes a request for an error: it falls back, and keeps silent.
    # So that silence does not count among the two that show an empty field.
    spare_requests = 1 + antenna.cards_may_be_awake
    antenna.cards_may_be_awake = True
    for _ in range(spare_requests):
        with suppress(NoTagError):
            return await antenna.execute(iso14443a.Request(include_halted))
    try:
        return await antenna.execute(iso14443a.Request(include_halted))
    except NoTagError:
        antenna.cards_may_be_awake = False
        raise


async def _pick(
    antenna: Antenna, *, include_halted: bool, allow_multiple: bool, heard: list[Uid] | None = None
) -> CardSighting:
    """Select one of the cards that are awake. After a failure, wake them and start again.

    Each whole UID is added to `heard` before its card is selected.
    """
    pick = partial(
        _pick_once, antenna, include_halted, allow_multiple, [] if heard is None else heard
    )
    for _ in range(ATTEMPTS - 1):
        try:
            return await pick()
        except StatusError as error:
            # A `NoTagError` is final, as `_wake` has asked several times.
            if (
                not is_card_failure(error)
                or isinstance(error, NoTagError)
                or error.name in _SEVERAL
            ):
                raise
        await _wake(antenna, include_halted=include_halted)
    return await pick()


async def _pick_once(
    antenna: Antenna, include_halted: bool, allow_multiple: bool, heard: list[Uid]
) -> CardSighting:
    # A card that missed a command is still awake, so one repeat saves waking it again.
    try:
        uid = await antenna.execute_or_repeat(iso14443a.Anticoll2(allow_multiple))
    except StatusError as error:
        if not is_card_failure(error) or (error.name in _SEVERAL and not allow_multiple):
            raise
        # The manual does not say what this command makes of a long UID: it may refuse.
        await _wake(antenna, include_halted=include_halted)
        if long_uid := await antenna.try_execute(iso14443a.UltralightAnticoll()):
            return CardSighting(long_uid, None)
        raise
    if bytes(uid)[0] != _CASCADE_TAG:
        heard.append(uid)
        return CardSighting(uid, await antenna.execute_or_repeat(iso14443a.Select(uid)))
    return await _pick_cascaded(antenna, uid, include_halted=include_halted)


async def _pick_cascaded(antenna: Antenna, head: Uid, *, include_halted: bool) -> CardSighting:
    """Select a card whose first byte announces a long UID. Some short UIDs break that rule."""
    try:
        return CardSighting(await antenna.execute_or_repeat(iso14443a.UltralightAnticoll()), None)
    except StatusError as error:
        if not is_card_failure(error):
            raise
        await _wake(antenna, include_halted=include_halted)
        if await antenna.execute(iso14443a.Anticoll2()) != head:
            raise
        # Only the SAK is proof: a card with a long UID may just have missed the command.
        if (sak := await antenna.execute(iso14443a.Select(head))) & _UID_INCOMPLETE:
            raise
        return CardSighting(head, sak)


async def _walk(antenna: Antenna, until: Uid | None) -> list[tuple[CardSighting, int]]:
    """Select and halt each card in turn. Stop at `until`, and leave that one selected."""
    await antenna.cycle_field()
    found: dict[Uid, tuple[CardSighting, int]] = {}
    failure: StatusError | None = None
    failures = 0
    while failures < ATTEMPTS and len(found) <= MAX_CARDS:
        try:
            atqa = await _wake(antenna, include_halted=False)
        except NoTagError:
            return list(found.values())
        try:
            card = await _pick(antenna, include_halted=False, allow_multiple=True)
        except StatusError as error:
            if not is_card_failure(error):
                raise
            failure = error
            failures += 1
            continue
        failures = failures + 1 if card.uid in found else 0
        found[card.uid] = card, atqa
        if card.uid == until:
            return list(found.values())
        await antenna.try_execute(iso14443a.Halt())
    problem = f"the cards in the field could not all be distinguished ({len(found)} were)"
    hint = "Keep them still, or take some away."
    raise antenna.locate(IncompleteScanError(problem, hint=hint)) from failure
