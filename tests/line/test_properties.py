"""Random commands, cancellations and faults, checked against the simulator's truth."""

import asyncio
import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.sim import Fault, SimLine
from tests.support import run_in_virtual_time, scanned, sent, uids

MODELS = ["rr9001", "rr3036", "rr9001"]
# A scan cannot know that a tag kept silent.
FAULTS = [fault for fault in Fault if fault is not Fault.MISSED_TAG]

call = st.tuples(
    st.sampled_from(["read", "write", "scan", "act", "absent", "hold", "info"]),
    st.integers(0, len(MODELS) - 1),
    st.none() | st.floats(0, 2),
)
workloads = st.lists(st.lists(call, min_size=1, max_size=8), min_size=1, max_size=5)


class Site:
    def __init__(self, line, bus):
        self.line, self.bus = line, bus
        self.serials = itertools.count(1)
        self.written = {}
        for site in line.readers:
            for number, tag in enumerate(site.tags):
                for block in range(tag.blocks):
                    tag.memory[4 * block : 4 * block + 4] = [site.address, number, block, 0]

    async def read(self, reader, tags):
        serial = next(self.serials)
        tag, block = tags[serial % len(tags)], serial % 14
        result = await reader.execute(iso15693.ReadBlock(tag.uid, block))
        assert result.data == tag.memory[4 * block : 4 * block + 4]

    async def write(self, reader, tags):
        serial = next(self.serials)
        tag, block, data = tags[serial // 14 % len(tags)], 14 + serial % 14, serial.to_bytes(4)
        before = bytes(tag.memory[4 * block : 4 * block + 4])
        try:
            await reader.execute(iso15693.WriteBlock(tag.uid, block, data))
        except (rr.ReaderTimeoutError, rr.LinkError):
            # These two promise that nothing was changed.
            self.written[tag, block] = before
            raise
        self.written[tag, block] = data

    async def scan(self, reader, tags):
        assert await scanned(reader) == uids(tags)

    async def act(self, reader, tags):
        """An unrepeatable command that can be told from all others."""
        try:
            await reader.raw(0x77, 0x00, next(self.serials).to_bytes(2))
        except rr.StatusError as error:
            assert error.status == 0x02  # noqa: PT017

    async def absent(self, reader, tags):
        try:
            await reader.execute(iso15693.ReadBlock("E004010000000000", 0))
        except rr.NoTagError:
            return
        raise AssertionError("an absent tag was read")

    async def hold(self, reader, tags):
        async with reader.exclusive():
            await self.read(reader, tags)
            await self.scan(reader, tags)

    async def info(self, reader, tags):
        assert (await reader.info()).model == MODELS[reader.address]

    async def work(self, calls):
        for kind, address, timeout in calls:
            reader, tags = self.bus.reader(address), self.line.readers[address].tags
            try:
                async with asyncio.timeout(timeout):
                    await getattr(self, kind)(reader, tags)
            except rr.StatusError:
                raise
            except (rr.RRError, TimeoutError):
                await asyncio.sleep(0.3)


async def check(workload, seed, rate, echo, delivery):
    line = SimLine(seed=seed)
    line.echo, line.delivery = echo, delivery
    for address, model in enumerate(MODELS):
        line.add_reader(address, model, scan_time=0.3).add_tags(3 + 8 * address)
    line.inject_randomly(rate, FAULTS)
    tasks_before = asyncio.all_tasks()
    async with asyncio.timeout(600), rr.Bus(line.url) as bus:
        site = Site(line, bus)
        await asyncio.gather(*map(site.work, workload))
        line.clear_faults()
        await asyncio.sleep(20)
        for reader in line.readers:
            await site.hold(bus.reader(reader.address), reader.tags)
        assert bus.stats.pending == 0
    assert asyncio.all_tasks() == tasks_before
    for (tag, block), data in site.written.items():
        assert tag.memory[4 * block : 4 * block + 4] == data
    unrepeatable = [record.data for record in sent(line, 0x77)]
    assert len(set(unrepeatable)) == len(unrepeatable)


@pytest.mark.slow
@settings(max_examples=80)
@given(
    workloads,
    st.integers(0, 2**32),
    st.sampled_from([0.05, 0.2, 0.5]),
    st.sampled_from([False, "split"]),
    st.sampled_from(["frames", "bytes", "batches"]),
)
def test_no_wrong_answer_no_unsafe_repeat_no_hang_no_leak(workload, seed, rate, echo, delivery):
    run_in_virtual_time(check(workload, seed, rate, echo, delivery))
