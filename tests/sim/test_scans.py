import asyncio

import pytest

from rr_async.sim import Iso15693Tag, SimLine
from tests.sim.host import (
    CONTINUED_SCAN,
    END_OF_SCAN,
    RENEWED_SCAN,
    UID,
    site,
    tag_frame,
    tag_record,
)
from tests.support import frame, virtual_time

pytestmark = virtual_time


def packed(status, tags):
    return frame(f"{4 + 9 * len(tags):02X} 01 {status}" + b"".join(map(tag_record, tags)).hex())


def stream(tags, status="0E"):
    return b"".join(map(tag_frame, tags)) + frame(f"04 01 {status}")


@pytest.mark.parametrize("model", ["rr9001", "lite"])
async def test_a_continued_scan_hears_only_new_tags(model):
    host, reader = site(model)
    old = reader.add_tags(2)
    assert await host.exchange(CONTINUED_SCAN) == stream(old)
    assert await host.exchange(CONTINUED_SCAN) == END_OF_SCAN
    new = reader.add_tags(1)
    assert await host.exchange(CONTINUED_SCAN) == stream(new)
    assert await host.exchange(RENEWED_SCAN) == stream(old + new)


async def test_a_scan_with_afi():
    host, reader = site("rr9001", tag := Iso15693Tag(UID, afi=0x91, dsfid=7))
    reader.add_tags(2)
    assert await host.exchange(frame("06 01 01 07 90")) == stream([tag])
    assert await host.exchange(frame("06 01 01 03 90")) == END_OF_SCAN
    await host.expect("01 07 -> 01", "01 04 -> 02")


async def test_a_stream_ends_with_0b_at_the_scan_time():
    host, reader = site(scan_time=0.3)
    tags = reader.add_tags(20)
    assert await host.exchange(RENEWED_SCAN) == stream(tags[:12], "0B")
    assert host.times[-1] == pytest.approx(305.729, abs=0.002)
    assert await host.exchange(CONTINUED_SCAN) == stream(tags[12:])


@pytest.mark.parametrize(
    ("count", "overflow", "status"), [(1, 0, "00"), (16, 11, "00"), (17, 0, "00"), (17, 11, "0B")]
)
async def test_a_packed_frame_holds_16_tags(count, overflow, status):
    host, reader = site("rr3036", overflow_status=overflow)
    tags = reader.add_tags(count)
    assert await host.exchange(RENEWED_SCAN) == packed(status, tags[:16])
    assert await host.exchange(CONTINUED_SCAN) == packed("00" if tags[16:] else "0E", tags[16:])


@pytest.mark.parametrize(("model", "form"), [("rr9001", stream), ("rr3036", packed)])
async def test_a_faint_tag_gives_0b_and_then_0a(model, form):
    host, reader = site(model, Iso15693Tag(UID, faint=True), scan_time=1)
    tags = reader.add_tags(1)
    assert await host.exchange(RENEWED_SCAN) == form(tags=tags, status="0B")
    await host.expect("01 00 -> 0A", "01 02 -> 0A")
    assert host.times == pytest.approx([1005.729], abs=0.002)


async def test_tags_come_and_go_during_a_scan():
    host, reader = site()
    tags = reader.add_tags(10)
    await host.exchange(RENEWED_SCAN, wait=0.1)
    reader.remove(tags.pop())
    tags += reader.add_tags(1)
    reader.remove(tags[0])
    reader.add(tags[0])
    await asyncio.sleep(1)
    assert host.received == stream([*tags, tags[0]])


async def test_new_uids_follow_the_seed_and_are_unique_on_the_line():
    def uids(seed):
        line = SimLine(seed=seed)
        return [tag.uid for address in range(4) for tag in line.add_reader(address).add_tags(500)]

    assert uids(1) == uids(1) != uids(2)
    assert len(set(uids(1))) == 2000
