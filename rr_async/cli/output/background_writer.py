"""Output from inside the event loop, which a stalled pipe or terminal must not hold up."""

import asyncio
import errno
import os
import sys
import threading
import time
from contextlib import suppress
from queue import Empty, Full, Queue
from typing import Self, TextIO

from rr_async.cli.output.streams import descriptor_of, has_hung_up, is_terminal, write

_CAPACITY = 4096
_RETRY_PAUSE = 0.05
# How often an idle thread looks whether its output was closed.
_CHECK_INTERVAL = 0.2
# How long output may take to drain after a signal or a failure.
_DRAIN_TIMEOUT = 1.0


class BackgroundWriter:
    """A stream that a thread writes. Enter and leave it outside the event loop."""

    def __init__(self, stream: TextIO) -> None:
        self.encoding = getattr(stream, "encoding", None) or "utf-8"
        self.failure: OSError | None = None
        self._stream = stream
        self._is_terminal = is_terminal(stream)
        # A console of Windows takes all of Unicode only through its stream.
        is_console = sys.platform == "win32" and self._is_terminal
        self._descriptor = None if is_console else descriptor_of(stream)
        self._has_hung_up = False
        self._waiting: Queue[str | None] = Queue(_CAPACITY)
        self._thread = threading.Thread(target=self._work, name="rr-async output", daemon=True)

    def __enter__(self) -> Self:
        self._stream.flush()
        self._thread.start()
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        timeout = None if error_type is None else _DRAIN_TIMEOUT
        with suppress(Full):
            self._waiting.put(None, timeout=timeout)
            self._thread.join(timeout)

    @property
    def is_idle(self) -> bool:
        return self._waiting.empty()

    @property
    def is_broken(self) -> bool:
        """Whether the output is closed or has failed. This shows without a write."""
        return self._has_hung_up or self.failure is not None

    @property
    def was_closed(self) -> bool:
        """Whether `failure` only means that the pipe's reader or the terminal has gone."""
        gone = errno.EIO if self._is_terminal else errno.EPIPE
        return self.failure is not None and self.failure.errno == gone

    def offer(self, text: str) -> bool:
        """Queue `text` if there is room, and return whether there was."""
        try:
            self._waiting.put_nowait(text)
        except Full:
            return False
        return True

    async def send(self, text: str) -> None:
        while not self.offer(text):  # noqa: ASYNC110
            await asyncio.sleep(_RETRY_PAUSE)

    def _work(self) -> None:
        while (text := self._next_text()) is not None:
            if self.failure is None:
                try:
                    self._write(text)
                except OSError as error:
                    self.failure = error

    def _next_text(self) -> str | None:
        while self._descriptor is not None and not self.is_broken:
            with suppress(Empty):
                return self._waiting.get(timeout=_CHECK_INTERVAL)
            self._has_hung_up = has_hung_up(self._descriptor)
        return self._waiting.get()

    def _write(self, text: str) -> None:
        if self._descriptor is None:
            self._stream.write(text.encode(self.encoding, "backslashreplace").decode(self.encoding))
            self._stream.flush()
            return
        data = text.replace("\n", os.linesep).encode(self.encoding, "backslashreplace")
        # A thread that is stuck inside the stream would hold its lock, and Python could not exit.
        while data:
            try:
                data = data[write(self._descriptor, data) :]
            except BlockingIOError:
                # Some parent processes pass on a pipe that does not block.
                time.sleep(_RETRY_PAUSE)
