"""An event loop whose clock skips its waits, for benchmarks and tests.

looptime does the same, but takes three turns of the loop for each timer. With a timer for each
exchange, that is a quarter of a simulation's CPU time.
"""

import asyncio
import selectors
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

# Whole microseconds keep sums of delays exact.
_TICKS_A_SECOND = 1_000_000


class _SkippingSelector(selectors.DefaultSelector):
    ticks = 0
    now = 0.0
    # While an executor works, waits are real.
    busy_threads = 0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        ready = super().select(timeout if self.busy_threads or timeout is None else 0)
        if timeout and not ready:
            self.ticks += max(round(timeout * _TICKS_A_SECOND), 1)
            self.now = self.ticks / _TICKS_A_SECOND
        return ready


class VirtualTimeLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._clock = _SkippingSelector()
        super().__init__(self._clock)
        # asyncio takes that of the system's clock, which on Windows may be 15.6 ms.
        self._clock_resolution = 1e-9

    def time(self) -> float:
        return self._clock.now

    def run_in_executor(self, executor: Any, func: Callable[..., T], *args: Any) -> Any:
        def note_end(_: object) -> None:
            self._clock.busy_threads -= 1

        future = super().run_in_executor(executor, func, *args)
        self._clock.busy_threads += 1
        future.add_done_callback(note_end)
        return future

    async def shutdown_default_executor(self, timeout: float | None = None) -> None:
        # Python 3.13 gives the threads 300 s of the loop's time, which here would pass at once.
        await super().shutdown_default_executor()


def run_in_virtual_time(coroutine: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
        return runner.run(coroutine)
