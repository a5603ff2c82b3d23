"""Run a command's coroutine, with signals and the wire trace."""

import asyncio
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, TypeVar

from rr_async.cli.failures import Interrupted
from rr_async.cli.output.logs import wire_trace
from rr_async.cli.output.streams import has_hung_up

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

        with _handling_signals(loop, stop):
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


@contextmanager
def _handling_signals(
    loop: asyncio.AbstractEventLoop, stop: Callable[[int], None]
) -> Iterator[None]:
    def pass_on(number: int, *_: object) -> None:
        loop.call_soon_threadsafe(stop, number)

    with ExitStack() as stack:
        # Only the main thread can handle signals.
        with suppress(RuntimeError, ValueError):
            if sys.platform == "win32":
                # If the loop's wake-up socket is busy, the loop is about to wake anyway.
                signal.set_wakeup_fd(signal.set_wakeup_fd(-1), warn_on_full_buffer=False)
                # Outside the loop, Ctrl-Break still ends even a process that is stuck on a pipe.
                for number in (*_STOP_SIGNALS, signal.SIGBREAK):
                    meant = signal.SIGINT if number == signal.SIGBREAK else number
                    usual = signal.signal(number, partial(pass_on, meant))
                    stack.callback(signal.signal, number, usual)
            else:
                for number in _handled_signals():
                    loop.add_signal_handler(number, stop, number)
        yield


def _handled_signals() -> tuple[int, ...]:
    hangup = getattr(signal, "SIGHUP", None)
    # Under nohup, a command is meant to outlive its terminal.
    if hangup is None or signal.getsignal(hangup) is signal.SIG_IGN:
        return _STOP_SIGNALS
    return (*_STOP_SIGNALS, hangup)


def _discard_output_to_closed_terminals() -> None:
    """Otherwise the last messages would fail to print, and change the exit status."""
    for descriptor in filter(has_hung_up, (1, 2)):
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), descriptor)
