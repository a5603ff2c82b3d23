import asyncio

import pytest

from rr_async.sim import ClassicCard, Fault, Iso15693Tag, SriTag, UltralightCard
from tests.diagnostics.doctor.support import SRI, causes, examine, finding, line_of, stored
from tests.support import sent, until, virtual_time

pytestmark = [virtual_time, pytest.mark.usefixtures("few_tries")]

UID = "E004015000000001"
WRITE = 0x21
TAGS = {
    "iso15693": lambda: Iso15693Tag(UID),
    "classic": lambda: ClassicCard("A1B2C3D4"),
    "ultralight": lambda: UltralightCard("04A1B2C3D4E580"),
    "sri": lambda: SriTag(SRI),
}


async def once_changed(line, tag):
    """Start a write test, and return its task as soon as the tag has changed."""
    before = bytes(tag.memory)
    examination = asyncio.create_task(examine(line, write_test=tag.uid))
    await until(lambda: tag.memory != before)
    return examination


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
    changed, *_, restored = (record.data for record in sent(line, *write))
    assert bytes(byte ^ 0xFF for byte in changed[-4:]) == restored[-4:]
    assert stored(line) == before


async def test_a_locked_tag_is_a_problem():
    line = line_of("rr9001")
    line.readers[0].add(Iso15693Tag(UID)).locked_blocks.update(range(28))
    assert causes(await examine(line, write_test=UID)) == {"write_test"}
    assert sent(line, 0x03, 0xF0) == []


async def test_a_write_whose_replies_are_lost_is_undone():
    line = line_of("rr9001")
    line.readers[0].add(Iso15693Tag(UID, data=bytes(range(112))))
    line.inject(Fault.LOST_REPLY, cmd=WRITE, times=4)
    before = stored(line)
    await examine(line, write_test=UID)
    assert stored(line) == before


@pytest.mark.parametrize("kind", TAGS)
async def test_a_cancellation_at_any_moment_leaves_the_tag_as_it_was(kind):
    for moment in range(7):
        line = line_of("rr3036", tags=0)
        tag = line.readers[0].add(TAGS[kind]())
        before = stored(line)
        examination = await once_changed(line, tag)
        await asyncio.sleep(moment * 0.02)
        examination.cancel()
        await asyncio.wait([examination])
        assert examination.cancelled()
        assert stored(line) == before


@pytest.mark.parametrize("kind", TAGS)
async def test_a_tag_that_is_away_for_a_while_is_restored(kind):
    line = line_of("rr3036", tags=0)
    tag = line.readers[0].add(TAGS[kind]())
    before = stored(line)
    examination = await once_changed(line, tag)
    line.readers[0].remove(tag)
    await asyncio.sleep(3)
    line.readers[0].add(tag)
    assert "not_restored" not in causes(await examination)
    assert stored(line) == before


async def test_only_the_named_tag_and_its_reader_are_written_to():
    line = line_of("rr3036", "rr3036", "rr3036")
    line.readers[0].add(ClassicCard("A1B2C3D5"))
    line.readers[1].add(ClassicCard("A1B2C3D4"))
    await examine(line, write_test="A1B2C3D4")
    assert {it.address for it in sent(line, 0x73, 0x10)} == {2}
    assert [(it.address, it.data[0]) for it in sent(line, 0x47, 0x10)] == [(2, 14)] * 2
    assert [(it.address, it.data) for it in sent(line, 0x00, 0x03)] == [(2, b"\x02")]


async def test_a_tag_taken_away_meanwhile_gets_the_command_that_restores_it():
    line = line_of("rr9001")
    tag = line.readers[0].add(Iso15693Tag(UID, data=bytes(range(112))))
    examination = await once_changed(line, tag)
    line.readers[0].remove(tag)
    command = f"rr-async write {line.url} --address 1 --uid {UID} --offset 56 --hex 38393a3b"
    assert f"`{command}`" in finding(await examination, "not_restored").remedy
