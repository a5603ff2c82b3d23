"""Readers that die, and ports that go away."""

import asyncio
import contextlib

import pytest

import rr_async as rr
from rr_async.commands import iso14443a, iso15693
from rr_async.sim import Fault
from tests.support import now, scanned, uids, until, virtual_time

pytestmark = virtual_time


async def keep_busy(reader):
    while True:
        try:
            await reader.get_input()
        except rr.ReaderTimeoutError:
            await asyncio.sleep(0.05)


async def test_four_dead_of_32_cost_one_deadline_each_and_then_under_5_percent(line, bus):
    sites = [line.add_reader(address) for address in range(32)]
    workers = [asyncio.create_task(keep_busy(bus.reader(address))) for address in range(32)]

    async def useful_share(seconds):
        before = sum(record.executed and record.cmd == 0x06 for record in line.log)
        await asyncio.sleep(seconds)
        after = sum(record.executed and record.cmd == 0x06 for record in line.log)
        return (after - before) * (12 / 1920 + 0.002) / seconds

    await asyncio.sleep(1)
    for site in sites[3::8]:
        site.power_off()
    # Four deadlines of 1 s, and a few short checks and probes each.
    assert await useful_share(10) > 0.45
    assert [a for a in range(32) if not bus.reader(a).online] == [3, 11, 19, 27]
    assert await useful_share(60) > 0.95
    for worker in workers:
        worker.cancel()
    await asyncio.wait(workers)


@pytest.mark.parametrize("was_known", [False, True])
async def test_a_dead_reader_costs_one_deadline_and_then_fails_fast(line, bus, was_known):
    if was_known:
        line.add_reader(1)
        await bus.reader(1).info()
        line.readers[0].power_off()
    calls = [bus.reader(1).get_input() for _ in range(10)]
    errors = await asyncio.gather(*calls, return_exceptions=True)
    assert {type(error) for error in errors} == {rr.ReaderTimeoutError}
    assert bus.stats.busy_time < 1.25
    started = now()
    with pytest.raises(rr.ReaderTimeoutError, match="offline"):
        await bus.reader(1).set_relay(True)
    assert now() == started


async def test_a_whole_line_of_dead_readers_costs_one_deadline(line, bus):
    sites = [line.add_reader(address) for address in range(16)]
    await asyncio.gather(*(bus.reader(address).info() for address in range(16)))
    for site in sites:
        site.power_off()
    started = now()
    calls = [scanned(bus.reader(address)) for address in range(16)]
    errors = await asyncio.gather(*calls, return_exceptions=True)
    assert {type(error) for error in errors} == {rr.ReaderTimeoutError}
    assert now() - started < 4.2 + 16 * 4 * 0.05 + 1


async def test_many_dead_readers_take_a_bounded_share_of_the_line(line, bus):
    await asyncio.gather(*(bus.reader(a).info() for a in range(200)), return_exceptions=True)
    await asyncio.sleep(60)
    before = bus.stats.busy_time
    await asyncio.sleep(300)
    assert (bus.stats.busy_time - before) / 300 < 0.35


async def test_a_caller_that_retries_at_once_does_not_starve_the_loop(line, bus):
    with pytest.raises(rr.ReaderTimeoutError):
        await bus.reader(1).info()
    others_ran = []
    asyncio.get_running_loop().call_soon(others_ran.append, True)
    with pytest.raises(rr.ReaderTimeoutError):
        await bus.reader(1).info()
    assert others_ran


@pytest.mark.parametrize("away", [0, 3, 30, 32, 34, 36, 38])
@pytest.mark.parametrize("treatment", ["refuse", "ignore", "answer"])
async def test_a_swapped_reader_is_identified_again_within_10_seconds(line, bus, treatment, away):
    old, reader = line.add_reader(1, "rr3036"), bus.reader(1)
    with pytest.raises(rr.NoTagError):
        await reader.execute(iso14443a.Request())
    line.remove_reader(old)
    with pytest.raises(rr.ReaderTimeoutError):
        await reader.info()
    await asyncio.sleep(away)
    tags = line.add_reader(1, "rr9001", scan_time=20, foreign_get_info=treatment).add_tags(300)
    await until(lambda: reader.online, 10)
    assert reader.model == "rr9001"
    assert await scanned(reader) == uids(tags)
    assert bus.stats.retries == 3


@pytest.mark.parametrize(
    ("old", "new", "options"),
    [
        ("rr9001", "lite", {}),
        ("rr9001", "rr9001", {"version": (9, 9)}),
        ("rr9001", "rr3036", {"foreign_get_info": "refuse"}),
        ("rr9001", "rr3036", {"foreign_get_info": "answer"}),
        ("rr3036", "rr9001", {"foreign_get_info": "refuse"}),
    ],
)
async def test_a_reader_swapped_between_two_calls_is_no_second_host(line, bus, old, new, options):
    site, reader = line.add_reader(1, old), bus.reader(1)
    await reader.info()
    await asyncio.sleep(2)
    line.remove_reader(site)
    line.add_reader(1, new, **options)
    line.inject(Fault.LOST_REPLY)
    with pytest.raises(rr.RRError):
        await reader.open_rf()
    await until(lambda: reader.online, 5)
    assert (reader.model, bus.stats.unasked_replies) == (new, 0)


@pytest.mark.parametrize("broadcasts", [False, True])
async def test_a_reply_that_is_late_across_a_reconnection_is_not_taken(line, bus, broadcasts):
    (tag,) = line.add_reader(1).add_tags(1)
    tag.memory[:8] = b"old!new!"
    reader = bus.reader(1)
    await reader.info()
    line.inject(Fault.LATE_REPLY, cmd=0x20, delay=0.5)
    first = asyncio.create_task(reader.execute(iso15693.ReadBlock(tag.uid, 0)))
    await asyncio.sleep(0.05)
    line.unplug()
    line.plug()
    with pytest.raises(rr.LinkError):
        await first
    await until(lambda: bus.connected)
    second = iso15693.ReadBlock(tag.uid, 1)
    if broadcasts:
        assert await bus.broadcast(second, "rr9001") == rr.BroadcastResult((), collided=True)
    assert (await reader.execute(second)).data == b"new!"


async def test_a_returned_rr3036_is_not_thought_to_be_in_its_old_mode(line, bus):
    site, reader = line.add_reader(1, "rr3036"), bus.reader(1)
    for _ in range(2):
        with pytest.raises(rr.NoTagError):
            await reader.execute(iso14443a.Request())
        site.power_off()
        with pytest.raises(rr.ReaderTimeoutError):
            await reader.info()
        site.power_on()
        await until(lambda: reader.online, 10)
    assert all(record.executed for record in line.log if record.cmd == 0x41)


@pytest.mark.parametrize("user", ["caller", "monitor"])
async def test_a_reader_that_discovery_lost_comes_back_once_it_is_used(line, bus, user):
    site = line.add_reader(1)
    assert len([info async for info in bus.discover([1])]) == 1
    site.power_off()
    assert [info async for info in bus.discover([1])] == []
    site.power_on()
    async with rr.Monitor([bus.reader(1)] if user == "monitor" else []):
        if user == "caller":
            with contextlib.suppress(rr.ReaderTimeoutError):
                await bus.reader(1).info()
        await until(lambda: bus.reader(1).online, 10)


async def test_losing_the_port_in_a_continued_round_is_an_unknown_outcome(line, bus):
    line.add_reader(1)
    line.inject(Fault.PORT_LOST, cmd=0x01)
    with pytest.raises(rr.OutcomeUnknownError):
        await bus.reader(1).execute(iso15693.Scan(renew=False))


async def test_a_reader_that_returns_slow_is_taken_back(line, bus):
    with pytest.raises(rr.ReaderTimeoutError):
        await bus.reader(1).info()
    line.add_reader(1, latency=0.4)
    await until(lambda: bus.reader(1).online, 10)
    assert await bus.reader(1).get_input()


async def test_a_returning_reader_is_probed_ahead_of_long_scans(line, bus):
    with pytest.raises(rr.ReaderTimeoutError):
        await bus.reader(0).info()
    for address in range(1, 32):
        line.add_reader(address).add_tags(20)
    scans = asyncio.gather(*(scanned(bus.reader(a)) for a in range(1, 32) for _ in range(3)))
    await asyncio.sleep(10)
    line.add_reader(0)
    await until(lambda: bus.reader(0).online, 10)
    await scans


async def test_a_lost_port_fails_calls_fast_and_is_reopened(line, bus):
    line.add_reader(1)
    reader = bus.reader(1)
    await reader.info()
    calls = asyncio.gather(reader.get_input(), reader.set_relay(True), return_exceptions=True)
    await asyncio.sleep(0.001)
    started = now()
    line.unplug()
    assert [type(error) for error in await calls] == [rr.LinkError] * 2
    with pytest.raises(rr.LinkError, match="lost"):
        await reader.info()
    assert (now(), bus.connected, reader.online) == (started, False, False)
    await asyncio.sleep(60)
    line.plug()
    await until(lambda: bus.connected, 2.1)
    assert await reader.get_input()
    assert (bus.stats.reconnects, line.readers[0].relay) == (1, False)


@pytest.mark.slow
@pytest.mark.parametrize("is_called", [False, True])
@pytest.mark.parametrize(("treatment", "away"), [("answer", 60), ("ignore", 60), ("ignore", 64.5)])
async def test_a_swapped_reader_returns_in_10_seconds_among_busy_ones(
    line, bus, away, treatment, is_called
):
    async def keep_scanning(reader):
        while True:
            try:
                await scanned(reader)
            except rr.ReaderTimeoutError:
                await asyncio.sleep(0.05)

    sites = [
        line.add_reader(address, "rr3036" if address < 4 else "rr9001") for address in range(32)
    ]
    await asyncio.gather(*(bus.reader(address).info() for address in range(32)))
    for site in sites[:4]:
        line.remove_reader(site)
    await asyncio.gather(*(bus.reader(a).info() for a in range(4)), return_exceptions=True)
    for site in sites[4:]:
        site.add_tags(20)
    users = range(0 if is_called else 4, 32)
    workers = [asyncio.create_task(keep_scanning(bus.reader(address))) for address in users]
    await asyncio.sleep(away)
    line.add_reader(0, "rr9001", foreign_get_info=treatment)
    await until(lambda: bus.reader(0).online, 10)
    for worker in workers:
        worker.cancel()
    await asyncio.wait(workers)
