"""Run a command's coroutine, with signals and the wire trace."""

import asyncio
import os
import select
import signal
from collections.abc import Callable, Coroutine
from contextlib import nullcontext, suppress
from typing import Any, TypeVar

from rr_async.cli.failures import Interrupted
from rr_async.cli.output.logs import wire_trace

R = TypeVar("R")

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def run(work: Callable[[], Coroutine[Any, Any, R]], *, trace: bool = False) -> R:
    """Run `work`. A signal cancels it, and raises `Interrupted` once it has cleaned up."""
    signals: list[int] = []

    async def main() -> R:
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        assert task is not None

        def stop(number: int) -> None:
            if number not in _STOP_SIGNALS:
                _discard_output_to_closed_terminals()
            # A closed terminal sends SIGHUP twice. The second must not cancel the cleanup.
            if not signals or number in _STOP_SIGNALS:
                signals[:] = [number]
                task.cancel()

        for number in _handled_signals():
            # Windows has no such handlers, and neither has a thread other than the main one.
            with suppress(NotImplementedError, RuntimeError):
                loop.add_signal_handler(number, stop, number)
        return await work()

    with wire_trace() if trace else nullcontext():
        try:
            return asyncio.run(main())
        except KeyboardInterrupt:
            raise Interrupted(signal.SIGINT) from None
        except asyncio.CancelledError:
            if not signals:
                raise
            raise Interrupted(signals[0]) from None


def _handled_signals() -> tuple[int, ...]:
    hangup = getattr(signal, "SIGHUP", None)
    # Under nohup, a command is meant to outlive its terminal.
    if hangup is None or signal.getsignal(hangup) is signal.SIG_IGN:
        return _STOP_SIGNALS
    return (*_STOP_SIGNALS, hangup)


def _discard_output_to_closed_terminals() -> None:
    """Otherwise the last messages would fail to print, and change the exit status."""
    poll = select.poll()
    for descriptor in (1, 2):
        poll.register(descriptor, 0)
    for descriptor, flags in poll.poll(0):
        if flags & select.POLLHUP:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), descriptor)
