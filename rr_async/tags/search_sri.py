"""Find and select SRI tags.

A tag that was once selected answers no search until it loses the field, so each search cycles it.
"""

from contextlib import suppress

from rr_async.commands import sri
from rr_async.errors import IncompleteScanError, NoTagError, OutcomeUnknownError, TagCollisionError
from rr_async.tags.antenna import SRI_FAILED, Antenna
from rr_async.wire.uid import Uid

MAX_ROUNDS = 32


async def list_tags(antenna: Antenna) -> list[Uid]:
    async with antenna.hold():
        return sorted(await antenna.retry_on_lost_reply(lambda: _walk(antenna, until=None)))


async def select(antenna: Antenna, uid: Uid | None) -> Uid:
    """Select the tag with `uid`, or the only one."""
    if uid is None:
        return await antenna.retry_on_lost_reply(lambda: _select_only(antenna))
    if uid in await antenna.retry_on_lost_reply(lambda: _walk(antenna, until=uid)):
        return uid
    problem, hint = f"SRI tag {uid} is not in the field", "Bring it closer to the antenna."
    raise antenna.locate(
        NoTagError(problem, hint=hint, status=SRI_FAILED, code=0x10, name="no_tag")
    )


async def _restart_tags(antenna: Antenna) -> None:
    await antenna.try_execute(sri.Initiate())  # Fails if the field is off, which it must then stay.
    await antenna.cycle_field()


async def _initiate(antenna: Antenna) -> int:
    # One silence may be a missed command, and would cut a list short.
    with suppress(NoTagError):
        return await antenna.execute(sri.Initiate())
    return await antenna.execute(sri.Initiate())


async def _select_only(antenna: Antenna) -> Uid:
    await _restart_tags(antenna)
    try:
        await antenna.execute_or_repeat(sri.Select(await _initiate(antenna)))
        return await antenna.execute_or_repeat(sri.GetUid())
    except TagCollisionError as error:
        error.hint = "Keep one tag in the field, or give a UID from sri_tags()."
        raise


async def _call_slots(antenna: Antenna) -> list[int]:
    chip_ids = []
    for call in (sri.PCall16(), *map(sri.SlotMarker, range(1, 16))):
        # A tag whose answer is lost stays in the search, and the next round finds it.
        with suppress(OutcomeUnknownError):
            if (chip_id := await antenna.try_execute(call)) is not None:
                chip_ids.append(chip_id)
    return chip_ids


async def _walk(antenna: Antenna, until: Uid | None) -> set[Uid]:
    """Select and silence each tag in turn. Stop at `until`, and leave that one selected."""
    await _restart_tags(antenna)
    found: set[Uid] = set()
    # A tag that misses its reset stays out of the search, and answers only to its chip id.
    missed_reset: set[int] = set()
    for _ in range(MAX_ROUNDS):
        try:
            chip_ids = [await _initiate(antenna)]
        except NoTagError:
            if not missed_reset:
                return found
            chip_ids, missed_reset = sorted(missed_reset), set()
        except TagCollisionError:
            chip_ids = await _call_slots(antenna)
        for chip_id in chip_ids:
            answered = await antenna.try_execute(sri.Select(chip_id)) is not None
            if (uid := await antenna.try_execute(sri.GetUid())) is None:
                # Two tags drew the same chip id, and must draw again.
                await antenna.try_execute(sri.ResetToInventory())
                if answered:
                    missed_reset.add(chip_id)
                continue
            found.add(uid)
            if uid == until:
                return found
            await antenna.try_execute(sri.Completion())
    problem = f"the SRI tags in the field could not all be distinguished ({len(found)} were)"
    raise antenna.locate(IncompleteScanError(problem, hint="Keep them still, or take some away."))
