"""A MIFARE Classic."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

from rr_async.checks import check_int
from rr_async.commands import Command, iso14443a
from rr_async.commands.mifare import ACCESS_BITS, is_trailer, key_b_is_readable, sector_of
from rr_async.errors import (
    AuthenticationError,
    IncompleteWriteError,
    OutcomeUnknownError,
    RRError,
    StatusError,
)
from rr_async.tags.antenna import Antenna, is_card_failure
from rr_async.tags.chips import Chip
from rr_async.tags.keys import AnyKey, Key, KeyRing, SectorKeys, as_keys
from rr_async.tags.mad import MadCard
from rr_async.tags.memory import Layout
from rr_async.tags.observed_writes import observing
from rr_async.tags.search_a import CardSighting

R = TypeVar("R")

_KEY_A, _READABLE, _KEY_B = slice(0, 6), slice(6, 10), slice(10, 16)  # The parts of a trailer.


class ClassicCard(MadCard):
    """A Classic, Mini or Plus, with blocks of 16 bytes. Sectors are opened as they are needed.

    Attributes:
        sectors: How many sectors the card has: 5, 16, 32 or 40.
    """

    def __init__(
        self, antenna: Antenna, seen: CardSighting, atqa: int, chips: list[Chip], keys: KeyRing
    ) -> None:
        super().__init__(antenna, seen, atqa)
        self._assume_chip(chips[0])
        self._largest = chips[-1]
        self._keys = keys
        self._opened: tuple[int, AnyKey] | None = None

    async def authenticate(self, sector: int, keys: SectorKeys | None = None) -> AnyKey:
        """Return the first of `keys`, or of the card's, that opens `sector`, and keep using it.

        A Plus 2K answers like a 1K, and counts as one until this has opened its last sector, 31.
        """
        is_last_of_largest = sector == sector_of(self._largest.blocks - 1)
        check_int("sector", sector, 0, sector if is_last_of_largest else self.sectors - 1)
        candidates = self._keys.keys_for(sector) if keys is None else as_keys(keys)

        async def open_with(key: AnyKey) -> AnyKey:
            self._opened = None
            await self._open(sector, key)
            return key

        async with self._hold():
            key = await self._try_keys(sector, candidates, open_with)
        if is_last_of_largest:
            self._assume_chip(self._largest)
        return key

    async def init_value(self, block: int, value: int) -> None:
        """Turn a block into a value block, and read it back."""
        command = iso14443a.InitValue(self._value_block(block), value)
        async with self._changing(f"new value in block {block}"):
            await self._in_sector(block, command)
            stored = await self._in_sector(block, iso14443a.ReadValue(block))
        if stored != value:
            problem = f"block {block} of {self!r} reads back as {stored}, not {value}"
            raise self._antenna.locate(IncompleteWriteError(problem, hint="Write it again."))

    async def read_value(self, block: int) -> int:
        """Return a value block's signed number. Any other block is a `StatusError`."""
        command = iso14443a.ReadValue(self._value_block(block))
        async with self._hold():
            return await self._in_sector(block, command)

    async def increment(self, block: int, amount: int) -> None:
        """Add to a value, once. After an `OutcomeUnknownError`, read it to see."""
        await self._change(iso14443a.Increment(self._value_block(block), amount), block)

    async def decrement(self, block: int, amount: int) -> None:
        """Take from a value, once. After an `OutcomeUnknownError`, read it to see."""
        await self._change(iso14443a.Decrement(self._value_block(block), amount), block)

    async def copy_value(self, block: int, target: int) -> None:
        """Copy a value to another block of its sector."""
        if sector_of(self._value_block(block)) != sector_of(self._value_block(target)):
            raise ValueError(f"block {block} and target {target} must share a sector")
        async with self._changing(f"new value in block {target}"):
            await self._load(iso14443a.Restore(block), block)
            await self._send(iso14443a.Transfer(target))

    def _assume_chip(self, chip: Chip) -> None:
        self.sectors = sector_of(chip.blocks - 1) + 1
        user_blocks = frozenset(block for block in chip.user_blocks if not is_trailer(block))
        self._memory = Layout(chip.blocks, chip.block_size, user_blocks)

    def _value_block(self, block: int) -> int:
        self._memory.check_block(block)
        if block not in self._memory.user_blocks:
            kind = "a sector trailer" if block else "the maker's block"
            raise ValueError(f"block {block} is {kind}, which cannot hold a value")
        return block

    async def _load(self, command: Command[None], block: int) -> None:
        # Not the reader's `Value`: apart, this first step stores nothing and may be tried again.
        await self._antenna.retry_on_lost_reply(lambda: self._in_sector(block, command))

    async def _change(self, command: Command[None], block: int) -> None:
        async with self._hold(), observing(self._antenna, self.uid):
            await self._load(command, block)
            try:
                await self._send(iso14443a.Transfer(block))
            except StatusError as error:
                if not is_card_failure(error):
                    raise
                # Whoever may load a block may store it. So the card's answer was missed, maybe
                # after it had stored the value.
                problem = f"{self!r} did not confirm the new value of block {block}"
                raise self._unknown(problem, "Read the value before changing it again.") from error

    def _unknown(self, problem: str, hint: str) -> OutcomeUnknownError:
        problem += ", and may or may not have stored it"
        return self._antenna.locate(OutcomeUnknownError(problem, hint=hint))

    async def _select(self) -> None:
        self._opened = None
        await super()._select()

    async def _open(self, sector: int, key: AnyKey) -> None:
        if not (self._is_selected and self._opened == (sector, key)):
            await self._antenna.retry_on_lost_reply(
                lambda: self._send(key._authenticate_command(sector))
            )
            self._opened = sector, key

    async def _in_sector(self, block: int, command: Command[R]) -> R:
        sector = sector_of(block)
        send = partial(self._open_and_send, sector, command)
        return await self._try_keys(sector, self._keys.keys_for(sector), send)

    async def _open_and_send(self, sector: int, command: Command[R], key: AnyKey) -> R:
        await self._open(sector, key)
        return await self._send(command)

    async def _try_keys(
        self, sector: int, keys: list[AnyKey], use: Callable[[AnyKey], Awaitable[R]]
    ) -> R:
        """Go on to the next key when one is wrong, or lacks the right to do this."""
        # If the card was restarted unseen, the first key fails even if it is right.
        retry_keys = keys[:1] if self._is_selected else []
        refusals: list[StatusError] = []
        for key in keys + retry_keys:
            await self._ensure_selected()
            try:
                result = await use(key)
            except StatusError as error:
                if not is_card_failure(error):
                    raise
                refusals.append(error)
            else:
                self._keys.prefer(sector, key)
                return result
        # If the card has left, report that and not a wrong key.
        await self._ensure_selected()
        refusals = refusals[len(retry_keys) :]
        refusal = next((e for e in refusals if not isinstance(e, AuthenticationError)), refusals[0])
        refusal.problem = f"in sector {sector}, {refusal.problem}"
        raise refusal

    async def _layout(self, block: int | None = None, end: int | None = None) -> Layout:
        return self._memory

    async def _read_blocks(self, layout: Layout, blocks: range) -> list[bytes]:
        return [await self._in_sector(block, iso14443a.Read(block)) for block in blocks]

    def _check_write(self, block: int, data: bytes | None) -> None:
        self._keys.keys_for(sector_of(block))
        if data is not None:
            iso14443a.Write(block, data)  # Refuses malformed access bits.

    async def _write_block(self, layout: Layout, block: int, data: bytes) -> None:
        if is_trailer(block):
            await self._write_trailer(block, data)
        else:
            await self._in_sector(block, iso14443a.Write(block, data))

    async def _write_trailer(self, block: int, trailer: bytes) -> None:
        sector, was_sent = sector_of(block), False

        async def write_with(key: AnyKey) -> None:
            nonlocal was_sent
            await self._open(sector, key)
            was_sent = True
            await self._send(iso14443a.Write(block, trailer))

        # A fresh selection leaves no need for a second chance, so no key writes twice.
        self._antenna.selected = None
        try:
            await self._try_keys(sector, self._keys.keys_for(sector), write_with)
        except OutcomeUnknownError:
            self._keys.prefer(sector, *_keys_in(trailer))
            raise
        except RRError:
            if not (was_sent and await self._was_stored_unheard(block, trailer)):
                raise
        self._keys.prefer(sector, *_keys_in(trailer))
        self._opened = None

    async def _was_stored_unheard(self, block: int, trailer: bytes) -> bool:
        """A missed answer looks like a refusal, and a caller might then throw the new keys away."""
        try:
            return await self._holds_trailer(block, trailer)
        except AuthenticationError:
            return False
        except RRError as error:
            self._keys.prefer(sector_of(block), *_keys_in(trailer))
            problem = f"{self!r} did not confirm the new trailer of sector {sector_of(block)}"
            raise self._unknown(problem, "Keep both the old keys and the new.") from error

    async def _count_stored(self, layout: Layout, first: int, wanted: list[bytes]) -> int:
        if not is_trailer(first):
            return await super()._count_stored(layout, first, wanted)
        return int(await self._holds_trailer(first, wanted[0]))

    async def _holds_trailer(self, block: int, trailer: bytes) -> bool:
        # Keys read as zeros. That a key opens the sector shows that it is stored.
        sector, (key_a, key_b) = sector_of(block), _keys_in(trailer)
        read = partial(self._open_and_send, sector, iso14443a.Read(block))
        await self._ensure_selected()  # So that each key has its second chance.
        stored = await self._try_keys(sector, [key_a], read)
        if stored[_READABLE] != trailer[_READABLE]:
            return False
        if key_b_is_readable(stored[ACCESS_BITS]):
            return stored[_KEY_B] == key_b.key
        await self._try_keys(sector, [key_b], partial(self._open, sector))
        return True


def _keys_in(trailer: bytes) -> tuple[Key, Key]:
    return Key(trailer[_KEY_A]), Key(trailer[_KEY_B], iso14443a.KeyType.B)
