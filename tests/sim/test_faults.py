import asyncio

import pytest

from rr_async.sim import Fault, Iso15693Tag, Timing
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
from tests.support import bitwise_crc, frame, virtual_time

pytestmark = virtual_time

RELAY_ON = frame("06 01 07 F0 00")


@pytest.mark.parametrize(
    ("echo", "chunks"), [(True, [GET_INFO]), ("split", [GET_INFO[:3], GET_INFO[3:]])]
)
async def test_echo(echo, chunks):
    host, _ = site()
    host.line.echo = echo
    await host.exchange(GET_INFO)
    assert host.chunks == [*chunks, INFO]


async def test_delivery_by_bytes():
    host, _ = site()
    host.line.delivery = "bytes"
    assert await host.exchange(GET_INFO) == INFO
    assert host.times == pytest.approx([2 + n / 1.92 for n in range(7, 20)], abs=0.002)


@pytest.mark.parametrize(("delivery", "sizes"), [("batches", [14, 4, 15]), ("replies", [33])])
async def test_delivery_that_ignores_frames(delivery, sizes):
    host, reader = site()
    await asyncio.sleep(0.016 - host.loop.time() % 0.016 + 0.001)
    tags = reader.add_tags(2)
    host.line.delivery = delivery
    assert await host.exchange(RENEWED_SCAN) == b"".join(map(tag_frame, tags)) + END_OF_SCAN
    assert [len(chunk) for chunk in host.chunks] == sizes


async def test_a_gap_inside_a_reply():
    host, _ = site()
    host.line.gap = 0.08
    await host.exchange(GET_INFO)
    assert host.chunks == [INFO[:6], INFO[6:]]
    assert host.times == pytest.approx([8.25, 88.25], abs=0.002)


@pytest.mark.parametrize("timing", [Timing(), Timing.INSTANT])
async def test_babble_until_stopped(timing):
    host, _ = site(timing=timing)
    host.line.babble()
    received = await host.exchange(GET_INFO, wait=1)
    assert 1850 < len(received) < 2050
    host.line.babble(False)
    await asyncio.sleep(0.02)
    assert await host.exchange(GET_INFO) == INFO


@pytest.mark.parametrize(
    ("fault", "details", "received"),
    [
        (Fault.STRAY_BEFORE, {"data": b"\x0d"}, b"\x0d" + INFO),
        (Fault.STRAY_AFTER, {"data": b"\xff"}, INFO + b"\xff"),
        (Fault.UNASKED_FRAME, {}, frame("04 01 20") + INFO),
        (Fault.CUT_REPLY, {"keep": 5}, INFO[:5]),
        (Fault.LOST_REPLY, {}, b""),
        (Fault.LOST_COMMAND, {}, b""),
    ],
)
async def test_a_fault_is_applied_as_often_as_asked(fault, details, received):
    host, _ = site()
    host.line.inject(fault, times=2, **details)
    assert [await host.exchange(GET_INFO) for _ in range(3)] == [received, received, INFO]
    assert host.line.injected == {fault: 2}
    assert (host.line.undetectable, host.line.vanished) == (0, 0)


async def test_a_fault_waits_for_its_command():
    host, _ = site()
    host.line.inject(Fault.LOST_REPLY, address=2)
    host.line.inject(Fault.LOST_REPLY, cmd=0x07, state=0xF0)
    assert [await host.exchange(command) for command in (GET_INFO, RELAY_ON)] == [INFO, b""]


@pytest.mark.parametrize(("fault", "done"), [(Fault.LOST_REPLY, True), (Fault.LOST_COMMAND, False)])
async def test_whether_a_silent_command_was_executed(fault, done):
    host, reader = site()
    host.line.inject(fault)
    await host.exchange(RELAY_ON)
    assert reader.relay is host.line.log[-1].executed is done


async def test_stray_bytes_are_of_every_kind():
    host, _ = site()
    host.line.inject(Fault.STRAY_BEFORE, times=40)
    strays = {(await host.exchange(GET_INFO)).removesuffix(INFO) for _ in range(40)}
    lengths = strays - {b"\x00", b"\xff", bytes.fromhex("55 AA 0D 0A")}
    assert len(strays) - len(lengths) == 3
    assert {len(stray) == 1 and 4 <= stray[0] <= 148 for stray in lengths} == {True}


async def test_a_foreign_frame_differs_in_address_and_content():
    host, _ = site()
    host.line.inject(Fault.FOREIGN_FRAME)
    foreign = (await host.exchange(GET_INFO)).removesuffix(INFO)
    assert (len(foreign), bitwise_crc(foreign)) == (13, 0)
    assert foreign[1] != 1
    assert foreign[3:-2] != INFO[3:-2]


@pytest.mark.parametrize(("number", "hit"), [(None, 0), (1, 1), (-1, 2), (9, 2)])
async def test_damage_to_one_frame_of_a_stream(number, hit):
    host, reader = site()
    frames = [*map(tag_frame, reader.add_tags(2)), END_OF_SCAN]
    host.line.inject(Fault.DAMAGED_REPLY, frame=number, offset=3)
    await host.exchange(RENEWED_SCAN)
    assert [
        (index, offset)
        for index, sound in enumerate(frames)
        for offset, byte in enumerate(sound)
        if host.chunks[index][offset] != byte
    ] == [(hit, 3)]
    assert await host.exchange(CONTINUED_SCAN) == END_OF_SCAN


@pytest.mark.parametrize(
    ("fault", "is_busy"), [(Fault.LATE_REPLY, True), (Fault.HELD_REPLY, False)]
)
async def test_late_replies_keep_their_order(fault, is_busy):
    host, _ = site()
    host.line.inject(fault, delay=2)
    assert await host.exchange(GET_INFO, wait=1) == b""
    assert await host.exchange(RELAY_ON) == INFO + (b"" if is_busy else frame("04 01 00"))
    assert host.times == pytest.approx([1011.896], abs=0.002)
    assert host.line.overlaps == is_busy


@pytest.mark.parametrize("timing", [Timing(), Timing.INSTANT])
async def test_an_endless_stream(timing):
    host, reader = site(timing=timing)
    tags = reader.add_tags(2)
    host.line.inject(Fault.ENDLESS_SCAN)
    await host.exchange(RENEWED_SCAN, wait=30)
    assert set(host.chunks) == set(map(tag_frame, tags))
    assert host.times[-1] > 29_900
    host.line.clear_faults()
    await asyncio.sleep(0.05)
    assert host.chunks[-1] == frame("04 01 0B")


async def test_an_endless_scan_of_an_empty_field_invents_tags():
    host, _ = site()
    host.line.inject(Fault.ENDLESS_SCAN, delay=1)
    await host.exchange(RENEWED_SCAN)
    assert len(set(host.chunks)) == len(host.chunks) == 45


async def test_an_endless_packed_scan_always_asks_for_more():
    host, reader = site("rr3036")
    host.line.inject(Fault.ENDLESS_SCAN)
    await host.expect("01 06 -> 0B", "01 02 -> 0B", "01 02 -> 0B")
    reader.power_on()
    await host.expect("01 02 -> 0E")


async def test_a_tag_misses_one_read_or_one_scan():
    host, reader = site("rr9001", tag := Iso15693Tag(UID))
    (other,) = reader.add_tags(1)
    host.line.inject(Fault.MISSED_TAG, uid=UID, times=2)
    read = f"20 00 {WIRE_UID} 00"
    read_other = f"20 00 {bytes(other.uid)[::-1].hex()} 00 -> 00 00 00000000"
    await host.expect("02 F0 -> 00", read_other, f"{read} -> 0E")
    assert await host.exchange(RENEWED_SCAN) == tag_frame(other) + END_OF_SCAN
    assert await host.exchange(CONTINUED_SCAN) == tag_frame(tag) + END_OF_SCAN


async def test_the_port_is_lost_after_the_command_is_executed():
    host, reader = site()
    host.line.inject(Fault.PORT_LOST, delay=5)
    assert await host.exchange(RELAY_ON, wait=4) == b""
    assert isinstance(host.lost.result(), ConnectionError)
    assert reader.relay
    with pytest.raises(ConnectionError):
        Host(host.line)
    await asyncio.sleep(1.1)
    assert await Host(host.line).exchange(GET_INFO) == INFO


async def test_damage_that_passes_the_crc_is_counted():
    host, _ = site()
    host.line.inject(Fault.CUT_REPLY, keep=12)
    host.line.inject(Fault.STRAY_BEFORE, data=INFO[-1:])
    assert await host.exchange(GET_INFO) + await host.exchange(GET_INFO) == INFO * 2
    assert host.line.undetectable == 1


async def test_tag_frames_that_vanish_are_counted():
    host, reader = site()
    reader.add_tags(3)
    host.line.inject(Fault.LOST_REPLY, frame=1)
    host.line.inject(Fault.CUT_REPLY, keep=1)
    host.line.inject(Fault.CUT_REPLY, keep=2)
    host.line.inject(Fault.LOST_REPLY, frame=-1)
    host.line.inject(Fault.LOST_REPLY)
    assert [len(await host.exchange(RENEWED_SCAN)) for _ in range(5)] == [33, 34, 35, 42, 0]
    assert host.line.vanished == 2


async def test_random_faults_follow_the_seed_and_vanish_only_when_asked():
    async def run(seed, **options):
        host, reader = site(timing=Timing.INSTANT, seed=seed)
        reader.add_tags(3)
        host.line.inject_randomly(0.5, **options)
        return host.line, [await host.exchange(RENEWED_SCAN) for _ in range(500)]

    line, replies = await run(1)
    assert replies == (await run(1))[1] != (await run(2))[1]
    assert set(line.injected) == set(Fault) - {Fault.ENDLESS_SCAN, Fault.PORT_LOST}
    assert 220 < line.injected.total() < 280
    assert line.vanished == 0
    assert (await run(1, vanish=True))[0].vanished > 0
