"""Real device nodes and sockets, in real time."""

import asyncio
import contextlib
import errno
import multiprocessing
import os
import socket
import sys
import time
from unittest.mock import Mock

import pytest
import serial
from serial import rfc2217

import rr_async as rr
from rr_async.line.port import serial_port
from rr_async.sim import SimLine, Timing, local
from tests.support import MODELS, both_loops, scanned, uids, until
from tests.systems import IS_WINDOWS, needs_fork, needs_linux, needs_posix_files, needs_pty, reset

# Long enough for a reader to hold the line, and short enough for a test.
BRISK = Timing(reader_command=0.001, scan=0.002, renew=0.001, per_tag=0.0005, bits_per_byte=1)

PTY = pytest.param("pty", marks=needs_pty)
WAYS = [PTY, "tcp", pytest.param("serialx", marks=needs_pty)]


@contextlib.asynccontextmanager
async def connected(line, way, **options):
    async with line.serve_tcp() if way == "tcp" else line.serve_pty() as url:
        backend = "serialx" if way == "serialx" else "pyserial"
        async with rr.Bus(url, backend=backend, **options) as bus:
            yield bus


def descriptors():
    return len(os.listdir("/proc/self/fd"))


@both_loops
@pytest.mark.parametrize("way", WAYS)
async def test_32_mixed_readers_scanned_at_once_each_give_their_own_tags(way):
    line = SimLine(timing=BRISK)
    tags = [line.add_reader(a, MODELS[a % 3]).add_tags(a % 20) for a in range(32)]
    async with connected(line, way) as bus:
        found = await asyncio.gather(*(scanned(bus.reader(a)) for a in range(32)))
    assert found == [uids(own) for own in tags]
    assert line.overlaps == 0


@needs_pty
async def test_the_transport_for_other_systems_works_through_pyserials_own_calls(monkeypatch):
    monkeypatch.setattr(serial_port, "_PosixTransport", serial_port._Transport)
    line = SimLine(timing=BRISK)
    tags = line.add_reader(1).add_tags(2)
    async with connected(line, "pty") as bus:
        assert await scanned(bus.reader(1)) == uids(tags)


@both_loops
@pytest.mark.parametrize("passes", range(6))
async def test_a_call_in_the_moment_of_a_reset_gives_a_typed_error(passes):
    with socket.create_server(("127.0.0.1", 0)) as server:
        async with rr.Bus(f"socket://127.0.0.1:{server.getsockname()[1]}") as bus:
            peer, _ = server.accept()
            reset(peer)
            for _ in range(passes):
                await asyncio.sleep(0)
            with pytest.raises(rr.LinkError, match="lost"):
                await bus.reader(1).info()


class Rfc2217Server(rfc2217.PortManager):
    """pyserial's server, with the two acknowledgements that it lacks and serialx waits for."""

    def _telnet_process_subnegotiation(self, suboption):
        super()._telnet_process_subnegotiation(suboption)
        if suboption[1:2] in (rfc2217.SET_LINESTATE_MASK, rfc2217.SET_MODEMSTATE_MASK):
            self.rfc2217_send_subnegotiation(bytes([suboption[1] + 100]), suboption[2:])


def tuned_clients(port):
    """Count this process's sockets to `port` that have keep-alive after 4 s."""
    inodes = set()
    for name in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            if os.readlink(f"/proc/self/fd/{name}").startswith("socket:"):
                with socket.socket(fileno=os.dup(int(name))) as client:
                    idle = client.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE)
                    is_on = client.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
                    if (client.getpeername()[1], is_on, idle) == (port, 1, 4):
                        inodes.add(os.fstat(client.fileno()).st_ino)
    return len(inodes)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@both_loops
@pytest.mark.parametrize("way", WAYS)
@needs_fork
async def test_a_forked_child_does_not_keep_the_port(way):
    line = SimLine(timing=BRISK)
    line.add_reader(1)
    child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,))
    async with line.serve_tcp() if way == "tcp" else line.serve_pty() as url:
        bus = rr.Bus(url, backend="serialx" if way == "serialx" else "pyserial")
        try:
            async with bus:
                await bus.reader(1).info()
                child.start()
            # The server takes one client, and must first hear of the last one's end.
            await asyncio.sleep(0.05)
            async with bus:
                assert (await bus.reader(1).info()).address == 1
        finally:
            child.kill()
            child.join()
            child.close()


async def test_rfc2217():
    line = SimLine(timing=BRISK)
    tags = line.add_reader(1).add_tags(2)
    # Telnet escapes this byte.
    tags[0].memory[:4] = b"\xff\x00\xff\xff"
    settings, hung_up = serial.serial_for_url("loop://"), asyncio.Event()

    async def serve(incoming, outgoing):
        telnet, adapter = Rfc2217Server(settings, outgoing), Mock(asyncio.Protocol)
        adapter.data_received = lambda data: outgoing.write(b"".join(telnet.escape(data)))
        wire = local.connect(line.url, adapter, baudrate=19200)
        with contextlib.closing(outgoing), contextlib.suppress(ConnectionError):
            while data := await incoming.read(1024):
                wire.write(b"".join(telnet.filter(data)))
        wire.close()
        hung_up.set()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        async with rr.Bus(f"rfc2217://127.0.0.1:{server.sockets[0].getsockname()[1]}") as bus:
            assert await scanned(bus.reader(1)) == uids(tags)
            assert await bus.reader(1).tag(tags[0].uid).read(0, 4) == b"\xff\x00\xff\xff"
            if sys.platform == "linux":
                assert tuned_clients(server.sockets[0].getsockname()[1]) == 1
        await hung_up.wait()
    assert settings.baudrate == 19200


async def test_an_80_ms_gap_over_tcp_loses_nothing():
    line = SimLine(timing=BRISK)
    tags = line.add_reader(1).add_tags(2)
    line.gap = 0.08
    async with connected(line, "tcp") as bus:
        assert await scanned(bus.reader(1)) == uids(tags)
        assert (bus.stats.retries, bus.stats.skipped_bytes) == (0, 0)


@both_loops
@pytest.mark.parametrize("way", WAYS)
@needs_linux
async def test_closing_leaves_no_task_or_descriptor(way):
    line = SimLine(timing=BRISK)
    line.add_reader(1)
    # uvloop keeps a spare descriptor from its first connection on.
    async with connected(SimLine(), way):
        pass
    async with line.serve_tcp() if way == "tcp" else line.serve_pty() as url:
        await asyncio.sleep(0.01)
        before = descriptors(), len(asyncio.all_tasks())
        async with rr.Bus(url, backend="serialx" if way == "serialx" else "pyserial") as bus:
            await bus.reader(1).info()
            assert descriptors() > before[0]
        if way == "tcp":
            # The server's end is in this process too.
            await until(lambda: descriptors() == before[0], 5)
        assert (descriptors(), len(asyncio.all_tasks())) == before


@pytest.mark.parametrize("passes", range(1, 5))
@needs_pty
async def test_cancelling_an_open_leaves_the_port_free(passes):
    async with SimLine().serve_pty() as path:
        before = descriptors()
        opening = asyncio.create_task(rr.Bus(path).open())
        for _ in range(passes):
            await asyncio.sleep(0)
        assert opening.cancel()
        await asyncio.wait([opening])
        assert descriptors() == before


@both_loops
@pytest.mark.parametrize("way", [PTY, "tcp"])
@pytest.mark.parametrize("blocked_after", [0, 0.001, 0.004])
async def test_a_blocked_loop_causes_no_false_timeout(way, blocked_after):
    line = SimLine()
    line.add_reader(1)
    async with connected(line, way, timeout=0.1) as bus:
        await bus.reader(1).info()
        asyncio.get_running_loop().call_later(blocked_after, time.sleep, 0.25)
        assert await bus.reader(1).get_input()
        assert bus.stats.timeouts == 0


@both_loops
@pytest.mark.parametrize("way", WAYS)
async def test_the_same_readers_work_after_an_unplug(way):
    line = SimLine(timing=BRISK)
    tags = line.add_reader(1).add_tags(2)
    async with connected(line, way) as bus:
        reader = bus.reader(1)
        await reader.info()
        before = 0 if IS_WINDOWS else descriptors()
        line.unplug()
        await until(lambda: not bus.connected)
        with pytest.raises(rr.LinkError):
            await reader.info()
        # An adapter whose node is still held comes back under another name.
        await until(lambda: IS_WINDOWS or descriptors() <= before - 3)
        line.plug()
        await until(lambda: bus.connected)
        assert await scanned(reader) == uids(tags)
        assert bus.stats.reconnects == 1


async def test_a_half_open_connection_is_replaced():
    line = SimLine(timing=BRISK)
    for address in (1, 2):
        line.add_reader(address)
    async with connected(line, "tcp", timeout=0.1) as bus:
        await asyncio.gather(bus.reader(1).info(), bus.reader(2).info())
        line.stall()
        with pytest.raises((rr.ReaderTimeoutError, rr.LinkError)):
            await bus.reader(1).get_input()
        await until(lambda: bus.stats.reconnects == 1)
        assert await bus.reader(1).get_input()


async def test_one_dead_reader_does_not_cost_the_connection():
    line = SimLine(timing=BRISK)
    dying, _ = line.add_reader(1), line.add_reader(2)
    async with connected(line, "tcp", timeout=0.1) as bus:
        await asyncio.gather(bus.reader(1).info(), bus.reader(2).info())
        dying.power_off()
        with pytest.raises(rr.ReaderTimeoutError):
            await bus.reader(1).get_input()
        assert await bus.reader(2).get_input()
        assert bus.stats.reconnects == 0


@both_loops
@pytest.mark.parametrize("way", WAYS)
@needs_linux
async def test_a_descriptor_over_1023_works(way):
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    line = SimLine(timing=BRISK)
    tags = line.add_reader(1).add_tags(2)
    with contextlib.ExitStack() as cleanup:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
        cleanup.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        for _ in range(1030):
            cleanup.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        async with connected(line, way) as bus:
            assert await scanned(bus.reader(1)) == uids(tags)


@pytest.mark.parametrize("backend", ["pyserial", "serialx"])
class TestAPortThatCannotBeHad:
    async def error_of(self, path, backend):
        with pytest.raises(rr.LinkError) as caught:
            await rr.Bus(path, backend=backend).open()
        assert str(caught.value).startswith(f"{path}: ")
        return str(caught.value)

    async def test_missing(self, tmp_path, backend):
        message = await self.error_of("COM99" if IS_WINDOWS else tmp_path / "ttyUSB9", backend)
        assert "no such port" in message
        assert "rr-async ports" in message

    @needs_posix_files
    async def test_forbidden(self, tmp_path, backend, monkeypatch):
        # Root may open anything, so the refusal has to be played.
        def refuse(path, *_):
            raise PermissionError(errno.EACCES, "Permission denied", path)

        with monkeypatch.context() as patch:
            patch.setattr(os, "open", refuse)
            message = await self.error_of(tmp_path / "ttyUSB0", backend)
        assert "permission" in message
        assert "dialout" in message

    @needs_pty
    async def test_held_by_another_process(self, backend):
        hold = (
            "import serial, sys; p = serial.Serial(sys.argv[1], exclusive=True); print(); input()"
        )
        async with SimLine().serve_pty() as path:
            pipe = asyncio.subprocess.PIPE
            other = await asyncio.create_subprocess_exec(
                sys.executable, "-uc", hold, path, stdin=pipe, stdout=pipe
            )
            await other.stdout.readline()
            message = await self.error_of(path, backend)
            await other.communicate(b"\n")
        assert "in use by another process" in message
        assert "Stop that program" in message

    @needs_posix_files
    async def test_not_a_serial_port(self, tmp_path, backend):
        (tmp_path / "notes").touch()
        assert "not a serial port" in await self.error_of(tmp_path / "notes", backend)


@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
async def test_a_refused_connection_says_what_to_check(scheme):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        with pytest.raises(rr.LinkError, match=r"refused\. Check the host"):
            await rr.Bus(f"{scheme}://127.0.0.1:{not_listening.getsockname()[1]}").open()


@needs_pty
async def test_direction_control_fails_clearly_where_the_port_lacks_it():
    async with SimLine().serve_pty() as path:
        with pytest.raises(rr.LinkError, match="no kernel RS485 direction control"):
            await rr.Bus(path, rs485=True).open()
        async with rr.Bus(path) as bus:
            assert bus.connected


@needs_linux
async def test_direction_control_is_asked_of_the_kernel(monkeypatch):
    import fcntl

    get_rs485, set_rs485, flags, real_ioctl = 0x542E, 0x542F, [], fcntl.ioctl

    def ioctl(descriptor, request, *arguments):
        if request == set_rs485:
            flags.append(arguments[0][0])
        return (
            0 if request in (get_rs485, set_rs485) else real_ioctl(descriptor, request, *arguments)
        )

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    async with SimLine().serve_pty() as path, rr.Bus(path, rs485=True):
        # SER_RS485_ENABLED and SER_RS485_RTS_ON_SEND.
        assert flags == [0b11]


async def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "serialx", None)
    with pytest.raises(rr.LinkError, match=r"pip install .*\[serialx\]"):
        await rr.Bus(tmp_path / "port", backend="serialx").open()
