"""Show log records on stderr, without ever making the event loop wait for it."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from rr_async.cli.output.background_writer import BackgroundWriter
from rr_async.cli.output.printing import printable_lines


def wire_trace() -> AbstractContextManager[None]:
    wire = logging.getLogger("rr_async.wire")
    form = logging.Formatter("%(asctime)s.%(msecs)03d %(message)s", "%H:%M:%S")
    return _logging_to_stderr(wire, form, wire, logging.DEBUG)


def service_log() -> AbstractContextManager[None]:
    """Log our own INFO messages, and the warnings of every library."""
    form = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    return _logging_to_stderr(
        logging.getLogger(), form, logging.getLogger("rr_async"), logging.INFO
    )


def warnings_on_stderr(logger: str) -> AbstractContextManager[None]:
    shown = logging.getLogger(logger)
    return _logging_to_stderr(
        shown, logging.Formatter("Warning: %(message)s"), shown, logging.WARNING
    )


@contextmanager
def warnings_passed_to(take: Callable[[str], object], logger: str) -> Iterator[None]:
    class CallbackHandler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            take(record.getMessage())

    handler = CallbackHandler(logging.WARNING)
    logging.getLogger(logger).addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger(logger).removeHandler(handler)


@contextmanager
def _logging_to_stderr(
    shown: logging.Logger, form: logging.Formatter, verbose: logging.Logger, level: int
) -> Iterator[None]:
    previous_level = verbose.level
    with BackgroundWriter(sys.stderr) as writer:
        handler = _Handler(writer)
        handler.setFormatter(form)
        shown.addHandler(handler)
        verbose.setLevel(level)
        try:
            yield
        finally:
            verbose.setLevel(previous_level)
            shown.removeHandler(handler)


class _Handler(logging.Handler):
    """Drops lines, and says so, rather than slow the polling for a log that no one reads."""

    def __init__(self, writer: BackgroundWriter) -> None:
        super().__init__()
        self._writer = writer
        self._dropped = 0

    def emit(self, record: logging.LogRecord) -> None:
        try:
            text = printable_lines(self.format(record))
        except Exception:
            # As with logging's own handlers, a bad record must not raise in the code that logs it.
            self.handleError(record)
            return
        gap = f"({self._dropped} log lines were dropped)\n" if self._dropped else ""
        self._dropped = 0 if self._writer.offer(f"{gap}{text}\n") else self._dropped + 1
