"""Notice the readers to which someone holds a tag or card."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from rr_async.diagnostics.running import at_once
from rr_async.errors import RRError
from rr_async.monitor.events import TagArrived, TagLeft
from rr_async.monitor.monitor import Monitor
from rr_async.reader import Reader, is_card
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid


class Touch(NamedTuple):
    reader: Reader
    is_card: bool


@asynccontextmanager
async def watching_for_touches(readers: Sequence[Reader]) -> AsyncIterator[asyncio.Queue[Touch]]:
    """Queue each reader's first touch. A tag that lies there counts only once it was lifted."""
    resting = await _present_tags(readers)
    touches: asyncio.Queue[Touch] = asyncio.Queue(len(readers))
    async with Monitor(readers, cards=True) as monitor:
        listening = asyncio.create_task(_queue_touches(monitor, resting, touches))
        try:
            yield touches
        finally:
            listening.cancel()


async def _present_tags(readers: Sequence[Reader]) -> set[tuple[Reader, Uid]]:
    tags: set[tuple[Reader, Uid]] = set()

    async def look(reader: Reader) -> None:
        # At worst, a reader counts as touched that no one has touched.
        with suppress(RRError):
            async for seen in reader.scan():
                tags.add((reader, seen.uid))
            if reader.model is Model.RR3036:
                tags.update([(reader, card.uid) for card in await reader.cards()])

    await at_once(map(look, readers))
    return tags


async def _queue_touches(
    monitor: Monitor, resting: set[tuple[Reader, Uid]], touches: asyncio.Queue[Touch]
) -> None:
    queued: set[Reader] = set()
    async for event in monitor.events():
        match event:
            case TagLeft(reader, uid):
                resting.discard((reader, uid))
            case TagArrived(reader, uid) if (reader, uid) not in resting and reader not in queued:
                queued.add(reader)
                touches.put_nowait(Touch(reader, is_card(uid)))
