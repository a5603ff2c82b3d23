"""The counters and the wire logger."""

import asyncio
import logging
import math

import pytest

import rr_async as rr
from rr_async.commands import iso14443a
from rr_async.commands import reader as commands
from rr_async.reader import latencies_of
from rr_async.sim import ClassicCard, Fault
from tests.support import scanned, virtual_time

pytestmark = virtual_time


async def test_stats(line, bus):
    line.add_reader(1)
    await bus.reader(1).info()
    line.inject(Fault.DAMAGED_REPLY, offset=4)
    await bus.reader(1).get_input()
    busy = bus.stats.busy_time
    await asyncio.sleep(3 * busy)
    stats = bus.stats
    assert (stats.exchanges, stats.retries, stats.timeouts) == (4, 1, 1)
    assert (stats.crc_errors, stats.skipped_bytes, stats.reconnects) == (1, 6, 0)
    assert stats.line_use == pytest.approx(0.25, abs=0.01)
    get_info, get_input = 19 / 1920 + 0.002, 12 / 1920 + 0.002
    assert stats.readers[1] == rr.ReaderStats(
        online=True,
        exchanges=4,
        retries=1,
        timeouts=1,
        mean_latency=pytest.approx((2 * get_info + get_input) / 3, abs=1e-5),
        max_latency=pytest.approx(get_info, abs=1e-5),
        failed_exchange_share=1 / 3,
    )


async def test_the_totals_keep_broadcasts_and_the_probes_of_an_address_change(line, bus):
    line.add_reader(1)
    await bus.broadcast(commands.OpenRf(), "rr9001")
    await bus.reader(1).set_address(9)
    assert (bus.stats.exchanges, bus.stats.timeouts) == (len(line.log), 2)


async def test_the_wire_logger_decodes_frames(line, bus, caplog):
    line.add_reader(0)
    await bus.reader(0).info()
    line.inject(Fault.STRAY_BEFORE, data=b"\xff")
    with caplog.at_level(logging.DEBUG, "rr_async.wire"):
        await bus.reader(0).set_relay(True)
    command, stray, reply = (message.removeprefix(line.url) for message in caplog.messages)
    assert command.startswith(" > 06 00 07 F0 00 ")
    assert command.endswith("reader 0: SetRelay(active=True)")
    assert (stray, reply) == (" < FF  skipped", " < 04 00 00 52 5A  reader 0: ok")


@pytest.mark.parametrize("fault", [None, Fault.DAMAGED_REPLY, Fault.LATE_REPLY])
async def test_the_wire_logger_hides_keys(line, bus, caplog, fault):
    key = b"SECRET"
    line.echo = True
    card = line.add_reader(1, "rr3036").add(ClassicCard("01020304"))
    card.memory[112:118] = card.memory[122:128] = key
    run = bus.reader(1).execute
    with caplog.at_level(logging.DEBUG):
        await run(iso14443a.LoadKey(iso14443a.KeyType.A, 0, key))
        await run(iso14443a.Request())
        await run(iso14443a.Select(card.uid))
        await run(iso14443a.AuthenticateKey(iso14443a.KeyType.A, 1, key))
        if fault:
            line.inject(fault, cmd=0x46)
        assert (await run(iso14443a.Read(7)))[10:] == key
    assert "AuthenticateKey" in caplog.text
    for part in (key[:3], key[3:]):
        assert part.hex(" ").upper() not in caplog.text
        assert part.decode() not in caplog.text


@pytest.mark.parametrize("page", range(0x30, 0x38))
async def test_the_wire_logger_hides_an_ultralight_aes_key(line, bus, caplog, page):
    line.add_reader(1, "rr3036")
    write = iso14443a.UltralightWrite(page, b"KEY!")
    with caplog.at_level(logging.DEBUG), pytest.raises(rr.StatusError):
        await bus.reader(1).execute(write)
    assert "UltralightWrite" in caplog.text
    assert "4B 45" not in caplog.text
    assert "KEY" not in caplog.text
    assert iso14443a.Read(page - 3).secret
    assert iso14443a.Write(page - page % 2, bytes(16)).secret


async def test_latencies_are_counted_in_cumulative_buckets(line, bus):
    line.add_reader(1).add_tags(20)
    reader = bus.reader(1)
    await reader.get_input()
    await scanned(reader)
    buckets, seconds = latencies_of(reader)
    counts = dict(buckets)
    assert [counts[bound] for bound in (0.005, 0.01, 0.025, 0.25, 0.5, math.inf)] == [
        0,
        1,
        2,
        2,
        3,
        3,
    ]
    assert seconds == pytest.approx(bus.stats.busy_time)
