"""Count the tags at some readers afresh, within a bounded time."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from functools import partial

from rr_async.monitor.polling.follower import Follower
from rr_async.reader import Reader

# A count ends once none of its readers has got further in so many seconds, beyond `leave_after`.
# No fixed time would suit both a small cabinet and a long, slow line.
_PATIENCE = 10.0
_MAX_WAITS = 60
_MAX_ATTEMPTS = 3


async def count_readers(
    followers: Mapping[Reader, Follower], readers: Iterable[Reader]
) -> dict[Reader, str]:
    """Return why each reader could not be counted. The others' states are then up to date."""
    problems: dict[Reader, str] = {}
    for _ in range(_MAX_ATTEMPTS):
        if not (counted := {reader: followers[reader] for reader in readers}):
            break
        problems |= await _count_once(counted)
        # A change of options gives a reader a new follower.
        readers = [
            it for it, old in counted.items() if problems[it] and followers.get(it, old) != old
        ]
    return {reader: problem for reader, problem in problems.items() if problem}


async def _count_once(followers: dict[Reader, Follower]) -> dict[Reader, str]:
    problems, pending, all_ended = dict.fromkeys(followers, ""), dict(followers), asyncio.Event()
    seconds = _PATIENCE + max(it.leave_after for it in followers.values())

    def end(reader: Reader, problem: str) -> None:
        problems[reader] = problem
        del pending[reader]
        if not pending:
            all_ended.set()

    def progress() -> int:
        return sum(follower.count_progress for follower in followers.values())

    with ExitStack() as requests:
        for reader, follower in followers.items():
            requests.enter_context(follower.counting(partial(end, reader)))
        for _ in range(_MAX_WAITS):
            before = progress()
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await all_ended.wait()
            if not pending or progress() == before:
                break
        for reader, follower in pending.items():
            problems[reader] = f"its count did not end in time: {follower.hold_up}"
    return problems
