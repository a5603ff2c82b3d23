"""The sectors of a MIFARE Classic that hold its NDEF message, by the rules of NXP's AN1304."""

from abc import abstractmethod
from contextlib import suppress

from rr_async.commands.mifare import blocks_of, sector_of
from rr_async.contents import tlv
from rr_async.errors import AuthenticationError
from rr_async.tags.keys import AnyKey, Key, SectorKeys
from rr_async.tags.memory import BlockMemory, Layout
from rr_async.tags.window import Window

NDEF_KEY = Key("D3F7D3F7D3F7")
MARK = 9  # In a trailer: the general purpose byte.

# A mark has two bits each for the major and minor version, and for read and write access.
_MAJOR_1, _READ_WRITE, _READ_ONLY = 0x40, 0x00, 0x03
_UNSET_MARKS = (0x00, 0x69, 0xFF)  # From the factory.


def data_blocks(sectors: list[int]) -> list[int]:
    return [block for sector in sectors for block in blocks_of(sector)[:-1]]


def is_ndef_mark(mark: int) -> bool:
    return mark & 0xC0 == _MAJOR_1 and mark & 0x0F in (_READ_WRITE, _READ_ONLY)


def is_read_only_mark(mark: int) -> bool:
    return is_ndef_mark(mark) and mark & 0x0F == _READ_ONLY


class SectorMemory(BlockMemory):
    @abstractmethod
    async def authenticate(self, sector: int, keys: SectorKeys | None = None) -> AnyKey: ...

    async def _read_run(self, blocks: range) -> bytes:
        return b"".join(await self._read_blocks(await self._layout(), blocks))

    async def _trailer(self, sector: int) -> bytes:
        return await self._read_run(blocks_of(sector)[-1:])


class NfcSectors(Window):
    """The listed NFC sectors without the proprietary ones, which are dropped as they are reached.

    A sector counts if the public key opens it, and it has the mark of NDEF. Some sites change the
    keys, and some writers set no mark: such sectors count if the message starts in one.
    """

    def __init__(self, card: SectorMemory, layout: Layout, sectors: list[int]) -> None:
        super().__init__(card, layout, data_blocks(sectors))
        self._card = card
        self._unchecked = list(sectors)
        self._checked_size = 0
        self._is_standard = True
        # Why the first sector that could not be opened was skipped.
        self.refusal: AuthenticationError | None = None

    async def load(self, stop: int) -> bytes:
        while self._unchecked and self._checked_size < stop:
            sector = self._unchecked.pop(0)
            size = len(data_blocks([sector])) * self.layout.block_size
            if await self._holds_ndef(sector):
                self._checked_size += size
            else:
                self.blocks = [block for block in self.blocks if sector_of(block) != sector]
                self.image.size -= size
        return await super().load(min(stop, self.image.size))

    async def _holds_ndef(self, sector: int) -> bool:
        if (is_public := await self._open(sector)) is None:
            return False
        mark = (await self._card._trailer(sector))[MARK]
        if is_public and is_ndef_mark(mark):
            return True
        if not (is_ndef_mark(mark) or mark in _UNSET_MARKS):
            return False
        if self._checked_size:
            return not self._is_standard
        if starts := tlv.starts_with_message(await self._card._read_run(blocks_of(sector)[:-1])):
            self._is_standard = False
        return starts

    async def _open(self, sector: int) -> bool | None:
        """Return whether the public key opens a sector, or `None` if no key does."""
        # A missed command looks like a wrong key, and must not cost a sector of the message.
        for _ in range(2 if self._is_standard else 0):
            with suppress(AuthenticationError):
                await self._card.authenticate(sector, NDEF_KEY)
                return True
        try:
            return await self._card.authenticate(sector) == NDEF_KEY
        except AuthenticationError as error:
            self.refusal = self.refusal or error
            return None
