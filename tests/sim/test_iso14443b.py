import asyncio

import pytest

from rr_async.sim import SriTag, TypeBCard
from tests.sim.host import site
from tests.support import virtual_time

pytestmark = virtual_time

FIRST = "00 01020304 00000000 008171"
SECOND = "00 B1B2B3B4 00000000 008171"
SELECT = (f"81 1B 00 -> {FIRST}", "85 1B 01020304 00 00000800 -> 00 00")
SRI4K = "D0021C0000000001"
SRI512 = "D002180000000002"
SELECT_SRI = ("01 11 -> 00 42", "02 11 42 -> 00 42")


async def type_b(*cards, seed=0):
    host, reader = site("rr3036", *cards, seed=seed)
    await host.expect("00 09 -> 00")
    return host, reader


async def test_request_select_halt_and_wake():
    host, _ = await type_b(TypeBCard("01020304", mbli=2))
    await host.expect(
        "85 1B 01020304 03 00000800 -> 1B 35", f"81 1B 00 -> {FIRST}", f"81 1B 00 -> {FIRST}",
        "85 1B 01020304 0F 00000800 -> 03", "85 1B 01020304 03 00000800 -> 00 23",
        "81 1B 01 -> 1B 34", "86 1B 01020304 -> 00", "86 1B 01020304 -> 1B 36",
        "81 1B 00 -> 1B 34", f"81 1B 01 -> {FIRST}", "87 1B -> 02",
    )  # fmt: skip


async def test_several_cards_need_anticollision_or_an_afi():
    host, _ = await type_b(TypeBCard("B1B2B3B4", afi=0x21), TypeBCard("01020304"))
    await host.expect(
        "81 1B 00 -> 1B 38", f"82 1B 00 20 -> {SECOND}", "84 1B 00 22 -> 1B 34",
        f"83 1B 00 -> {FIRST}", "86 1B 01020304 -> 00", f"83 1B 00 -> {SECOND}",
    )  # fmt: skip


async def test_transparent_asks_the_responder_and_waits_out_silence():
    host, _ = await type_b(TypeBCard("01020304", responder={b"\x01\x02": b"abc"}.get))
    await host.expect(
        "89 1B 01 01 02 10 0102 -> 1B 37", *SELECT, "89 1B 01 01 02 10 0102 -> 00 616263",
        "89 1B 01 01 02 02 0102 -> 00 6162", "89 1B 01 01 03 10 0102 -> 01",
        "89 1B 01 16 02 10 0102 -> 03", "89 1B A6 0D 01 10 FF -> 1B 37",
    )  # fmt: skip
    assert host.times == pytest.approx([100.286 + 5 + 8.854], abs=0.01)


@pytest.mark.parametrize(
    ("responder", "error"), [(lambda data: 1 / 0, ZeroDivisionError), (str, TypeError)]
)
async def test_a_broken_responder_is_reported_and_the_card_is_silent(responder, error):
    reports = []
    asyncio.get_running_loop().set_exception_handler(lambda _, report: reports.append(report))
    host, _ = await type_b(TypeBCard("01020304", responder=responder))
    await host.expect(*SELECT, "89 1B 01 01 01 10 00 -> 1B 37")
    assert [type(report["exception"]) for report in reports] == [error]


async def test_sri_tags_are_told_apart_by_slot():
    first = SriTag(SRI4K, chip_ids=[0x10, 5, 0])
    second = SriTag(SRI512, chip_ids=[0x20, 5, 7])
    host, reader = await type_b(first, second)
    await host.expect(
        "0A 11 -> 11 10", "01 11 -> 11 11", "0A 11 -> 11 19", "0B 11 05 -> 11 11",
        "0A 11 -> 00 10", "0B 11 06 -> 11 10", "0B 11 07 -> 00 27", "0B 11 10 -> 03",
        "08 11 -> 11 18", "02 11 99 -> 11 12", "02 11 10 -> 00 10",
        "08 11 -> 00 01000000001C02D0", "02 11 27 -> 00 27", "03 11 -> 00", "01 11 -> 11 10",
    )  # fmt: skip
    assert [reader.state_of(first), reader.state_of(second)] == ["deselected", "deactivated"]
    await host.expect("02 11 10 -> 00 10", "09 11 -> 00")
    assert reader.state_of(first) == "inventory"


async def test_sri_tags_with_one_chip_id_collide_only_when_they_differ():
    host, _ = await type_b(SriTag(SRI4K, chip_ids=[0x42]), SriTag(SRI512, chip_ids=[0x42]))
    await host.expect(*SELECT_SRI, "04 11 07 -> 00 FFFFFFFF", "08 11 -> 11 11")


async def test_chip_ids_follow_the_seed():
    async def draws(seed):
        host, _ = await type_b(SriTag(SRI4K), seed=seed)
        return [await host.ask("01 11") for _ in range(4)]

    assert await draws(1) == await draws(1) != await draws(2)


async def test_sri_one_time_blocks_and_counters_only_go_down():
    host, _ = await type_b(SriTag(SRI4K, chip_ids=[0x42]))
    await host.expect(
        *SELECT_SRI, "05 11 00 F0FFFFFF -> 00", "05 11 00 0FFFFF00 -> 00",
        "04 11 00 -> 00 00FFFF00",
        "04 11 05 -> 00 FEFFFFFF", "05 11 05 00010000 -> 00", "05 11 05 00000100 -> 00",
        "04 11 05 -> 00 00010000",
        "05 11 06 FFFFDFFF -> 00", "05 11 00 FFFFFFFF -> 00", "04 11 00 -> 00 FFFFFFFF",
        "02 11 42 -> 00 42", "05 11 00 00000000 -> 00", "05 11 00 FFFFFFFF -> 00",
        "04 11 00 -> 00 00000000",
    )  # fmt: skip


@pytest.mark.parametrize(("uid", "blocks", "locked"), [(SRI4K, 128, {7, 8}), (SRI512, 16, {8})])
async def test_the_sri_system_block_locks_permanently(uid, blocks, locked):
    tag = SriTag(uid, chip_ids=[0x42])
    host, _ = await type_b(tag)
    await host.expect(
        *SELECT_SRI, "05 11 FF FFFFFFFE -> 00", "05 11 FF FFFFFFFF -> 00",
        "04 11 FF -> 00 FFFFFFFE",
        *(f"05 11 {block:02X} 00000000 -> 00" for block in range(7, blocks + 1)),
        f"04 11 {blocks:02X} -> 11 14",
    )  # fmt: skip
    assert {block for block in range(7, blocks) if tag.memory[block * 4]} == locked
    assert len(tag.memory) == blocks * 4
