"""A tag that lies in the fields of two readers."""

import asyncio

import pytest

from rr_async.sim import Air, Iso15693Tag, SimLine
from tests.sim.host import CONTINUED_SCAN, END_OF_SCAN, RENEWED_SCAN, UID, WIRE_UID, Host, tag_frame
from tests.support import virtual_time

pytestmark = virtual_time

PERFECT = Air()


async def quiet_tag(air=PERFECT):
    """Return a host, readers 1 and 2, and a tag that a scan of reader 1 has made Quiet."""
    line = SimLine(air=air)
    first, second, tag = line.add_reader(1), line.add_reader(2), Iso15693Tag(UID)
    first.add(tag, miss_rate=0)
    host = Host(line)
    assert await host.exchange(RENEWED_SCAN, wait=0.1) == tag_frame(tag) + END_OF_SCAN
    return host, first, second, tag


async def test_without_an_air_each_reader_has_its_own_quiet():
    host, first, second, tag = await quiet_tag(air=None)
    second.add(tag)
    assert (first.state_of(tag), second.state_of(tag)) == ("quiet", "ready")
    assert await host.exchange(RENEWED_SCAN) == tag_frame(tag) + END_OF_SCAN


@pytest.mark.parametrize("miss_rate", [0, 1])
async def test_only_reset_to_ready_wakes_a_tag_that_another_field_powers(miss_rate):
    host, _, second, tag = await quiet_tag()
    second.add(tag, miss_rate=miss_rate)
    assert await host.exchange(RENEWED_SCAN) == END_OF_SCAN
    await host.expect("01 F0 -> 00", "02 F0 -> 00")
    assert second.state_of(tag) == "quiet"
    await host.expect(f"26 00 {WIRE_UID} -> 00")
    assert second.state_of(tag) == "ready"
    assert await host.exchange(CONTINUED_SCAN) == tag_frame(tag) + END_OF_SCAN
    assert second.state_of(tag) == "quiet"


@pytest.mark.parametrize("end", ["power_off", "remove", "remove_reader"])
async def test_a_renewal_works_again_when_the_other_field_is_gone(end):
    host, first, second, tag = await quiet_tag()
    second.add(tag)
    {
        "power_off": second.power_off,
        "remove": lambda: second.remove(tag),
        "remove_reader": lambda: host.line.remove_reader(second),
    }[end]()
    assert first.state_of(tag) == "quiet"
    assert await host.exchange(RENEWED_SCAN) == tag_frame(tag) + END_OF_SCAN


async def test_a_tag_that_slides_into_the_next_field_stays_quiet():
    _, first, second, tag = await quiet_tag()
    second.add(tag)
    first.remove(tag)
    assert second.state_of(tag) == "quiet"
    second.power_on()
    assert second.state_of(tag) == "ready"


async def test_a_tag_that_is_lifted_across_loses_quiet():
    _, first, second, tag = await quiet_tag()
    first.remove(tag)
    second.add(tag)
    assert second.state_of(tag) == "ready"


async def test_a_tag_that_slides_into_a_closed_field_loses_quiet():
    _, first, second, tag = await quiet_tag()
    second.power_off()
    second.add(tag)
    first.remove(tag)
    assert second.state_of(tag) == "ready"


async def test_the_other_field_may_be_on_another_line():
    host, _, _, tag = await quiet_tag()
    other_line = SimLine(air=PERFECT)
    other_line.add_reader(1).add(tag)
    assert await host.exchange(RENEWED_SCAN) == END_OF_SCAN


async def test_fades_at_one_reader_do_not_wake_a_tag_that_another_powers():
    _, first, _, tag = await quiet_tag(Air(fades_per_hour=12, fade_share=1))
    steady = SimLine(air=PERFECT).add_reader(1)
    steady.add(tag)
    await asyncio.sleep(10 * 3600)
    assert first.state_of(tag) == "quiet"
    steady.remove(tag)
    await asyncio.sleep(10 * 3600)
    assert first.state_of(tag) == "ready"
