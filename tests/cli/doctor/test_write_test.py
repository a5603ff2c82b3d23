import asyncio

import pytest

from rr_async.sim import ClassicCard, Fault, Iso15693Tag, SriTag, UltralightCard
from tests.cli.doctor.support import SRI, causes, examine, finding, line_of, stored
from tests.support import sent, until, virtual_time

pytestmark = virtual_time

UID = "E004015000000001"
WRITE = 0x21


@pytest.mark.parametrize(
    ("tag", "write"),
    [
        (Iso15693Tag(UID, data=bytes(range(112))), (WRITE, 0x08)),
        (Iso15693Tag("E016000000000001", "em-14", data=bytes(range(36))), (WRITE, 0x00)),
        (ClassicCard("A1B2C3D4"), (0x47, 0x10)),
        (UltralightCard("04A1B2C3D4E580", data=bytes(range(48))), (0x7B, 0x10)),
        (SriTag(SRI, data=bytes(range(64))), (0x05, 0x11)),
    ],
)
async def test_a_block_is_changed_and_put_back(tag, write):
    line = line_of("lite", "rr3036", "rr3036")
    line.readers[2].add(tag)
    before = stored(line)
    report = await examine(line, write_test=tag.uid)
    assert (report.findings, report.written) == ([], 7 if tag.chip == "em-14" else 14)
    changed, restored = (record.data for record in sent(line, *write)[:2])
    assert bytes(byte ^ 0xFF for byte in changed[-4:]) == restored[-4:]
    assert stored(line) == before


async def test_a_locked_tag_is_a_problem():
    line = line_of("rr9001")
    line.readers[0].add(Iso15693Tag(UID)).locked_blocks.update(range(28))
    assert causes(await examine(line, write_test=UID)) == {"write_test"}


async def test_a_write_whose_replies_are_lost_is_undone():
    line = line_of("rr9001")
    line.readers[0].add(Iso15693Tag(UID, data=bytes(range(112))))
    line.inject(Fault.LOST_REPLY, cmd=WRITE, times=4)
    before = stored(line)
    await examine(line, write_test=UID)
    assert stored(line) == before


async def test_a_cancelled_write_is_undone():
    line = line_of("rr9001")
    tag = line.readers[0].add(Iso15693Tag(UID))
    before = stored(line)
    examination = asyncio.create_task(examine(line, write_test=UID))
    await until(lambda: any(tag.memory))
    examination.cancel()
    await asyncio.wait([examination])
    assert stored(line) == before


async def test_a_tag_taken_away_meanwhile_gets_the_command_that_mends_it():
    line = line_of("rr9001")
    tag = line.readers[0].add(Iso15693Tag(UID, data=bytes(range(112))))
    examination = asyncio.create_task(examine(line, write_test=UID))
    await until(lambda: tag.memory[56] != 56)
    line.readers[0].remove(tag)
    remedy = finding(await examination, "not_restored").remedy
    assert remedy.endswith(f"--address 1 --uid {UID} --offset 56 --hex 38393a3b")
