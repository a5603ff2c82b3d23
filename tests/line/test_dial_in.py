"""Converters that connect to us, and converters that put their id before each packet."""

import asyncio
import contextlib
import errno
import json
import logging
import os
import shutil
import socket
from unittest.mock import Mock

import pytest

import rr_async as rr
from rr_async.line.port import listener
from rr_async.reader import handle_of
from rr_async.sim import Air, SimLine, Timing
from tests.support import MODELS, both_loops, free_port, now, scanned, uids, until, virtual_time
from tests.systems import needs_linux

ID = "cabinet-7"
GET_INFO = bytes.fromhex("05 01 00 F0")


@pytest.fixture
def port():
    return free_port()


def url_of(port, name=ID):
    return f"listen://127.0.0.1:{port}" + (name and f"?id={name}")


@contextlib.asynccontextmanager
async def listening(port, name=ID, **options):
    async with rr.Bus(url_of(port, name), wait=False, **options) as bus:
        await asyncio.sleep(0)
        yield bus


@pytest.fixture
async def dial(port):
    """Connects to `port` as a bare converter, which sends only what the test says."""
    writers = []

    async def dial(name=b""):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writers.append(writer)
        writer.write(name)
        return reader, writer

    yield dial
    for writer in writers:
        writer.transport.abort()
    await asyncio.sleep(0)


async def all_that_came(reader):
    """Wait until the bus hangs up."""
    with contextlib.suppress(ConnectionError):
        return await reader.read()
    return b""


def warnings(caplog, word):
    return [
        it.message for it in caplog.records if it.levelno == logging.WARNING and word in it.message
    ]


def probe_timeout(bus):
    return handle_of(bus.reader(1)).line.timing.probe


# URLs


@pytest.mark.parametrize(
    ("url", "remedy"),
    [
        ("listen://:7000", "0.0.0.0 is every address"),
        ("listen://127.0.0.1:0", "from 1 to 65535"),
        ("listen://127.0.0.1:7000?name=a", r"\?id=ID"),
        ("listen://127.0.0.1:7000?id=a&id=b", "nothing else"),
        ("listen://127.0.0.1:7000?id=a&b", "percent-encoded"),
        ("listen://127.0.0.1:7000?id=a#1", "percent-encoded"),
        ("listen://127.0.0.1:7000?id=", "1 to 128 bytes, not 0"),
        ("listen://127.0.0.1:7000?id=" + "a" * 129, "1 to 128 bytes, not 129"),
        ("listen://127.0.0.1:7000?id=100%", "write %25"),
        ("listen://127.0.0.1:7000?wait=soon", "wait must be"),
        ("listen://127.0.0.1:7000?wait=nan", "wait must be"),
        ("socket://127.0.0.1:7000?wait=1", "nothing else"),
        ("rfc2217://127.0.0.1:7000?id=a", "nothing else"),
    ],
)
def test_a_bad_url_names_the_remedy(url, remedy):
    with pytest.raises(ValueError, match=remedy):
        rr.Bus(url)


@virtual_time
@pytest.mark.parametrize(
    ("text", "name"),
    [("%9c%A5%25%00", b"\x9c\xa5%\0"), ("a+b%20c=d", b"a+b c=d"), ("Łódź", "Łódź".encode())],
)
async def test_an_id_is_percent_encoded(port, dial, text, name):
    async with listening(port, text) as bus:
        await dial(name)
        await until(lambda: bus.connected)


@virtual_time
@pytest.mark.parametrize(
    ("other", "problem"),
    [
        ("cabinet", "cabinet is a prefix of the id cabinet-7"),
        ("cabinet-70", "cabinet-7 is a prefix of the id cabinet-70"),
        ("cabinet%2D7", "two buses on one port have the id cabinet-7"),
        ("", "without an id"),
    ],
)
async def test_ids_that_cannot_be_told_apart_are_refused(port, dial, other, problem):
    async with listening(port) as bus:
        with pytest.raises(rr.LinkError, match=problem):
            await rr.Bus(url_of(port, other)).open()
        await dial(ID.encode())
        await until(lambda: bus.connected)


async def test_a_port_that_is_taken_is_named():
    refused = pytest.raises(rr.LinkError, match="in use by another process")
    with socket.create_server(("127.0.0.1", 0)) as taken, refused:
        await rr.Bus(url_of(taken.getsockname()[1])).open()


# Until the converter comes


@virtual_time
@pytest.mark.parametrize(("option", "seconds"), [("", 5), ("&wait=60", 60)])
async def test_opening_waits_for_the_converter_and_then_frees_the_port(port, dial, option, seconds):
    opening = asyncio.create_task(rr.Bus(url_of(port) + option).open())
    await asyncio.sleep(1)
    await dial(b"cabinet-8")
    with pytest.raises(rr.LinkError, match=r"has not connected.*unknown id .* was cabinet-8"):
        await opening
    assert now() == pytest.approx(seconds, abs=0.1)
    socket.create_server(("127.0.0.1", port)).close()


@virtual_time
async def test_without_its_converter_a_bus_is_as_one_without_its_port(line, port, caplog):
    (tag,) = line.add_reader(1).add_tags(1)
    async with listening(port) as bus, rr.Monitor([bus.reader(1)]) as monitor:
        events = aiter(monitor.events())
        assert isinstance(await anext(events), rr.ReaderOffline)
        await asyncio.sleep(60)
        assert (bus.connected, bus.refusal) == (False, "the converter has not connected")
        asked_at = now()
        with pytest.raises(rr.LinkError, match="has not connected"):
            await bus.reader(1).info()
        assert now() == asked_at
        assert len(warnings(caplog, "has not connected")) == 1
        async with line.dial_in(port, id=ID):
            assert isinstance(await anext(events), rr.ReaderOnline)
            assert (await anext(events)).uid == tag.uid
            assert now() - asked_at < 2


@virtual_time
async def test_a_call_does_not_wait_as_long_as_opening_would(port):
    async with listening(port, f"{ID}&wait=60") as bus:
        with pytest.raises(rr.LinkError, match="has not connected"):
            await bus.reader(1).pulse_relay(1)
    assert now() == pytest.approx(5)


# Naming


@virtual_time
@pytest.mark.parametrize("piece", [1, 4, 8])
async def test_nothing_is_sent_before_the_last_byte_of_the_id(port, dial, piece):
    async with listening(port) as bus:
        asking = asyncio.create_task(bus.reader(1).info())
        reader, writer = await dial()
        heard = asyncio.create_task(reader.read(100))
        for start in range(0, len(ID), piece):
            await asyncio.sleep(0.3)
            assert not heard.done()
            writer.write(ID.encode()[start : start + piece])
        assert (await heard).startswith(GET_INFO)
        asking.cancel()


@virtual_time
@pytest.mark.parametrize(
    ("pieces", "seconds", "reason"),
    [
        ([], 10, "which gave no id"),
        ([b"cab", b"inet"], 10, "as no bus has its id cabinet"),
        ([b"ki", b"osk\r\n\x1b"], 0.5, "as no bus has its id kiosk%0D%0A%1B"),
        ([b"cabinet-70"], 0.5, "as no bus has its id cabinet-70"),
        ([b"cabinet-70\r\n"], 0.5, "as no bus has its id cabinet-70%0D%0A"),
        ([b"x", ID.encode()], 0.5, "as no bus has its id xcabinet-7"),
        ([b"x" * 100_000], 0, "as no bus has its id " + "x" * 128),
    ],
    ids=["silent", "half", "wrong", "longer number", "and more", "late", "endless"],
)
async def test_a_stranger_gets_nothing_and_is_logged(
    line, port, dial, caplog, pieces, seconds, reason
):
    line.add_reader(1)
    async with line.dial_in(port, id=ID) as url, rr.Bus(url) as bus, rr.Monitor([bus.reader(1)]):
        (reader, writer), came_at = await dial(), now()
        hung_up = asyncio.create_task(all_that_came(reader))
        for piece in pieces:
            writer.write(piece)
            await asyncio.sleep(0.02)
        assert await hung_up == b""
        assert now() - came_at == pytest.approx(seconds, abs=0.1)
        assert bus.stats.reconnects == 0
    peer = "{}:{}".format(*writer.get_extra_info("sockname"))
    assert warnings(caplog, "dropped") == [f"port {port}: dropped {peer}, {reason}"]


@virtual_time
@pytest.mark.parametrize("rest", [b"cabinet-7", b"heartbeat", bytes.fromhex("0401008A43")])
async def test_what_follows_the_id_does_not_make_a_stranger(port, dial, rest):
    async with listening(port) as bus:
        await dial(ID.encode() + rest)
        await until(lambda: bus.connected)


@virtual_time
@pytest.mark.parametrize(("name", "is_taken"), [("1", False), ("490154203237518", True)])
async def test_a_number_that_comes_twice_is_the_id_only_if_it_is_long(port, dial, name, is_taken):
    async with listening(port, name) as bus:
        await dial(2 * name.encode())
        await asyncio.sleep(1)
        assert bus.connected == is_taken


@virtual_time
async def test_the_log_of_strangers_has_a_bounded_rate(port, dial, caplog):
    async with listening(port):
        for name in [b"noisy"] * 30 + [b"other-%d" % number for number in range(30)]:
            await all_that_came((await dial(name))[0])
        assert [line.split()[10] for line in warnings(caplog, "dropped")[:2]] == [
            "noisy",
            "other-0",
        ]
        assert len(warnings(caplog, "dropped")) == 10
        await asyncio.sleep(60)
        await all_that_came((await dial(b"noisy"))[0])
    assert warnings(caplog, "dropped")[10].endswith("noisy (21 earlier ones were not logged)")


@virtual_time
async def test_idle_strangers_are_bounded_and_keep_no_converter_out(port, dial, monkeypatch):
    monkeypatch.setattr(listener, "MAX_STRANGERS", 9)
    async with listening(port) as bus:
        ends = [asyncio.create_task(all_that_came((await dial())[0])) for _ in range(25)]
        await asyncio.sleep(1)
        assert [end.done() for end in ends] == [True] * 15 + [False] * 10
        await dial(ID.encode())
        await until(lambda: bus.connected, 1)
    async with asyncio.timeout(1):
        assert await asyncio.gather(*ends) == [b""] * 25


# Connections


@virtual_time
@pytest.mark.parametrize("name", [ID, ""])
async def test_a_new_connection_replaces_the_old_one(line, port, name):
    tags = line.add_reader(1).add_tags(2)
    async with line.dial_in(port, id=name, redial=0.2) as url, rr.Bus(url) as bus:
        await bus.reader(1).info()
        line.stall()
        with pytest.raises(
            rr.OutcomeUnknownError, match=r"replaced by a new one from 127\.0\.0\.1"
        ):
            await bus.reader(1).set_relay(True)
        await until(lambda: bus.connected, 0.2)
        assert await scanned(bus.reader(1)) == uids(tags)
        assert bus.stats.reconnects == 1


@virtual_time
async def test_of_several_connections_at_once_only_the_newest_stays(port, dial):
    async with listening(port) as bus:
        readers = [(await dial(ID.encode()))[0] for _ in range(5)]
        async with asyncio.timeout(1):
            assert await asyncio.gather(*map(all_that_came, readers[:-1])) == [b""] * 4
        await until(lambda: bus.connected, 1)
        asking = asyncio.create_task(bus.reader(1).info())
        assert (await readers[-1].read(100)).startswith(GET_INFO)
        asking.cancel()


@virtual_time
async def test_a_connection_that_cannot_be_kept_is_ended(port, dial, monkeypatch):
    monkeypatch.setattr(socket.socket, "dup", Mock(side_effect=OSError(errno.EMFILE, "too many")))
    async with listening(port) as bus, asyncio.timeout(1):
        await all_that_came((await dial(ID.encode()))[0])
        with pytest.raises(rr.LinkError, match="limit of open files"):
            await bus.reader(1).info()


@virtual_time
async def test_a_bus_that_closes_leaves_the_port_to_the_others(port):
    lines = SimLine(seed=1), SimLine(seed=2)
    tags = [line.add_reader(1).add_tags(1) for line in lines]
    async with (
        lines[0].dial_in(port, id="a") as first,
        lines[1].dial_in(port, id="b") as second,
        rr.Bus(second) as staying,
    ):
        leaving = rr.Bus(first)
        for _ in range(2):
            async with leaving:
                assert await scanned(leaving.reader(1)) == uids(tags[0])
            assert await scanned(staying.reader(1)) == uids(tags[1])
        assert staying.stats.reconnects == 0


@both_loops
@pytest.mark.parametrize("passes", range(10))
async def test_closing_at_any_moment_leaves_no_task_and_no_connection(port, passes):
    tasks = asyncio.all_tasks()
    with contextlib.ExitStack() as stack:
        async with listening(port):
            peers = [
                stack.enter_context(socket.create_connection(("127.0.0.1", port))) for _ in range(3)
            ]
            for peer in peers[:2]:
                peer.send(ID.encode())
            for _ in range(passes):
                await asyncio.sleep(0)
        assert asyncio.all_tasks() == tasks
        for peer in peers:
            peer.settimeout(5)
            with contextlib.suppress(ConnectionError):
                assert peer.recv(1) == b""


def test_a_bus_that_was_left_open_listens_again_on_the_next_loop(line, port):
    bus = rr.Bus(f"listen://localhost:{port}")
    line.add_reader(1)

    async def ask():
        async with line.dial_in(port, redial=0.01):
            await bus.open()
            return (await bus.reader(1).info()).address

    assert [asyncio.run(ask()) for _ in range(2)] == [1, 1]


@both_loops
async def test_100_converters_on_one_port_all_reconnect_at_once(port, caplog):
    lines = [SimLine(timing=Timing.INSTANT, seed=number) for number in range(100)]
    tags = [uids(line.add_reader(1).add_tags(2)) for line in lines]
    async with contextlib.AsyncExitStack() as stack:
        buses = [
            await stack.enter_async_context(listening(port, f"c{number:03}", timeout=5))
            for number in range(100)
        ]
        for number, line in enumerate(lines):
            converter = line.dial_in(port, id=f"c{number:03}", prefix=number % 2 == 1, redial=0.01)
            await stack.enter_async_context(converter)
        # The first wave, then after a power cut, then with the old connections left open.
        for wave, cuts in enumerate([(), (SimLine.unplug, SimLine.plug), (SimLine.stall,)]):
            for cut in cuts:
                for line in lines:
                    cut(line)
            await until(lambda n=wave: all(b.connected and b.stats.reconnects == n for b in buses))
            assert await asyncio.gather(*(scanned(bus.reader(1)) for bus in buses)) == tags
        assert warnings(caplog, "dropped") == []


@pytest.mark.slow
@needs_linux
async def test_socat_as_a_converter(line, port):
    if not shutil.which("socat") and not os.environ.get("RR_ASYNC_REQUIRE_SERVICES"):
        pytest.skip("socat is not installed")
    tags = line.add_reader(1).add_tags(3)
    async with line.serve_pty() as path, listening(port) as bus:
        for _ in range(2):
            converter = f"SYSTEM:printf {ID}; exec socat -t0 STDIO FILE\\:{path}\\,rawer"
            socat = await asyncio.create_subprocess_exec(
                "socat", f"TCP:127.0.0.1:{port}", converter
            )
            try:
                await until(lambda: bus.connected)
                assert await scanned(bus.reader(1)) == uids(tags)
            finally:
                socat.kill()
                await socat.wait()
            await until(lambda: not bus.connected)


# The id before each packet


def converter(line, way, port, name=ID):
    if way == "listen":
        return line.dial_in(port, id=name, prefix=True)
    return line.serve_tcp(id=name, prefix=True)


@virtual_time
@pytest.mark.parametrize("way", ["listen", "socket"])
@pytest.mark.parametrize(
    "link",
    [{}, {"gap": 0.01}, {"delivery": "batches"}, {"delivery": "replies", "echo": True}],
    ids=str,
)
@pytest.mark.parametrize("name", [ID, b"\x04"])
async def test_the_id_is_dropped_and_tag_data_is_kept(line, port, way, link, name):
    tags = [line.add_reader(address, model).add_tags(5) for address, model in enumerate(MODELS)]
    for option, value in link.items():
        setattr(line, option, value)
    text = name if isinstance(name, bytes) else name.encode()
    data = (text + b" and " + text).ljust(24, b".")
    async with converter(line, way, port, name) as url, rr.Bus(url) as bus:
        assert [await scanned(bus.reader(address)) for address in range(3)] == list(map(uids, tags))
        tag = bus.reader(0).tag(tags[0][0].uid)
        await tag.write(0, data)
        assert await tag.read(0, 24) == data
        assert (bus.stats.retries, bus.stats.skipped_bytes, bus.stats.crc_errors) == (0, 0, 0)


@virtual_time
async def test_a_prefix_that_the_url_lacks_is_named_as_a_cause(line):
    line.add_reader(1).add_tags(3)
    async with line.serve_tcp(id=ID, prefix=True) as url, rr.Bus(url.partition("?")[0]) as bus:
        with pytest.raises(rr.IncompleteScanError, match=r"add \?id= to the URL"):
            await scanned(bus.reader(1))


@virtual_time
@pytest.mark.parametrize("heartbeat", [b"", b"www.example.com", b"\xfe"])
async def test_heartbeats_and_imperfect_air_make_no_false_event(port, heartbeat):
    line = SimLine(air=Air.GOOD)
    tags = line.add_reader(1).add_tags(4)
    async with converter(line, "listen", port) as url, rr.Bus(url) as bus:
        async with rr.Monitor([bus.reader(1)]) as monitor:
            events = []

            async def collect():
                async for event in monitor.events():
                    events.append(event)

            collecting = asyncio.create_task(collect())
            for _ in range(10):
                await asyncio.sleep(1.1)
                line._traffic.link.hosts[0].send(heartbeat)
            collecting.cancel()
        assert [type(it) for it in events] == [rr.ReaderOnline] + [rr.TagArrived] * 4
        assert uids(events[1:]) == uids(tags)


@virtual_time
async def test_a_capture_leaves_the_id_out_and_replays(line, port, tmp_path):
    tags = line.add_reader(1).add_tags(3)
    line.delay, line.gap, path = 0.2, 0.01, tmp_path / "line.jsonl"
    async with converter(line, "listen", port) as url, rr.Bus(url, record=path) as bus:
        assert await scanned(bus.reader(1)) == uids(tags)
    entries = [json.loads(text) for text in path.read_text().splitlines()[1:]]
    assert entries[0]["opened"] == "by the converter"
    assert "63 61 62" not in " ".join(entry.get("received", "") for entry in entries)
    async with rr.Bus(f"replay://{path}") as replayed:
        assert await scanned(replayed.reader(1)) == uids(tags)
        assert replayed.stats.skipped_bytes == 0
        assert probe_timeout(replayed) == pytest.approx(probe_timeout(bus), abs=0.001)


@virtual_time
async def test_a_loss_in_the_middle_of_a_frame_does_not_shift_a_capture(line, port, tmp_path):
    tags, path = line.add_reader(1).add_tags(3), tmp_path / "line.jsonl"
    async with converter(line, "listen", port) as url, rr.Bus(url, record=path) as bus:
        for packet in (b"\x0c\x01", b"\x00\x03"):
            line._traffic.link.hosts[0].send(packet)
            await asyncio.sleep(0.01)
        line.unplug()
        line.plug()
        await until(lambda: bus.stats.reconnects)
        assert await scanned(bus.reader(1)) == uids(tags)
    async with rr.Bus(f"replay://{path}") as replayed:
        await until(lambda: replayed.stats.reconnects)
        assert await scanned(replayed.reader(1)) == uids(tags)


# Timings


@virtual_time
@pytest.mark.parametrize("delay", [0, 0.1, 0.3])
async def test_the_probe_timeout_follows_the_replies_and_not_the_wait(line, port, delay):
    line.add_reader(1)
    line.delay = delay
    async with listening(port) as bus:
        await asyncio.sleep(3)
        async with line.dial_in(port, id=ID):
            await bus.reader(1).info()
            assert probe_timeout(bus) == pytest.approx(0.045 + 2 * delay, abs=0.01)
            for line.delay in (delay, delay, 0.9):
                await bus.reader(1).info()
            assert probe_timeout(bus) == pytest.approx(0.045 + 2 * delay, abs=0.01)


@virtual_time
@pytest.mark.parametrize("delay", [0, 0.08, 0.3, 0.7])
async def test_discovery_over_a_slow_link_finds_every_reader(line, port, delay):
    for address, model in zip((3, 4, 17), MODELS, strict=True):
        line.add_reader(address, model)
    line.delay = delay
    async with converter(line, "listen", port) as url, rr.Bus(url) as bus:
        found = [(info.address, info.model) async for info in bus.discover(range(20))]
        # In order, so in the first pass: no reply was late.
        assert found == list(zip((3, 4, 17), MODELS, strict=True))
        assert bus.stats.skipped_frames == 0
