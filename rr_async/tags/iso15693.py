"""An ISO15693 tag."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any

from attrs import frozen

from rr_async.checks import check_int
from rr_async.commands import Command, iso15693
from rr_async.errors import IncompleteWriteError, UnknownGeometryError, UnsupportedError
from rr_async.tags.antenna import ATTEMPTS, Antenna
from rr_async.tags.chips import Chip, iso15693_chips, user_area
from rr_async.tags.fallbacks import Fallbacks
from rr_async.tags.items import ItemTag
from rr_async.tags.memory import Layout, check_opt_in, outside_user_area
from rr_async.wire.uid import Uid, iso15693_uid

_ForOptionFlag = Callable[[bool], Command[None]]


@frozen
class TagInfo:
    """What is known of a tag; the rest is `None`.

    Attributes:
        uid: The tag's 8 bytes, which start with E0.
        dsfid: The data storage format identifier, which names the format of the memory.
        afi: The application family identifier, by which a scan can choose tags.
        blocks: How many blocks the reader can reach, with those outside the user area.
        block_size: The bytes in one block.
        ic_reference: The maker's own number for the chip.
        user_blocks: The blocks that may be written without `allow_special`.
        chip: The chip's name, if just one in the table fits.
        notes: The reason for each fallback, such as reading one block at a time.
    """

    uid: Uid
    dsfid: int | None
    afi: int | None
    blocks: int | None
    block_size: int | None
    ic_reference: int | None
    user_blocks: range | None
    chip: str | None
    notes: tuple[str, ...]


class Tag(ItemTag):
    """An ISO15693 tag, addressed by its UID. Get one from `Reader.tag`.

    Attributes:
        uid: The tag's 8 bytes, which start with E0.
    """

    _special_blocks_are_readable = True
    _write_attempts = ATTEMPTS

    def __init__(
        self,
        antenna: Antenna,
        uid: Uid | str,
        blocks: int | None,
        block_size: int | None,
        option_flag: bool | None,
    ) -> None:
        self.uid = iso15693_uid(uid)
        self._antenna = antenna
        self._fallbacks = Fallbacks(antenna, self.uid)
        self._blocks = None if blocks is None else check_int("blocks", blocks, 1, 256)
        self._block_size = None if block_size is None else iso15693.check_block_size(block_size)
        if not isinstance(option_flag, bool | None):
            raise TypeError(f"option_flag must be True, False or None, not {option_flag!r}")
        self._option_flag = option_flag

    def __repr__(self) -> str:
        return f"<Tag {self.uid}>"

    async def info(self) -> TagInfo:
        """Ask the tag about itself, and add what the chip table and the caller know."""
        async with self._hold():
            reported = await self._fallbacks.system_info()
            blocks, block_size, user_blocks, chip = self._geometry()
            capabilities = self._fallbacks.capabilities
            notes = [
                capabilities.why_no_system_info,
                capabilities.why_single_reads,
                capabilities.why_other_type,
            ]
            if block_size in iso15693.MAX_BLOCKS:
                notes.append(self._fallbacks.limit(block_size).why)
        return TagInfo(
            uid=self.uid,
            dsfid=reported.dsfid if reported else None,
            afi=reported.afi if reported else None,
            blocks=blocks,
            block_size=block_size,
            ic_reference=reported.ic_reference if reported else None,
            user_blocks=user_blocks,
            chip=chip.name if chip else None,
            notes=tuple(filter(None, notes)),
        )

    async def locked_blocks(self) -> list[int]:
        """Return the numbers of the blocks that are read-only. This reads the whole tag."""
        async with self._hold():
            layout = await self._layout()
            span = range(layout.readable_blocks or layout.blocks)
            blocks = await self._fallbacks.read(span, layout.block_size)
        return [number for number, block in enumerate(blocks) if block.locked]

    async def lock_block(self, block: int, *, allow_special: bool = False) -> None:
        """Make a block read-only, for good, and read its lock back."""
        check_int("block", block, 0, 255)
        check_opt_in(allow_special)
        async with self._changing(f"lock on block {block}"):
            layout = await self._layout(block=block)
            layout.check_block(block)
            if block not in layout.user_blocks and not allow_special:
                raise outside_user_area(block)

            async def is_locked() -> bool | None:
                if block not in layout.user_blocks:  # A chip may not let it be read.
                    return None
                read = iso15693.ReadBlock(self.uid, block, layout.block_size)
                return (await self._antenna.execute_or_repeat(read)).locked

            if not await self._store_setting(
                partial(iso15693.LockBlock, self.uid, block), is_locked
            ):
                problem = f"{self!r} confirmed the lock on block {block}, which reads as unlocked"
                raise IncompleteWriteError(problem, hint="Lock it again.")

    async def write_afi(self, afi: int) -> None:
        """Write the AFI, and read it back if the tag gives system information."""
        await self._write_field(partial(iso15693.WriteAfi, self.uid, afi), "afi", afi)

    async def write_dsfid(self, dsfid: int) -> None:
        """Write the DSFID, and read it back if the tag gives system information."""
        await self._write_field(partial(iso15693.WriteDsfid, self.uid, dsfid), "dsfid", dsfid)

    async def lock_afi(self) -> None:
        """Make the AFI read-only, for good."""
        async with self._changing("lock on the AFI"):
            await self._change(partial(iso15693.LockAfi, self.uid))

    async def lock_dsfid(self) -> None:
        """Make the DSFID read-only, for good."""
        async with self._changing("lock on the DSFID"):
            await self._change(partial(iso15693.LockDsfid, self.uid))

    def _writes_with_option_flag(self) -> bool:
        return self._fallbacks.type_a if self._option_flag is None else self._option_flag

    async def _change(self, make: _ForOptionFlag, *, may_repeat: bool = True) -> None:
        if self._option_flag is None:
            await self._fallbacks.write(make, may_repeat=may_repeat)
        else:
            await self._antenna.execute(make(self._option_flag))

    async def _store_setting(
        self, make: _ForOptionFlag, is_stored: Callable[[], Awaitable[bool | None]]
    ) -> bool:
        """Write or lock. Return `False` if the tag confirms that, and then shows otherwise."""
        await self._antenna.writes.resolve(partial(self._change, make), is_stored, ATTEMPTS)
        return await is_stored() is not False

    async def _write_field(self, make: _ForOptionFlag, name: str, value: int) -> None:
        check_int(name, value, 0, 255)
        stored = None

        async def is_stored() -> bool | None:
            nonlocal stored
            if not self._fallbacks.capabilities.why_no_system_info:
                stored = getattr(await self._fallbacks.system_info(), name, None)
            return None if stored is None else stored == value

        async with self._changing(f"new {name.upper()} {value:02X}"):
            if not await self._store_setting(make, is_stored):
                problem = f"the {name.upper()} of {self!r} reads back as {stored}, not {value}"
                raise IncompleteWriteError(problem, hint="Write it again.")

    def _hold(self) -> AbstractAsyncContextManager[None]:
        return self._antenna.hold()

    def _hold_to_read(self, offset: int, length: int | None) -> AbstractAsyncContextManager[None]:
        """No one else's write can tear what a single command reads."""

        def stands_alone(command: Command[Any]) -> bool:
            match command:
                case iso15693.ReadBlock(block=first, block_size=size):
                    count = 1
                case iso15693.ReadBlocks(first=first, count=count, block_size=size):
                    pass
                case _:
                    return isinstance(command, iso15693.GetSystemInfo)
            if not length:
                return length == 0
            return first * size <= offset and offset + length <= (first + count) * size

        return self._antenna.hold(stands_alone)

    def _chips(self, blocks: int | None = None, block_size: int | None = None) -> list[Chip]:
        """Return the chips that agree with what is known. Some leave service blocks uncounted."""
        return [
            chip
            for chip in iso15693_chips(self.uid, self._fallbacks.capabilities.ic_reference)
            if blocks in (None, chip.blocks, chip.user_blocks.stop, chip.reports)
            and block_size in (None, chip.block_size)
        ]

    def _geometry(self) -> tuple[int | None, int | None, range | None, Chip | None]:
        """Return blocks, block size, user area and chip, from the caller, the tag and the table."""
        capabilities = self._fallbacks.capabilities
        blocks, block_size = (
            self._blocks or capabilities.blocks,
            self._block_size or capabilities.block_size,
        )
        match self._chips(blocks, block_size):
            case [chip] if chip.unreadable:
                return None, None, None, chip
            case [chip]:
                if blocks in (None, chip.reports) and not self._blocks:
                    blocks = chip.blocks
                return blocks, chip.block_size, chip.user_blocks, chip
            case _:
                user_blocks = user_area(self._chips(None, block_size), blocks) if blocks else None
                return blocks, block_size, user_blocks, None

    async def _layout(self, block: int | None = None, end: int | None = None) -> Layout:
        capabilities = self._fallbacks.capabilities
        if not ((self._blocks and self._block_size) or capabilities.asked):
            self._refuse_unreadable()  # Such a chip may not even answer.
            await self._fallbacks.system_info()
        layout = self._known_layout()
        end = end if block is None else (block + 1) * layout.block_size
        is_beyond = (
            layout.readable_blocks and (end or 0) > layout.readable_blocks * layout.block_size
        )
        if is_beyond and capabilities.reads_until_recheck is not None:
            # The tag may only have missed the command, and be larger than the table's chip.
            await self._fallbacks.system_info()
            layout = self._known_layout()
        *_, chip = self._geometry()
        if chip and chip.has_more and not self._blocks and (end is None or end > layout.size):
            problem = (
                f"{self!r} is an {chip.name}: these readers reach its first {layout.size} bytes"
            )
            hint = f"Give a range within them, or blocks={chip.blocks} to take them for the whole."
            raise self._antenna.locate(UnknownGeometryError(problem, hint=hint))
        return layout

    def _refuse_unreadable(self) -> None:
        if (chip := self._geometry()[-1]) and chip.unreadable:
            problem = f"{self!r} is an {chip.name}, whose memory these readers cannot reach"
            hint = "Its reads need the protocol extension flag, which they cannot set."
            raise self._antenna.locate(UnsupportedError(problem, hint=hint))

    def _known_layout(self) -> Layout:
        self._refuse_unreadable()
        blocks, block_size, user_blocks, _ = self._geometry()
        if blocks is None or block_size is None or user_blocks is None:
            # Ask again next time, in case the cached answer is wrong.
            self._fallbacks.capabilities.asked = False
            raise self._antenna.locate(self._unknown_geometry(blocks, block_size))
        if block_size not in iso15693.MAX_BLOCKS:
            problem = f"{self!r} has blocks of {block_size} bytes, and these readers take 4 or 8"
            raise self._antenna.locate(UnsupportedError(problem))
        # The table counts service blocks, which a chip may give no address.
        from_table = not (self._blocks or self._fallbacks.capabilities.blocks)
        return Layout(blocks, block_size, user_blocks, user_blocks.stop if from_table else None)

    def _unknown_geometry(self, blocks: int | None, block_size: int | None) -> UnknownGeometryError:
        names = [f"'{chip.name}'" for chip in self._chips(blocks, block_size)]
        tables = f"could be {' or '.join(names)}" if names else "is in no chip table"
        return UnknownGeometryError(
            f"{self!r} does not tell its memory size, and {tables}",
            hint="Give blocks and block_size, from the chip's data sheet.",
        )

    def _blocks_per_read(self, layout: Layout) -> int:
        return self._fallbacks.blocks_per_read(layout.block_size)

    async def _read_blocks(self, layout: Layout, blocks: range) -> list[bytes]:
        return [block.data for block in await self._fallbacks.read(blocks, layout.block_size)]

    async def _write_block(self, layout: Layout, block: int, data: bytes) -> None:
        # A second write to a counter would count again.
        make = partial(iso15693.WriteBlock, self.uid, block, data)
        await self._change(make, may_repeat=block in layout.user_blocks)
