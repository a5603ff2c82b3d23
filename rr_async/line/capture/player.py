"""`replay://FILE`: answer each request as the readers did when the capture was made."""

import asyncio
import re
from collections import defaultdict, deque
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from rr_async.errors import LinkError
from rr_async.line.capture.file import (
    DIALLED_IN,
    HIDDEN,
    Capture,
    CaptureEntry,
    CaptureError,
    RecordedRequest,
    read_captures,
)
from rr_async.line.capture.history import histories_of, replies_to
from rr_async.line.port.connector import Connector
from rr_async.wire.hexadecimal import spaced_hex

if TYPE_CHECKING:
    from rr_async.line.capture.reenactment import Reenactment

# Len, address, Cmd and State: what a capture shows of a command with a key.
_HEAD = 4
# Seconds by which a monitor may outlast its capture, to meet the last arrivals and departures.
_OVERTIME = 30.0
_AS_RECORDED = "It is so in the capture."
_SAME_PROGRAM = "Replay it to the program, and with the options, that it was recorded from."


class ReplayEndedError(LinkError):
    """The port is gone for good, unlike one that was lost in the capture."""


class ReplayFinishedError(ReplayEndedError):
    """A monitor has been played the whole capture."""


class _Playlist:
    """What is still to be played.

    Requests are matched by their bytes, and equal ones in their order. Two tasks need not take
    their turns in the same order twice. No answer is played twice. A monitor's polls are the
    exception: a `Reenactment` answers those.
    """

    def __init__(self, capture: Capture) -> None:
        requests = capture.requests()
        self._baudrate = capture.baudrate
        self._histories = histories_of(requests)
        self.reenactments: dict[int, Reenactment] = {}
        self._port_losses: list[tuple[float, str]] = []
        # The loop's time at the capture's start, once a monitor has sent its first poll.
        self._started_at: float | None = None
        self.openings: deque[RecordedRequest] = deque()
        self._answers: dict[str, deque[RecordedRequest]] = defaultdict(deque)
        self.failure: ReplayEndedError | None = None
        self._reached = 0.0
        self._length = max((recorded.request.time for recorded in requests), default=0.0)
        for recorded in requests:
            is_request = recorded.request.kind == "sent"
            (self._answers[recorded.request.text] if is_request else self.openings).append(recorded)

    def note_monitored(self, address: int) -> None:
        # Programs that drive real readers need not load the simulator.
        from rr_async.line.capture.reenactment import Reenactment

        if address in self._histories and address not in self.reenactments:
            history = self._histories[address]
            self.reenactments[address] = Reenactment(address, history, self._baudrate, self._length)
            self._port_losses += (it for it in history.port_losses if it[0] > self._reached)
            self._port_losses.sort()

    def answer_poll(self, frame: bytes, loop_time: float, deliver: Callable[[bytes], None]) -> bool:
        """Have a monitor's poll answered, or return False. Raise if the port is lost by now."""
        if (reenactment := self.reenactments.get(frame[1])) is None:
            return False
        if self._started_at is None:
            self._started_at = loop_time - self._reached
        now = loop_time - self._started_at
        if self._port_losses and now >= self._port_losses[0][0]:
            raise LinkError(self._port_losses.pop(0)[1], hint=_AS_RECORDED)
        if now > self._length + _OVERTIME or (
            now > self._length and all(it.is_finished(now) for it in self.reenactments.values())
        ):
            problem = f"the replay has played the whole capture, of {self._length:.1f} s"
            self.failure = ReplayFinishedError(problem)
            raise self.failure
        return reenactment.answer(frame, now, deliver)

    def answer(self, frame: bytes) -> RecordedRequest:
        request = _describe_request(frame)
        forms = spaced_hex(frame), spaced_hex(frame[:_HEAD]) + f" {HIDDEN}" * (len(frame) - _HEAD)
        for requests in filter(None, map(self._answers.get, forms)):
            recorded = _with_echo_restored(requests.popleft(), frame)
            self._reached = recorded.request.time
            if reenactment := self.reenactments.get(frame[1]):
                reenactment.changed_at = self._reached
                # Its port losses are played by their time.
                recorded.heard[:] = (it for it in recorded.heard if it.kind != "lost")
            if any(HIDDEN in entry.text for entry in recorded.heard if entry.kind == "received"):
                problem = f"the capture hides the reply to {request}, as it may hold a key"
                raise self.end(problem, "Leave that call out of the replay.")
            return recorded
        further = "further " if any(form in self._answers for form in forms) else ""
        raise self.end(f"the capture has no {further}request {request}", _SAME_PROGRAM)

    def end(self, cause: str, hint: str) -> ReplayEndedError:
        problem = f"the replay ends at {self._reached:.1f} s of {self._length:.1f} s, as {cause}"
        self.failure = ReplayEndedError(problem, hint=hint)
        return self.failure


def _describe_request(frame: bytes) -> str:
    """Describe a request by its header, as the rest may be a key."""
    head = spaced_hex(frame[:_HEAD])
    return f"{head} ... (Cmd {frame[2]:02X}, State {frame[3]:02X}, to reader {frame[1]})"


def _holds_reply(entries: list[CaptureEntry], request: bytes) -> bool:
    return bool(replies_to(request, b"".join(it.data for it in entries if it.kind == "received")))


def _with_echo_restored(recorded: RecordedRequest, frame: bytes) -> RecordedRequest:
    """The echo of a command with a key is hidden like that command, but now we have its bytes."""
    chunks = [entry for entry in recorded.heard if entry.kind == "received"]
    stream = " ".join(entry.text for entry in chunks)
    stream = stream.replace(recorded.request.text, spaced_hex(frame))
    restored, start = [], 0
    for entry in chunks:
        restored.append(entry._replace(text=stream[start : start + len(entry.text)]))
        start += len(entry.text) + 1
    return RecordedRequest(
        recorded.request, restored + [entry for entry in recorded.heard if entry.kind == "lost"]
    )


class _Player(asyncio.Transport):
    def __init__(
        self, playlist: _Playlist, protocol: asyncio.Protocol, opening: RecordedRequest
    ) -> None:
        super().__init__()
        self._playlist = playlist
        self._protocol = protocol
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._is_closing = False
        self._request = b""
        self._play(opening)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        try:
            self._check_reply_was_heard()
            self._request = bytes(data)
            if self._playlist.answer_poll(
                self._request, self._loop.time(), self._protocol.data_received
            ):
                self._stop_playing()
                self._unplayed.clear()
            else:
                self._play(self._playlist.answer(self._request))
        except LinkError as error:
            self._end(error)

    def is_closing(self) -> bool:
        return self._is_closing

    def close(self) -> None:
        self._end(None)

    abort = close

    def _check_reply_was_heard(self) -> None:
        """End the replay if the bus gave up on a reply that a stalled recording host accepted."""
        if self._unplayed and self._request:
            heard, request = self._recorded.heard, self._request
            played = heard[: -len(self._unplayed)]
            if _holds_reply(heard, request) and not _holds_reply(played, request):
                took = self._unplayed[0].time - self._recorded.request.time
                name = _describe_request(request)
                cause = f"the reply to {name} took {took:.3f} s, and was not awaited"
                raise self._playlist.end(cause, "Replay it with a longer timeout or probe timeout.")

    def _play(self, recorded: RecordedRequest) -> None:
        # What is left of the turn before came while the line was idle, so it answered nothing.
        self._stop_playing()
        self._recorded, self._unplayed = recorded, deque(recorded.heard)
        self._schedule_next(self._loop.time() - recorded.request.time)

    def _schedule_next(self, shift: float) -> None:
        if self._unplayed:
            self._timer = self._loop.call_at(self._unplayed[0].time + shift, self._deliver, shift)

    def _deliver(self, shift: float) -> None:
        entry = self._unplayed.popleft()
        if entry.kind == "lost":
            self._end(LinkError(entry.text, hint=_AS_RECORDED))
        else:
            # Schedule first, as these bytes may trigger the next request.
            self._schedule_next(shift)
            self._protocol.data_received(entry.data)

    def _stop_playing(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _end(self, error: Exception | None) -> None:
        self._stop_playing()
        for reenactment in self._playlist.reenactments.values():
            reenactment.disconnect()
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
        self._playlist: _Playlist | None = None
        self._monitored: set[int] = set()

    def note_monitored(self, address: int) -> None:
        self._monitored.add(address)
        if self._playlist is not None:
            self._playlist.note_monitored(address)

    async def connect(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        playlist = self._playlist = self._playlist or await asyncio.to_thread(self._load)
        for address in self._monitored:
            playlist.note_monitored(address)
        if playlist.failure is not None:
            raise type(playlist.failure)(playlist.failure.problem, hint=playlist.failure.hint)
        if not playlist.openings:
            raise playlist.end("the capture does not open the port again", _SAME_PROGRAM)
        opening = playlist.openings.popleft()
        if opening.request.kind == "refused":
            raise LinkError(opening.request.text, hint=_AS_RECORDED)
        self.is_dialled_in = opening.request.text == DIALLED_IN
        # Over a network, short deadlines allow for the time that connecting took.
        if took := re.fullmatch(r"in (\d\.\d+) s", opening.request.text):
            await asyncio.sleep(float(took[1]))
        transport = _Player(playlist, protocol, opening)
        protocol.connection_made(transport)
        return transport

    def _load(self) -> _Playlist:
        try:
            captures = read_captures(self._path)
        except CaptureError as error:
            raise LinkError(error.problem, hint=error.hint) from error
        if self._number > len(captures):
            raise LinkError(f"{self._path} has no capture {self._number}, only {len(captures)}")
        capture = captures[self._number - 1]
        self.networked = capture.networked
        return _Playlist(capture)
