"""`replay://FILE`: answer each request as the readers did when the capture was made."""

import asyncio
import re
from collections import defaultdict, deque
from pathlib import Path

from rr_async.errors import LinkError
from rr_async.line.capture.file import HIDDEN, CaptureError, Entry, Turn, read_captures
from rr_async.line.port.connector import Connector
from rr_async.wire.hexadecimal import spaced_hex

# Len, address, Cmd and State: what a capture shows of a command with a key.
_HEAD = 4
_SAME_PROGRAM = "Replay it to the program, and with the options, that it was recorded from."


class _Script:
    """What is still to be played.

    Requests are matched by their bytes, and equal ones in their order. Two tasks need not take
    their turns in the same order twice.
    """

    def __init__(self, turns: list[Turn]) -> None:
        self.openings: deque[Turn] = deque()
        self._answers: dict[str, deque[Turn]] = defaultdict(deque)
        # Why the replay cannot go on.
        self.failure: LinkError | None = None
        for turn in turns:
            is_request = turn.request.kind == "sent"
            (self._answers[turn.request.text] if is_request else self.openings).append(turn)

    def answer(self, frame: bytes) -> Turn:
        # Only the head is quoted, as the rest may be a key.
        head = spaced_hex(frame[:_HEAD])
        request = f"{head} ... (Cmd {frame[2]:02X}, State {frame[3]:02X}, to reader {frame[1]})"
        forms = spaced_hex(frame), head + f" {HIDDEN}" * (len(frame) - _HEAD)
        for turns in filter(None, map(self._answers.get, forms)):
            turn = _with_echo_restored(turns.popleft(), frame)
            if any(HIDDEN in entry.text for entry in turn.heard if entry.kind == "received"):
                problem = f"the capture hides the reply to {request}, as it may hold a key"
                raise LinkError(problem, hint="Leave that call out of the replay.")
            return turn
        further = "further " if any(form in self._answers for form in forms) else ""
        raise LinkError(f"the capture has no {further}request {request}", hint=_SAME_PROGRAM)


def _with_echo_restored(turn: Turn, frame: bytes) -> Turn:
    """The echo of a command with a key is hidden like that command, but now we have its bytes."""
    chunks = [entry for entry in turn.heard if entry.kind == "received"]
    stream = " ".join(entry.text for entry in chunks)
    stream = stream.replace(turn.request.text, spaced_hex(frame))
    restored, start = [], 0
    for entry in chunks:
        restored.append(entry._replace(text=stream[start : start + len(entry.text)]))
        start += len(entry.text) + 1
    return Turn(turn.request, restored + [entry for entry in turn.heard if entry.kind == "lost"])


class _Player(asyncio.Transport):
    def __init__(self, script: _Script, protocol: asyncio.Protocol, opening: Turn) -> None:
        super().__init__()
        self._script = script
        self._protocol = protocol
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._is_closing = False
        self._play(opening)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        try:
            self._play(self._script.answer(bytes(data)))
        except LinkError as error:
            self._script.failure = error
            self._end(error)

    def is_closing(self) -> bool:
        return self._is_closing

    def close(self) -> None:
        self._end(None)

    abort = close

    def _play(self, turn: Turn) -> None:
        # What is left of the turn before came while the line was idle, so it answered nothing.
        self._stop_playing()
        self._cue(deque(turn.heard), self._loop.time() - turn.request.time)

    def _cue(self, entries: deque[Entry], shift: float) -> None:
        if entries:
            self._timer = self._loop.call_at(entries[0].time + shift, self._deliver, entries, shift)

    def _deliver(self, entries: deque[Entry], shift: float) -> None:
        entry = entries.popleft()
        if entry.kind == "lost":
            self._end(LinkError(entry.text, hint="It is so in the capture."))
        else:
            # First, as these bytes may bring on the next request.
            self._cue(entries, shift)
            self._protocol.data_received(entry.data)

    def _stop_playing(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _end(self, error: Exception | None) -> None:
        self._stop_playing()
        if not self._is_closing:
            self._is_closing = True
            self._loop.call_soon(self._protocol.connection_lost, error)


class ReplayConnector(Connector):
    def __init__(self, place: str) -> None:
        """`place` is a path, with `#2` after it for the second capture in that file."""
        match = re.fullmatch(r"(.+?)(?:#([1-9][0-9]{0,5}))?", place)
        if match is None:
            raise ValueError("the URL lacks its file: use replay://FILE")
        self._path, self._number = Path(match[1]), int(match[2] or 1)
        self._script: _Script | None = None

    async def connect(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        script = self._script = self._script or await asyncio.to_thread(self._load)
        if script.failure is not None:
            raise LinkError(script.failure.problem, hint=script.failure.hint)
        if not script.openings:
            raise LinkError("the capture does not open the port again", hint=_SAME_PROGRAM)
        opening = script.openings.popleft()
        if opening.request.kind == "refused":
            raise LinkError(opening.request.text, hint="It is so in the capture.")
        # Over a network, short deadlines allow for the time that connecting took.
        if took := re.fullmatch(r"in (\d\.\d+) s", opening.request.text):
            await asyncio.sleep(float(took[1]))
        transport = _Player(script, protocol, opening)
        protocol.connection_made(transport)
        return transport

    def _load(self) -> _Script:
        try:
            captures = read_captures(self._path)
        except CaptureError as error:
            raise LinkError(error.problem, hint=error.hint) from error
        if self._number > len(captures):
            raise LinkError(f"{self._path} has no capture {self._number}, only {len(captures)}")
        capture = captures[self._number - 1]
        self.networked = capture.networked
        return _Script(capture.turns())
