"""Keep all that crosses a line, as the bus itself mends or drops much of it without a word."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

from attrs import Factory, define

from rr_async.line.exchange.replies import Exchange, InfoExchange
from rr_async.line.exchange.transceiver import Transceiver
from rr_async.wire.frames import Reply

# More than the longest scan has frames. It bounds what a flood can leave.
_MOST_PIECES = 5000

Kind = Literal["reply", "unasked", "noise", "echo"]


class Piece(NamedTuple):
    time: float
    kind: Kind
    data: bytes

    @property
    def reply(self) -> Reply:
        return Reply.from_frame(self.data)


@define(eq=False)
class Turn:
    """One command, and all that was heard before the next."""

    exchange: Exchange
    # False where silence is no error, as when an address is only being tried.
    counts: bool
    pieces: list[Piece] = Factory(list)
    timed_out: bool = False
    # Whether the reader did the work though no reply came, where that could be checked.
    was_executed: bool | None = None

    def of_kind(self, *kinds: Kind) -> list[Piece]:
        return [piece for piece in self.pieces if piece.kind in kinds]

    @property
    def is_check(self) -> bool:
        """Whether it is a GetInfo of the bus, whose short deadline a sound reader may miss."""
        return isinstance(self.exchange, InfoExchange)

    @property
    def noise(self) -> bytes:
        return b"".join(piece.data for piece in self.of_kind("noise"))

    @property
    def seconds(self) -> float:
        """From sending to the reply's last frame."""
        frames = self.of_kind("reply") or self.of_kind("unasked")
        return frames[-1].time - self.exchange.sent_at


class Witness:
    """Becomes a transceiver's `Observer`, and passes everything on to the one that it had."""

    def __init__(self, transceiver: Transceiver) -> None:
        self.turns: list[Turn] = []
        self._before_first_turn: list[Piece] = []
        self._counts = True
        self._transceiver = transceiver
        self._trace, transceiver.trace = transceiver.trace, self

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Leave what is sent in this block out of the error rate."""
        counted, self._counts = self._counts, False
        try:
            yield
        finally:
            self._counts = counted

    async def listen(self, seconds: float) -> list[Piece]:
        """Wait, and give what came meanwhile that was no answer to a check of the bus."""
        since = now()
        await asyncio.sleep(seconds)
        if not self.turns:
            return self._before_first_turn
        return [
            piece
            for turn in self.turns
            for piece in turn.of_kind("unasked", "noise")
            if piece.time > since
            if piece.kind == "unasked" or piece.time > turn.exchange.deadline
        ]

    def sent(self, exchange: Exchange) -> None:
        self.turns.append(Turn(exchange, self._counts))
        self._trace.sent(exchange)

    def received(self, frame: bytes, answers: Exchange | None) -> None:
        self._keep("unasked" if answers is None else "reply", frame)
        self._trace.received(frame, answers)

    def skipped(self, data: bytes, why: str) -> None:
        self._keep("echo" if why == "echo" else "noise", data)
        self._trace.skipped(data, why)

    def unanswered(self, exchange: Exchange) -> None:
        self.turns[-1].timed_out = True
        self._trace.unanswered(exchange)

    def _keep(self, kind: Kind, data: bytes) -> None:
        pieces = self.turns[-1].pieces if self.turns else self._before_first_turn
        if len(pieces) < _MOST_PIECES:
            pieces.append(Piece(self._transceiver.last_heard, kind, data))


def now() -> float:
    return asyncio.get_running_loop().time()
