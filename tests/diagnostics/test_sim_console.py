import asyncio

import pytest

import rr_async as rr
from rr_async.diagnostics import sim_console
from rr_async.diagnostics.sim_console import SimConsole
from rr_async.sim import Iso15693Tag
from tests.support import MODELS, now, scanned, virtual_time

pytestmark = virtual_time

UID = "E004015000000001"


@pytest.fixture
def obey(line):
    for address, model in enumerate(MODELS, 1):
        line.add_reader(address, model)
    line.readers[0].add(Iso15693Tag(UID, data=b"mine"))
    return SimConsole(line, seed=0).obey


def places(line):
    return [[str(tag.uid) for tag in reader.tags] for reader in line.readers]


async def test_a_tag_is_taken_put_and_moved_with_its_memory(line, obey, bus):
    assert await obey("take 1") == f"Took {UID} from reader 1."
    assert await scanned(bus.reader(1)) == []
    assert await obey(f" PUT 2 {UID.lower()}  # back") == f"Put {UID} on reader 2."
    await obey(f"put 3 {UID}")
    assert places(line) == [[], [], [UID]]
    assert await bus.reader(3).tag(UID).read(0, 4) == b"mine"


async def test_new_tags_and_cards(line, obey, bus):
    for what in ("", "tag", "card", "A1B2C3D4", "04:A1:B2:C3:D4:E5:80", "D0021C0000003003"):
        await obey(f"put 3 {what}")
    assert len(await scanned(bus.reader(3))) == 2
    assert len(await bus.reader(3).cards()) == 3
    assert await bus.reader(3).sri_tags() == [rr.Uid("D0021C0000003003")]
    assert await obey("take 3 A1B2C3D4") == "Took A1B2C3D4 from reader 3."
    assert await obey("take 3 all") == "Took 5 tags from reader 3."


@pytest.mark.parametrize(
    ("typed", "seconds"),
    [("tap 3", 0.5), ("tap 3 2", 2), ("tap 3 card", 0.5), ("tap 3 12345678 1.5s", 1.5)],
)
async def test_a_tap_ends_by_itself(line, obey, typed, seconds):
    assert (await obey(typed)).endswith(f"at reader 3 for {seconds:g} s.")
    await asyncio.sleep(seconds - 0.01)
    assert len(places(line)[2]) == 1
    await asyncio.sleep(0.02)
    assert places(line)[2] == []


async def test_an_input_and_the_list(obey, bus):
    await obey("input 1 low")
    assert await bus.reader(1).get_input() is False
    await bus.reader(1).set_relay(True)
    assert (await obey("list")).splitlines() == [
        f"Reader 1, rr9001, input low, relay on: {UID}",
        "Reader 2, lite: no tags",
        "Reader 3, rr3036: no tags",
    ]
    await obey("input 1 high")
    assert "input high" in await obey("list 1")


async def test_waiting_and_empty_lines(obey):
    started = now()
    assert [await obey(typed) for typed in ("wait 2", "", "# a comment")] == [""] * 3
    assert now() - started == pytest.approx(2)


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("lay 1", "'lay' is not a command: use put, take, tap"),
        ("put", "write it as: put READER"),
        ("put 1 E0 04 01", "write it as"),
        ("put 9", "no reader has the address '9': use 1-3"),
        ("put door", "no reader has the address 'door'"),
        ("put 1 card", "only an RR3036"),
        (f"tap 1 {UID}", "at reader 1 already"),
        ("put 2 01000000500104E0", "backwards"),
        ("put 3 00112233445566778899", "use 4, 7 or 8 bytes"),
        ("put 2 book", "not a valid UID"),
        (f"tap 2 {UID} nan", "give seconds above 0"),
        ("wait 1e9", "up to 3600"),
        ("take 2", "reader 2 has no tag"),
        ("take 1 A1B2C3D4", "reader 1 has no A1B2C3D4"),
        ("input 3 low", "has no input"),
        ("input 1 open", "high or low"),
        ("take 1" + " " * 200, "at most 200"),
    ],
)
async def test_a_wrong_line_changes_nothing(line, obey, typed, cause):
    with pytest.raises(ValueError, match=cause):
        await obey(typed)
    assert places(line) == [[UID], [], []]


async def test_the_bounds(line, obey, monkeypatch):
    line.readers[1].add_tags(1000)
    with pytest.raises(ValueError, match="reader 2 is full"):
        await obey(f"put 2 {UID}")
    monkeypatch.setattr(sim_console, "_MAX_REMEMBERED", 2)
    for typed in ("take 1", "take 2", "take 2", f"put 1 {UID}"):
        await obey(typed)
    assert not any(line.readers[0].tags[0].memory)
