import asyncio
import errno
import gc
from itertools import pairwise
from types import SimpleNamespace

import pytest

from rr_async.sim import SimLine, demo_site
from tests.sim.host import (
    END_OF_SCAN,
    GET_INFO,
    INFO,
    RENEWED_SCAN,
    WIRE_UID,
    Host,
    site,
    tag_frame,
)
from tests.support import frame, run_in_virtual_time, virtual_time

pytestmark = virtual_time


def live_timers():
    return [timer for timer in asyncio.get_running_loop()._scheduled if not timer.cancelled()]


async def test_a_line_is_found_only_while_it_is_referenced():
    url = SimLine().url
    gc.collect()
    with pytest.raises(FileNotFoundError, match="no simulated line"):
        Host(SimpleNamespace(url=url))


async def test_a_line_has_one_host():
    host, _ = site()
    with pytest.raises(OSError, match="already has a host") as caught:
        Host(host.line)
    assert caught.value.errno == errno.EBUSY


async def test_the_wrong_baud_rate_gets_no_answer():
    line = SimLine(baudrate=9600)
    line.add_reader(1)
    assert await Host(line).exchange(GET_INFO) == b""


async def test_closing_leaves_no_timer_even_in_mid_scan():
    host = Host(demo_site())
    host.line.babble()
    host.send(RENEWED_SCAN)
    host.transport.close()
    assert await host.lost is None
    assert live_timers() == []


async def test_a_reader_keeps_working_while_its_host_is_disconnected():
    host, reader = site()
    reader.add_tags(20)
    await host.exchange(RENEWED_SCAN, wait=0.1)
    host.transport.abort()
    await asyncio.sleep(0.3)
    successor = Host(host.line)
    await asyncio.sleep(1)
    assert len(successor.chunks) == 5
    assert successor.chunks[-1] == END_OF_SCAN


async def test_unplug_and_plug():
    host, _ = site()
    host.line.unplug()
    assert isinstance(await host.lost, ConnectionError)
    with pytest.raises(ConnectionError, match="unplugged"):
        Host(host.line)
    host.line.plug()
    assert await Host(host.line).exchange(GET_INFO) == INFO


async def test_a_stalled_connection_stays_up_and_a_new_one_works():
    host, _ = site()
    host.line.stall()
    assert await host.exchange(GET_INFO) == b""
    assert not host.lost.done()
    assert not host.line.log
    successor = Host(host.line)
    host.transport.close()
    assert await successor.exchange(GET_INFO) == INFO


async def test_sim_alone_is_the_demo_site():
    host = Host(SimpleNamespace(url="sim://"))
    assert await host.exchange(frame(f"0E 03 20 00 {WIRE_UID} 00")) == frame("09 03 00 00 48656C6C")


async def test_visitors_move_only_while_the_demo_site_is_in_use():
    def census():
        return frozenset(
            (reader.address, tag.uid) for reader in line.readers[:4] for tag in reader.tags
        )

    line = demo_site()
    resting = census()
    await asyncio.sleep(10)
    assert census() == resting
    Host(line)
    seen = set()
    for _ in range(20):
        await asyncio.sleep(1)
        seen.add(census())
    assert len(seen) > 10
    assert all(resting <= tags for tags in seen)
    models = [reader.model for reader in line.readers]
    assert models == ["rr9001", "lite", "rr3036", "rr9001", "rr9001"]


async def test_the_demos_tools_move_only_through_the_open_door_until_the_user_takes_over():
    line = demo_site()
    cabinet, seen = line.readers[4], [(True, 4)]
    Host(line)
    for _ in range(120):
        await asyncio.sleep(0.5)
        if (now := (cabinet.input, len(cabinet.tags))) != seen[-1]:
            seen.append(now)
    assert len(seen) > 8
    for (was_closed, before), (is_closed, after) in pairwise(seen):
        assert (is_closed, abs(after - before)) == ((False, 0) if was_closed else (True, 1))
    cabinet.add_tags(1)
    left = cabinet.input, cabinet.tags
    for _ in range(60):
        await asyncio.sleep(0.5)
        assert (cabinet.input, cabinet.tags) == left


async def test_a_fade_does_not_outlast_its_event_loop():
    line = SimLine()
    reader = line.add_reader(1)
    (tag,) = reader.add_tags(1)

    async def fade():
        reader.fade(tag, 1000)

    await asyncio.to_thread(run_in_virtual_time, fade())
    assert await Host(line).exchange(RENEWED_SCAN) == tag_frame(tag) + END_OF_SCAN
