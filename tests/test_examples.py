"""The cabinet and the door of the guides."""

import asyncio
import runpy
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from rr_async.monitor.polling import inputs
from rr_async.sim import ClassicCard, Iso15693Tag
from tests.support import now, virtual_time

pytestmark = virtual_time

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
KNOWN, UNKNOWN = "E004015000000001", "E004015000000002"


class VirtualClock(datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime(2030, 1, 2, tzinfo=UTC) + timedelta(seconds=now())


@asynccontextmanager
async def running(main):
    task = asyncio.create_task(main)
    await asyncio.sleep(2)
    yield
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


async def tap(reader, tag):
    reader.add(tag)
    await asyncio.sleep(0.5)
    reader.remove(tag)


async def test_the_cabinet_charges_only_the_badge_that_opened_it(line, capsys, monkeypatch):
    async def open_and_take(tool):
        shelf.input = False
        shelf.remove(tool)
        await asyncio.sleep(5)
        shelf.input = True

    async def booked():
        await asyncio.sleep(6)
        return capsys.readouterr().out

    main = runpy.run_path(EXAMPLES / "cabinet.py")["main"]
    monkeypatch.setitem(main.__globals__, "datetime", VirtualClock)
    monkeypatch.setattr(inputs, "datetime", VirtualClock)
    shelf, badges = line.add_reader(1, "rr9001"), line.add_reader(2, "rr3036")
    first, second, third = shelf.add_tags(3)
    async with running(main(line.url)):
        await tap(badges, ClassicCard("01020304"))
        assert not shelf.relay
        await tap(badges, ClassicCard("A1B2C3D4"))
        assert shelf.relay
        await open_and_take(first)
        # The next person is there before the count has ended, and then does not open the door.
        await tap(badges, ClassicCard("A1B2C3D5"))
        assert await booked() == f"Day shift took ['{first.uid}'] and put in []\n"
        assert not shelf.relay
        await open_and_take(second)
        assert await booked() == f"Someone unknown took ['{second.uid}'] and put in []\n"
        await tap(badges, ClassicCard("A1B2C3D5"))
        shelf.remove(third)
        assert await booked() == f"Someone unknown took ['{third.uid}'] and put in []\n"


async def test_the_door_opens_only_for_a_listed_tag_that_has_just_come(line, capsys, tmp_path):
    example = runpy.run_path(EXAMPLES / "door.py")
    (tmp_path / "allowed.txt").write_text(f"# Staff\n\n{KNOWN.lower()}  # the caretaker\n")
    door = line.add_reader(1, "rr9001")
    badge = door.add(Iso15693Tag(KNOWN))
    async with running(
        example["main"](line.url, example["read_allow_list"](tmp_path / "allowed.txt"))
    ):
        door.remove(badge)
        await tap(door, Iso15693Tag(UNKNOWN))
        await asyncio.sleep(1)
        assert not door.relay
        await tap(door, badge)
        assert door.relay
        door.power_off()
        await asyncio.sleep(30)
        door.add(Iso15693Tag(KNOWN[:-1] + "3"))
        door.power_on()
        await asyncio.sleep(30)
        assert not door.relay
    said = [text.partition(":")[0] for text in capsys.readouterr().out.splitlines()]
    assert said[:2] == [f"Refused {UNKNOWN}", f"Opened for {KNOWN}"]
    assert sorted(said[2:]) == ["The lock did not answer", "The reader is offline"]
