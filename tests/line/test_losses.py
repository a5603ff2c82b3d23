"""Each reader's share of failed exchanges, and the warning of a steady loss."""

import asyncio
import logging

import pytest

import rr_async as rr
from rr_async.sim import Fault
from tests.support import scanned, until, virtual_time

pytestmark = virtual_time


def warnings(caplog):
    texts = [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]
    return [text for text in texts if "recent exchanges failed" in text]


def share(bus, address=1):
    return bus.stats.readers[address].failed_exchange_share


async def call(bus, times, address=1):
    for _ in range(times):
        await bus.reader(address).get_input()


async def lose(line, bus, times, fault=Fault.LOST_REPLY):
    for _ in range(times):
        line.inject(fault, cmd=0x06)
        await call(bus, 1)


async def test_the_share_covers_the_last_200_exchanges_of_one_reader(line, bus):
    for address in (1, 2):
        line.add_reader(address)
        await call(bus, 7, address)
    await lose(line, bus, 1)  # The command, a fence and the repeat.
    assert (share(bus), share(bus, 2)) == (0.1, 0)
    await call(bus, 197)
    assert share(bus) == 0.005
    await call(bus, 1)
    assert share(bus) == 0


async def test_a_damaged_tag_frame_fails_its_exchange(line, bus):
    line.add_reader(1).add_tags(3)
    line.inject(Fault.DAMAGED_REPLY, cmd=0x01, frame=1)
    await scanned(bus.reader(1))
    assert share(bus) == 0.5


@pytest.mark.parametrize(
    ("fault", "cause"), [(Fault.LOST_REPLY, "turnaround"), (Fault.DAMAGED_REPLY, "termination")]
)
async def test_a_steady_loss_is_logged_once_until_it_has_long_been_over(
    line, bus, caplog, fault, cause
):
    line.add_reader(1)
    await lose(line, bus, 4, fault)
    assert not warnings(caplog)
    await lose(line, bus, 10, fault)
    await call(bus, 300)
    await lose(line, bus, 5, fault)
    (warning,) = warnings(caplog)
    assert "reader 1: 38% of its" in warning
    assert cause in warning
    if fault is Fault.LOST_REPLY:
        await call(bus, 2000)
        await lose(line, bus, 5)
        assert len(warnings(caplog)) == 2


async def test_an_outage_is_no_steady_loss(line, bus, caplog):
    site = line.add_reader(1)
    await call(bus, 45)
    site.power_off()
    with pytest.raises(rr.ReaderTimeoutError):
        await call(bus, 1)
    await asyncio.sleep(60)
    site.power_on()
    await until(lambda: bus.reader(1).online)
    assert (share(bus), warnings(caplog)) == (0.1, [])


async def test_a_monitored_reader_that_needs_a_pause_is_reported(line, bus, caplog):
    for address in (1, 2):
        line.add_reader(address, turnaround=0.005).add_tags(2)
    async with rr.Monitor([bus.reader(1), bus.reader(2)]):
        await until(lambda: warnings(caplog), 60)
    assert "turnaround" in warnings(caplog)[0]
    assert max(share(bus, 1), share(bus, 2)) >= 5 / 200
