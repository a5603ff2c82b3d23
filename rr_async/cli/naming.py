"""Let the user name each reader, by holding a tag to it."""

import asyncio
import unicodedata

from attrs import Factory, define

from rr_async.cli.questions import next_line, say
from rr_async.diagnostics.touches import Touch, watching_for_touches
from rr_async.diagnostics.wording import counted
from rr_async.reader import Reader
from rr_async.service.config.schema import ReaderEntry


@define
class Naming:
    """It is changed in place, so that an interruption loses nothing that was typed."""

    names: dict[Reader, str]
    # Those of the site's other readers.
    reserved_names: set[str]
    named_by_card: set[Reader] = Factory(set)

    async def run(self) -> None:
        await say("Looking for tags that are at the readers already...")
        async with watching_for_touches(list(self.names)) as touches:
            for left in range(len(self.names), 0, -1):
                if touches.empty():
                    to_go = counted(left, "reader")
                    await say(f"Hold a tag to a reader ({to_go} to go). Enter ends this.")
                touch, typed = await _next_touch(touches)
                if touch is None or not await self._ask_name(touch, typed):
                    return

    async def _ask_name(self, touch: Touch, typed: asyncio.Future[str | None]) -> bool:
        """Return False at the end of input."""
        reader = touch.reader
        while True:
            place = f"{reader.model} at address {reader.address} on {reader.port}"
            await say(f"Name of the {place} [{self.names[reader]}]: ", end="")
            if (name := await typed) is None:
                await say("")
                return False
            try:
                self.names[reader] = self._checked(name, reader) if name else self.names[reader]
            except ValueError as error:
                await say(f"That name cannot be used: {error}.")
                typed = next_line()
                continue
            if touch.is_card:
                self.named_by_card.add(reader)
            return True

    def _checked(self, name: str, reader: Reader) -> str:
        name = unicodedata.normalize("NFC", name)
        ReaderEntry(address=reader.address, name=name)
        others = {taken for other, taken in self.names.items() if other is not reader}
        if name in others | self.reserved_names:
            raise ValueError(f"another reader is named {name!r}")
        return name


async def _next_touch(
    touches: asyncio.Queue[Touch],
) -> tuple[Touch | None, asyncio.Future[str | None]]:
    """Return the touch, or None after an empty line, and the line that is being typed."""
    typed, touch = next_line(), asyncio.create_task(touches.get())
    try:
        while True:
            await asyncio.wait((typed, touch), return_when=asyncio.FIRST_COMPLETED)
            if touch.done():
                return touch.result(), typed
            if not typed.result():
                return None, typed
            await say("No tag has come yet. Hold one to a reader, and then type its name.")
            typed = next_line()
    finally:
        touch.cancel()
