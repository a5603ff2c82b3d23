"""A MIFARE Ultralight or NTAG."""

from contextlib import suppress

from rr_async.commands import iso14443a
from rr_async.errors import OutcomeUnknownError, RRError, StatusError
from rr_async.tags.antenna import Antenna
from rr_async.tags.chips import ultralight_chips
from rr_async.tags.memory import Layout
from rr_async.tags.search_a import CardSighting
from rr_async.tags.type2 import Type2Card

_PAGE = 4
_PAGES_PER_READ = 4


class UltralightCard(Type2Card):
    """An Ultralight or NTAG. Its blocks are the pages of 4 bytes; the user area starts at page 4.

    Pages outside the user area are not read back, as locks add up and passwords read as zeros.
    """

    def __init__(self, antenna: Antenna, seen: CardSighting, atqa: int, head: bytes) -> None:
        super().__init__(antenna, seen, atqa)
        self._uid_pages = head[: 2 * _PAGE]
        likely, self._unlikely = ultralight_chips(seen.uid)
        self._untried = likely + self._unlikely
        self._chip = self._untried[0]  # The largest that the card has shown itself to be.

    async def _layout(self, block: int | None = None, end: int | None = None) -> Layout:
        end = end if block is None else (block + 1) * _PAGE
        while self._untried and (end is None or end > self._chip.user_blocks.stop * _PAGE):
            await self._try_next_chip()
        return Layout(self._chip.blocks, _PAGE, self._chip.user_blocks)

    async def _try_next_chip(self) -> None:
        """Read its last page, after which a read wraps to page 0, or else its mark.

        The reader cannot ask a chip for its version, and anyone may have written its capability
        container.
        """
        chip, *larger = self._untried
        page, mark = chip.mark or (chip.blocks - 1, b"")
        try:
            data = await self._send_or_retry(iso14443a.Read(page))
        except StatusError as error:
            if error.name not in ("read_failed", "no_tag"):
                raise
            # A password guards the rest, unless the card has left.
            await self._ensure_selected()
            if chip is self._chip:
                self._chip = larger[0]  # The smallest has no password, so the card is not that.
            self._untried = [other for other in larger if other.blocks < chip.blocks]
            return
        wraps = data[_PAGE:].startswith(self._uid_pages)
        if data.startswith(mark) and (wraps or chip not in self._unlikely):
            self._chip = chip
        self._untried = [other for other in larger if not wraps or other.blocks == chip.blocks]

    def _blocks_per_read(self, layout: Layout) -> int:
        return _PAGES_PER_READ

    async def _read_blocks(self, layout: Layout, blocks: range) -> list[bytes]:
        pages: list[bytes] = []
        for first in blocks[::_PAGES_PER_READ]:
            data = await self._send_or_retry(iso14443a.Read(first))
            wanted = min(blocks.stop - first, _PAGES_PER_READ)
            wrap = data.find(self._uid_pages[:_PAGE], _PAGE, wanted * _PAGE)
            if wrap > 0 and not wrap % _PAGE:
                # A read also wraps before a page that a password guards. Then this one fails.
                await self._send_or_retry(iso14443a.Read(first + wrap // _PAGE))
            pages += [data[page * _PAGE : (page + 1) * _PAGE] for page in range(wanted)]
        return pages

    async def _write_block(self, layout: Layout, block: int, data: bytes) -> None:
        command = iso14443a.UltralightWrite(block, data)
        if block not in layout.user_blocks:
            return await self._send_once(command)
        try:
            await self._send_or_retry(command)
        except OutcomeUnknownError:
            # The line repeats no write to a page that is special on some chip. Here it is not.
            with suppress(RRError):
                return await self._send_or_retry(command)
            raise

    async def _count_stored(self, layout: Layout, first: int, wanted: list[bytes]) -> int:
        checked = [page for page in range(first, first + len(wanted)) if page in layout.user_blocks]
        if not checked:
            return len(wanted)
        start, stop = checked[0] - first, checked[-1] - first + 1
        right = await super()._count_stored(layout, checked[0], wanted[start:stop])
        return len(wanted) if right == len(checked) else start + right
