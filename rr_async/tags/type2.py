"""NDEF on an Ultralight or NTAG: NFC Forum Type 2."""

from rr_async.contents import tlv
from rr_async.contents.image import EMPTY_MESSAGE
from rr_async.tags.card import Card
from rr_async.tags.chips import Chip
from rr_async.tags.ndef import NOT_FORMATTED_YET, check_blank
from rr_async.tags.window import Steps, Window, read_only

_PAGE, _MAX_PAGES = 4, 256
_CONTAINER, _FIRST_USER, _FIRST_DYNAMIC = 3, 4, 16  # Pages.
_STATIC_LOCKS = slice(10, 12)  # Bit n locks page n.
_SIZE = 14  # The container's byte that counts the area, in units of 8 bytes.


class Type2Card(Card):
    _chip: Chip  # As far as `_layout` has measured.

    async def _pages(self, *, to_write: bool) -> Window:
        if not to_write:
            # Measuring the chip costs up to ten reads, and a read past its end fails anyway.
            return Window(self, await self._layout(end=0), range(_MAX_PAGES))
        layout = await self._layout()
        return Window(self, layout, range(self._chip.user_blocks.stop))

    async def _ndef_area(self, *, to_write: bool) -> tuple[Window, tlv.Area]:
        window = await self._pages(to_write=to_write)
        area = await window.parse(tlv.type2_area)
        window.image.size = area.stop
        return window, area

    async def _why_unwritable(self, window: Window, steps: Steps) -> str | None:
        pages, layout = {page for step in steps for page in step}, window.layout
        static = int.from_bytes(window.image.data[_STATIC_LOCKS], "little")
        locked = {page for page in pages if static >> page & 1}
        locks = self._chip.lock_page or self._chip.user_blocks.stop
        # A card that a password guards from reading passes for a smaller chip, whose locks and
        # settings would be in pages that are the user's. The container still tells the true size.
        is_larger = window.image.data[_SIZE] * 8 > len(self._chip.user_blocks) * _PAGE
        if locks < layout.blocks and not is_larger:
            tail = await self._read_blocks(layout, range(locks, min(locks + 2, layout.blocks)))
            dynamic = int.from_bytes(tail[0][:2], "little")
            per_bit = self._chip.per_lock_bit
            for page in pages - set(range(_FIRST_DYNAMIC)):
                # Where the meaning of the bits is not known, any of them may be this page's.
                if dynamic >> (page - _FIRST_DYNAMIC) // per_bit & 1 if per_bit else dynamic:
                    locked.add(page)
            if per_bit is not None:
                guarded = tail[bool(per_bit)][3]
                if any(page >= guarded for page in pages):
                    return f"a password guards the pages from {guarded} on"
        return f"page {min(locked)} is locked" if locked else None

    async def _format(self, message: bytes, allow_special: bool, overwrite: bool) -> None:
        window = await self._pages(to_write=True)
        start = tlv.TYPE2_CONTAINER.stop
        old = await window.load(window.image.size)
        container = tlv.type2_container(len(old) - start)
        if int.from_bytes(old[start - _PAGE : start]) & ~int.from_bytes(container):
            problem = f"the one-time bits in page 3 of {self!r} are set for another use"
            raise self._antenna.locate(read_only(problem))
        check_blank(old[start:], overwrite)
        tlv.check_fit(message, container[2] * 8)
        empty = {_FIRST_USER: EMPTY_MESSAGE}
        await self._check_writable(window, [empty, {_CONTAINER: container}])
        if not allow_special:
            raise ValueError(
                f"formatting {self!r} sets one-time bits, which cannot be undone: "
                "pass allow_special=True if you mean it"
            )
        await window.store([empty], NOT_FORMATTED_YET)
        await self._write(window.layout, start - _PAGE, container, allow_special=True)
