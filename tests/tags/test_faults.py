"""On a bad line a call may fail, but what it says is true."""

import asyncio
from random import Random

import pytest

import rr_async as rr
from rr_async import sim
from rr_async.errors import IncompleteWriteError
from tests.support import virtual_time
from tests.tags.rig import open_rig

pytestmark = virtual_time

TURNS = 40


@pytest.mark.parametrize("seed", range(4))
async def test_writes_values_and_lists_stay_true(seed):
    random = Random(seed)
    async with open_rig(seed=seed, timing=sim.Timing()) as rig:
        reader = rig.reader
        (label,) = rig.sim.add_tags(1)
        purse = rig.add(sim.ClassicCard("DEADBEEF"))
        ntag = rig.add(sim.UltralightCard("04112233445580", "ntag213"))
        ticket = rig.add(sim.SriTag("D0021C1122334455"))
        purse.set_value(8, 0)

        async def write(target, chip):
            offset, data = random.randrange(64, 80), random.randbytes(random.randrange(1, 30))
            end, before = offset + len(data), bytes(chip.memory)
            try:
                await target.write(offset, data)
            except IncompleteWriteError as error:
                assert chip.memory[offset:].startswith(data[: error.written])  # noqa: PT017
                raise
            finally:
                assert (chip.memory[:offset], chip.memory[end:]) == (before[:offset], before[end:])
            assert chip.memory[offset:end] == data == await target.read(offset, len(data))

        async def write_in(block, chip):
            async with block as target:
                await write(target, chip)

        async def pay():
            before = purse.value(8)
            async with reader.card(purse.uid) as card:
                try:
                    await card.increment(8, 1)
                finally:
                    assert purse.value(8) - before in (0, 1)
            assert purse.value(8) == before + 1

        async def list_cards():
            assert [card.uid for card in await reader.cards()] == [ntag.uid, purse.uid]

        jobs = [
            lambda: write(reader.tag(label.uid), label),
            lambda: write_in(reader.card(purse.uid), purse),
            lambda: write_in(reader.card(ntag.uid), ntag),
            lambda: write_in(reader.sri(), ticket),
            pay,
            list_cards,
        ]
        rig.line.inject_randomly(0.05)
        failures = 0
        for _ in range(TURNS):
            try:
                await random.choice(jobs)()
            except rr.RRError:
                failures += 1
                await asyncio.sleep(10)
        assert sum(rig.line.injected.values()) > 5
        assert failures < TURNS / 4
