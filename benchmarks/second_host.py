"""The guard against a second host: its wrong reads beside true hosts, and its false alarms."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Coroutine
from functools import partial
from random import Random
from typing import Any

import rr_async as rr
from benchmarks.virtual import run_in_virtual_time
from rr_async.commands import iso15693
from rr_async.sim import Fault, SimLine, local
from rr_async.wire.crc import with_crc

SEEDS, SECONDS = 24, 60
LINK_DELAYS = (0.0, 0.004, 0.016, 0.1)
_READ_BLOCK = 0x20

Disturber = Callable[[SimLine, Random], Coroutine[Any, Any, None]]


def frame(*body: int) -> bytes:
    return with_crc(bytes([len(body) + 2, *body]))


def deliver(line: SimLine, data: bytes) -> None:
    """Hand bytes to the hosts as a converter would, without crossing the wire."""
    for host in line._traffic.link.hosts:
        host.send(data)


async def keep_reading(bus: rr.Bus, line: SimLine, pause: float, random: Random) -> Counter[str]:
    """Read the first blocks of reader 1's tag in turn, and count the outcomes."""
    outcomes, tag, loop = Counter[str](), line.readers[0].tags[0], asyncio.get_running_loop()
    end = loop.time() + SECONDS
    while loop.time() < end:
        block = random.randrange(8)
        try:
            read = await bus.reader(1).execute(iso15693.ReadBlock(tag.uid, block))
            outcomes["right" if read.data == tag.memory[4 * block :][:4] else "wrong"] += 1
        except rr.StatusError:
            outcomes["wrong"] += 1
        except rr.RRError as error:
            outcomes["refused" if isinstance(error, rr.SecondHostError) else "failed"] += 1
            await asyncio.sleep(0.05)
        await asyncio.sleep(random.uniform(0, 2 * pause))
    return outcomes


async def trial(disturb: Disturber, seed: int, pause: float, *, joins: bool) -> Counter[str]:
    """The disturbance begins while the bus works, or with `joins`, before it connects."""
    line, random = SimLine(seed=seed, log_size=8), Random(seed)
    line.max_hosts, line.delay = 2, LINK_DELAYS[seed % len(LINK_DELAYS)]
    for address in range(1, 9):
        for tag in line.add_reader(address).add_tags(3):
            tag.memory[:] = random.randbytes(len(tag.memory))

    async def disturb_later() -> None:
        await asyncio.sleep(0 if joins else random.uniform(2, 3))
        await disturb(line, Random(-seed))

    disturbance = asyncio.create_task(disturb_later())
    await asyncio.sleep(random.uniform(5, 6) if joins else 0)
    async with rr.Bus(line.url) as bus:
        outcomes = await keep_reading(bus, line, pause, random)
    disturbance.cancel()
    await asyncio.wait([disturbance])
    return outcomes


async def blind_host(line: SimLine, random: Random, period: float, burst: int = 1) -> None:
    """A program that reads other blocks of the same tag, and heeds no reply."""
    uid = line.readers[0].tags[0].uid
    with contextlib.closing(local.connect(line.url, asyncio.Protocol(), baudrate=19200)) as port:
        while True:
            for _ in range(burst):
                command = iso15693.ReadBlock(uid, random.randrange(8, 28))
                port.write(command.request(rr.Model.RR9001).to_frame(1))
                await asyncio.sleep(0.02)
            await asyncio.sleep(period * random.uniform(0.8, 1.2))


async def monitoring_host(line: SimLine, random: Random) -> None:
    async with rr.Bus(line.url) as bus, rr.Monitor(map(bus.reader, range(1, 9))):
        await asyncio.Event().wait()


async def stray_frames(line: SimLine, random: Random) -> None:
    while True:
        deliver(line, frame(99, 0x0E))
        await asyncio.sleep(random.expovariate(1))


async def repeated_replies(line: SimLine, random: Random) -> None:
    while True:
        block = next(record.frame[-3] for record in line.log if record.cmd == _READ_BLOCK)
        await asyncio.sleep(random.uniform(2, 4))
        deliver(line, frame(1, 0, 0, *line.readers[0].tags[0].memory[4 * block :][:4]))


async def faults(line: SimLine, random: Random) -> None:
    line.inject_randomly(0.08, set(Fault) - {Fault.MISSED_TAG, Fault.ENDLESS_SCAN, Fault.PORT_LOST})


async def long_stall(line: SimLine, random: Random) -> None:
    line.inject(Fault.HELD_REPLY, delay=SECONDS * 0.75)


async def twin(line: SimLine, random: Random) -> None:
    line.add_reader(2, latency=0.01)
    line.add_reader(1, latency=0.03)


HOSTS: dict[str, Disturber] = {
    "a host that reads without pause": partial(blind_host, period=0),
    "a host that reads every 0.3 s": partial(blind_host, period=0.3),
    "a host that reads every 3 s": partial(blind_host, period=3),
    "a host that reads 5 blocks every 3 s": partial(blind_host, period=3, burst=5),
    "a monitor of 8 readers": monitoring_host,
}
NO_HOSTS: dict[str, Disturber] = {
    "a frame a second from an unused address": stray_frames,
    "an old reply again every 3 s": repeated_replies,
    "a fault in 8% of exchanges": faults,
    "a stall of 45 s": long_stall,
    "a slower reader at the same address": twin,
}


def run() -> list[str]:
    logging.getLogger("rr_async").setLevel(logging.ERROR)
    lines = []
    for name, disturb in (HOSTS | NO_HOSTS).items():
        trials = [
            run_in_virtual_time(trial(disturb, seed, pause, joins=joins))
            for seed in range(SEEDS)
            for pause in (0.01, 0.3)
            for joins in ((False, True) if name in HOSTS else (False,))
        ]
        total = sum(trials, Counter[str]())
        lines.append(
            f"{name}: refused in {sum(bool(t['refused']) for t in trials)} of {len(trials)} runs; "
            f"{total['wrong']} wrong, {total['right']} right and {total['failed']} failed reads"
        )
    return lines
