"""Other threads, ended loops and coarse clocks."""

import asyncio
import re
import selectors
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

import rr_async as rr
from rr_async.commands import reader as commands
from rr_async.line.exchange.transceiver import Transceiver
from rr_async.sim import Fault, SimLine, Timing
from tests.support import run_in_virtual_time, scanned, until

CALLS = {
    "relay": lambda bus: bus.reader(1).set_relay(True),
    "pulse": lambda bus: bus.reader(1).pulse_relay(1),
    "field": lambda bus: bus.reader(1).open_rf(),
    "scan": lambda bus: scanned(bus.reader(1)),
    "cards": lambda bus: bus.reader(1).cards(),
    "address": lambda bus: bus.reader(1).set_address(2),
    "only reader": lambda bus: bus.reader(rr.BROADCAST).info(),
    "discover": lambda bus: anext(bus.discover()),
    "broadcast": lambda bus: bus.broadcast(commands.SetRelay(True), "rr9001"),
    "open": lambda bus: bus.open(),
    "close": lambda bus: bus.aclose(),
}


def call_on_a_new_loop(name, bus):
    async def call():
        await CALLS[name](bus)

    asyncio.run(call())


@pytest.mark.parametrize("name", CALLS)
async def test_a_call_from_another_loop_is_refused_unsent(line, bus, name):
    line.add_reader(1)
    await bus.reader(1).info()
    with pytest.raises(rr.WrongLoopError, match=f"{line.url}.*run_coroutine_threadsafe"):
        await asyncio.to_thread(call_on_a_new_loop, name, bus)
    assert await bus.reader(1).get_input()
    assert (len(line.log), bus.stats.pending) == (2, 0)


def test_the_guide_s_recipe_for_threads():
    guide, names = (Path(__file__).parents[2] / "docs/bus.md").read_text("utf-8"), {}
    exec(re.search(r"```py\n(.*?)```", guide, re.S)[1], names)
    names["thread"].join()
    names["loop"].close()
    assert (names["bus"].stats.exchanges, names["bus"].connected) == (3, False)


@pytest.mark.parametrize("closes_first", [False, True])
def test_a_bus_whose_loop_has_ended_says_so_and_opens_again(closes_first):
    line = SimLine(timing=Timing.INSTANT)
    site, bus = line.add_reader(1), rr.Bus(line.url)
    asyncio.run(bus.open())
    with pytest.raises(rr.WrongLoopError, match="has ended"):
        call_on_a_new_loop("relay", bus)
    assert not line.log
    if closes_first:
        asyncio.run(bus.aclose())
        with pytest.raises(rr.LinkError, match="closed"):
            call_on_a_new_loop("relay", bus)

    async def again():
        async with bus:
            await bus.reader(1).set_relay(True)

    asyncio.run(again())
    assert site.relay


@pytest.mark.parametrize("in_a_block", [False, True])
def test_a_pulse_is_released_as_its_loop_shuts_down(in_a_block):
    line = SimLine()
    site, bus = line.add_reader(1), rr.Bus(line.url)

    async def pulse():
        async with AsyncExitStack() as stack:
            await (stack.enter_async_context(bus) if in_a_block else bus.open())
            await bus.reader(1).pulse_relay(60)

    async def leave_behind():
        task = asyncio.create_task(pulse())
        await until(lambda: site.relay)
        return task

    assert run_in_virtual_time(leave_behind()).cancelled()
    assert (site.relay, bus.connected) == (False, False)


@pytest.mark.parametrize("passes", range(4))
def test_a_pulse_whose_closing_was_cut_short_is_released_on_reopening(passes):
    line = SimLine()
    site, bus = line.add_reader(1), rr.Bus(line.url)

    async def close_after(passes):
        for _ in range(passes):
            await asyncio.sleep(0)
        await bus.aclose()

    async def leave_behind():
        await bus.open()
        pulse = asyncio.create_task(bus.reader(1).pulse_relay(60))
        await until(lambda: site.relay)
        return pulse, asyncio.create_task(close_after(passes))

    async def again():
        async with bus:
            await until(lambda: not site.relay)
            await bus.reader(1).pulse_relay(0.01)

    run_in_virtual_time(leave_behind())
    run_in_virtual_time(again())
    assert not site.relay


class CoarseLoop(asyncio.SelectorEventLoop):
    """In virtual time, with the clock of Windows before Python 3.13."""

    TICK = 1 / 64

    def __init__(self):
        selector = selectors.DefaultSelector()
        selector.select = self._pass_time
        self.true_time = 0.0
        super().__init__(selector)
        self._clock_resolution = self.TICK

    def time(self):
        return self.true_time // self.TICK * self.TICK

    def _pass_time(self, seconds):
        # Any other event on the loop ends a wait early, and each pass takes a little time.
        self.true_time += min(seconds or 0, 0.003) + 0.0001
        return []


@pytest.mark.parametrize(("turnaround", "pause"), [(0.005, 0.005), (0.02, 0.02), (0, 0.015)])
def test_pauses_are_kept_on_a_coarse_clock(monkeypatch, turnaround, pause):
    gaps, heard_at = [], [0.0]
    receive, send = Transceiver.data_received, Transceiver.send

    def timed_receive(self, chunk):
        heard_at.append(asyncio.get_running_loop().true_time)
        receive(self, chunk)

    def timed_send(self, exchange):
        gaps.append((exchange, asyncio.get_running_loop().true_time - heard_at[-1]))
        send(self, exchange)

    monkeypatch.setattr(Transceiver, "data_received", timed_receive)
    monkeypatch.setattr(Transceiver, "send", timed_send)

    async def main():
        line = SimLine()
        line.add_reader(1)
        async with rr.Bus(line.url, turnaround=turnaround, silence=0.002) as bus:
            await bus.reader(1).info()
            gaps.clear()
            for _ in range(30):
                if not turnaround:
                    line.inject(Fault.DAMAGED_REPLY, cmd=0x06, offset=4)
                await bus.reader(1).get_input()

    with asyncio.Runner(loop_factory=CoarseLoop) as runner:
        runner.run(main())
    # Without a turnaround, only the fence after a damaged reply must wait.
    kept = [gap for sent, gap in gaps if turnaround or sent.command == commands.GetInfo()]
    assert len(kept) == 30
    assert min(kept) >= pause
