"""Helpers shared by tests."""

import asyncio
import socket

import pytest

from benchmarks.virtual import VirtualTimeLoop
from benchmarks.virtual import run_in_virtual_time as run_in_virtual_time

# Put on a test or a module: sleeps and deadlines then take no real time.
virtual_time = pytest.mark.virtual_time
# Put on a test to run it under asyncio's loop and under uvloop.
both_loops = pytest.mark.both_loops


new_virtual_loop = VirtualTimeLoop


def bitwise_crc(data):
    """The manuals' algorithm, a bit at a time, to check ours against."""
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ 0x8408 if crc & 1 else crc >> 1
    return crc


def frame(text):
    """Turn the hex of a frame's body, Len included, into a whole frame."""
    body = bytes.fromhex(text)
    return body + bitwise_crc(body).to_bytes(2, "little")


MODELS = ["rr9001", "lite", "rr3036"]


def now():
    return asyncio.get_running_loop().time()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def uids(tags):
    return sorted(tag.uid for tag in tags)


async def scanned(reader, **options):
    """The UIDs of one scan, sorted, and with any duplicates kept."""
    return sorted([seen.uid async for seen in reader.scan(**options)])


async def until(condition, seconds=30):
    """Wait for a condition, in real or virtual time."""
    async with asyncio.timeout(seconds):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


def sent(line, cmd, state=None):
    """The commands with this Cmd byte that the host has put on a simulated line."""
    return [record for record in line.log if record.cmd == cmd and state in (None, record.state)]


def later(delay, line, data):
    """Have the converter deliver bytes that did not cross the wire."""
    (host,) = line._traffic.link.hosts
    asyncio.get_running_loop().call_later(delay, host.send, data)
