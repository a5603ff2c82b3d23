import asyncio

import pytest

import rr_async as rr
from rr_async.commands import iso14443b
from rr_async.sim import Fault, TypeBCard
from tests.support import virtual_time
from tests.tags.rig import open_rig

pytestmark = virtual_time

SELECT, TRANSPARENT = 0x85, 0x89


def signing(pupi, **options):
    """A card that answers with the frame and its own PUPI, and keeps silent to a zero."""

    def respond(data):
        return None if data == b"\0" else data + pupi

    return TypeBCard(pupi, responder=respond, **options)


async def test_select_exchange_halt():
    async with open_rig() as rig:
        chip = rig.add(signing(b"pupi", application_data=b"data", mbli=3))
        for _ in range(2):
            async with rig.reader.card_b(cid=2) as card:
                found = card.pupi, card.application_data, card.cid, card.mbli
                assert found == (b"pupi", b"data", 2, 3)
                answers = await asyncio.gather(card.exchange(b"1"), card.exchange(b"2", 5))
                assert answers == [b"1pupi", b"2pupi"]
            assert rig.sim.state_of(chip) == "halt"
        with pytest.raises(RuntimeError, match="block ended"):
            await card.exchange(b"1")


async def test_halt_and_select_inside_the_block():
    async with open_rig() as rig:
        chip = rig.add(signing(b"pupi"))
        async with rig.reader.card_b() as card:
            await card.halt()
            assert rig.sim.state_of(chip) == "halt"
            await card.select()
            assert rig.sim.state_of(chip) == "active"


async def test_one_of_several_by_pupi_or_afi():
    async with open_rig() as rig:
        rig.add(signing(b"1111"))
        rig.add(signing(b"2222", afi=0x21))
        rig.add(signing(b"3333"))
        async with rig.reader.card_b(b"3333") as third, rig.reader.card_b(afi=0x20) as second:
            assert [await card.exchange(b"?") for card in (third, second)] == [b"?3333", b"?2222"]
        with pytest.raises(rr.NoTagError):
            async with rig.reader.card_b(b"4444"):
                pass


async def test_a_card_that_was_left_active_is_found():
    async with open_rig() as rig:
        rig.add(signing(b"pupi"))
        await rig.reader.execute(iso14443b.Request())
        await rig.reader.execute(iso14443b.Select(b"pupi"))
        async with rig.reader.card_b() as card:
            assert card.pupi == b"pupi"


async def test_a_failed_exchange_is_not_repeated_and_keeps_the_selection():
    async with open_rig() as rig:
        rig.add(signing(b"pupi"))
        rig.line.inject(Fault.LOST_REPLY, cmd=SELECT)
        async with rig.reader.card_b() as card:
            rig.sent()
            with pytest.raises(rr.StatusError, match="no usable answer"):
                await card.exchange(b"\0", timeout=5)
            rig.line.inject(Fault.LOST_REPLY, cmd=TRANSPARENT)
            with pytest.raises(rr.OutcomeUnknownError):
                await card.exchange(b"1")
            assert await card.exchange(b"2") == b"2pupi"
            assert rig.sent() == [TRANSPARENT] * 3


async def test_a_session_that_a_scan_ended_is_not_restarted_unasked():
    async with open_rig() as rig:
        rig.add(signing(b"pupi"))
        async with rig.reader.card_b() as card:
            assert [seen async for seen in rig.reader.scan()] == []
            with pytest.raises(rr.StatusError, match="no usable answer"):
                await card.exchange(b"1")
            await card.select()
            assert await card.exchange(b"2") == b"2pupi"


async def test_a_search_among_too_many_cards_gives_up():
    async with open_rig() as rig:
        for number in range(17):
            rig.add(signing(bytes([0, 0, 0, number])))
        with pytest.raises(rr.IncompleteScanError, match="first 16"):
            async with rig.reader.card_b(b"none"):
                pass


@pytest.mark.parametrize(("kind", "nth"), [(iso14443b.Anticoll, 2), (iso14443b.Select, 1)])
async def test_a_card_may_miss_a_step_of_its_selection(kind, nth):
    async with open_rig() as rig:
        rig.add(signing(b"abcd"))
        rig.before(kind, lambda: rig.line.inject(Fault.MISSED_TAG), nth)
        async with rig.reader.card_b() as card:
            assert await card.exchange(b"x") == b"xabcd"
        assert rig.line.injected[Fault.MISSED_TAG] == 1
