"""200 clients follow a gateway's events, and one of them stops reading.

The simulated readers, the gateway under uvicorn and all clients share one process and one core.
So the rate of events includes the clients' work, and is not the most that the gateway can carry.
"""

import asyncio
import json
import socket
import statistics
import time
import zlib
from contextlib import AsyncExitStack
from datetime import datetime

from rr_async.monitor.hooks import entry_of
from rr_async.service import Gateway, Site
from rr_async.service.gateway import context_of
from rr_async.service.web import server
from rr_async.service.web.app import make_app
from rr_async.sim import SimLine, SimReader, Timing

CLIENTS = 200
READERS = 4
TAGS_A_WAVE = 10
WAVES = 100
HISTORY = 4096
DEADLINE = 300
# Left to itself, Linux would take megabytes before a socket counts as full.
SOCKET_BUFFER = 32 * 1024


class Client:
    """Speaks HTTP/1.0, where a stream has no chunk headers to parse."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.count = 0
        self.checksum = 0
        self.lost = 0
        self.delays: list[float] = []

    async def connect(self, address: tuple[str, int]) -> None:
        loop = asyncio.get_running_loop()
        self.connection.setblocking(False)
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER)
        await loop.sock_connect(self.connection, address)
        request = b"GET /api/events HTTP/1.0\r\nHost: localhost\r\n\r\n"
        await loop.sock_sendall(self.connection, request)

    async def read(self) -> None:
        loop, unfinished = asyncio.get_running_loop(), b""
        while chunk := await loop.sock_recv(self.connection, 1 << 16):
            *lines, unfinished = (unfinished + chunk).split(b"\n")
            events = [line[6:] for line in lines if line.startswith(b"data: ")]
            self.lost += sum(json.loads(e)["count"] for e in events if b'"events_lost"' in e)
            if events := [event for event in events if b'"initial":false' in event]:
                self.count += len(events)
                self.checksum = zlib.crc32(b"".join(events), self.checksum)
                oldest = datetime.fromisoformat(json.loads(events[0])["time"])
                self.delays.append(time.time() - oldest.timestamp())


async def _until(condition) -> None:
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.002)


async def _move_tags(site: Site, readers: list[SimReader], waves: int) -> int:
    """Make waves of tags arrive and leave, and return the number of events."""

    def present() -> int:
        return sum(map(len, site.monitor.snapshot().values()))

    for _ in range(waves):
        for reader in readers:
            reader.add_tags(TAGS_A_WAVE)
        await _until(lambda: present() == READERS * TAGS_A_WAVE)
        for reader in readers:
            for tag in list(reader.tags):
                reader.remove(tag)
        await _until(lambda: present() == 0)
    return 2 * waves * READERS * TAGS_A_WAVE


async def measure(client_count: int, waves: int, history: int) -> list[str]:
    line = SimLine(timing=Timing.INSTANT)
    readers = [line.add_reader(address, "rr9001") for address in range(READERS)]
    site = Site.from_url(line.url, range(READERS), interval=0.02, leave_after=0)
    gateway = Gateway(site, history=history)
    async with asyncio.timeout(DEADLINE), AsyncExitStack() as stack:
        listener = stack.enter_context(server.listen("127.0.0.1", 0, None))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SOCKET_BUFFER)
        clients = [Client(stack.enter_context(socket.socket())) for _ in range(client_count)]
        stalled, *others = clients
        await stack.enter_async_context(gateway.lifespan())
        tasks = await stack.enter_async_context(asyncio.TaskGroup())
        await stack.enter_async_context(
            server.serving(make_app(context_of(gateway), None), context_of(gateway), listener)
        )
        await _until(
            lambda: all(entry_of(site.monitor, each).has_looked for each in site.readers.values())
        )
        for client in clients:
            await client.connect(listener.getsockname())
        for client in others:
            tasks.create_task(client.read())
        await _until(lambda: len(gateway._context.streams) == client_count)

        started = time.perf_counter()
        events = await _move_tags(site, readers, waves)
        await _until(lambda: all(client.count >= events or client.lost for client in others))
        seconds = time.perf_counter() - started
        held = max(map(len, gateway._context.streams))

        tasks.create_task(stalled.read())
        await _until(lambda: stalled.lost or stalled.count >= events)

    usual = statistics.mode(client.checksum for client in others)
    whole = sum((c.count, c.checksum, c.lost) == (events, usual, 0) for c in others)
    # Its count includes the notice of the loss.
    late = stalled.count - 1
    if whole < len(others) or not stalled.lost or late + stalled.lost != events:
        raise RuntimeError(
            f"{whole} of {len(others)} clients got all {events} events. "
            f"The stalled one got {late}, and was told of {stalled.lost} lost"
        )
    delays = statistics.quantiles([delay for c in others for delay in c.delays], n=100)
    return [
        f"{whole} of {len(others)} reading clients got all {events} events, in the same order",
        f"{events / seconds:.0f} events/s, or {whole * events / seconds:.0f} deliveries/s",
        f"delay to a client: median {delays[49] * 1000:.0f} ms, "
        f"99th percentile {delays[98] * 1000:.0f} ms",
        f"the stalled client's socket filled, and the gateway held {held} events for it",
        f"on reading again it got {late} events, and was told of the other {stalled.lost}",
    ]


def run() -> list[str]:
    return asyncio.run(measure(CLIENTS, WAVES, HISTORY))


if __name__ == "__main__":
    print("\n".join(run()))
