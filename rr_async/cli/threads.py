"""Keep calls on a terminal or a pipe out of the event loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

R = TypeVar("R")


def in_thread(blocking: Callable[[], R]) -> asyncio.Future[R]:
    """Start a call that may block for ever on a terminal or a pipe."""
    outcome: Future[R] = Future()
    outcome.set_running_or_notify_cancel()

    def call() -> None:
        try:
            outcome.set_result(blocking())
        except Exception as error:
            outcome.set_exception(error)

    # An executor would wait for its thread at exit, so that Ctrl-C would need an Enter too.
    threading.Thread(target=call, daemon=True).start()
    return asyncio.wrap_future(outcome)
