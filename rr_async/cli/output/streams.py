"""Make the standard streams behave alike on every system, and in every encoding."""

import errno
import io
import os
import select
import stat
import sys
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

if sys.platform == "win32":
    from rr_async.cli import win32


def prepare_streams() -> None:
    """Call this before anything is printed."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            # As under pythonw.exe.
            stream = open(os.devnull, "w", encoding="utf-8")  # noqa: SIM115
        elif sys.platform == "win32" and stream is getattr(sys, f"__{name}__") and is_pipe(stream):
            pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
            stream = io.TextIOWrapper(pipe, stream.encoding, line_buffering=True)
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
        setattr(sys, name, stream)


def as_printed(text: str) -> str:
    """Return `text` as stdout shows it, with escapes for what its encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def descriptor_of(stream: IO[Any]) -> int | None:
    try:
        return stream.fileno()
    except (OSError, ValueError):
        return None


def is_terminal(stream: IO[Any] | None) -> bool:
    if stream is None or not stream.isatty():
        return False
    # On Windows, every device passes for a terminal, even NUL.
    if sys.platform == "win32" and (descriptor := descriptor_of(stream)) is not None:
        return win32.is_console(descriptor)
    return True


def is_pipe(stream: IO[Any]) -> bool:
    descriptor = descriptor_of(stream)
    return descriptor is not None and stat.S_ISFIFO(os.fstat(descriptor).st_mode)


def has_hung_up(descriptor: int) -> bool:
    """Return whether a pipe's reader or a terminal has gone.

    On Windows, this waits for any write that is under way.
    """
    if sys.platform == "win32":
        return win32.is_pipe_closed(descriptor)
    poll = select.poll()
    poll.register(descriptor, 0)
    return any(flags & (select.POLLERR | select.POLLHUP) for _, flags in poll.poll(0))


def write(descriptor: int, data: "ReadableBuffer") -> int:
    """Like `os.write`, but a closed pipe is EPIPE on Windows too."""
    try:
        return os.write(descriptor, data)
    except OSError as error:
        if error.errno == errno.EINVAL and has_hung_up(descriptor):
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from None
        raise


class _Pipe(io.FileIO):
    def write(self, data: "ReadableBuffer") -> int:
        return write(self.fileno(), data)
