"""Run a command's coroutine, with signals and the wire trace."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from contextlib import nullcontext, suppress
from typing import Any, TypeVar

from rr_async.cli.shared.failures import Interrupted
from rr_async.cli.shared.logs import wire_trace

R = TypeVar("R")


def run(work: Callable[[], Coroutine[Any, Any, R]], *, trace: bool = False) -> R:
    """Run `work`. SIGINT and SIGTERM cancel it, and raise `Interrupted` once it has tidied up."""
    signals: list[int] = []

    async def main() -> R:
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        assert task is not None

        def stop(number: int) -> None:
            signals[:] = [number]
            task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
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
