"""Real terminals and sockets, on asyncio's loop and on uvloop."""

import asyncio
import importlib
import os
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress

import pytest

from rr_async.sim import SimLine, Timing
from tests.sim.host import GET_INFO, INFO
from tests.systems import IS_WINDOWS, needs_pty


@pytest.fixture(params=["asyncio"] if IS_WINDOWS else ["asyncio", "uvloop"])
def run(request):
    module = importlib.import_module(request.param)
    return lambda scenario: module.run(asyncio.wait_for(scenario(), 20))


@pytest.fixture
def line():
    line = SimLine(timing=Timing.INSTANT)
    line.add_reader(1)
    return line


@contextmanager
def terminal(path):
    descriptor = os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


async def get_info(descriptor):
    os.write(descriptor, GET_INFO)
    received = b""
    while len(received) < len(INFO):
        await asyncio.sleep(0.001)
        with suppress(BlockingIOError):
            received += os.read(descriptor, 100)
    return received


@asynccontextmanager
async def client(url):
    host, port = url.removeprefix("socket://").split(":")
    assert host == "127.0.0.1"
    reader, writer = await asyncio.open_connection(host, int(port))

    async def ask():
        writer.write(GET_INFO)
        with suppress(ConnectionError):
            return await reader.read(100)
        return b""

    try:
        yield ask
    finally:
        writer.close()
        with suppress(ConnectionError):
            await writer.wait_closed()


@needs_pty
def test_a_terminal_survives_reopening_and_leaves_nothing(run, line):
    async def scenario():
        descriptors = os.listdir("/dev/fd")
        async with line.serve_pty() as path:
            for _ in range(3):
                with terminal(path) as descriptor:
                    assert await get_info(descriptor) == INFO
        assert os.listdir("/dev/fd") == descriptors
        return os.path.dirname(path)

    assert not os.path.exists(run(scenario))


@needs_pty
def test_a_terminal_returns_under_the_same_name(run, line, tmp_path):
    async def scenario():
        async with line.serve_pty(link=tmp_path / "port") as path:
            assert path == str(tmp_path / "port")
            with terminal(path) as descriptor:
                line.unplug()
                assert os.listdir(tmp_path) == []
                with pytest.raises(OSError, match="Input/output error"):
                    os.write(descriptor, GET_INFO)
            line.plug()
            with terminal(path) as stalled:
                line.stall()
                os.write(stalled, GET_INFO)
                with terminal(path) as descriptor:
                    assert await get_info(descriptor) == INFO
        assert len(line.log) == 1

    run(scenario)


@needs_pty
async def test_a_link_never_replaces_a_file(line, tmp_path):
    (path := tmp_path / "port").write_text("mine")
    with pytest.raises(FileExistsError, match="choose another link"):
        await line.serve_pty(path).__aenter__()
    assert path.read_text() == "mine"


@needs_pty
def test_descriptors_over_1023(run, line):
    import resource

    async def scenario():
        async with line.serve_pty() as path:
            with terminal(path) as descriptor:
                assert descriptor > 1023
                assert await get_info(descriptor) == INFO

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < hard < 2048:
        pytest.skip("too few descriptors are allowed")
    with ExitStack() as cleanup:
        resource.setrlimit(resource.RLIMIT_NOFILE, (2048, hard))
        cleanup.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        for _ in range(1024):
            cleanup.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        run(scenario)


def test_tcp_serves_one_client_after_another(run, line):
    async def scenario():
        async with line.serve_tcp() as url:
            for _ in range(3):
                async with client(url) as ask:
                    assert await ask() == INFO
                    async with client(url) as intruder:
                        assert await intruder() == b""

    run(scenario)


def test_tcp_unplugged_and_stalled(run, line):
    async def scenario():
        async with line.serve_tcp() as url:
            async with client(url) as ask:
                assert await ask() == INFO
                line.unplug()
                assert await ask() == b""
            with pytest.raises(ConnectionRefusedError):
                await client(url).__aenter__()
            line.plug()
            async with client(url) as stalled:
                assert await stalled() == INFO
                line.stall()
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(stalled(), 0.02)
                async with client(url) as ask:
                    assert await ask() == INFO

    run(scenario)


@pytest.mark.parametrize("passes", range(4))
def test_tcp_can_be_unplugged_while_it_starts(run, line, passes):
    async def scenario():
        tasks = asyncio.all_tasks()
        async with line.serve_tcp() as url:
            for _ in range(passes):
                await asyncio.sleep(0)
            line.unplug()
            line.plug()
            async with client(url) as ask:
                assert await ask() == INFO
        assert asyncio.all_tasks() == tasks

    run(scenario)


def test_back_to_back_commands_never_overlap_on_a_real_clock(run):
    async def scenario():
        async with line.serve_tcp() as url, client(url) as ask:
            assert [await ask() for _ in range(30)] == [INFO] * 30

    line = SimLine(baudrate=115200)
    line.add_reader(1)
    run(scenario)
    assert line.overlaps == 0


def test_a_converter_sends_each_reply_to_both_clients(run, line):
    async def scenario():
        line.max_hosts = 2
        async with line.serve_tcp() as url, client(url) as ask:
            assert await ask() == INFO
            reader, writer = await asyncio.open_connection("127.0.0.1", int(url.split(":")[2]))
            writer.write(GET_INFO)
            assert await reader.readexactly(len(INFO)) == INFO
            await ask()
            assert await reader.readexactly(len(INFO)) == INFO
            writer.close()
            await writer.wait_closed()

    run(scenario)


@needs_pty
def test_a_strict_terminal_ignores_another_baud_rate(run, line):
    import termios

    def set_speed(descriptor, speed):
        attributes = termios.tcgetattr(descriptor)
        attributes[4:6] = speed, speed
        termios.tcsetattr(descriptor, termios.TCSANOW, attributes)

    async def scenario():
        async with line.serve_pty(strict_baudrate=True) as path:
            with terminal(path) as descriptor:
                set_speed(descriptor, termios.B9600)
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(get_info(descriptor), 0.2)
                assert not line.log
                set_speed(descriptor, termios.B19200)
                assert await get_info(descriptor) == INFO

    run(scenario)
