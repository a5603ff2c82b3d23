"""A host that speaks literal bytes."""

import asyncio

from rr_async.sim import SimLine, Timing
from rr_async.sim.local import connect
from tests.support import bitwise_crc, frame

UID = "E0040150D446C728"
WIRE_UID = "28 C7 46 D4 50 01 04 E0"
BYTE_MS = 10 / 19.2

GET_INFO = frame("05 01 00 F0")
INFO = frame("0C 01 00 03 08 00 00 45 00 08 1E")
RENEWED_SCAN = frame("05 01 01 06")
CONTINUED_SCAN = frame("05 01 01 02")
END_OF_SCAN = frame("04 01 0E")


class Host(asyncio.Protocol):
    def __init__(self, line, baudrate=19200):
        self.line = line
        self.loop = asyncio.get_running_loop()
        self.sent_at = self.loop.time()
        self.chunks = []
        self.times = []
        self.lost = self.loop.create_future()
        self.transport = connect(line.url, self, baudrate=baudrate)

    def data_received(self, data):
        self.chunks.append(data)
        self.times.append((self.loop.time() - self.sent_at) * 1000)

    def connection_lost(self, exc):
        self.lost.set_result(exc)

    @property
    def received(self):
        return b"".join(self.chunks)

    def send(self, data):
        self.chunks, self.times, self.sent_at = [], [], self.loop.time()
        self.transport.write(data)

    async def exchange(self, data, wait=30):
        self.send(data)
        await asyncio.sleep(wait)
        return self.received

    async def ask(self, text):
        """Send reader 1 `Cmd State Data`, and return `Status Data` of its one frame."""
        reply = await self.exchange(frame(f"{len(bytes.fromhex(text)) + 3:02X} 01 {text}"))
        assert reply[:2] == bytes((len(reply) - 1, 1))
        assert bitwise_crc(reply) == 0
        return reply[2:-2].hex(" ").upper()

    async def expect(self, *dialogue):
        """Check each `command -> reply`."""
        for row in dialogue:
            command, reply = row.split("->")
            assert await self.ask(command) == bytes.fromhex(reply).hex(" ").upper(), row


def site(model="rr9001", *tags, timing=None, seed=0, air=None, **options):
    """Connect to a new line with one reader, at address 1."""
    line = SimLine(timing=timing or Timing(), seed=seed, air=air)
    reader = line.add_reader(1, model, **options)
    for tag in tags:
        reader.add(tag)
    return Host(line), reader


def tag_record(tag):
    return bytes((tag.dsfid,)) + bytes(tag.uid)[::-1]


def tag_frame(tag):
    return frame("0D 01 00" + tag_record(tag).hex())
