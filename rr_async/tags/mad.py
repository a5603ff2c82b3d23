"""NDEF on a MIFARE Classic, in the sectors that its directory lists."""

from contextlib import suppress

from attrs import evolve

from rr_async.commands.keys import KeyType
from rr_async.commands.mifare import ACCESS_BITS, blocks_of, key_b_is_readable, sector_of
from rr_async.contents import mad, tlv
from rr_async.contents.image import EMPTY_MESSAGE
from rr_async.errors import AuthenticationError, BadContentError, NoContentError
from rr_async.tags.card import Card
from rr_async.tags.keys import FACTORY_KEY, AnyKey, Key, KeyRing
from rr_async.tags.ndef import check_blank
from rr_async.tags.nfc_sectors import (
    MARK,
    NDEF_KEY,
    NfcSectors,
    SectorMemory,
    data_blocks,
    is_read_only_mark,
)
from rr_async.tags.window import Steps, Window, read_only, runs

_BLOCK = 16
_LAST_OF_2K = 31  # A sector.
_KEY_B = slice(10, 16)  # In a trailer.
_DIRECTORY_KEY = Key("A0A1A2A3A4A5")
_DIRECTORY_ACCESS, _NDEF_ACCESS = bytes.fromhex("787788"), bytes.fromhex("7F0788")
_DIRECTORY_MARK, _NDEF_MARK = 0xC0, 0x40

# Which keys may write, by access bits C1 C2 C3: a data block, and all of a trailer.
_DATA_WRITERS = {0b000: "AB", 0b100: "B", 0b110: "B", 0b011: "B"}
_TRAILER_WRITERS = {0b001: "A", 0b011: "B"}


def _writers(trailer: bytes, block: int) -> str:
    blocks, bits = blocks_of(sector_of(block)), trailer[ACCESS_BITS]
    group = (block - blocks.start) * 3 // (len(blocks) - 1)
    c1, c2, c3 = (nibble >> group & 1 for nibble in (bits[1] >> 4, bits[2], bits[2] >> 4))
    writers = (_TRAILER_WRITERS if group == 3 else _DATA_WRITERS).get(c1 << 2 | c2 << 1 | c3, "")
    return writers.replace("B", "") if key_b_is_readable(bits) else writers


class MadCard(Card, SectorMemory):
    sectors: int
    _keys: KeyRing

    def _parts(self) -> list[mad.Part]:
        return [part for part in mad.PARTS if part.sector < self.sectors]

    async def _directory(self) -> dict[mad.Part, bytes]:
        """Return the bytes of each part of the directory. A card without one has no parts."""
        for part in mad.PARTS:
            self._keys.prefer(part.sector, _DIRECTORY_KEY)
        version = mad.version((await self._trailer(0))[MARK])
        if version > len(self._parts()):
            # A Plus 2K passes for a 1K until its last sector is opened. Other chips refuse that.
            with suppress(AuthenticationError, ValueError):
                self._keys.prefer(_LAST_OF_2K, NDEF_KEY)
                await self.authenticate(_LAST_OF_2K)
        parts = self._parts()[:version]
        return {part: await self._read_run(part.blocks) for part in parts}

    def _applications(self, directory: dict[mad.Part, bytes]) -> dict[int, int]:
        try:
            return {k: v for part, data in directory.items() for k, v in part.decode(data).items()}
        except BadContentError as error:
            self._antenna.locate(error)
            raise

    async def _open_directory(self) -> None:
        self._keys.prefer(0, _DIRECTORY_KEY)
        try:
            await self.authenticate(0)
        except AuthenticationError:  # A missed command looks like a wrong key.
            await self.authenticate(0, _DIRECTORY_KEY)

    async def _ndef_area(self, *, to_write: bool) -> tuple[Window, tlv.Area]:
        try:
            await self._open_directory()
        except AuthenticationError as error:
            problem = f"{self!r} shows no NDEF message: the public key does not open its directory"
            failure = NoContentError(problem, hint="If it has keys of its own, give them.")
            raise self._antenna.locate(failure) from error
        ids = self._applications(await self._directory())
        sectors = [sector for sector in range(self.sectors) if ids.get(sector) == mad.NFC]
        if not sectors:
            why = "its directory lists no NFC sector" if ids else "it has no directory"
            raise self._antenna.locate(tlv.not_formatted(why))
        for sector in sectors:
            self._keys.prefer(sector, NDEF_KEY)
        window = NfcSectors(self, await self._layout(), sectors)
        if not await window.load(1):
            why = "all its NFC sectors are proprietary"
            raise window.refusal or self._antenna.locate(tlv.not_formatted(why))
        return window, tlv.Area(0, window.image.size)

    async def _why_unwritable(self, window: Window, steps: Steps) -> str | None:
        blocks = sorted({block for step in steps for block in step})
        for sector in sorted(set(map(sector_of, blocks))):
            trailer = await self._trailer(sector)
            if is_read_only_mark(trailer[MARK]):
                return f"sector {sector} is marked read-only"
            its_blocks = [block for block in blocks if sector_of(block) == sector]
            if why := await self._why_no_key_may_write(trailer, its_blocks):
                return why
        return None

    async def _why_no_key_may_write(self, trailer: bytes, blocks: list[int]) -> str | None:
        """Make sure that some key may write these blocks of one sector."""
        sector, writers = sector_of(blocks[0]), [_writers(trailer, block) for block in blocks]
        if "" in writers:
            return f"the access bits of sector {sector} forbid it"
        if "B" in writers and not await self._key_b(sector):
            return f"sector {sector} needs its key B"
        return None

    async def _key_b(self, sector: int) -> AnyKey | None:
        keys = self._keys.keys_for(sector)
        candidates = [key for key in keys if key.key_type is KeyType.B]
        if FACTORY_KEY in keys:  # Formatting leaves the factory's key B as it is.
            candidates.append(evolve(FACTORY_KEY, key_type=KeyType.B))
        with suppress(AuthenticationError):
            return await self.authenticate(sector, candidates) if candidates else None
        return None

    async def _format(self, message: bytes, allow_special: bool, overwrite: bool) -> None:
        directory = {
            part: part.without_nfc(data) for part, data in (await self._directory()).items()
        }
        try:
            ids = self._applications(directory)
        except BadContentError:
            if not overwrite:
                raise
            ids = {}
        parts = list(directory) if ids else self._parts()
        listed = [sector for part in parts for sector in part.listed if sector < self.sectors]
        sectors = self._longest_free_run(listed, ids)
        for sector in sectors:  # A format that was cut short has set some keys already.
            self._keys.prefer(sector, NDEF_KEY)
        window = Window(self, await self._layout(), data_blocks(sectors))
        check_blank(await window.load(window.image.size), overwrite)
        tlv.check_fit(message, window.image.size)

        writes = {window.blocks[0]: EMPTY_MESSAGE.ljust(_BLOCK, b"\0")}
        for sector in sectors:
            writes |= await self._new_trailer(sector, NDEF_KEY, _NDEF_ACCESS, _NDEF_MARK)
        new_ids = dict.fromkeys(listed, mad.FREE) | ids | dict.fromkeys(sectors, mad.NFC)
        # Sector 0 goes last: its blocks or its trailer's mark make all the rest count.
        for part in reversed(parts):
            data = part.encode(new_ids, directory[part][1] if ids else 0)
            blocks = {b: data[i * _BLOCK : (i + 1) * _BLOCK] for i, b in enumerate(part.blocks)}
            writes |= reversed(blocks.items())  # The CRC is in the first.
            if not ids:
                for block, new in blocks.items():
                    if (old := await self.read_block(block)) != new:
                        check_blank(old, overwrite)
                mark = _DIRECTORY_MARK | len(parts)
                writes |= await self._new_trailer(
                    part.sector, _DIRECTORY_KEY, _DIRECTORY_ACCESS, mark
                )
        await self._write_format(writes, allow_special)

    def _longest_free_run(self, listed: list[int], ids: dict[int, int]) -> list[int]:
        """NFC sectors must follow each other, but for the directory's own sector 16."""
        free = runs(i for i, sector in enumerate(listed) if ids.get(sector, mad.FREE) == mad.FREE)
        if not (longest := max(free, key=len, default=None)):
            raise ValueError(f"other applications have all the sectors of {self!r}")
        return listed[longest.start : longest.stop]

    async def _new_trailer(
        self, sector: int, key_a: Key, access: bytes, mark: int
    ) -> dict[int, bytes]:
        """Return the write that sets all but key B, which must be known in order to be kept."""
        old = await self._trailer(sector)
        keys = [key_a, *self._keys.keys_for(sector)]
        is_marked = old[ACCESS_BITS] == access and old[MARK] == mark
        if is_marked and await self.authenticate(sector, keys) == key_a:
            return {}
        if key_b_is_readable(old[ACCESS_BITS]):
            key_b = old[_KEY_B]
        elif isinstance(key := await self._key_b(sector), Key):
            key_b = key.key
        else:
            raise ValueError(f"formatting keeps key B of sector {sector}: add it to keys, as a Key")
        return {blocks_of(sector)[-1]: key_a.key + access + bytes([mark]) + key_b}

    async def _write_format(self, writes: dict[int, bytes], allow_special: bool) -> None:
        for sector in dict.fromkeys(map(sector_of, writes)):
            blocks = [block for block in writes if sector_of(block) == sector]
            if why := await self._why_no_key_may_write(await self._trailer(sector), blocks):
                raise self._antenna.locate(read_only(f"{self!r} cannot be formatted: {why}"))
        if not allow_special:
            raise ValueError(
                f"formatting {self!r} replaces its keys A and its access bits: "
                "pass allow_special=True if you mean it"
            )
        for block, data in writes.items():
            await self.write_block(block, data, allow_special=True)
