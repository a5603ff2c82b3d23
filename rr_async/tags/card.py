"""What all ISO14443A cards share."""

from rr_async.commands import Command, iso14443a
from rr_async.errors import UnsupportedError
from rr_async.tags import search_a
from rr_async.tags.antenna import Antenna
from rr_async.tags.memory import Layout
from rr_async.tags.ndef import NdefMemory
from rr_async.tags.search_a import CardSighting
from rr_async.tags.selected import Selected


class Card(Selected, NdefMemory):
    """A selected ISO14443A card. Get one from `Reader.card`.

    It is a `ClassicCard` or an `UltralightCard` if it can be. Of any other, the reader reports
    only `uid`, `atqa` and `sak`.

    Attributes:
        uid: The card's 4 or 7 bytes.
        sak: Its answer to Select, which identifies its type. `None` with a UID of 7 bytes.
        atqa: The answer to Request, with the bits of any other card in the field.
    """

    def __init__(self, antenna: Antenna, seen: CardSighting, atqa: int) -> None:
        super().__init__(antenna)
        self.uid = seen.uid
        self.sak = seen.sak
        self.atqa = atqa

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.uid}>"

    async def _select(self) -> None:
        await search_a.select(self._antenna, self.uid)

    def _deselect_command(self) -> Command[None]:
        return iso14443a.Halt()

    async def _layout(self, block: int | None = None, end: int | None = None) -> Layout:
        raise self._no_memory()

    async def _read_blocks(self, layout: Layout, blocks: range) -> list[bytes]:
        raise self._no_memory()

    async def _write_block(self, layout: Layout, block: int, data: bytes) -> None:
        raise self._no_memory()

    def _no_memory(self) -> UnsupportedError:
        problem = (
            f"{self!r} is not a Classic, Ultralight or NTAG, so the reader cannot use its memory"
        )
        return self._antenna.locate(UnsupportedError(problem))
