"""The RS485 wire. Bytes take time on it, and two senders at once corrupt each other's bytes."""

from collections.abc import Callable
from random import Random

from rr_async.sim.crc_audit import CrcAudit
from rr_async.sim.link import BATCH_TIME, Link
from rr_async.sim.timeline import Timeline

# Times closer than this are the same: virtual clocks count in microseconds.
TIME_TOLERANCE = 2e-6


class Burst:
    """Bytes sent back to back."""

    __slots__ = (
        "after",
        "before",
        "damaged",
        "data",
        "end",
        "ends_reply",
        "first",
        "from_host",
        "on_sent",
        "passed",
        "sender",
        "start",
    )  # fmt: skip

    def __init__(self, sender: object, start: float, data: bytes) -> None:
        self.sender = sender
        self.start = self.end = start
        self.data = data
        self.from_host = False
        self.damaged = False
        self.ends_reply = True
        # Bytes before `first` were overwritten by another sender. Those before `passed` are sent.
        self.first = self.passed = 0
        # Extra bytes that reach the host with these, each with whether they are noise.
        self.before: tuple[bytes, bool] | None = None
        self.after: tuple[bytes, bool] | None = None
        self.on_sent: Callable[[float], None] | None = None


class Wire:
    def __init__(self, timeline: Timeline, link: Link, byte_time: float, random: Random) -> None:
        self.byte_time = byte_time
        self.echo: bool | str = False
        self.gap = 0.0
        self.audit = CrcAudit()
        self.bursts: list[Burst] = []
        self._timeline = timeline
        self._link = link
        self._random = random
        self._piece_size = max(1, int(BATCH_TIME / byte_time)) if byte_time else 1 << 16

    def send(self, burst: Burst) -> None:
        """Put `burst` on the wire at its start time, which is now or later."""
        burst.end = burst.start + len(burst.data) * self.byte_time
        for other in self.bursts:
            if other.sender is not burst.sender:
                self._collide(*((other, burst) if other.start <= burst.start else (burst, other)))
        self.bursts.append(burst)
        self._plan_piece(burst)

    def cut_off(self, sender: object, when: float) -> None:
        """End what `sender` is sending, or was about to."""
        for burst in self.bursts:
            if burst.sender is sender:
                sent = int((when - burst.start) / self.byte_time) if self.byte_time else 0
                burst.data = burst.data[: max(sent, burst.passed)]
                burst.end = burst.start + len(burst.data) * self.byte_time
                burst.damaged = True
                burst.on_sent = burst.before = burst.after = None

    def _collide(self, early: Burst, late: Burst) -> None:
        if self.byte_time:
            if late.start >= early.end - TIME_TOLERANCE:
                return
            offset = int((late.start - early.start) / self.byte_time)
        elif late.start == early.start:
            offset = 0
        else:
            return
        size = min(len(early.data) - offset, len(late.data))
        if size <= 0:
            return
        self._corrupt(early, offset, size)
        self._corrupt(late, 0, size)
        # The host receives each moment of the wire once.
        if self.echo or not early.from_host:
            late.first = max(late.first, size)

    def _corrupt(self, burst: Burst, offset: int, size: int) -> None:
        data, end = burst.data, offset + size
        flips = self._random.randbytes(size).replace(b"\x00", b"\xff")
        noise = (int.from_bytes(data[offset:end]) ^ int.from_bytes(flips)).to_bytes(size)
        burst.data = data[:offset] + noise + data[end:]
        burst.damaged = True

    def _plan_piece(self, burst: Burst) -> None:
        size = len(burst.data)
        if burst.from_host and not self.echo:
            stop = size
        elif self._link.delivery in ("bytes", "batches"):
            stop = min(size, burst.passed + 1)
        else:
            stop = min(size, burst.passed + self._piece_size)
            is_halved = self.echo == "split" if burst.from_host else self.gap
            if is_halved and burst.passed < size // 2:
                stop = min(stop, size // 2)
        self._timeline.at(burst.start + stop * self.byte_time, self._pass_piece, (burst, stop))

    def _pass_piece(self, when: float, piece: tuple[Burst, int]) -> None:
        burst, stop = piece
        is_last = stop >= len(burst.data)
        if self.echo or not burst.from_host:
            self._deliver(when, burst, stop, is_last)
        burst.passed = stop
        if not is_last:
            self._plan_piece(burst)
            return
        self.bursts.remove(burst)
        on_sent, burst.on_sent = burst.on_sent, None
        if on_sent is not None:
            on_sent(when)

    def _deliver(self, when: float, burst: Burst, stop: int, is_last: bool) -> None:
        data = burst.data[max(burst.passed, burst.first) : stop]
        if burst.before or burst.after or burst.damaged or self.audit.is_watching:
            parts = (
                None if burst.passed else burst.before,
                (data, burst.damaged),
                burst.after if is_last else None,
            )
            data = b"".join(self.audit.watch(*part) for part in parts if part)
        self._link.carry(when, data, is_last and burst.ends_reply)
        if self.gap and not burst.from_host and stop == len(burst.data) // 2:
            self._link.hold(when + self.gap)
