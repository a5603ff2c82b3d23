"""The soak through a gateway: four client processes on a bad line, which are killed in turn."""

import asyncio
import multiprocessing
import sys
from collections import Counter
from multiprocessing.connection import Connection
from random import Random

from attrs import Factory, define

import rr_async as rr
from benchmarks.report import at_most
from benchmarks.soak import FAULT_RATE, FAULTS, MODELS, Soak
from rr_async.client import Client
from rr_async.commands import iso15693
from rr_async.service import Gateway, Site
from rr_async.service.gateway import context_of
from rr_async.service.web import server
from rr_async.service.web.app import make_app
from rr_async.sim import Iso15693Tag, SimLine, SimReader, Timing

WORKERS, KILLS, CALLS_PER_LIFE = 4, 40, 200
# Time is real here, so the deadlines are short.
BUS_OPTIONS = {"timeout": 0.1, "probe_timeout": 0.05}
_SHARED_BLOCK = 27


def build_line() -> SimLine:
    """Tag N of each reader is written by worker N alone, and its last tag by no one.

    The one exception is a shared block of tag 0, which all write and read back inside a hold.
    """
    line, random = SimLine(timing=Timing.INSTANT, log_size=0), Random(1)
    for address, model in enumerate(MODELS):
        for tag in line.add_reader(address, model, scan_time=0.5).add_tags(WORKERS + 1):
            tag.memory[:] = random.randbytes(len(tag.memory))
    return line


class Worker(Soak):
    """Checks answers against a copy of the line, and has the parent look at what it writes."""

    def __init__(self, number: int, seed: int, pipe: Connection) -> None:
        self.line, self.number, self.random, self.pipe = build_line(), number, Random(seed), pipe

    async def run(self, url: str) -> None:
        async with Client(url) as client:
            while True:
                site = self.random.choice(self.line.readers)
                calls = [self.scan, self.info, self.cycle]
                if site.model != "lite":
                    calls += [self.read] * 4 + [self.write] * 2 + [self.miss, self.share]
                limit = self.random.uniform(0, 0.02) if self.random.random() < 0.02 else None
                reader, call = client.reader(f"bus-{site.address}"), self.random.choice(calls)
                try:
                    async with asyncio.timeout(limit):
                        outcome = "right" if await call(reader, site, site.tags[-1]) else "WRONG"
                except rr.FieldOffError:
                    outcome = "FieldOffError"
                except rr.StatusError:
                    outcome = "WRONG"
                except rr.RRError as error:
                    outcome = type(error).__name__
                    await asyncio.sleep(0.05)
                except TimeoutError:
                    outcome = "cancelled"
                self.pipe.send(("outcome", outcome))

    async def write(self, reader: rr.Reader, site: SimReader, tag: Iso15693Tag) -> bool:
        block, data = self.random.randrange(_SHARED_BLOCK), self.random.randbytes(4)
        await reader.tag(site.tags[self.number].uid).write(4 * block, data)
        self.pipe.send(("look", (site.address, self.number, block)))
        return self.pipe.recv() == data

    async def share(self, reader: rr.Reader, site: SimReader, tag: Iso15693Tag) -> bool:
        uid, data = site.tags[0].uid, self.random.randbytes(4)
        async with reader.exclusive():
            await reader.execute(iso15693.WriteBlock(uid, _SHARED_BLOCK, data))
            return (await reader.execute(iso15693.ReadBlock(uid, _SHARED_BLOCK))).data == data

    async def cycle(self, reader: rr.Reader, site: SimReader, tag: Iso15693Tag) -> bool:
        async with reader.exclusive():
            try:
                await reader.close_rf()
                self.pipe.send(("field off", site.address))
                self.pipe.recv()
            finally:
                await reader.open_rf()
        return True


def work(url: str, number: int, seed: int, pipe: Connection) -> None:
    asyncio.run(Worker(number, seed, pipe).run(url))


@define
class Result:
    outcomes: Counter[str] = Factory(Counter)
    kills: int = 0
    # For each client that was killed with a field off: seconds until the reader was free again.
    seconds_to_free: list[float] = Factory(list)
    fields_left_off: int = 0
    exchanges: int = 0
    faults: int = 0
    passed_crc: int = 0


class Supervisor:
    def __init__(self, line: SimLine, site: Site, url: str) -> None:
        self.line, self.site, self.url, self.result = line, site, url, Result()
        method = "spawn" if sys.platform == "win32" else "forkserver"
        self.processes = multiprocessing.get_context(method)
        if method == "forkserver":
            self.processes.set_forkserver_preload([__name__])

    async def lives(self, number: int, count: int, calls: int) -> None:
        """Every other life ends inside a hold, and the others at any moment."""
        loop = asyncio.get_running_loop()
        for life in range(count):
            ours, theirs = self.processes.Pipe()
            arguments = self.url, number, life * WORKERS + number, theirs
            process = self.processes.Process(target=work, args=arguments, daemon=True)
            await asyncio.to_thread(process.start)
            theirs.close()
            try:
                held = await self.serve(ours, calls, until_held=bool((life + number) % 2))
                await asyncio.sleep(Random(life).uniform(0, 0.005))
            finally:
                process.kill()
                ours.close()
            self.result.kills += 1
            if held is not None:
                killed_at = loop.time()
                async with self.site.reader(f"bus-{held}").exclusive():
                    self.result.seconds_to_free.append(loop.time() - killed_at)
            await asyncio.to_thread(process.join)

    async def serve(self, pipe: Connection, calls: int, *, until_held: bool) -> int | None:
        """Answer a worker until it is due to die. Return the address that it holds, if any."""
        while calls > 0 or until_held:
            match pipe.recv() if pipe.poll() else await asyncio.to_thread(pipe.recv):
                case "outcome", outcome:
                    self.result.outcomes[outcome] += 1
                    calls -= 1
                case "look", (address, tag, block):
                    pipe.send(self.line.readers[address].tags[tag].memory[4 * block :][:4])
                case "field off", address if calls <= 0:
                    return address
                case _:
                    pipe.send(None)
        return None

    async def count_fields_left_off(self) -> None:
        for simulated in self.line.readers:
            async with self.site.reader(f"bus-{simulated.address}").exclusive():
                self.result.fields_left_off += not simulated.rf_on


async def soak(kills: int, calls_per_life: int) -> Result:
    line = build_line()
    line.inject_randomly(FAULT_RATE, FAULTS, delay=0.2)
    site = Site.from_url(line.url, range(len(MODELS)), bus_options=BUS_OPTIONS, interval=1.0)
    gateway = Gateway(site, commands=True)
    context = context_of(gateway)
    with server.listen("127.0.0.1", 0, None) as listener:
        async with gateway.lifespan(), server.serving(make_app(context, None), context, listener):
            supervisor = Supervisor(line, site, server.url_of(listener))
            async with asyncio.TaskGroup() as tasks:
                for number in range(WORKERS):
                    tasks.create_task(supervisor.lives(number, kills // WORKERS, calls_per_life))
            result = supervisor.result
            result.faults, result.passed_crc = line.injected.total(), line.undetectable
            line.inject_randomly(0)
            await asyncio.sleep(3)
            await supervisor.count_fields_left_off()
    result.exchanges = site.buses["bus"].stats.exchanges
    return result


def run() -> list[str]:
    result = asyncio.run(soak(KILLS, CALLS_PER_LIFE))
    wrong = result.outcomes.pop("WRONG", 0)
    return [
        f"{result.exchanges} exchanges, {result.faults} faults, {result.kills} clients killed",
        "calls: " + ", ".join(f"{count} {name}" for name, count in result.outcomes.most_common()),
        f"wrong answers: {at_most(wrong, 0, '')}; damage that passed the CRC: {result.passed_crc}",
        f"{len(result.seconds_to_free)} were killed in a hold with the field off. The reader was "
        f"free after at most {at_most(max(result.seconds_to_free), 2, ' s')}",
        f"fields that were off at the end: {at_most(result.fields_left_off, 0, '')}",
    ]
