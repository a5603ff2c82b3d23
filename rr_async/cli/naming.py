"""Let the user name each reader, by holding a tag to it."""

import asyncio
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

from rr_async.cli.questions import next_line, say
from rr_async.diagnostics.running import at_once
from rr_async.diagnostics.wording import counted
from rr_async.errors import RRError
from rr_async.monitor.events import TagArrived, TagLeft
from rr_async.monitor.monitor import Monitor
from rr_async.reader import Reader
from rr_async.service.config.schema import ReaderEntry
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid


async def name_by_tag(names: dict[Reader, str]) -> None:
    """Change `names` in place, so that an interruption loses none that was typed."""
    await say("Looking for tags that are at the readers already...")
    resting = await _present_tags(names)
    touched: asyncio.Queue[Reader] = asyncio.Queue(len(names))
    async with Monitor(names, cards=True) as monitor:
        listening = asyncio.create_task(_queue_touched(monitor, resting, touched))
        try:
            await _ask_names(names, touched)
        finally:
            listening.cancel()


async def _present_tags(readers: Iterable[Reader]) -> set[tuple[Reader, Uid]]:
    tags: set[tuple[Reader, Uid]] = set()

    async def look(reader: Reader) -> None:
        # At worst, a reader is offered for naming that no one has touched.
        with suppress(RRError):
            async for seen in reader.scan():
                tags.add((reader, seen.uid))
            if reader.model is Model.RR3036:
                tags.update([(reader, card.uid) for card in await reader.cards()])

    await at_once(map(look, readers))
    return tags


async def _queue_touched(
    monitor: Monitor, resting: set[tuple[Reader, Uid]], touched: asyncio.Queue[Reader]
) -> None:
    """Queue each reader once, so that one can walk past them all and type their names later."""
    queued: set[Reader] = set()
    async for event in monitor.events():
        match event:
            case TagLeft(reader, uid):
                resting.discard((reader, uid))
            case TagArrived(reader, uid) if (reader, uid) not in resting and reader not in queued:
                queued.add(reader)
                touched.put_nowait(reader)


async def _ask_names(names: dict[Reader, str], touched: asyncio.Queue[Reader]) -> None:
    for left in range(len(names), 0, -1):
        if touched.empty():
            await say(f"Hold a tag to a reader ({counted(left, 'reader')} to go). Enter ends this.")
        typed, touch = next_line(), asyncio.create_task(touched.get())
        try:
            # A name that comes before any tag belongs to no reader.
            while not touch.done():
                await asyncio.wait((typed, touch), return_when=asyncio.FIRST_COMPLETED)
                if not touch.done():
                    if not typed.result():
                        return None
                    await say("No tag has come yet. Hold one to a reader, and then type its name.")
                    typed = next_line()
        finally:
            touch.cancel()
        reader = touch.result()
        while True:
            place = f"{reader.model} at address {reader.address} on {reader.port}"
            await say(f"Name of the {place} [{names[reader]}]: ", end="")
            if (name := await typed) is None:
                return await say("")
            try:
                names[reader] = _checked(name or names[reader], reader, names)
                break
            except ValueError as error:
                await say(f"That name cannot be used: {error}.")
                typed = next_line()
    return None


def _checked(name: str, reader: Reader, names: dict[Reader, str]) -> str:
    name = unicodedata.normalize("NFC", name)
    ReaderEntry(address=reader.address, name=name)
    if any(other is not reader and taken == name for other, taken in names.items()):
        raise ValueError(f"another reader is named {name!r}")
    return name
