"""NDEF on an ISO15693 tag: NFC Forum Type 5."""

import sys
from abc import abstractmethod

from rr_async.contents import tlv
from rr_async.contents.image import EMPTY_MESSAGE, Image, ImageChange, NotReadYet
from rr_async.contents.ndef import AnyRecord
from rr_async.errors import BadContentError
from rr_async.tags.fallbacks import Fallbacks
from rr_async.tags.memory import Layout
from rr_async.tags.ndef import NOT_FORMATTED_YET, NdefMemory, check_blank
from rr_async.tags.window import Steps, Window, user_blocks


class _UserArea(Window):
    """A window that also records the lock status of each block that it reads."""

    def __init__(self, tag: "Type5Tag", layout: Layout) -> None:
        super().__init__(tag, layout, user_blocks(layout))
        self._fallbacks = tag._fallbacks

    async def _fetch(self, blocks: range) -> None:
        for block in await self._fallbacks.read(blocks, self.layout.block_size):
            start = len(self.image.data)
            self.image.data += block.data
            if block.locked:
                self.image.locked.update(range(start, len(self.image.data)))


class Type5Tag(NdefMemory):
    _fallbacks: Fallbacks

    @abstractmethod
    def _writes_with_option_flag(self) -> bool: ...

    async def _user_area(self) -> Window:
        return _UserArea(self, await self._layout(end=0))

    async def _ndef_area(self, *, to_write: bool) -> tuple[Window, tlv.Area]:
        window = await self._user_area()
        return window, await window.parse(tlv.type5_area)

    async def _read_records(self, window: Window, area: tlv.Area) -> list[AnyRecord]:
        try:
            return await super()._read_records(window, area)
        except BadContentError:
            # The message may be valid, on a chip that says how little of it these readers reach.
            as_claimed = Image(window.image.data, sys.maxsize)
            try:
                tlv.read_message(as_claimed, tlv.type5_area(as_claimed))
            except NotReadYet as short:
                await self._layout(end=short.stop)
            raise

    async def _why_unwritable(self, window: Window, steps: Steps) -> str | None:
        block = window.first_locked(steps)
        return None if block is None else f"block {block} is locked"

    async def _format(self, message: bytes, allow_special: bool, overwrite: bool) -> None:
        window = await self._user_area()
        size = window.image.size
        check_blank(await window.load(size), overwrite)
        tlv.check_fit(message, size - 4)
        container = tlv.type5_container(
            size,
            reads_many_blocks=not self._fallbacks.capabilities.why_single_reads,
            needs_option_flag=self._writes_with_option_flag(),
        )
        steps = await window.plan(ImageChange(dict(enumerate(container + EMPTY_MESSAGE)), {0: 0}))
        await self._check_writable(window, steps)
        await window.store(steps, NOT_FORMATTED_YET)
