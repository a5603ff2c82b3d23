"""A MIFARE Ultralight or NTAG."""

from rr_async.commands import iso14443a
from rr_async.errors import StatusError
from rr_async.tags.antenna import Antenna
from rr_async.tags.card import Card
from rr_async.tags.memory import Layout
from rr_async.tags.search_a import CardSighting

_PAGE = 4
_PAGES_PER_READ = 4

# By readable pages. Each user area holds those before it, so too small a guess does no harm.
_LAYOUTS = tuple(
    Layout(pages, _PAGE, range(4, user_end))
    for pages, user_end in (
        (16, 16),  # Ultralight
        (20, 16),  # NTAG210, Ultralight EV1 with 48 bytes
        (41, 36),  # NTAG212, Ultralight EV1 with 128 bytes
        (42, 40),  # NTAG203
        (44, 40),  # Ultralight C
        (45, 40),  # NTAG213
        (135, 130),  # NTAG215
        (231, 226),  # NTAG216
    )
)


class UltralightCard(Card):
    """An Ultralight or NTAG. Its blocks are the pages of 4 bytes; the user area starts at page 4.

    Pages outside the user area are not read back, as locks add up and passwords read as zeros.
    """

    def __init__(self, antenna: Antenna, seen: CardSighting, atqa: int, head: bytes) -> None:
        super().__init__(antenna, seen, atqa)
        self._uid_pages = head[: 2 * _PAGE]
        self._measured: Layout | None = None

    async def _layout(self, block: int | None = None, end: int | None = None) -> Layout:
        if self._measured is None:
            end = end if block is None else (block + 1) * _PAGE
            if end is not None and end <= _LAYOUTS[0].size:
                return _LAYOUTS[0]
            self._measured = await self._measure()
        return self._measured

    async def _measure(self) -> Layout:
        """Find the last page, after which a read wraps to page 0.

        The reader cannot ask a chip for its version, and anyone may have written its capability
        container.
        """
        largest = _LAYOUTS[0]
        for layout in _LAYOUTS:
            try:
                data = await self._send_or_retry(iso14443a.Read(layout.blocks - 1))
            except StatusError as error:
                if error.name not in ("read_failed", "no_tag"):
                    raise
                # A password guards the rest, unless the card has left.
                await self._ensure_selected()
                break
            largest = layout
            if data[_PAGE:].startswith(self._uid_pages):
                break
        return largest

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
        send = self._send_or_retry if block in layout.user_blocks else self._send_once
        await send(iso14443a.UltralightWrite(block, data))

    async def _count_stored(self, layout: Layout, first: int, wanted: list[bytes]) -> int:
        checked = [page for page in range(first, first + len(wanted)) if page in layout.user_blocks]
        if not checked:
            return len(wanted)
        start, stop = checked[0] - first, checked[-1] - first + 1
        right = await super()._count_stored(layout, checked[0], wanted[start:stop])
        return len(wanted) if right == len(checked) else start + right
