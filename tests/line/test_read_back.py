"""A confirmation is not the effect, and a failure after one does not mean that nothing changed."""

import asyncio

import pytest

import rr_async as rr
from rr_async.commands import reader as commands
from rr_async.sim import Fault, SimReader
from tests.support import now, scanned, sent, virtual_time

pytestmark = virtual_time


def ignore_writes(monkeypatch, setting):
    """From now on, simulated readers confirm a new value and keep the old one."""
    getter = getattr(SimReader, setting).fget
    monkeypatch.setattr(SimReader, setting, property(getter, lambda *_: None))


def after_writing(monkeypatch, setting, action):
    """Call `action` just after a reader's confirmation has arrived."""
    original = getattr(SimReader, setting)

    def write(site, value):
        original.fset(site, value)
        asyncio.get_running_loop().call_later(0.011, action)

    monkeypatch.setattr(SimReader, setting, property(original.fget, write))


ADDRESS_CHANGES = {
    "set_address": lambda bus: bus.reader(1).set_address(9),
    "execute": lambda bus: bus.reader(1).execute(commands.WriteAddress(9)),
    "broadcast": lambda bus: bus.broadcast(
        commands.WriteAddress(9), bus.reader(1).model, allow_address_change=True
    ),
}
SCAN_TIME_CHANGES = {
    "set_scan_time": lambda bus: bus.reader(1).set_scan_time(0.5),
    "execute": lambda bus: bus.reader(1).execute(commands.WriteScanTime(0.5)),
    "broadcast": lambda bus: bus.broadcast(commands.WriteScanTime(0.5), bus.reader(1).model),
}


@pytest.fixture(params=["rr9001", "rr3036"])
async def site(request, line, bus):
    site = line.add_reader(1, request.param, foreign_get_info="ignore")
    await bus.reader(1).info()
    return site


@pytest.mark.parametrize("how", ADDRESS_CHANGES)
class TestAddress:
    async def test_a_reader_that_stays_is_reported(self, bus, site, monkeypatch, how):
        reader, other = bus.reader(1), bus.reader(9)
        ignore_writes(monkeypatch, "address")
        with pytest.raises(rr.OutcomeUnknownError, match=r"confirmed, but .* still .* address 1"):
            await ADDRESS_CHANGES[how](bus)
        assert ((await reader.info()).address, other.address) == (1, 9)
        assert bus.reader(1) is reader

    @pytest.mark.parametrize("lost", ["reader", "port"])
    async def test_a_later_failure_says_so(self, line, bus, site, monkeypatch, how, lost):
        after_writing(monkeypatch, "address", site.power_off if lost == "reader" else line.unplug)
        with pytest.raises(rr.OutcomeUnknownError, match="was confirmed and may be in effect"):
            await ADDRESS_CHANGES[how](bus)
        assert site.address == 9

    @pytest.mark.parametrize("delay", [0, 0.3])
    async def test_a_true_change_gives_no_alarm(self, line, bus, site, how, delay, caplog):
        line.delay, reader = delay, bus.reader(1)
        await reader.info()
        await ADDRESS_CHANGES[how](bus)
        assert (reader.address, (await reader.info()).address, caplog.text) == (9, 9, "")

    @pytest.mark.parametrize("after", [0.001, 0.012, 0.02])
    async def test_the_handle_follows_after_a_cancellation(self, line, bus, site, how, after):
        reader, change = bus.reader(1), asyncio.create_task(ADDRESS_CHANGES[how](bus))
        while site.address == 1:  # noqa: ASYNC110
            await asyncio.sleep(0.004)
        await asyncio.sleep(after)
        change.cancel()
        await asyncio.wait([change])
        assert (await reader.info()).address == 9


async def test_a_reader_that_restarts_to_store_its_address_is_found(bus, site, monkeypatch):
    def restart():
        site.power_off()
        asyncio.get_running_loop().call_later(2.5, site.power_on)

    after_writing(monkeypatch, "address", restart)
    reader = bus.reader(1)
    await reader.set_address(9)
    assert (await reader.info()).address == 9


async def test_another_reader_at_the_new_address_is_no_proof(line, bus, site, monkeypatch):
    line.add_reader(9)
    ignore_writes(monkeypatch, "address")
    with pytest.raises(rr.OutcomeUnknownError, match="both there and at address 1"):
        await bus.reader(1).execute(commands.WriteAddress(9))
    assert bus.reader(1).address == 1


async def test_keeping_the_address_needs_a_reader(bus, site):
    await bus.reader(1).set_address(1)
    site.power_off()
    with pytest.raises(rr.ReaderTimeoutError) as failure:
        await bus.reader(1).set_address(1)
    assert not failure.value.may_have_changed


async def test_an_unsent_change_is_cancelled_at_once(line, bus):
    line.add_reader(1)
    line.add_reader(2).add_tags(20)
    await asyncio.gather(bus.reader(1).info(), bus.reader(2).info())
    scan, start = asyncio.create_task(scanned(bus.reader(2))), now()
    await asyncio.sleep(0.01)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(bus.reader(1).execute(commands.WriteAddress(9)), 0.01)
    assert now() - start < 0.03
    await scan
    assert not sent(line, 0x03)


@pytest.mark.parametrize("how", SCAN_TIME_CHANGES)
class TestScanTime:
    async def test_a_true_change_gives_no_alarm(self, bus, site, how):
        await SCAN_TIME_CHANGES[how](bus)
        assert site.scan_time == 0.5

    async def test_a_reader_that_keeps_it_is_reported(self, bus, site, monkeypatch, how):
        ignore_writes(monkeypatch, "scan_time")
        with pytest.raises(rr.OutcomeUnknownError, match=r"confirmed, but .* still reports 3 s"):
            await SCAN_TIME_CHANGES[how](bus)

    @pytest.mark.parametrize("lost", ["reader", "port"])
    async def test_a_later_failure_says_so(self, line, bus, site, monkeypatch, how, lost):
        after_writing(monkeypatch, "scan_time", site.power_off if lost == "reader" else line.unplug)
        with pytest.raises(
            rr.OutcomeUnknownError, match="was confirmed and may be in effect"
        ) as failure:
            await SCAN_TIME_CHANGES[how](bus)
        assert (site.scan_time, failure.value.may_have_changed) == (0.5, True)


async def test_deadlines_follow_the_real_scan_time(line, bus, site, monkeypatch):
    ignore_writes(monkeypatch, "scan_time")
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(bus.reader(1).set_scan_time(0.3), 0.001)
    line.inject(Fault.LATE_REPLY, cmd=0x01, delay=2.5)
    assert await scanned(bus.reader(1)) == []
    assert bus.stats.retries == 0
