"""A million exchanges on a bad line, in virtual time, each answer checked against the simulator."""

import asyncio
import gc
import sys
from collections import Counter
from random import Random

import rr_async as rr
from benchmarks.virtual import run_in_virtual_time
from rr_async.commands import iso15693
from rr_async.sim import Fault, Iso15693Tag, SimLine, SimReader

EXCHANGES, FAULT_RATE = 1_000_000, 0.05
MODELS = ("rr9001", "rr3036", "lite", "rr9001", "rr3036", "rr9001")
# No host can tell a tag that keeps silent from one that is absent. The other two are rationed
# below, as each takes the whole line away.
FAULTS = set(Fault) - {Fault.MISSED_TAG, Fault.ENDLESS_SCAN, Fault.PORT_LOST}
OUTAGE_EVERY = 300


class Soak:
    def __init__(self, line: SimLine, bus: rr.Bus) -> None:
        self.line, self.bus, self.random = line, bus, Random(0)
        self.outcomes: Counter[str] = Counter()
        self.stopping = False

    async def work(self, site: SimReader, tag: Iso15693Tag) -> None:
        """Use one tag, which no other task writes."""
        reader, random = self.bus.reader(site.address), self.random
        calls = [self.scan, self.info]
        if site.model != "lite":
            calls += [self.read] * 5 + [self.write] * 2 + [self.miss]
        while not self.stopping:
            unseen_before = self.line.undetectable
            try:
                async with asyncio.timeout(
                    random.uniform(0, 0.5) if random.random() < 0.02 else None
                ):
                    is_right = await random.choice(calls)(reader, site, tag)
            except rr.StatusError:
                is_right = False
            except (rr.RRError, TimeoutError) as error:
                self.outcomes[
                    type(error).__name__ if isinstance(error, rr.RRError) else "cancelled"
                ] += 1
                await asyncio.sleep(0.5)
                continue
            passed_crc = self.line.undetectable > unseen_before
            self.outcomes[
                "right" if is_right else "wrong, CRC passed" if passed_crc else "WRONG"
            ] += 1

    async def read(self, reader: rr.Reader, site: SimReader, tag: Iso15693Tag) -> bool:
        first, count = self.random.randrange(24), self.random.choice((1, 1, 1, 4))
        blocks = await reader.execute(iso15693.ReadBlocks(tag.uid, first, count))
        return b"".join(b.data for b in blocks) == tag.memory[4 * first : 4 * (first + count)]

    async def write(self, reader: rr.Reader, site: SimReader, tag: Iso15693Tag) -> bool:
        block, data = self.random.randrange(28), self.random.randbytes(4)
        await reader.execute(iso15693.WriteBlock(tag.uid, block, data))
        return tag.memory[4 * block : 4 * block + 4] == data

    async def miss(self, reader: rr.Reader, site: SimReader, tag: Iso15693Tag) -> bool:
        try:
            await reader.execute(iso15693.ReadBlock("E004010000000000", 0))
        except rr.NoTagError:
            return True
        return False

    async def scan(self, reader: rr.Reader, site: SimReader, tag: Iso15693Tag) -> bool:
        return sorted([s.uid async for s in reader.scan()]) == sorted(t.uid for t in site.tags)

    async def info(self, reader: rr.Reader, site: SimReader, tag: Iso15693Tag) -> bool:
        info = await reader.info()
        return (info.model, info.version, info.scan_time) == (site.model, site.version, 0.5)


async def soak(exchanges: int) -> list[str]:
    line, random = SimLine(log_size=0), Random(1)
    line.inject_randomly(FAULT_RATE, FAULTS)
    blocks_in_use: list[int] = []
    async with rr.Bus(line.url) as bus, asyncio.TaskGroup() as workers:
        work = Soak(line, bus)
        for address, model in enumerate(MODELS):
            site = line.add_reader(address, model, scan_time=0.5)
            for tag in site.add_tags(3):
                tag.memory[:] = random.randbytes(len(tag.memory))
                workers.create_task(work.work(site, tag))
        for tenth in range(1, 11):
            while bus.stats.exchanges < exchanges * tenth / 10:
                await asyncio.sleep(OUTAGE_EVERY)
                line.inject(random.choice([Fault.PORT_LOST, Fault.ENDLESS_SCAN]), delay=3)
            gc.collect()
            blocks_in_use.append(sys.getallocatedblocks())
        work.stopping = True
    stats, outcomes = bus.stats, work.outcomes
    wrong, passed_crc = outcomes.pop("WRONG", 0), outcomes.pop("wrong, CRC passed", 0)
    refused = outcomes.pop("SecondHostError", 0)
    return [
        f"{stats.exchanges} exchanges, {line.injected.total()} faults, {stats.retries} retries, "
        f"{stats.reconnects} reconnects",
        "calls: " + ", ".join(f"{count} {name}" for name, count in outcomes.most_common()),
        f"wrong answers: {wrong} (target 0: {'MISSED' if wrong else 'met'})",
        f"calls refused for a second host: {refused} (target 0: {'MISSED' if refused else 'met'}), "
        f"with {stats.unasked_replies} unasked replies",
        f"damage that passed the CRC: {line.undetectable} times, with {passed_crc} wrong answers",
        f"memory blocks in use at each tenth: {min(blocks_in_use)} to {max(blocks_in_use)}, "
        f"last over first {blocks_in_use[-1] / blocks_in_use[0]:.3f}x",
    ]


def run() -> list[str]:
    return run_in_virtual_time(soak(EXCHANGES))
