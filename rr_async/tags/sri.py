"""An SRI512 or SRI4K tag."""

from contextlib import AbstractAsyncContextManager

from rr_async.commands import Command, sri
from rr_async.errors import IncompleteWriteError, RRError
from rr_async.tags import chips, search_sri
from rr_async.tags.antenna import Antenna
from rr_async.tags.memory import BlockMemory, Layout, check_opt_in, outside_user_area
from rr_async.tags.selected import Selected, using, wanted_uid
from rr_async.wire.uid import Uid

_BLOCK = 4
_SYSTEM_BLOCK = 255

_SRI512, _SRI2K, _SRI4K = (Layout(chip.blocks, _BLOCK, chip.user_blocks) for chip in chips.SRI)


class SriTag(Selected, BlockMemory):
    """A selected SRI tag. Get one from `Reader.sri`.

    The user area starts at block 7. The system block, 255, is for `read_block` and `write_block`.

    Attributes:
        uid: The tag's 8 bytes, which start with D0.
    """

    def __init__(self, antenna: Antenna, uid: Uid) -> None:
        super().__init__(antenna)
        self.uid = uid
        self._measured: Layout | None = None

    def __repr__(self) -> str:
        return f"<SriTag {self.uid}>"

    async def read_block(self, block: int) -> bytes:
        """Read one block of 4 bytes. Block 255 is the system block, with the lock bits."""
        if block != _SYSTEM_BLOCK:
            return await super().read_block(block)
        async with self._hold():
            return await self._send_or_retry(sri.ReadBlock(block))

    async def write_block(self, block: int, data: bytes, *, allow_special: bool = False) -> None:
        """Write one block, as `write` would. Bits of the system block, 255, clear for good."""
        if block != _SYSTEM_BLOCK:
            await super().write_block(block, data, allow_special=allow_special)
            return
        command = sri.WriteBlock(block, data)
        check_opt_in(allow_special)
        if not allow_special:
            raise outside_user_area(block)
        async with self._changing("new system block"):
            await self._check_listening(block)
            await self._send(command)
            stored = await self._send_or_retry(sri.ReadBlock(block))
            # The tag takes up its new locks when it is next selected.
            self._antenna.selected = None
        # Its bits can only be cleared, so a 1 asks for nothing.
        if int.from_bytes(stored) & ~int.from_bytes(command.data):
            problem = f"the system block of {self!r} reads back as {stored.hex().upper()}"
            hint = "Some of its bits cannot be written: see the chip's data sheet."
            raise self._antenna.locate(IncompleteWriteError(problem, hint=hint))

    async def _select(self) -> None:
        await search_sri.select(self._antenna, self.uid)

    def _deselect_command(self) -> Command[None]:
        return sri.ResetToInventory()

    async def _layout(self, block: int | None = None, end: int | None = None) -> Layout:
        if self._measured is None:
            end = end if block is None else (block + 1) * _BLOCK
            if end is not None and end <= _SRI512.size:
                return _SRI512
            self._measured = await self._measure()
        return self._measured

    async def _measure(self) -> Layout:
        """Find the last block. A tag ignores a read past it, and stays selected."""
        await self._send_or_retry(sri.ReadBlock(0))
        for layout in (_SRI4K, _SRI4K, _SRI2K, _SRI2K):  # Twice, as one miss may be chance.
            if await self._antenna.try_execute(sri.ReadBlock(layout.blocks - 1)):
                break
        else:
            layout = _SRI512
        # This fails if the misses came from a tag that left, even for a moment.
        await self._antenna.execute(sri.ReadBlock(0))
        self._antenna.selected = self
        return layout

    async def _read_blocks(self, layout: Layout, blocks: range) -> list[bytes]:
        return [await self._send_or_retry(sri.ReadBlock(block)) for block in blocks]

    async def _store(
        self, layout: Layout, first: int, blocks: list[bytes]
    ) -> tuple[int, RRError | None]:
        await self._check_listening(first)  # Each read-back does that for the block after it.
        return await super()._store(layout, first, blocks)

    async def _write_block(self, layout: Layout, block: int, data: bytes) -> None:
        await self._send(sri.WriteBlock(block, data))

    async def _check_listening(self, block: int) -> None:
        # Nothing acknowledges a write, so see first that the tag is listening. Selecting it afresh
        # would end the reload mode, in which a counter's write lets the one-time blocks be erased.
        await self._send_or_retry(sri.ReadBlock(block))


def open_sri(antenna: Antenna, uid: Uid | str | None) -> AbstractAsyncContextManager[SriTag]:
    wanted = wanted_uid(uid, (8,), "an SRI tag")

    async def find() -> SriTag:
        return SriTag(antenna, await search_sri.select(antenna, wanted))

    return using(antenna, find)
