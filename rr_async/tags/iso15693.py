"""An ISO15693 tag."""

from contextlib import AbstractAsyncContextManager

from attrs import frozen

from rr_async.checks import check_int
from rr_async.commands import Command, iso15693
from rr_async.errors import IncompleteWriteError, UnknownGeometryError, UnsupportedError
from rr_async.tags.antenna import Antenna
from rr_async.tags.chips import Chip, chips_like, user_area
from rr_async.tags.fallbacks import Fallbacks
from rr_async.tags.memory import Layout, Memory, check_opt_in, outside_user_area
from rr_async.wire.uid import Uid, iso15693_uid


@frozen
class TagInfo:
    """What is known of a tag; the rest is `None`.

    Attributes:
        uid: The tag's 8 bytes, which start with E0.
        dsfid: The data storage format identifier, which names the format of the memory.
        afi: The application family identifier, by which a scan can choose tags.
        blocks: How many blocks there are, with those outside the user area.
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


class Tag(Memory):
    """An ISO15693 tag, addressed by its UID. Get one from `Reader.tag`.

    Attributes:
        uid: The tag's 8 bytes, which start with E0.
    """

    _special_blocks_read_true = True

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
        """Ask the tag about itself, and add what the chip tables and the caller know."""
        async with self._hold():
            told = await self._fallbacks.system_info()
            blocks, block_size, user_blocks, chip = self._geometry()
            learnt = self._fallbacks.learnt
            notes = [learnt.why_no_system_info, learnt.why_single_reads]
            if block_size in iso15693.MOST_BLOCKS:
                notes.append(self._fallbacks.limit(block_size).why)
        return TagInfo(
            uid=self.uid,
            dsfid=told.dsfid if told else None,
            afi=told.afi if told else None,
            blocks=blocks,
            block_size=block_size,
            ic_reference=told.ic_reference if told else None,
            user_blocks=user_blocks,
            chip=chip,
            notes=tuple(filter(None, notes)),
        )

    async def locked_blocks(self) -> list[int]:
        """Give the numbers of the blocks that are read-only. This reads the whole tag."""
        async with self._hold():
            layout = await self._layout()
            span = range(layout.sure_blocks or layout.blocks)
            blocks = await self._fallbacks.read(span, layout.block_size)
        return [number for number, block in enumerate(blocks) if block.locked]

    async def lock_block(self, block: int, *, allow_special: bool = False) -> None:
        """Make a block read-only, for good."""
        command = iso15693.LockBlock(self.uid, block, self._option_flag)
        check_opt_in(allow_special)
        async with self._hold():
            layout = await self._layout(block=block)
            layout.check_block(block)
            if block not in layout.user_blocks and not allow_special:
                raise outside_user_area(block)
            await self._antenna.execute(command)

    async def write_afi(self, afi: int) -> None:
        """Write the AFI, and read it back if the tag gives system information."""
        await self._write_field(iso15693.WriteAfi(self.uid, afi, self._option_flag), "afi", afi)

    async def write_dsfid(self, dsfid: int) -> None:
        """Write the DSFID, and read it back if the tag gives system information."""
        command = iso15693.WriteDsfid(self.uid, dsfid, self._option_flag)
        await self._write_field(command, "dsfid", dsfid)

    async def lock_afi(self) -> None:
        """Make the AFI read-only, for good."""
        async with self._hold():
            await self._antenna.execute(iso15693.LockAfi(self.uid, self._option_flag))

    async def lock_dsfid(self) -> None:
        """Make the DSFID read-only, for good."""
        async with self._hold():
            await self._antenna.execute(iso15693.LockDsfid(self.uid, self._option_flag))

    async def _write_field(self, command: Command[None], name: str, value: int) -> None:
        async with self._hold():
            await self._antenna.execute(command)
            if self._fallbacks.learnt.why_no_system_info:
                return
            stored = getattr(await self._fallbacks.system_info(), name, None)
        if stored not in (None, value):
            problem = f"the {name.upper()} of {self!r} reads back as {stored}, not {value}"
            raise self._antenna.locate(IncompleteWriteError(problem, hint="Write it again."))

    def _hold(self) -> AbstractAsyncContextManager[None]:
        return self._antenna.hold()

    def _geometry(self) -> tuple[int | None, int | None, range | None, str | None]:
        """Join what the caller, the tag and the tables say: blocks, their size, user area, chip."""
        learnt = self._fallbacks.learnt
        blocks, block_size = self._blocks or learnt.blocks, self._block_size or learnt.block_size
        match self._chips_like(blocks, block_size):
            case [chip]:
                return blocks or chip.blocks, chip.block_size, chip.user_blocks, chip.name
            case _:
                user_blocks = user_area(self.uid, blocks, block_size) if blocks else None
                return blocks, block_size, user_blocks, None

    def _chips_like(self, blocks: int | None, block_size: int | None) -> list[Chip]:
        return chips_like(self.uid, blocks, block_size, self._fallbacks.learnt.ic_reference)

    async def _layout(self, block: int | None = None, end: int | None = None) -> Layout:
        if not ((self._blocks and self._block_size) or self._fallbacks.learnt.asked):
            await self._fallbacks.system_info()
        layout = self._known_layout()
        end = end if block is None else (block + 1) * layout.block_size
        is_beyond = layout.sure_blocks and (end or 0) > layout.sure_blocks * layout.block_size
        if is_beyond and self._fallbacks.learnt.reads_until_recheck is not None:
            # The tag's silence may have been bad luck, and the tag larger than the table's chip.
            await self._fallbacks.system_info()
            return self._known_layout()
        return layout

    def _known_layout(self) -> Layout:
        blocks, block_size, user_blocks, _ = self._geometry()
        if blocks is None or block_size is None or user_blocks is None:
            # Ask again next time: no wrong lesson should outlive the error that it caused.
            self._fallbacks.learnt.asked = False
            raise self._antenna.locate(self._unknown_geometry(blocks, block_size))
        if block_size not in iso15693.MOST_BLOCKS:
            problem = f"{self!r} has blocks of {block_size} bytes, and these readers take 4 or 8"
            raise self._antenna.locate(UnsupportedError(problem))
        # The tables count service blocks, which a chip may give no address.
        from_table = not (self._blocks or self._fallbacks.learnt.blocks)
        return Layout(blocks, block_size, user_blocks, user_blocks.stop if from_table else None)

    def _unknown_geometry(self, blocks: int | None, block_size: int | None) -> UnknownGeometryError:
        names = [f"'{chip.name}'" for chip in self._chips_like(blocks, block_size)]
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
        await self._antenna.execute(iso15693.WriteBlock(self.uid, block, data, self._option_flag))
