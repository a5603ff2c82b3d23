import asyncio
import json
import threading
from contextlib import suppress

import pytest

import rr_async as rr
from rr_async.commands import iso14443a, iso15693
from rr_async.line.capture import recorder
from rr_async.line.capture.file import CaptureError, read_capture, read_captures
from rr_async.sim import ClassicCard, Fault, Iso15693Tag
from rr_async.tags import Key
from tests.support import frame, now, scanned, until, virtual_time
from tests.systems import needs_linux

pytestmark = virtual_time

UID = "E0040150D446C728"
KEY = bytes.fromhex("C1D2E3F4A5B6")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "line.jsonl"


@pytest.fixture
def desk(line):
    device = line.add_reader(1, "rr3036")
    device.add(Iso15693Tag(UID, data=b"book"))
    device.add(ClassicCard("A1B2C3D4")).set_trailer(1, key_a=KEY, key_b=KEY)
    return device


async def both_ways(line, path, program, **options):
    """Return the program's result, time and counters: live, and then replayed."""
    runs = []
    for url, record in ((line.url, path), (f"replay://{path}", None)):
        async with rr.Bus(url, record=record, **options) as bus:
            start = now()
            result = await program(bus)
            stats = bus.stats
            counts = stats.exchanges, stats.retries, stats.timeouts, stats.skipped_frames
            runs.append((result, pytest.approx(now() - start, abs=0.002), counts))
    assert runs[0][0] == runs[1][0]
    assert runs[0][1].expected == runs[1][1]
    assert runs[0][2] == runs[1][2]
    return runs[0][0]


async def read_card(bus):
    async with bus.reader(1).card(keys=Key(KEY)) as card:
        return await card.read_block(4), await scanned(bus.reader(1))


async def test_the_bytes_of_a_capture(line, path):
    line.add_reader(0, "rr9001")
    async with rr.Bus(line.url, record=path) as bus:
        await bus.reader(0).open_rf()
    header, opened, *chunks = map(json.loads, path.read_text().splitlines())
    assert (header["format"], header["version"], header["url"]) == ("rr-async capture", 1, line.url)
    assert list(opened) == ["t", "opened"]
    assert chunks[-2]["sent"] == frame("05 00 02 F0").hex(" ").upper()
    assert chunks[-1]["received"] == "04 00 00 52 5A"
    # Eleven bytes at 19200 baud, and 2 ms of work.
    assert chunks[-1]["t"] - chunks[-2]["t"] == pytest.approx(0.0077, abs=0.0002)
    assert "rr_async recorder" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("delivery", ["frames", "bytes"])
@pytest.mark.parametrize(
    "fault", [Fault.LOST_REPLY, Fault.DAMAGED_REPLY, Fault.LATE_REPLY, Fault.STRAY_BEFORE]
)
async def test_a_replay_has_the_same_faults_and_delays(line, desk, path, fault, delivery):
    line.delivery = delivery
    line.inject(fault, cmd=0x20)

    async def program(bus):
        return (await bus.reader(1).execute(iso15693.ReadBlock(UID, 0))).data

    assert await both_ways(line, path, program) == b"book"


async def test_a_lost_port_is_lost_again(line, desk, path):
    async def program(bus):
        await bus.reader(1).info()
        asyncio.get_running_loop().call_later(0.5, line.unplug)
        asyncio.get_running_loop().call_later(1.5, line.plug)
        await until(lambda: not bus.connected)
        with pytest.raises(rr.LinkError) as lost:
            await bus.reader(1).info()
        await until(lambda: bus.connected)
        return lost.value.problem, await scanned(bus.reader(1))

    problem, _ = await both_ways(line, path, program)
    assert "unplugged" in problem


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
async def test_a_capture_that_was_saved_again_reads_the_same(line, desk, path, encoding, line_end):
    async with rr.Bus(line.url, record=path) as bus:
        await scanned(bus.reader(1))
    capture = read_capture(path)
    saved = path.read_text().replace("\n", line_end).encode(encoding)
    path.write_bytes(saved)
    assert read_capture(path) == capture
    path.write_bytes(saved[:-21])
    assert read_capture(path).entries == capture.entries[:-1]


@pytest.mark.parametrize("delivery", ["frames", "bytes"])
@pytest.mark.parametrize("echo", [False, True])
async def test_a_program_with_keys_replays_without_them(line, desk, path, echo, delivery):
    line.echo, line.delivery = echo, delivery
    assert await both_ways(line, path, read_card) == (bytes(16), [rr.Uid(UID)])
    stream = b"".join(e.data for e in read_capture(path).entries if e.kind in ("sent", "received"))
    assert KEY[:2] not in stream
    assert KEY[-2:] not in stream


@pytest.mark.parametrize("fault", [None, Fault.DAMAGED_REPLY, Fault.CUT_REPLY, Fault.LATE_REPLY])
async def test_no_fault_shows_the_key_in_a_reply(line, desk, path, fault):
    line.delivery = "bytes"
    if fault:
        line.inject(fault, cmd=0x46)

    async def program(bus):
        async with bus.reader(1).card(keys=Key(KEY)) as card:
            await card.authenticate(1)
            return await bus.reader(1).execute(iso14443a.Read(7))

    async with rr.Bus(line.url, record=path) as bus:
        assert KEY in await program(bus)
    stream = b"".join(e.data for e in read_capture(path).entries if e.kind == "received")
    assert not any(KEY[at : at + 2] in stream for at in range(5))
    async with rr.Bus(f"replay://{path}") as bus:
        with pytest.raises(rr.LinkError, match="hides the reply to 06 01 46 10"):
            await program(bus)


@pytest.mark.parametrize("echo", [False, True])
@pytest.mark.parametrize("fault", Fault)
async def test_no_fault_shows_a_key_either_way(line, desk, path, fault, echo):
    line.delivery, line.echo = "bytes", echo
    line.inject_randomly(0.2, faults=[fault])
    trailer = iso14443a.Write(7, KEY + bytes.fromhex("FF078069") + KEY)
    async with rr.Bus(line.url, record=path) as bus:
        for _ in range(6):
            with suppress(rr.RRError):
                async with bus.reader(1).card(keys=Key(KEY)) as card:
                    await card.authenticate(1)
                    for command in (iso14443a.Read(7), iso14443a.Read(4), trailer):
                        await bus.reader(1).execute(command)
                await scanned(bus.reader(1))
            line.plug()
            await asyncio.sleep(3)
    entries = read_capture(path).entries
    assert line.injected[fault]
    assert any("**" in entry.text for entry in entries)
    for kind in ("sent", "received"):
        stream = b"".join(entry.data for entry in entries if entry.kind == kind)
        assert not any(KEY[at : at + 3] in stream for at in range(4))


@pytest.mark.parametrize("echo", [False, True])
async def test_a_reply_that_a_stalled_host_took_is_not_passed_over(line, path, echo):
    async def found(bus):
        return [about.address async for about in bus.discover(range(3))]

    line.echo = echo
    line.add_reader(1)
    line.inject(Fault.HELD_REPLY, address=1, delay=0.15)
    assert await both_ways(line, path, found, probe_timeout=0.2) == [1]
    async with rr.Bus(f"replay://{path}") as bus:
        with pytest.raises(rr.LinkError, match=r"05 01 00 F0 .* took 0\.1\d+ s.*longer timeout"):
            await found(bus)


async def test_what_came_in_a_pause_is_left_out_with_the_pause(line, desk, path):
    line.inject(Fault.STRAY_AFTER, cmd=0x20, data=frame("04 01 20"))
    line.delivery = "bytes"
    for url, record, pause in ((line.url, path, 1), (f"replay://{path}", None, 0)):
        async with rr.Bus(url, record=record) as bus:
            await bus.reader(1).execute(iso15693.ReadBlock(UID, 0))
            await asyncio.sleep(pause)
            assert await scanned(bus.reader(1)) == [rr.Uid(UID)]


async def test_bytes_that_were_never_classified_are_hidden(line, desk, path):
    line.delivery = "bytes"
    async with rr.Bus(line.url, record=path) as bus:
        asking = asyncio.create_task(bus.reader(1, "rr3036").info())
        await asyncio.sleep(0.007)
    with pytest.raises(rr.LinkError):
        await asking
    assert {e.text for e in read_capture(path).entries if e.kind == "received"} == {"??"}


async def test_a_request_that_the_capture_lacks(line, desk, path):
    await both_ways(line, path, lambda bus: scanned(bus.reader(1)))
    async with rr.Bus(f"replay://{path}") as bus:
        await scanned(bus.reader(1))
        with pytest.raises(rr.LinkError, match="has no further request 05 01 01 06"):
            await scanned(bus.reader(1))
    async with rr.Bus(f"replay://{path}", rs485=True) as bus:
        for _ in range(2):
            with pytest.raises(rr.LinkError, match=r"has no request .* to reader 9\).*the program"):
                await bus.reader(9).info()
            await asyncio.sleep(5)


async def test_a_bus_that_opens_twice_keeps_one_capture(line, desk, path):
    for url, record in ((line.url, path), (f"replay://{path}", None)):
        bus = rr.Bus(url, record=record)
        for _ in range(2):
            async with bus:
                assert await scanned(bus.reader(1)) == [rr.Uid(UID)]
    with pytest.raises(rr.LinkError, match="does not open the port again"):
        await bus.open()


async def test_a_file_cut_anywhere_still_reads(line, desk, path):
    await both_ways(line, path, lambda bus: scanned(bus.reader(1)))
    whole, entries = path.read_bytes(), read_capture(path).entries
    for size in range(whole.index(b"\n"), len(whole)):
        path.write_bytes(whole[:size])
        assert read_capture(path).entries == entries[: whole[: size + 1].count(b"\n") - 1]


async def test_a_report_holds_several_captures(line, desk, path):
    await both_ways(line, path, lambda bus: scanned(bus.reader(1)))
    header, *rest = path.read_bytes().splitlines()
    lines = [b"\xef\xbb\xbf" + header, b'{"report": {}}', b"", header, *rest]
    path.write_bytes(b"\r\n".join(lines))
    assert [len(capture.entries) for capture in read_captures(path)] == [0, len(rest)]
    async with rr.Bus(f"replay://{path}#2") as bus:
        assert await scanned(bus.reader(1)) == [rr.Uid(UID)]
    with pytest.raises(rr.LinkError, match="has no capture 3, only 2"):
        await rr.Bus(f"replay://{path}#3").open()


@pytest.mark.parametrize(
    ("second_line", "says"),
    [
        ('{"t": 1, "sent"', "line 2: this is not a JSON object"),
        ("[" * 100_000, "line 2: this is not a JSON object"),
        ('{"t": NaN, "sent": "05"}', "line 2: this is neither"),
        ('{"t": 1, "sent": "5 x"}', "line 2: the bytes are not"),
        ('{"t": 1}', "line 2: the entry has none of"),
        ('{"version": 2}', "has format 2, and this release reads 1"),
    ],
    ids=range(6),
)
async def test_a_bad_line_is_named(line, path, second_line, says):
    await both_ways(line, path, lambda bus: asyncio.sleep(0))
    path.write_text(f"{path.read_text().splitlines()[0]}\n{second_line}\n")
    with pytest.raises(CaptureError, match=says):
        read_capture(path)


async def test_what_is_no_capture(line, path, tmp_path):
    for place, says in (
        (path, "cannot be read"),
        (tmp_path, "not a file"),
        (__file__, "not a capt"),
    ):
        with pytest.raises(rr.LinkError, match=says):
            await rr.Bus(f"replay://{place}").open()
    with pytest.raises(ValueError, match="replay://FILE"):
        rr.Bus("replay://")
    with pytest.raises(TypeError, match="record must be the path"):
        rr.Bus(line.url, record=True)


async def test_recording_overwrites_nothing(line, desk, path, tmp_path):
    path.write_text("my notes")
    for place, says in ((path, "is not a capture"), (tmp_path / "no" / "x", "cannot be written")):
        with pytest.raises(rr.RRError, match=says):
            await rr.Bus(line.url, record=place).open()
    assert path.read_text() == "my notes"
    path.write_text("")
    await both_ways(line, path, read_card)
    first = path.read_bytes()
    await both_ways(line, path, lambda bus: bus.reader(1).info())
    assert (tmp_path / "line.jsonl.old").read_bytes() == first
    second = path.read_bytes()
    with pytest.raises(CaptureError, match="is the capture to replay"):
        await rr.Bus(f"replay://{path}#1", record=path).open()
    assert path.read_bytes() == second


async def test_recording_stops_at_its_size(line, desk, path, monkeypatch, caplog):
    monkeypatch.setattr(recorder, "MAX_BYTES", 2000)
    async with rr.Bus(line.url, record=path) as bus:
        for _ in range(50):
            await bus.reader(1).info()
    assert 1800 < path.stat().st_size <= 2000
    assert read_capture(path).entries[-1].kind == "stopped"
    assert caplog.text.count("the capture is full") == 1


@needs_linux
async def test_a_full_disk_stops_only_the_recording(line, desk, path, caplog):
    bus = rr.Bus(line.url, record=path)
    async with bus:
        pass
    path.unlink()
    path.symlink_to("/dev/full")
    async with bus:
        assert await scanned(bus.reader(1)) == [rr.Uid(UID)]
    assert "recording has stopped (No space left on device)" in caplog.text
