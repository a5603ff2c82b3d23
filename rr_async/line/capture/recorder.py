"""Write a capture as the line runs."""

import asyncio
import logging
import re
import threading
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from queue import SimpleQueue

from rr_async.line.capture.file import (
    DIALLED_IN,
    HIDDEN,
    HIDDEN_STRAY,
    CaptureEntry,
    CaptureError,
    header_line,
    starts_like_a_capture,
)
from rr_async.wire.hexadecimal import spaced_hex

logger = logging.getLogger("rr_async.capture")

# Also the bound on what waits for a slow disk.
MAX_BYTES = 64_000_000
_LAST_ENTRY_SIZE = 100


class Recorder:
    """Buffers each chunk until the trace has said which of its bytes may be shown."""

    def __init__(self, path: Path, url: str, *, baudrate: int, networked: bool) -> None:
        self._path, self._url = path, url
        self._header_fields = {"url": url, "baudrate": baudrate, "networked": networked}
        self._began: float | None = None
        self._bytes_left = MAX_BYTES - _LAST_ENTRY_SIZE
        self._lines: SimpleQueue[bytes] = SimpleQueue()
        self._writer: threading.Thread | None = None
        self._last_sent = b"", 0
        # The time and size of each buffered chunk, and those of their bytes that are classified.
        self._chunks: deque[tuple[float, int]] = deque()
        self._classified: deque[str] = deque()

    async def start(self) -> None:
        """Call this each time the bus opens. Only the first time begins a new file."""
        self._loop = asyncio.get_running_loop()
        if self._began is None:
            header = header_line(**self._header_fields, started=datetime.now(UTC).isoformat())
            await asyncio.to_thread(_create, self._path, header, self._url)
            self._began = self._loop.time()
            self._bytes_left -= len(header)
        if self._writer is None:
            self._lines = SimpleQueue()
            self._writer = threading.Thread(
                target=self._write, args=(self._lines,), name="rr_async recorder", daemon=True
            )
            self._writer.start()

    async def stop(self) -> None:
        """Wait until everything is written to the file."""
        self._flush_unclassified()
        writer, self._writer = self._writer, None
        if writer is not None:
            self._lines.put(b"")
            await asyncio.to_thread(writer.join)

    def wrap_receiver(self, receive: Callable[[bytes], None]) -> Callable[[bytes], None]:
        def record_and_receive(chunk: bytes) -> None:
            if chunk:
                self._chunks.append((self._loop.time(), len(chunk)))
            receive(chunk)

        return record_and_receive

    def port_opened(self, took: float | None) -> None:
        self._add(self._loop.time(), "opened", DIALLED_IN if took is None else f"in {took:.6f} s")

    def port_failed(self, problem: str, *, was_open: bool) -> None:
        self._flush_unclassified()
        self._add(self._loop.time(), "lost" if was_open else "refused", problem)

    def sent(self, frame: bytes, shown: int) -> None:
        self._last_sent = frame, shown
        self._add(self._loop.time(), "sent", " ".join(_masked(frame, shown, HIDDEN)))

    def classified(self, piece: bytes, shown: int, *, is_stray: bool) -> None:
        """The next bytes that were received make up `piece`."""
        if is_stray and piece == self._last_sent[0]:
            # An echo gives away no more than its command, and a replay needs it.
            shown, is_stray = self._last_sent[1], False
        self._classified += _masked(piece, shown, HIDDEN_STRAY if is_stray else HIDDEN)
        self._release_chunks()

    def leave_out(self, count: int) -> None:
        """So many of the bytes that were received never crossed the line."""
        self._classified += [""] * count
        self._release_chunks()

    def _release_chunks(self) -> None:
        while self._chunks and len(self._classified) >= self._chunks[0][1]:
            time, size = self._chunks.popleft()
            if text := " ".join(filter(None, [self._classified.popleft() for _ in range(size)])):
                self._add(time, "received", text)

    def _flush_unclassified(self) -> None:
        unclassified = sum(size for _, size in self._chunks) - len(self._classified)
        self._classified += [HIDDEN_STRAY] * unclassified
        self._release_chunks()

    def _add(self, time: float, kind: str, text: str) -> None:
        if self._writer is None or self._began is None or self._bytes_left < 0:
            return
        entry = CaptureEntry(max(time - self._began, 0.0), kind, text)
        line = entry.to_line()
        self._bytes_left -= len(line)
        if self._bytes_left < 0:
            logger.warning("%s: the capture is full, so recording has stopped", self._path)
            line = CaptureEntry(entry.time, "stopped", "the capture is full").to_line()
        self._lines.put(line)

    def _write(self, lines: SimpleQueue[bytes]) -> None:
        try:
            with self._path.open("ab") as file:
                for line in iter(lines.get, b""):
                    file.write(line)
                    if lines.empty():
                        file.flush()
        except OSError as error:
            self._bytes_left = -1
            logger.warning("%s: recording has stopped (%s)", self._path, error.strerror)


def _masked(data: bytes, shown: int, mark: str) -> list[str]:
    return [*spaced_hex(data[:shown]).split(), *[mark] * (len(data) - shown)]


def _create(path: Path, header: bytes, url: str) -> None:
    played = re.fullmatch(r"replay://(.+?)(#\d+)?", url.strip(), re.IGNORECASE)
    try:
        if played and Path(played[1]).resolve() == path.resolve():
            raise CaptureError(f"{path} is the capture to replay", hint="Record to another path.")
        if path.exists() and (not path.is_file() or path.stat().st_size):
            if not (path.is_file() and starts_like_a_capture(path)):
                problem = f"{path} exists and is not a capture, so it is left as it is"
                raise CaptureError(problem, hint="Record to another path.")
            # A service that restarts must not overwrite the capture of its crash.
            path.replace(f"{path}.old")
        path.write_bytes(header)
    except OSError as error:
        problem = f"the capture {path} cannot be written ({error.strerror})"
        raise CaptureError(problem, hint="Record to another path.") from error
