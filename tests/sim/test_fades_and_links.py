"""Fades, phones, slow links and second hosts."""

import asyncio

import pytest

from rr_async.sim import ClassicCard, Iso15693Tag, Phone, SimLine
from rr_async.sim.demo import add_visitors
from tests.sim.host import (
    CONTINUED_SCAN,
    END_OF_SCAN,
    GET_INFO,
    INFO,
    RENEWED_SCAN,
    UID,
    WIRE_UID,
    Host,
    site,
    tag_frame,
)
from tests.support import virtual_time

pytestmark = virtual_time

READ = f"20 00 {WIRE_UID} 00"


async def test_a_faded_tag_is_not_heard_and_stays_quiet():
    host, reader = site("rr9001", tag := Iso15693Tag(UID))
    await host.exchange(RENEWED_SCAN)
    reader.fade(tag, 45)
    await host.expect(f"{READ} -> 0E", f"{READ} -> 0E", f"{READ} -> 00 00 00000000")
    assert await host.exchange(CONTINUED_SCAN) == END_OF_SCAN


async def test_a_faded_tag_loses_its_state_with_the_field():
    host, reader = site("rr9001", tag := Iso15693Tag(UID))
    await host.exchange(RENEWED_SCAN)
    reader.fade(tag, 10)
    assert (reader.tags, reader.state_of(tag)) == ([tag], "quiet")
    assert await host.exchange(RENEWED_SCAN) == END_OF_SCAN
    assert await host.exchange(CONTINUED_SCAN) == tag_frame(tag) + END_OF_SCAN


async def test_a_new_fade_replaces_the_old_and_removal_ends_it():
    host, reader = site("rr9001", tag := Iso15693Tag(UID))
    reader.fade(tag, 1)
    reader.fade(tag, 1000)
    await asyncio.sleep(2)
    await host.expect(f"{READ} -> 0E")
    reader.fade(tag, 0)
    await host.expect(f"{READ} -> 00 00 00000000")
    reader.fade(tag, 1)
    reader.remove(tag)
    await host.expect(f"{READ} -> 0E", f"{READ} -> 0E")


async def test_a_fade_may_begin_before_a_host_connects():
    line = SimLine()
    reader = line.add_reader(1, "rr3036")
    reader.fade(reader.add(ClassicCard("A1B2C3D4")), 45)
    await Host(line).expect("00 05 -> 00", "41 10 00 -> 10 20", "41 10 00 -> 00 0400")


async def test_a_phone_draws_a_new_uid_only_when_the_field_returns():
    host, reader = site("rr3036", phone := Phone(), Phone())
    reader.remove(reader.tags[1])
    await host.expect("00 05 -> 00")
    seen = set()
    for _ in range(5):
        uid = bytes(phone.uid).hex()
        seen.add(uid)
        for _ in range(2):
            await host.expect("41 10 01 -> 00 0400", f"42 10 00 -> 00 {uid}")
            await host.expect(f"43 10 {uid} -> 00 20", "45 10 -> 00")
        await host.expect("00 01 -> 00", "00 02 -> 00")
    assert len(seen) == 5
    assert all(uid.startswith("08") for uid in seen)


async def test_the_link_delays_each_frame_alike():
    host, reader = site()
    reader.add_tags(3)
    prompt_bytes = await host.exchange(RENEWED_SCAN)
    prompt = host.times
    host.line.delay = 0.1
    assert await host.exchange(RENEWED_SCAN) == prompt_bytes
    assert host.times == pytest.approx([time + 100 for time in prompt], abs=0.01)


async def test_every_host_gets_every_reply_and_no_command():
    first, _ = site()
    first.line.max_hosts = 2
    second = Host(first.line)
    with pytest.raises(OSError, match="already has"):
        Host(first.line)
    assert await first.exchange(GET_INFO) == second.received == INFO
    first.transport.close()
    assert await second.exchange(GET_INFO) == INFO


async def test_visitors_reach_a_reader_that_was_added_later():
    line = SimLine()
    line.add_reader(1)
    add_visitors(line, 0)
    Host(line)
    await asyncio.sleep(5)
    later, counts = line.add_reader(2), set()
    for _ in range(30):
        await asyncio.sleep(1)
        counts.add(len(later.tags))
    assert {0, 1} <= counts
