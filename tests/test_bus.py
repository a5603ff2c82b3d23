import asyncio

import anyio
import pytest

import rr_async as rr
from rr_async.line.background import enter_background
from tests.support import now, scanned, sent, until, virtual_time

pytestmark = virtual_time


async def ready(line, bus, *addresses):
    for address in addresses:
        line.add_reader(address)
        await bus.reader(address).info()
    line.log.clear()
    return [bus.reader(address) for address in addresses]


@pytest.mark.parametrize(
    ("url", "remedy"),
    [
        ("", "Use a port"),
        ("tcp://localhost:6000", "socket://HOST:PORT"),
        ("localhost:6000", "use socket://localhost:6000"),
        ("socket://localhost", "needs a host and a port"),
        ("socket://localhost:99999", "from 1 to 65535"),
        ("socket://:6000", "needs a host"),
        ("socket://me:secret@localhost:6000", "nothing else"),
    ],
)
def test_a_bad_url_names_the_remedy(url, remedy):
    with pytest.raises(ValueError, match=remedy) as caught:
        rr.Bus(url)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    "option",
    [
        {"baudrate": 0},
        {"timeout": 0},
        {"timeout": float("nan")},
        {"retries": -1},
        {"max_pending": 0},
        {"turnaround": -1},
        {"silence": 0},
        {"backend": "other"},
        {"rs485": True},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        rr.Bus("sim://", **option)


@pytest.mark.parametrize(
    ("address", "error"), [(256, ValueError), (-1, ValueError), ("3", TypeError), (True, TypeError)]
)
def test_a_bad_address(address, error):
    with pytest.raises(error, match="address"):
        rr.Bus("sim://").reader(address)


async def test_the_demo_site_has_all_three_models():
    async with rr.Bus("sim://") as bus:
        assert [(await bus.reader(a).info()).model for a in (1, 2, 3)] == list(rr.Model)
        assert rr.Uid("E0040150D446C728") in await scanned(bus.reader(3))


async def test_readers_are_served_in_turn(line, bus):
    greedy, modest, other = await ready(line, bus, 1, 2, 3)
    await asyncio.gather(*(reader.get_input() for reader in [greedy] * 5 + [modest, other] * 2))
    assert [record.address for record in line.log] == [1, 2, 3, 1, 2, 3, 1, 1, 1]


async def test_a_saturated_line_has_no_idle_time(line, bus):
    readers = await ready(line, bus, 1, 2)
    started = now()
    await asyncio.gather(*(reader.get_input() for reader in readers * 50))
    assert now() - started == pytest.approx(100 * (12 / 1920 + 0.002), rel=0.001)


@pytest.mark.parametrize("polled", [1, 2])
async def test_callers_go_ahead_of_polling_without_starving_it(line, bus, polled):
    caller, _ = await ready(line, bus, 1, 2)

    async def poll():
        enter_background()
        await asyncio.gather(*(bus.reader(polled).open_rf() for _ in range(5)))

    async def call():
        await asyncio.gather(*(caller.get_input() for _ in range(9)))

    await asyncio.gather(poll(), call())
    assert "".join("c" if r.cmd == 0x06 else "p" for r in line.log) == "pccccpccccpcpp"


async def test_the_queue_is_bounded_and_cancelled_calls_make_room(line):
    async with rr.Bus(line.url, max_pending=5) as bus:
        (reader,) = await ready(line, bus, 1)
        calls = [asyncio.create_task(reader.get_input()) for _ in range(5)]
        await asyncio.sleep(0)
        with pytest.raises(rr.BusOverloadedError, match="max_pending"):
            await reader.get_input()
        calls.pop().cancel()
        await asyncio.sleep(0)
        assert await asyncio.gather(*calls, reader.get_input()) == [True] * 5
        assert len(line.log) == 5


async def test_a_call_cancelled_just_before_its_turn_is_not_sent(line, bus):
    (reader,) = await ready(line, bus, 1)
    first = asyncio.create_task(reader.get_input())
    second = asyncio.create_task(reader.set_relay(True))
    # The same pass of the loop as the first reply, so the second task has not run again.
    asyncio.get_running_loop().call_later(12 / 1920 + 0.002 - 1e-6, second.cancel)
    await asyncio.wait([first, second])
    await asyncio.sleep(1)
    assert not sent(line, 0x07)


async def test_closing_fails_the_unsent_and_lets_the_sent_one_finish(line):
    tasks_before = asyncio.all_tasks()
    bus = rr.Bus(line.url)
    await asyncio.create_task(bus.open())
    (reader,) = await ready(line, bus, 1)

    async def hold():
        async with reader.exclusive():
            pass

    calls = [reader.set_relay(True), reader.get_input(), scanned(reader), hold()]
    results = asyncio.gather(*calls, return_exceptions=True)
    await asyncio.sleep(0.001)
    await bus.aclose()
    assert [type(result) for result in await results] == [type(None)] + [rr.LinkError] * 3
    assert len(line.log) == 1
    assert asyncio.all_tasks() == tasks_before
    assert bus.stats.pending == 0


async def test_closing_does_not_wait_long_for_a_silent_reader(line, bus):
    (reader,) = await ready(line, bus, 1)
    line.readers[0].power_off()
    scan = asyncio.create_task(scanned(reader))
    await asyncio.sleep(0.01)
    started = now()
    await bus.aclose()
    assert now() - started <= 1.001
    with pytest.raises(rr.LinkError, match="closed"):
        await scan


async def test_calls_outside_the_open_time_say_so(line):
    line.add_reader(1)
    bus = rr.Bus(line.url)
    with pytest.raises(rr.LinkError, match="not open"):
        await bus.reader(1).info()
    for _ in range(2):
        async with bus:
            assert await bus.reader(1).get_input()
            with pytest.raises(RuntimeError, match="open already"):
                await bus.open()
        with pytest.raises(rr.LinkError, match="closed"):
            await bus.reader(1).info()
    await bus.aclose()
    assert not bus.connected


async def test_an_error_in_the_block_comes_out_as_itself(line):
    with pytest.raises(KeyError):
        async with rr.Bus(line.url):
            raise KeyError


async def test_the_port_is_freed_when_the_block_is_cancelled(line):
    with anyio.move_on_after(0.1):
        async with rr.Bus(line.url):
            await asyncio.sleep(1)
    async with rr.Bus(line.url) as bus:
        assert bus.connected


async def test_opening_fails_at_once_and_leaves_no_task(line):
    line.unplug()
    tasks_before, started = asyncio.all_tasks(), now()
    with pytest.raises(rr.LinkError, match="unplugged"):
        await rr.Bus(line.url).open()
    assert (asyncio.all_tasks(), now()) == (tasks_before, started)


async def test_without_waiting_the_port_is_opened_when_it_appears(line, caplog):
    line.add_reader(1)
    line.unplug()
    async with rr.Bus(line.url, wait=False) as bus:
        with pytest.raises(rr.LinkError, match="unplugged"):
            await bus.reader(1).info()
        await asyncio.sleep(100)
        assert [record.levelname for record in caplog.records] == ["WARNING"]
        line.plug()
        await until(lambda: bus.connected, 2.1)
        assert await bus.reader(1).get_input()


async def test_without_waiting_a_port_that_is_there_works_at_once(line):
    line.add_reader(1)
    bus = rr.Bus(line.url)
    await bus.open(wait=False)
    assert await bus.reader(1).get_input()
    await bus.aclose()
