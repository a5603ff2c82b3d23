"""A pulse ends with the relay released, whatever happens meanwhile."""

import asyncio
import contextlib

import anyio
import pytest

import rr_async as rr
from rr_async.sim import Fault
from tests.support import now, scanned, sent, until, virtual_time

pytestmark = virtual_time


@pytest.fixture
def door(line):
    return line.add_reader(1)


def switches(line):
    """Each SetRelay that was carried out, as (active, time)."""
    return [(record.data == b"\x00", record.time) for record in sent(line, 0x07) if record.executed]


async def pulsing(bus, door, seconds):
    pulse = asyncio.create_task(bus.reader(1).pulse_relay(seconds))
    await until(lambda: door.relay)
    await asyncio.sleep(0.02)
    return pulse


async def test_a_pulse_lasts_its_time_and_returns_when_released(line, bus, door):
    await bus.reader(1).pulse_relay(2)
    (on, start), (off, end) = switches(line)
    assert (on, off, door.relay) == (True, False, False)
    assert 2 <= end - start < 2.02


@pytest.mark.parametrize(("second", "total"), [(0.5, 2), (3, 4)])
async def test_overlapping_pulses_merge(line, bus, door, second, total):
    first = await pulsing(bus, door, 2)
    await asyncio.sleep(1)
    await asyncio.gather(first, bus.reader(1).pulse_relay(second))
    assert [active for active, _ in switches(line)] == [True, True, False]
    assert now() == pytest.approx(total, abs=0.1)


@pytest.mark.parametrize("delay", range(90, 130, 3))
async def test_a_pulse_at_the_end_of_another_gets_its_whole_time(line, bus, door, delay):
    await bus.reader(1).info()
    first = asyncio.create_task(bus.reader(1).pulse_relay(0.1))
    await asyncio.sleep(delay / 1000)
    await asyncio.gather(first, bus.reader(1).pulse_relay(1))
    (on, start), (off, end) = switches(line)[-2:]
    assert (on, off, end - start >= 1) == (True, False, True)


@pytest.mark.parametrize("after", [0.001, 0.5])
async def test_a_cancelled_pulse_runs_its_course(line, bus, door, after):
    await bus.reader(1).info()
    with anyio.move_on_after(after):
        await bus.reader(1).pulse_relay(2)
    await asyncio.sleep(1)
    assert door.relay
    await asyncio.sleep(1.1)
    assert not door.relay


async def test_a_pulse_cancelled_before_it_is_sent_sends_nothing(line, bus, door):
    with anyio.move_on_after(0.001):
        await bus.reader(1).pulse_relay(1)
    await asyncio.sleep(2)
    assert switches(line) == []


async def test_neither_a_hold_nor_a_full_queue_delays_the_release(line, door):
    async with rr.Bus(line.url, max_pending=500) as bus:
        reader = bus.reader(1)
        pulse = await pulsing(bus, door, 1)

        async def keep_busy():
            while not pulse.done():
                with contextlib.suppress(rr.BusOverloadedError):
                    await reader.get_input()
                await asyncio.sleep(0.001)

        async with reader.exclusive():
            await asyncio.gather(pulse, *(keep_busy() for _ in range(500)))
    (_, start), (_, end) = switches(line)
    assert end - start < 1.05


@pytest.mark.parametrize("scan_time", [None, 10])
@pytest.mark.local_only("a client cannot close the bus")
async def test_closing_releases_the_relay_first(line, bus, door, scan_time):
    pulse = await pulsing(bus, door, 60)
    if scan_time:
        line.add_reader(2, scan_time=scan_time).add_tags(1000)
        scan = asyncio.create_task(scanned(bus.reader(2)))
        await asyncio.sleep(1)
    await bus.aclose()
    assert (door.relay, line.overlaps, now() < 12) == (False, 0, True)
    with pytest.raises(rr.LinkError, match="cut the pulse short") as cut:
        await pulse
    assert cut.value.may_have_changed
    if scan_time:
        with pytest.raises(rr.LinkError, match="closed"):
            await scan


@pytest.mark.parametrize("after", range(1, 40, 2))
@pytest.mark.local_only("a client cannot close the bus")
async def test_closing_at_any_moment_of_a_pulse_leaves_it_released(line, bus, door, after):
    pulse = asyncio.create_task(bus.reader(1).pulse_relay(0.01))
    await asyncio.sleep(after / 1000)
    await bus.aclose()
    (outcome,) = await asyncio.gather(pulse, return_exceptions=True)
    assert not door.relay
    assert outcome is None or isinstance(outcome, rr.LinkError)


async def test_the_release_follows_when_a_lost_port_returns(line, bus, door, caplog):
    pulse = await pulsing(bus, door, 1)
    line.unplug()
    with pytest.raises(rr.OutcomeUnknownError, match="may still be active"):
        await pulse
    await asyncio.sleep(100)
    assert door.relay
    line.plug()
    await until(lambda: not door.relay, 2.5)
    assert caplog.text.count("may still be active") == 1


async def test_a_short_loss_of_the_port_does_not_disturb_a_pulse(line, bus, door):
    pulse = await pulsing(bus, door, 3)
    line.unplug()
    await asyncio.sleep(0.5)
    line.plug()
    await pulse
    assert (door.relay, now()) == (False, pytest.approx(3, abs=0.1))


@pytest.mark.parametrize("fault", [Fault.LOST_REPLY, Fault.PORT_LOST])
async def test_an_activation_of_unknown_outcome_is_released_too(line, bus, door, fault):
    line.inject(fault, cmd=0x07, times=3 if fault is Fault.LOST_REPLY else 1)
    with pytest.raises(rr.OutcomeUnknownError):
        await bus.reader(1).pulse_relay(5)
    assert door.relay
    await until(lambda: not door.relay, 6)


async def test_a_lost_release_is_sent_until_it_arrives(line, bus, door):
    pulse = await pulsing(bus, door, 1)
    line.inject(Fault.LOST_COMMAND, times=12)
    with pytest.raises(rr.OutcomeUnknownError):
        await pulse
    await until(lambda: not door.relay, 60)


@pytest.mark.local_only("a client cannot close the bus")
async def test_a_release_that_closing_could_not_send_is_sent_on_reopening(line, bus, door, caplog):
    pulse = await pulsing(bus, door, 60)
    line.unplug()
    await until(lambda: not bus.connected)
    await bus.aclose()
    with pytest.raises(rr.OutcomeUnknownError, match="the bus is closed"):
        await pulse
    assert caplog.records[-1].levelname == "ERROR"
    line.plug()
    await bus.open()
    await until(lambda: not door.relay, 1)


async def test_an_overdue_release_does_not_undo_a_later_set_relay(line, bus, door):
    pulse = await pulsing(bus, door, 1)
    line.unplug()
    with pytest.raises(rr.OutcomeUnknownError):
        await pulse
    line.plug()
    await until(lambda: bus.connected)
    await bus.reader(1).set_relay(True)
    await asyncio.sleep(5)
    assert door.relay


async def test_a_reader_swapped_for_one_without_a_relay_is_not_asked_again(line, bus, door):
    pulse = await pulsing(bus, door, 1)
    line.remove_reader(door)
    line.add_reader(1, "rr3036")
    with pytest.raises(rr.OutcomeUnknownError, match="model"):
        await pulse
    await asyncio.sleep(60)
    assert [record.executed for record in sent(line, 0x07)] == [True, False]


@pytest.mark.local_only("a gateway changes no address")
async def test_a_reader_that_takes_over_the_address_gets_no_release(line, bus, door):
    pulse = await pulsing(bus, door, 30)
    line.remove_reader(door)
    with pytest.raises(rr.ReaderTimeoutError):
        await bus.reader(1).info()
    line.add_reader(2)
    await bus.reader(2).set_address(1)
    with pytest.raises(rr.OutcomeUnknownError, match="gone"):
        await pulse
    assert len(sent(line, 0x07)) == 1


async def test_bad_calls_send_nothing(line, bus):
    line.add_reader(1, "rr3036")
    for seconds in (0, -1, float("nan"), 3601):
        with pytest.raises(ValueError, match="seconds"):
            await bus.reader(1).pulse_relay(seconds)
    with pytest.raises(rr.UnsupportedError):
        await bus.reader(1).pulse_relay(1)
    await asyncio.sleep(2)
    assert {record.cmd for record in line.log} == {0x00}


@pytest.mark.local_only("a client cannot close the bus")
async def test_closing_gives_up_on_a_silent_reader_and_says_so(line, bus, door):
    pulse = await pulsing(bus, door, 60)
    line.remove_reader(door)
    async with asyncio.timeout(10):
        await bus.aclose()
    with pytest.raises(rr.OutcomeUnknownError, match="may still be active"):
        await pulse
