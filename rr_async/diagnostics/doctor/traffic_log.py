"""Records all traffic on a line, including errors that the bus corrects or drops silently."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

from attrs import Factory, define

from rr_async.line.exchange.replies import Exchange, InfoExchange
from rr_async.line.exchange.transceiver import Transceiver
from rr_async.wire.frames import Reply

# More than the longest scan has frames. It bounds the memory that a flood of bytes takes.
_MAX_CHUNKS = 5000

Kind = Literal["reply", "unasked", "noise", "echo"]


class Chunk(NamedTuple):
    time: float
    kind: Kind
    data: bytes

    @property
    def reply(self) -> Reply:
        return Reply.from_frame(self.data)


@define(eq=False)
class LogEntry:
    """One command, and all that was heard before the next."""

    exchange: Exchange
    # False where silence is no error, as when an address is only being tried.
    is_counted: bool
    chunks: list[Chunk] = Factory(list)
    timed_out: bool = False
    # Whether the reader did the work though no reply came, where that could be checked.
    was_executed: bool | None = None

    def of_kind(self, *kinds: Kind) -> list[Chunk]:
        return [chunk for chunk in self.chunks if chunk.kind in kinds]

    @property
    def is_check(self) -> bool:
        """Whether it is a GetInfo of the bus, whose short deadline a healthy reader may miss."""
        return isinstance(self.exchange, InfoExchange)

    @property
    def noise(self) -> bytes:
        return b"".join(chunk.data for chunk in self.of_kind("noise"))

    @property
    def seconds(self) -> float:
        """From sending to the reply's last frame."""
        frames = self.of_kind("reply") or self.of_kind("unasked")
        return frames[-1].time - self.exchange.sent_at


class TrafficLog:
    """Becomes a transceiver's `TrafficListener`, and passes all on to the one that it had."""

    def __init__(self, transceiver: Transceiver) -> None:
        self.entries: list[LogEntry] = []
        self._before_first_command: list[Chunk] = []
        self._is_counting = True
        self._transceiver = transceiver
        self._trace, transceiver.trace = transceiver.trace, self

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Leave what is sent in this block out of the error rate."""
        counted, self._is_counting = self._is_counting, False
        try:
            yield
        finally:
            self._is_counting = counted

    async def listen(self, seconds: float) -> list[Chunk]:
        """Wait, and return what came meanwhile that was no answer to a check of the bus."""
        since = now()
        await asyncio.sleep(seconds)
        if not self.entries:
            return self._before_first_command
        return [
            chunk
            for entry in self.entries
            for chunk in entry.of_kind("unasked", "noise")
            if chunk.time > since
            if chunk.kind == "unasked" or chunk.time > entry.exchange.deadline
        ]

    def sent(self, exchange: Exchange) -> None:
        self.entries.append(LogEntry(exchange, self._is_counting))
        self._trace.sent(exchange)

    def received(self, frame: bytes, answers: Exchange | None) -> None:
        self._keep("unasked" if answers is None else "reply", frame)
        self._trace.received(frame, answers)

    def skipped(self, data: bytes, why: str) -> None:
        self._keep("echo" if why == "echo" else "noise", data)
        self._trace.skipped(data, why)

    def unanswered(self, exchange: Exchange) -> None:
        self.entries[-1].timed_out = True
        self._trace.unanswered(exchange)

    def _keep(self, kind: Kind, data: bytes) -> None:
        chunks = self.entries[-1].chunks if self.entries else self._before_first_command
        if len(chunks) < _MAX_CHUNKS:
            chunks.append(Chunk(self._transceiver.last_heard, kind, data))


def now() -> float:
    return asyncio.get_running_loop().time()
