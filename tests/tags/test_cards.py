"""Finding ISO14443A cards, and the life of a selected card."""

import asyncio
from contextlib import suppress

import anyio
import pytest

import rr_async as rr
from rr_async import sim, tags
from rr_async.commands import iso14443a
from rr_async.commands.reader import OpenRf
from rr_async.reader import antenna_of
from rr_async.sim import Fault
from rr_async.tags.search_a import next_card
from tests.support import virtual_time
from tests.tags.rig import open_rig

pytestmark = virtual_time

REQUEST, HALT, SELECT, ANTICOLL2 = 0x41, 0x45, 0x43, 0x71


def crowd(rig):
    cards = [
        sim.ClassicCard("DEADBEEF"),
        sim.ClassicCard("01020304", "4k"),
        sim.ClassicCard("88123456"),  # Starts like a long UID.
        sim.ClassicCard("88041122"),  # Even like those of the two Ultralights.
        sim.ClassicCard("04AABBCCDDEE80"),
        sim.UltralightCard("04112233445580"),
        sim.UltralightCard("04112233445581", "ntag213"),
    ]
    for card in cards:
        card.memory[16:20] = bytes(card.uid)[-4:]
        rig.add(card)
    return sorted(cards, key=lambda card: card.uid)


async def listed(rig):
    return [card.uid for card in await rig.reader.cards()]


@pytest.mark.local_only("another process may have woken a card, so a client sends three")
async def test_an_empty_field_costs_two_requests():
    async with open_rig() as rig:
        assert await rig.reader.cards() == []
        rig.line.log.clear()
        assert await rig.reader.cards() == []
        assert [record.cmd for record in rig.line.log] == [REQUEST] * 2
        with pytest.raises(rr.NoTagError):
            async with rig.reader.card():
                pass


async def test_all_cards_are_listed_every_time_and_stay_usable():
    async with open_rig() as rig:
        uids = [card.uid for card in crowd(rig)]
        assert await listed(rig) == await listed(rig) == uids
        for uid in uids:
            async with rig.reader.card(uid) as card:
                assert await card.read(16, 4) == bytes(uid)[-4:]
        assert await listed(rig) == uids


async def test_a_short_uid_that_starts_like_a_long_one():
    async with open_rig() as rig:
        chip = rig.add(sim.ClassicCard("88123456"))
        async with rig.reader.card() as card:
            await card.write(16, b"88")
        assert (card.uid, card.sak, chip.memory[16:18]) == (chip.uid, 0x08, b"88")


async def test_a_long_uid_that_missed_a_command_is_not_cut_short():
    async with open_rig() as rig:
        uid = rig.add(sim.UltralightCard("04112233445580")).uid
        rig.line.inject(Fault.MISSED_TAG, cmd=0x7A)
        assert await listed(rig) == [uid]


async def test_a_card_that_turns_up_meanwhile_is_not_selected_for_another():
    async with open_rig() as rig:
        uids = [rr.Uid("01020304"), rig.add(sim.ClassicCard("88123456")).uid]
        rig.before(iso14443a.UltralightAnticoll, lambda: rig.add(sim.ClassicCard(uids[0])))
        assert await listed(rig) == uids


async def test_quick_looks_give_each_card_once_and_leave_the_field_on():
    async with open_rig() as rig:
        antenna, uids = antenna_of(rig.reader), [card.uid for card in crowd(rig)]
        seen = [await next_card(antenna, include_halted=False) for _ in uids]
        assert sorted(seen) == uids
        rig.line.log.clear()
        assert await next_card(antenna, include_halted=False) is None
        assert [record.cmd for record in rig.line.log] == [REQUEST]
        rig.line.inject(Fault.LOST_REPLY, cmd=HALT)
        assert await next_card(antenna, include_halted=True) in uids


@pytest.mark.parametrize("misses", [1, 2, 3, 5])
@pytest.mark.parametrize(
    ("card", "cmd"),
    [
        (sim.ClassicCard("DEADBEEF"), ANTICOLL2),
        (sim.ClassicCard("DEADBEEF"), SELECT),
        (sim.UltralightCard("04112233445580"), ANTICOLL2),
        (sim.UltralightCard("04112233445580"), 0x7A),
    ],
)
async def test_a_card_that_was_heard_is_kept_though_it_misses_commands(card, cmd, misses):
    async with open_rig() as rig:
        rig.add(card)
        rig.line.inject(Fault.MISSED_TAG, cmd=cmd, times=misses)
        assert await next_card(antenna_of(rig.reader), include_halted=False) == card.uid
        assert rig.sim.state_of(card) == "halt"
        rig.line.inject(Fault.MISSED_TAG, cmd=cmd, times=misses)
        async with rig.reader.card() as found:
            assert found.uid == card.uid


async def test_one_miss_costs_one_command():
    async with open_rig() as rig:
        rig.add(sim.ClassicCard("DEADBEEF"))
        rig.line.inject(Fault.MISSED_TAG, cmd=SELECT)
        await next_card(antenna_of(rig.reader), include_halted=False)
        assert rig.sent() == [REQUEST, ANTICOLL2, SELECT, SELECT, HALT]


async def test_a_card_whose_answer_to_select_was_missed_is_selected_again():
    async with open_rig() as rig:
        uid = rig.add(sim.ClassicCard("DEADBEEF")).uid
        rig.unacknowledged(iso14443a.Select, 0x10, 0x21)
        assert await next_card(antenna_of(rig.reader), include_halted=False) == uid


async def test_a_quick_look_returns_a_card_that_gave_its_uid_and_is_never_selected():
    async with open_rig() as rig:
        antenna, card = antenna_of(rig.reader), rig.add(sim.ClassicCard("DEADBEEF"))
        rig.before(iso14443a.Select, lambda: rig.sim.remove(card))
        assert await next_card(antenna, include_halted=False) == card.uid
        assert rig.sent() == [REQUEST, ANTICOLL2, SELECT, SELECT, REQUEST, REQUEST, REQUEST]
        rig.add(card)
        rig.line.inject(Fault.MISSED_TAG, cmd=SELECT, times=1000)
        assert await next_card(antenna, include_halted=False) == card.uid
        assert rig.sent().count(SELECT) == 6


async def test_a_quick_look_gives_up_on_a_card_that_never_gives_its_uid():
    async with open_rig() as rig:
        antenna, card = antenna_of(rig.reader), rig.add(sim.ClassicCard("DEADBEEF"))
        rig.before(iso14443a.Anticoll2, lambda: rig.sim.remove(card))
        assert await next_card(antenna, include_halted=False) is None


async def test_a_list_is_complete_though_each_card_misses_a_halt():
    async with open_rig() as rig:
        uids = [card.uid for card in crowd(rig)]
        for nth in range(1, 2 * len(uids), 2):
            rig.before(iso14443a.Halt, lambda: rig.line.inject(Fault.MISSED_TAG, cmd=HALT), nth)
        assert await listed(rig) == uids
        assert rig.line.injected[Fault.MISSED_TAG] == len(uids)


@pytest.mark.parametrize("steps", [1, 2, 3, 4], ids=["ready", "picked", "active", "halted"])
async def test_a_card_is_found_in_any_state(steps):
    commands = [
        iso14443a.Request(),
        iso14443a.Anticoll(),
        iso14443a.Select("DEADBEEF"),
        iso14443a.Halt(),
    ]
    async with open_rig() as rig:
        uid = rig.add(sim.ClassicCard("DEADBEEF")).uid
        for command in commands[:steps]:
            await rig.reader.execute(command)
        assert await rig.reader.cards() == [tags.CardSighting(uid, 0x08)]


@pytest.mark.parametrize("fault", [Fault.LOST_REPLY, Fault.LOST_COMMAND, Fault.MISSED_TAG])
@pytest.mark.parametrize("cmd", [REQUEST, ANTICOLL2, SELECT, 0x7A, HALT])
async def test_a_list_is_complete_despite_a_fault(fault, cmd):
    async with open_rig() as rig:
        uids = [card.uid for card in crowd(rig)]
        rig.line.inject(fault, cmd=cmd)
        assert await listed(rig) == uids
        assert rig.line.injected[fault] == 1


@pytest.mark.parametrize(
    ("fault", "cmd"), [(Fault.LOST_REPLY, REQUEST), (Fault.MISSED_TAG, ANTICOLL2)]
)
@pytest.mark.parametrize("nth", range(1, 8))
async def test_a_card_that_was_left_awake_may_still_miss_a_request(fault, cmd, nth):
    async with open_rig() as rig:
        uid = rig.add(sim.ClassicCard("DEADBEEF")).uid
        rig.line.inject(fault, cmd=cmd)
        rig.before(iso14443a.Request, lambda: rig.line.inject(Fault.MISSED_TAG, cmd=REQUEST), nth)
        assert await listed(rig) == [uid]


@pytest.mark.parametrize(
    ("fault", "cmd", "error"),
    [
        (Fault.MISSED_TAG, HALT, rr.IncompleteScanError),
        (Fault.MISSED_TAG, SELECT, rr.IncompleteScanError),
        (Fault.LOST_REPLY, SELECT, rr.ReaderTimeoutError),
    ],
)
async def test_a_list_that_cannot_be_completed_raises(fault, cmd, error):
    async with open_rig() as rig:
        crowd(rig)
        rig.line.inject(fault, cmd=cmd, times=1000)
        with pytest.raises(error, match="reader 3"):
            await rig.reader.cards()


async def test_a_field_that_was_switched_off_stays_off():
    async with open_rig() as rig:
        crowd(rig)
        await rig.reader.close_rf()
        for search in (rig.reader.cards, rig.reader.sri_tags):
            with pytest.raises(rr.FieldOffError):
                await search()
        for block in (rig.reader.card, rig.reader.card_b, rig.reader.sri):
            with pytest.raises(rr.FieldOffError):
                async with block():
                    pass
        assert not rig.sim.rf_on


async def test_a_field_cycle_that_failed_is_finished_by_the_next_call():
    async with open_rig() as rig:
        uids = [card.uid for card in crowd(rig)]
        rig.before(OpenRf, lambda: rig.line.inject(Fault.LOST_COMMAND, times=1000))
        with pytest.raises(rr.ReaderTimeoutError):
            await rig.reader.cards()
        assert not rig.sim.rf_on
        rig.line.clear_faults()
        await asyncio.sleep(30)
        assert await listed(rig) == uids


async def with_asyncio_timeout(delay, work):
    with suppress(TimeoutError):
        async with asyncio.timeout(delay):
            await work()


async def with_anyio_scope(delay, work):
    with anyio.move_on_after(delay):
        await work()


@pytest.mark.parametrize("cancel_after", [with_asyncio_timeout, with_anyio_scope])
async def test_a_cancellation_at_any_moment_leaves_all_usable(cancel_after):
    async with open_rig(timing=sim.Timing()) as rig:
        uids = [card.uid for card in crowd(rig)]
        await rig.reader.info()

        async def work():
            async with rig.reader.card("DEADBEEF") as card:
                await card.write(64, bytes(20))
                await asyncio.Event().wait()

        loop = asyncio.get_running_loop()
        for delay in range(1, 600, 7):
            start = loop.time()
            await cancel_after(delay / 1000, work)
            assert loop.time() - start < delay / 1000 + 0.05
            assert rig.sim.rf_on
            assert await listed(rig) == uids


async def test_several_cards_need_a_uid():
    async with open_rig() as rig:
        crowd(rig)
        with pytest.raises(rr.TagCollisionError, match="give a UID"):
            async with rig.reader.card():
                pass
        with pytest.raises(rr.NoTagError, match="CAFEBABE is not in the field"):
            async with rig.reader.card("CAFEBABE"):
                pass


@pytest.mark.parametrize(
    ("card", "kind", "size"),
    [
        (sim.ClassicCard("DEADBEEF"), tags.ClassicCard, 1024),
        (sim.ClassicCard("DEADBEEF", "4k"), tags.ClassicCard, 4096),
        (sim.ClassicCard("04112233445580"), tags.ClassicCard, 1024),
        (sim.ClassicCard("04112233445580", "4k"), tags.ClassicCard, 4096),
        (sim.UltralightCard("04112233445580"), tags.UltralightCard, 64),
    ],
)
async def test_the_card_type_is_identified(card, kind, size):
    async with open_rig() as rig:
        rig.add(card)
        async with rig.reader.card() as found:
            assert (type(found), found.uid, await found.size()) == (kind, card.uid, size)
        assert rig.sim.state_of(card) == "halt"


async def test_another_kind_gives_only_its_uid():
    async with open_rig() as rig:
        rig.add(sim.ClassicCard("DEADBEEF")).sak = 0x20
        async with rig.reader.card() as card:
            assert (type(card), card.sak) == (tags.Card, 0x20)
            with pytest.raises(rr.UnsupportedError, match="not a Classic"):
                await card.read()


async def test_a_card_is_refused_after_its_block():
    async with open_rig() as rig:
        rig.add(sim.ClassicCard("DEADBEEF"))
        async with rig.reader.card() as card:
            late = asyncio.create_task(card.read_block(4))
        rig.sent()
        for call in (late, card.read_block(4), card.increment(4, 1)):
            with pytest.raises(RuntimeError, match="after its `async with` block"):
                await call
        assert rig.sent() == []


async def test_the_blocks_error_outlives_a_failed_halt():
    async def fail(rig):
        async with rig.reader.card():
            rig.sim.power_off()
            raise KeyError("mine")

    async with open_rig() as rig:
        rig.add(sim.ClassicCard("DEADBEEF"))
        with pytest.raises(KeyError, match="mine"):
            await fail(rig)


async def test_nested_cards_never_answer_for_each_other():
    async with open_rig() as rig:
        crowd(rig)
        async with (
            rig.reader.card("04112233445580") as one,
            rig.reader.card("04112233445581") as two,
        ):
            found = await asyncio.gather(*(card.read(19, 1) for card in (one, two, one, two)))
        assert found == [b"\x80", b"\x81"] * 2


async def test_a_swapped_card_is_not_written():
    async with open_rig() as rig:
        first = rig.add(sim.UltralightCard("04112233445580"))
        async with rig.reader.card() as card:
            rig.sim.remove(first)
            second = rig.add(sim.UltralightCard("04112233445581"))
            with pytest.raises(rr.NoTagError):
                await card.write(16, b"mine")
        assert second.memory[16:20] == bytes(4)


async def test_iso15693_and_classic_work_share_one_reader():
    async with open_rig(timing=sim.Timing()) as rig:
        label, *others = rig.sim.add_tags(3)
        purse = rig.add(sim.ClassicCard("DEADBEEF"))
        purse.set_value(5, 0)

        async def labels():
            for turn in range(10):
                await rig.reader.tag(label.uid).write(3, bytes([turn]) * 10)
                assert await rig.reader.tag(label.uid).read(3, 10) == bytes([turn]) * 10
                assert len([seen async for seen in rig.reader.scan()]) == 1 + len(others)

        async def purses():
            for turn in range(10):
                async with rig.reader.card() as card:
                    await card.increment(5, 3)
                    await card.write_block(8, bytes([turn]) * 16)
                    assert await card.read_value(5) == 3 * (turn + 1)

        await asyncio.gather(labels(), purses())
        assert (purse.value(5), purse.memory[128], label.memory[3]) == (30, 9, 9)
        switches = [record for record in rig.line.log if (record.cmd, record.state) == (0, 5)]
        assert len(switches) >= 10


async def test_a_held_reader_leaves_the_line_to_others():
    async with open_rig(timing=sim.Timing()) as rig:
        rig.add(sim.ClassicCard("DEADBEEF"))
        rig.line.add_reader(4)
        inside = asyncio.Event()

        async def outsider(address):
            await inside.wait()
            await rig.bus.reader(address).open_rf()

        same, other = asyncio.create_task(outsider(3)), asyncio.create_task(outsider(4))
        async with rig.reader.card():
            inside.set()
            await asyncio.sleep(5)
            assert (same.done(), other.done()) == (False, True)
        await same


async def test_other_models_have_no_cards():
    async with open_rig("rr9001") as rig:
        with pytest.raises(rr.UnsupportedError, match=r"ISO15693 tags only.*Use an RR3036"):
            await rig.reader.cards()
        assert rig.sent() == []


async def test_bad_arguments_are_refused_at_the_call():
    async with open_rig() as rig:
        for call, error, cause in [
            (lambda: rig.reader.card("E0040150D446C728"), ValueError, "4 or 7 bytes"),
            (lambda: rig.reader.card(keys=b"SECRET"), TypeError, "Key or a StoredKey, not bytes"),
            (lambda: rig.reader.card(keys=[]), ValueError, "empty"),
            (lambda: rig.reader.card(keys={40: tags.StoredKey(0)}), ValueError, "sector"),
            (lambda: rig.reader.card_b(b"abc"), ValueError, "pupi"),
            (lambda: rig.reader.card_b(cid=15), ValueError, "cid"),
            (lambda: rig.reader.sri("DEADBEEF"), ValueError, "8 bytes"),
            (lambda: tags.Key("FFFF"), ValueError, "6 bytes"),
        ]:
            with pytest.raises(error, match=cause):
                call()


async def test_a_long_uid_that_misses_a_command_is_not_listed_as_a_short_one_with_88():
    async with open_rig() as rig:
        card = rig.add(sim.UltralightCard("04112233445580"))
        rig.line.inject(Fault.MISSED_TAG, cmd=0x7A)
        assert [seen.uid for seen in await rig.reader.cards()] == [card.uid]
