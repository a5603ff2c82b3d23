"""Let the user name each reader, by holding a tag to it."""

import asyncio
import unicodedata

from rr_async.cli.questions import next_line, say
from rr_async.diagnostics.touches import Touch, watching_for_touches
from rr_async.diagnostics.wording import counted
from rr_async.reader import Reader
from rr_async.service.config.schema import ReaderEntry


async def name_by_tag(names: dict[Reader, str], named_by_card: set[Reader]) -> None:
    """Change both arguments in place, so that an interruption loses nothing that was typed."""
    await say("Looking for tags that are at the readers already...")
    async with watching_for_touches(list(names)) as touches:
        await _ask_names(names, touches, named_by_card)


async def _ask_names(
    names: dict[Reader, str], touched: asyncio.Queue[Touch], named_by_card: set[Reader]
) -> None:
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
        reader, is_card = touch.result()
        while True:
            place = f"{reader.model} at address {reader.address} on {reader.port}"
            await say(f"Name of the {place} [{names[reader]}]: ", end="")
            if (name := await typed) is None:
                return await say("")
            try:
                names[reader] = _checked(name or names[reader], reader, names)
                if is_card:
                    named_by_card.add(reader)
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
