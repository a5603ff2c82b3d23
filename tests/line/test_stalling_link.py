"""A link that keeps order but holds replies for long, while the reader takes further commands.

Device servers and radio modems do this. Many answers can then be on their way at once.
"""

import asyncio
from random import Random

import pytest

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.line.port.simulated import SimConnector
from tests.support import frame, now, virtual_time

pytestmark = virtual_time


class StallingLink:
    """A scripted RR9001 at address 1, whose every block starts with its own number."""

    def __init__(self, protocol, next_delay):
        self.protocol, self.next_delay, self.free_at = protocol, next_delay, 0

    def write(self, command):
        match command[2:4]:
            case b"\x00\xf0":
                reply = frame("0C 01 00 03 08 00 00 45 00 08 1E")
            case b"\x20\x00":
                reply = frame(f"09 01 00 00 {command[12]:02x} 00 00 00")
            case _:
                reply = frame("04 01 02")
        self.free_at = max(self.free_at + 0.008, now() + self.next_delay())
        asyncio.get_running_loop().call_at(self.free_at, self.protocol.data_received, reply)

    def is_closing(self):
        return False

    def abort(self):
        pass


async def right_answers(monkeypatch, next_delay):
    async def connect(self, protocol):
        return StallingLink(protocol, next_delay)

    monkeypatch.setattr(SimConnector, "connect", connect)
    answered = 0
    async with rr.Bus("sim://") as bus:
        for number in range(15):
            try:
                block = await bus.reader(1).execute(iso15693.ReadBlock("E004010000000001", number))
            except rr.ReaderTimeoutError:
                await asyncio.sleep(0.5)
            else:
                assert block.data[0] == number
                answered += 1
    return answered


@pytest.mark.parametrize("rate", [0.05, 0.15, 0.3])
async def test_random_stalls_never_shift_the_answers(monkeypatch, rate):
    random, answered = Random(rate), 0
    for _ in range(150):
        answered += await right_answers(
            monkeypatch, lambda: random.uniform(0, 3) if random.random() < rate else 0.02
        )
    assert answered > 150 * 15 / 3


@pytest.mark.parametrize("delay", [3.036, 3.128])
async def test_many_fences_on_their_way_push_no_command_out_of_memory(monkeypatch, delay):
    """At these delays, over a dozen requests are unanswered at once."""
    assert await right_answers(monkeypatch, lambda: delay) < 15


async def test_no_steady_delay_gives_a_wrong_answer(monkeypatch):
    for hundredths in range(1, 400, 2):
        answered = await right_answers(monkeypatch, lambda delay=hundredths / 100: delay)
        assert answered == 15 or hundredths > 100
