"""Count the tags at some readers afresh, within a bounded time."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from functools import partial

from rr_async.monitor.polling.follower import Follower
from rr_async.reader import Reader, background_of

# A count may take so many seconds, and so many times the least that its busiest line could need.
# That allows for doors, which leave a quarter of the line and have it scan one tag at a time.
_MIN_TIME, _SLOWNESS = 10.0, 12


async def count_readers(
    followers: Mapping[Reader, Follower], readers: Iterable[Reader]
) -> dict[Reader, str]:
    """Return why each reader could not be counted. The others' states are then up to date."""
    loop, all_ended = asyncio.get_running_loop(), asyncio.Event()
    started, pending = loop.time(), {reader: followers[reader] for reader in readers}
    incomplete = dict.fromkeys(pending, "")

    def end(reader: Reader, problem: str) -> None:
        incomplete[reader] = problem
        del pending[reader]
        if not pending:
            all_ended.set()

    counted = dict(pending)
    with ExitStack() as requests:
        for reader, follower in counted.items():
            requests.enter_context(follower.counting(partial(end, reader)))
        # The limit grows as tags are found, but no reader holds more than `MAX_TAGS`.
        while pending and (left := started + _time_limit(counted) - loop.time()) > 0:
            with suppress(TimeoutError):
                async with asyncio.timeout(left + _MIN_TIME / 100):
                    await all_ended.wait()
        for reader, follower in pending.items():
            incomplete[reader] = f"its count did not end in time: {follower.hold_up}"
    return {reader: problem for reader, problem in incomplete.items() if problem}


def _time_limit(followers: Mapping[Reader, Follower]) -> float:
    lines = defaultdict[object, float](float)
    for reader, follower in followers.items():
        lines[background_of(reader).spare_time] += follower.count_cost
    return _MIN_TIME + _SLOWNESS * max(lines.values())
