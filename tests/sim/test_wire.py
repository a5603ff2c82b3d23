import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rr_async.sim import (
    ClassicCard,
    Fault,
    Iso15693Tag,
    SimLine,
    SriTag,
    Timing,
    TypeBCard,
    UltralightCard,
)
from tests.sim.host import END_OF_SCAN, GET_INFO, INFO, RENEWED_SCAN, UID, Host, site, tag_frame
from tests.support import bitwise_crc, frame, run_in_virtual_time, virtual_time

BROADCAST_INFO = frame("05 FF 00 F0")
SECOND_INFO = frame("0C 02 00 03 08 00 00 45 00 08 1E")


@virtual_time
async def test_one_reader_answers_a_broadcast_with_its_own_address():
    host, _ = site()
    assert await host.exchange(BROADCAST_INFO) == INFO


@virtual_time
@pytest.mark.parametrize("timing", [Timing(), Timing.INSTANT])
@pytest.mark.parametrize(("address", "command"), [(2, BROADCAST_INFO), (1, GET_INFO)])
async def test_replies_at_one_time_are_garbled(timing, address, command):
    host, _ = site(timing=timing)
    host.line.add_reader(address)
    received = await host.exchange(command)
    assert len(received) == len(INFO)
    assert bitwise_crc(received) != 0


@virtual_time
async def test_replies_are_garbled_only_where_they_overlap():
    host, _ = site()
    slower = host.line.add_reader(2, latency=0.0055)
    received = await host.exchange(BROADCAST_INFO)
    assert (received[:10], received[13:]) == (INFO[:10], SECOND_INFO[3:])
    assert received[10:13] != INFO[10:]
    slower.latency = 0.007
    assert await host.exchange(BROADCAST_INFO) == INFO + SECOND_INFO


@virtual_time
async def test_a_command_during_a_reply_damages_both():
    host, _ = site()
    host.line.add_reader(2)
    await host.exchange(GET_INFO, wait=0.007)
    received = await host.exchange(frame("05 02 00 F0"))
    assert len(received) == len(INFO)
    assert bitwise_crc(received) != 0
    assert [record.heard for record in host.line.log] == [True, False]
    assert host.line.overlaps == 1


@virtual_time
async def test_a_working_reader_ignores_commands():
    host, reader = site()
    (tag,) = reader.add_tags(1)
    await host.exchange(RENEWED_SCAN, wait=0.01)
    assert await host.exchange(GET_INFO) == tag_frame(tag) + END_OF_SCAN
    assert (host.line.log[-1].executed, host.line.overlaps) == (False, 1)


@virtual_time
async def test_a_command_may_be_split_for_15_ms():
    host, _ = site()
    for pause, reply in [(0.015, INFO), (0.017, b"")]:
        await host.exchange(GET_INFO[:3], wait=pause)
        assert await host.exchange(GET_INFO[3:]) == reply
    assert await host.exchange(GET_INFO) == INFO


@virtual_time
async def test_damaged_commands_and_other_addresses_get_no_answer():
    host, _ = site()
    assert await host.exchange(GET_INFO[:-1] + b"\0") == b""
    assert await host.exchange(frame("06 09 07 F0 01")) == b""
    (record,) = host.line.log
    assert (record.address, record.cmd, record.state, record.data) == (9, 7, 0xF0, b"\1")
    assert not record.heard


@virtual_time
async def test_a_reader_misses_a_command_during_its_turnaround():
    host, _ = site(turnaround=0.005)
    assert await host.exchange(GET_INFO, wait=0.0168) == INFO
    assert await host.exchange(GET_INFO) == b""
    assert await host.exchange(GET_INFO, wait=0.0169) == INFO
    assert await host.exchange(GET_INFO) == INFO


@virtual_time
async def test_a_flood_is_dropped_and_the_log_is_bounded():
    line = SimLine(log_size=10)
    line.add_reader(1)
    host = Host(line)
    await host.exchange(GET_INFO * 100_000, wait=3)
    assert await host.exchange(GET_INFO) == INFO
    assert len(line.log) == 10


commands = st.builds(
    lambda address, cmd, state, data: frame(
        bytes((len(data) + 5, address, cmd, state)).hex() + data.hex()
    ),
    st.sampled_from([1, 2, 255]),
    st.sampled_from([0, 1, 1, 2, 4, 5, 0x0A, *range(0x20, 0x2C), *range(0x41, 0x4D), 0x62, 0x89]),
    st.sampled_from([0, 1, 2, 5, 6, 9, 0x10, 0x11, 0x1B, 0xF0]),
    st.binary(max_size=2) | st.binary(max_size=24),
)


@given(
    st.lists(st.tuples(commands | st.binary(max_size=9), st.sampled_from([0, 0.004, 0.03]))),
    st.sampled_from([Timing(), Timing.INSTANT]),
    st.sampled_from(["frames", "bytes", "batches", "replies"]),
    st.sampled_from([False, True, "split"]),
)
def test_the_line_recovers_from_any_traffic_and_faults(traffic, timing, delivery, echo):
    async def run():
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, report: errors.append(report))
        cards = [ClassicCard("01020304"), UltralightCard(bytes(7)), TypeBCard(bytes(4))]
        host, reader = site("rr9001", Iso15693Tag(UID), timing=timing, seed=len(traffic))
        line = host.line
        other = line.add_reader(2, "rr3036")
        for card in (*cards, SriTag(bytes(8))):
            other.add(card)
        line.delivery, line.echo = delivery, echo
        line.inject_randomly(0.5, set(Fault) - {Fault.PORT_LOST}, vanish=True)
        for data, pause in traffic:
            await host.exchange(data, wait=pause)
        line.clear_faults()
        await asyncio.sleep(60)
        line.remove_reader(other)
        reader.address, reader.scan_time, line.echo = 1, 3, False
        return await host.exchange(GET_INFO), errors

    assert run_in_virtual_time(run()) == (INFO, [])
