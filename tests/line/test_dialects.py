"""The dialect in which a reader answers decides, whatever its protocol bits suggest."""

import pytest

import rr_async as rr
from rr_async.sim import Fault
from tests.support import scanned, sent, uids, virtual_time

pytestmark = virtual_time

TREATMENTS = ["refuse", "ignore", "answer"]


async def meet(line, bus, model):
    """Have the bus expect this model's dialect of the next reader."""
    line.add_reader(9, model)
    await bus.reader(9).info()


@pytest.mark.parametrize("neighbour", ["rr9001", "rr3036"])
@pytest.mark.parametrize("treatment", TREATMENTS)
@pytest.mark.parametrize("protocols", [0x0C, 0x0E])
async def test_an_f0_reader_with_iso14443_bits_gives_all_its_tags(
    line, bus, protocols, treatment, neighbour
):
    await meet(line, bus, neighbour)
    tags = line.add_reader(1, protocols=protocols, foreign_get_info=treatment).add_tags(3)
    reader = bus.reader(1)
    for _ in range(2):
        assert await scanned(reader) == uids(tags)
    assert reader.model == (await reader.info()).model == "rr9001"
    await reader.set_relay(True)


@pytest.mark.parametrize("neighbour", ["rr9001", "rr3036"])
@pytest.mark.parametrize("treatment", ["refuse", "ignore"])
@pytest.mark.parametrize(("model", "protocols"), [("rr9001", 0x0C), ("rr3036", 0x08)])
async def test_get_info_alone_tells_unless_both_are_answered(
    line, bus, model, protocols, treatment, neighbour
):
    await meet(line, bus, neighbour)
    line.add_reader(1, model, protocols=protocols, foreign_get_info=treatment)
    assert [info.model async for info in bus.discover([1])] == [model]
    assert {(record.cmd, record.state) for record in line.log} == {(0x00, 0x00), (0x00, 0xF0)}


async def test_one_lost_frame_does_not_make_an_rr3036_an_rr9001(line, bus):
    line.add_reader(1, "rr3036", foreign_get_info="answer")
    line.inject(Fault.LOST_REPLY, cmd=0x00, state=0x00)
    assert (await bus.reader(1).info()).model == "rr3036"


async def test_an_rr3036_proves_itself_with_one_switch_at_most(line, bus):
    for address in (1, 2):
        tags = line.add_reader(address, "rr3036").add_tags(1)
        for _ in range(3):
            assert await scanned(bus.reader(address)) == uids(tags)
    assert [record.address for record in sent(line, 0x00, 0x06)] == [2]


async def test_a_named_model_is_not_detected(line):
    line.add_reader(1, protocols=0x0C)
    async with rr.Bus(line.url) as bus:
        assert (await bus.reader(1, "rr9001").info()).model == "rr9001"
    assert len(line.log) == 1


@pytest.mark.parametrize("named", [None, "rr3036"])
async def test_an_rr3036_without_iso14443_is_asked_for_no_mode(line, bus, named):
    tags = line.add_reader(1, "rr3036", protocols=0x08, foreign_get_info="ignore").add_tags(3)
    assert await scanned(bus.reader(1, named)) == uids(tags)
    assert not sent(line, 0x00, 0x06)


async def test_a_reader_wrongly_named_rr3036_gives_no_short_scan(line, bus):
    line.add_reader(1, protocols=0x0C, foreign_get_info="answer").add_tags(3)
    for _ in range(2):
        with pytest.raises(rr.UnsupportedError, match=r"named rr3036.*Name it rr9001"):
            await scanned(bus.reader(1, "rr3036"))
    assert not sent(line, 0x01)


@pytest.mark.parametrize("neighbour", ["rr9001", "rr3036"])
@pytest.mark.parametrize("treatment", ["refuse", "ignore"])
@pytest.mark.parametrize("latency", [0.04, 0.05, 0.07, 0.2])
async def test_a_late_answer_is_not_credited_to_the_wrong_dialect(
    line, bus, latency, treatment, neighbour
):
    await meet(line, bus, neighbour)
    line.add_reader(1, protocols=0x0C, foreign_get_info=treatment, latency=latency)
    assert [info.model async for info in bus.discover([1])] == ["rr9001"]
