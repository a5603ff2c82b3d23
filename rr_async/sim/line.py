"""The public interface of a simulated line."""

import asyncio
from collections import Counter, deque
from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager
from itertools import count
from os import PathLike
from random import Random
from typing import Literal, Unpack, get_args
from weakref import WeakValueDictionary

from rr_async.checks import check_choice, check_int, check_seconds
from rr_async.sim import tcp, terminal
from rr_async.sim.air import Air
from rr_async.sim.faults import TRANSIENT_FAULTS, Fault, Injection
from rr_async.sim.firmware.state import ReaderOptions
from rr_async.sim.link import Delivery
from rr_async.sim.log import CommandRecord
from rr_async.sim.reader import SimReader
from rr_async.sim.timing import Timing
from rr_async.sim.traffic import Traffic
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

LINES_BY_URL: "WeakValueDictionary[str, SimLine]" = WeakValueDictionary()
_line_numbers = count(1)

_REFERENCE = Timing()
_SERIALS = 1 << 40
# Odd, so that stepping by it visits every serial number before any repeats.
_SERIAL_STEP = 0x9E3779B97F


class SimLine:
    """An RS485 line with simulated readers. The same seed gives the same UIDs, noise and faults.

    With `air`, tags miss commands as that `Air` describes, and the seed fixes that too.
    Use it from one thread: that of the event loop on which it is connected or served.
    """

    def __init__(
        self,
        baudrate: int = 19200,
        timing: Timing = _REFERENCE,
        seed: int = 0,
        *,
        log_size: int = 10_000,
        air: Air | None = None,
    ) -> None:
        if not isinstance(timing, Timing):
            raise TypeError(f"timing must be a Timing, not {type(timing).__name__}")
        if not isinstance(air, Air | None):
            raise TypeError(f"air must be an Air, such as Air.TYPICAL, not {type(air).__name__}")
        self._baudrate = check_int("baudrate", baudrate, 50, 10_000_000)
        self._timing = timing
        check_int("log_size", log_size, 0, 10**9)
        self._traffic = Traffic(timing.bits_per_byte / baudrate, seed, log_size, air)
        self._traffic.lose_port = self._lose_port
        self._readers: list[SimReader] = []
        self._random = Random(f"line {seed}")
        self._serial = self._random.randrange(_SERIALS)
        self._replug: asyncio.Handle | None = None
        self._url = f"sim://line-{next(_line_numbers)}"
        LINES_BY_URL[self._url] = self

    def __repr__(self) -> str:
        return f"<SimLine {self._url}, {len(self._readers)} readers>"

    @property
    def url(self) -> str:
        """Where a `Bus` in this process finds the line, for as long as the line is referenced."""
        return self._url

    @property
    def baudrate(self) -> int:
        """The readers' speed. A host at another gets no answer."""
        return self._baudrate

    @property
    def timing(self) -> Timing:
        """How long bytes and commands take. It is fixed when the line is made."""
        return self._timing

    @property
    def readers(self) -> list[SimReader]:
        """A new list of the readers, oldest first."""
        return list(self._readers)

    def add_reader(
        self, address: int, model: Model | str = Model.RR9001, **options: Unpack[ReaderOptions]
    ) -> SimReader:
        """Connect a new reader. Two may share an address, and then collide."""
        random = Random(self._random.getrandbits(64))
        reader = SimReader(
            self._traffic, self._timing, random, self._new_uid, address, model, **options
        )
        self._readers.append(reader)
        self._traffic.firmwares.append(reader._firmware)
        self._traffic.disturbances.add_antenna(reader._antenna)
        self._traffic.index_readers()
        return reader

    def remove_reader(self, reader: SimReader) -> None:
        """Disconnect a reader permanently, even in the middle of a reply."""
        if reader not in self._readers:
            raise ValueError(f"{reader!r} is not on this line")
        self._readers.remove(reader)
        self._traffic.interrupt(reader._firmware)
        self._traffic.firmwares.remove(reader._firmware)
        self._traffic.disturbances.remove_antenna(reader._antenna)
        reader._antenna.disconnect()
        self._traffic.index_readers()

    def serve_pty(
        self, link: str | PathLike[str] | None = None, *, strict_baudrate: bool = False
    ) -> AbstractAsyncContextManager[str]:
        """Serve on a pseudo-terminal, and yield the path of a symbolic link to it. POSIX only.

        With `strict_baudrate`, a host that has set another speed than the line's is ignored.
        """
        return terminal.serve(self._traffic, link, self._baudrate if strict_baudrate else None)

    def serve_tcp(
        self, port: int = 0, *, id: str | bytes = "", prefix: bool = False
    ) -> AbstractAsyncContextManager[str]:
        """Serve up to `max_hosts` clients on loopback, and yield the `socket://` URL.

        An `id` is sent first on each connection, and with `prefix` before every packet too.
        """
        check_int("port", port, 0, 65535)
        registration = tcp.Registration.of(id, prefix)
        return tcp.ListeningConverter(self._traffic, port, registration).running()

    def dial_in(
        self, port: int, *, id: str | bytes = "", prefix: bool = False, redial: float = 1.0
    ) -> AbstractAsyncContextManager[str]:
        """Connect to a port on loopback, and yield the `listen://` URL of a bus that takes it.

        It dials again `redial` seconds after each failure. `id` and `prefix` are as in `serve_tcp`.
        """
        check_int("port", port, 1, 65535)
        check_seconds("redial", redial, 0.001)
        registration = tcp.Registration.of(id, prefix)
        return tcp.DiallingConverter(self._traffic, port, registration, redial).running()

    def unplug(self) -> None:
        """Drop the host's connection, and refuse new ones until `plug`."""
        self._cancel_replug()
        self._traffic.link.unplug()

    def plug(self) -> None:
        """Accept connections again after `unplug`. Readers have kept their state."""
        self._cancel_replug()
        self._traffic.link.plug()

    def stall(self) -> None:
        """Leave the present connection up, but let nothing through it. New connections work."""
        self._traffic.link.stall()

    @property
    def log(self) -> deque[CommandRecord]:
        """The last `log_size` commands."""
        return self._traffic.log

    @property
    def overlaps(self) -> int:
        """How many commands were sent while a reader was working or answering."""
        return self._traffic.overlaps

    @property
    def echo(self) -> bool | str:
        """Whether the host gets its own bytes back: False, True, or "split" for two halves."""
        return self._traffic.wire.echo

    @echo.setter
    def echo(self, echo: bool | Literal["whole", "split"]) -> None:
        self._traffic.wire.echo = check_choice("echo", echo, (False, True, "whole", "split"))

    @property
    def delivery(self) -> Delivery:
        """What the host gets as one chunk: "frames", "bytes", 16 ms "batches" or "replies"."""
        return self._traffic.link.delivery

    @delivery.setter
    def delivery(self, delivery: Delivery) -> None:
        self._traffic.link.delivery = check_choice("delivery", delivery, get_args(Delivery))

    @property
    def gap(self) -> float:
        """Seconds for which the link pauses in the middle of each reply frame."""
        return self._traffic.wire.gap

    @gap.setter
    def gap(self, gap: float) -> None:
        self._traffic.wire.gap = check_seconds("gap", gap)

    @property
    def delay(self) -> float:
        """Seconds that the link adds to each exchange, as an adapter or a network does.

        All that goes to the host arrives this much later.
        """
        return self._traffic.link.delay

    @delay.setter
    def delay(self, delay: float) -> None:
        self._traffic.link.delay = check_seconds("delay", delay)

    @property
    def max_hosts(self) -> int:
        """How many hosts may be connected at once, in this process or over TCP. At first, 1.

        As with many TCP converters, each gets every reply, and none sees the others' commands.
        """
        return self._traffic.link.max_hosts

    @max_hosts.setter
    def max_hosts(self, max_hosts: int) -> None:
        self._traffic.link.max_hosts = check_int("max_hosts", max_hosts, 1, 16)

    def babble(self, on: bool = True) -> None:
        """Fill the wire with garbage, until `babble(False)` or `clear_faults`."""
        self._traffic.set_babbling(on)

    def inject(
        self,
        fault: Fault | str,
        address: int | None = None,
        cmd: int | None = None,
        frame: int | None = None,
        times: int = 1,
        *,
        state: int | None = None,
        data: bytes | None = None,
        offset: int | None = None,
        keep: int | None = None,
        delay: float | None = None,
        uid: str | Uid | None = None,
    ) -> None:
        """Apply `fault` to the next `times` commands that a reader hears and that match.

        `frame` picks a frame of a scan's stream: 0 is the first and -1 the terminator.
        """
        tag = None if uid is None else Uid(uid)
        injection = Injection(
            Fault(fault), address, cmd, state, frame, data, offset, keep, delay, tag
        )
        self._traffic.faults.add(injection, times)

    def inject_randomly(
        self,
        rate: float,
        faults: Iterable[Fault] = TRANSIENT_FAULTS,
        *,
        delay: float = 2.0,
        vanish: bool = False,
    ) -> None:
        """Apply one of `faults` to that share of all commands. A rate of 0 ends it.

        Delays are up to `delay` seconds. Only with `vanish` may a tag's frame be lost unnoticed.
        """
        self._traffic.faults.randomise(rate, faults, delay, vanish)

    def clear_faults(self) -> None:
        """End waiting and random faults, babble and endless scans. Counts and settings stay."""
        self._traffic.faults.clear()
        self.babble(False)
        for firmware in self._traffic.firmwares:
            firmware.iso15693.endless = False

    @property
    def injected(self) -> Counter[Fault]:
        """How often each fault has been applied."""
        return self._traffic.faults.injected

    @property
    def undetectable(self) -> int:
        """How often noise or damage has formed a frame with a right CRC."""
        return self._traffic.wire.audit.undetectable

    @property
    def vanished(self) -> int:
        """How many tag frames a fault took out of a stream, leaving one byte or none."""
        return self._traffic.faults.vanished

    def _new_uid(self) -> Uid:
        self._serial = (self._serial + _SERIAL_STEP) % _SERIALS
        return Uid(b"\xe0\x04\x01" + self._serial.to_bytes(5))

    def _lose_port(self, when: float, delay: float) -> None:
        # If the host has gone meanwhile, there is no port to lose.
        if self._traffic.link.hosts and (loop := self._traffic.timeline.loop):
            self.unplug()
            self._replug = loop.call_at(when + delay, self.plug)

    def _cancel_replug(self) -> None:
        if self._replug is not None:
            self._replug.cancel()
            self._replug = None
