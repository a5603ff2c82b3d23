import asyncio

import pytest

import rr_async as rr
from rr_async.sim import Fault
from tests.support import MODELS, now, virtual_time

pytestmark = virtual_time


async def found(bus, *addresses):
    return {info.address: info.model async for info in bus.discover(*addresses)}


@pytest.mark.parametrize("treatment", ["refuse", "ignore", "answer"])
@pytest.mark.parametrize("step", [1, 8, 127])
async def test_all_addresses_take_under_30_seconds(line, bus, treatment, step):
    models = {address: MODELS[address % 3] for address in range(0, 255, step)}
    for address, model in models.items():
        line.add_reader(address, model, foreign_get_info=treatment)
    started = now()
    assert await found(bus) == models
    assert now() - started < 30
    assert line.overlaps == 0


async def test_empty_addresses_are_not_probed_afterwards(line, bus):
    tried = []
    assert [info async for info in bus.discover([3, 4, 3], progress=tried.append)] == []
    await asyncio.sleep(60)
    assert (tried, len(line.log), bus.stats.readers) == ([3, 4], 4, {})


@pytest.mark.parametrize("model", ["rr9001", "rr3036"])
@pytest.mark.parametrize("latency", [0.06, 0.2])
async def test_a_slow_reader_is_found_by_its_late_answer(line, bus, model, latency):
    line.add_reader(1, model, latency=latency)
    assert await found(bus, range(3)) == {1: model}


async def test_other_traffic_keeps_its_share_of_the_line(line, bus):
    line.add_reader(1)
    discovery = asyncio.create_task(found(bus))
    for _ in range(50):
        started = now()
        await bus.reader(1).get_input()
        assert now() - started < 0.12
    assert await discovery == {1: "rr9001"}


async def test_a_held_reader_is_named_without_being_asked(line, bus):
    line.add_reader(1)
    await bus.reader(1).info()
    discovery = asyncio.create_task(found(bus, [1]))
    async with bus.reader(1).exclusive():
        assert await discovery == {1: "rr9001"}
    assert len(line.log) == 1


async def test_a_reader_thought_offline_is_found(line, bus):
    with pytest.raises(rr.ReaderTimeoutError):
        await bus.reader(1).info()
    line.add_reader(1, "rr3036", foreign_get_info="ignore")
    assert await found(bus, [1]) == {1: "rr3036"}
    assert bus.reader(1).online


@pytest.mark.parametrize(
    "second", [{"version": (9, 9)}, {"model": "rr3036"}, {"latency": 0.003}, {"latency": 0.02}]
)
async def test_two_readers_at_one_address_are_named_after_the_rest(line, bus, second):
    line.add_reader(1)
    line.add_reader(1, **second)
    line.add_reader(2)
    addresses = []
    with pytest.raises(rr.CollisionError, match="share this address") as caught:  # noqa: PT012
        async for info in bus.discover(range(4)):
            addresses.append(info.address)
    assert 2 in addresses
    assert caught.value.addresses == (1,)


def test_a_bad_address_raises_at_the_call():
    with pytest.raises(ValueError, match="0 to 254"):
        rr.Bus("sim://").discover(range(256))


@pytest.mark.parametrize("treatment", ["refuse", "ignore", "answer"])
@pytest.mark.parametrize("latency", [0.036, 0.04, 0.05, 0.08, 0.13, 0.31, 0.7, 0.99])
async def test_a_line_of_slow_readers_is_found_whole(line, bus, latency, treatment):
    models = {address: MODELS[address % 3] for address in (*range(1, 13), 19)}
    for address, model in models.items():
        line.add_reader(address, model, latency=latency, foreign_get_info=treatment)
    assert await found(bus, range(20)) == models


@pytest.mark.slow
@pytest.mark.parametrize("treatment", ["refuse", "ignore"])
async def test_one_slow_reader_is_found_wherever_its_answer_falls(line, treatment):
    line.add_reader(2)
    slow = line.add_reader(1, "rr3036", foreign_get_info=treatment)
    for milliseconds in (*range(30, 140), *range(900, 995, 2)):
        slow.latency = milliseconds / 1000
        async with rr.Bus(line.url) as bus:
            assert await found(bus, range(14)) == {1: "rr3036", 2: "rr9001"}, milliseconds


@pytest.mark.parametrize("fault", [Fault.LATE_REPLY, Fault.HELD_REPLY])
@pytest.mark.parametrize("delay", [0.04, 0.045, 0.09, 0.5])
async def test_one_late_reply_hides_no_one(line, bus, fault, delay):
    for address in range(1, 13):
        line.add_reader(address)
    line.inject(fault, address=5, delay=delay)
    assert sorted(await found(bus, range(20))) == list(range(1, 13))


@pytest.mark.parametrize("treatment", ["refuse", "ignore", "answer"])
@pytest.mark.parametrize("delay", [0.04, 0.1, 0.7, 0.98])
async def test_all_are_found_through_a_slow_tunnel(line, bus, delay, treatment):
    line.delay = delay
    models = {address: MODELS[address % 3] for address in (0, 1, 2, 3, 100, 254)}
    for address, model in models.items():
        line.add_reader(address, model, foreign_get_info=treatment)
    tried = []
    assert {i.address: i.model async for i in bus.discover(progress=tried.append)} == models
    assert tried == list(range(255))
    assert now() < 90


async def test_endless_garbage_ends_discovery_without_longer_timeouts(line, bus):
    line.babble()
    with pytest.raises(rr.CollisionError, match="wiring"):
        await found(bus, range(20))
    assert now() < 25


@pytest.mark.parametrize("delay", [0.045, 0.06, 0.087, 0.3, 0.9])
@pytest.mark.parametrize("treatment", ["refuse", "answer"])
async def test_late_echoes_are_no_second_host(line, bus, treatment, delay):
    line.delay, line.echo = delay, True
    models = {address: MODELS[address % 3] for address in (0, 1, 2, 8, 19)}
    for address, model in models.items():
        line.add_reader(address, model, foreign_get_info=treatment)
    assert await found(bus, range(20)) == models
    assert await bus.reader(0).get_input()
