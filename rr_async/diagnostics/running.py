"""Open a bus for a piece of work, and run several pieces concurrently."""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Iterable
from contextlib import asynccontextmanager
from typing import Any

from rr_async.bus import Bus


@asynccontextmanager
async def opened(bus: Bus) -> AsyncIterator[None]:
    """Open `bus` for the block. Raise if the port cannot be opened, even for a site's bus."""
    try:
        await bus.open(wait=True)
        yield
    finally:
        await bus.aclose()


async def at_once(jobs: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Run `jobs` concurrently. The first error cancels the others, and is raised unwrapped."""
    tasks = list(map(asyncio.create_task, jobs))
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            if not task.cancelling():
                task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
