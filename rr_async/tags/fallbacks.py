"""ISO15693 commands that find out what the tag and the reader cannot do.

A tag that lacks a command may say so, return a general error, or not answer at all.
Unless it says so, it must fail twice, and answer a plain read after each failure.
"""

from collections.abc import Callable

from rr_async.commands import Command
from rr_async.commands.iso15693 import Block, GetSystemInfo, ReadBlock, ReadBlocks, SystemInfo
from rr_async.errors import NoTagError, StatusError
from rr_async.tags.antenna import Antenna
from rr_async.tags.capabilities import ReadLimit, TagCapabilities
from rr_async.tags.chips import iso15693_chips
from rr_async.wire.uid import Uid

READS_UNTIL_RECHECK = 100

_SIBLING_LIMITS = {4: 12, 8: 6}
_READER_LACKS_IT = ("unknown_command", "unavailable")
_TAG_LACKS_IT = ("tag_lacks_command",)
_NO_ANSWER = ("no_tag", "bad_tag_reply")
_NOT_UNDERSTOOD = ("tag_misunderstood", "tag_lacks_option", "tag_failed")
_INCONCLUSIVE = _NO_ANSWER + _NOT_UNDERSTOOD
_REFUSES_TYPE = _TAG_LACKS_IT + _NOT_UNDERSTOOD
_FROM_A_TAG = (0x0C, 0x0F)


class Fallbacks:
    def __init__(self, antenna: Antenna, uid: Uid) -> None:
        self._antenna = antenna
        self._uid = uid

    @property
    def capabilities(self) -> TagCapabilities:
        return self._antenna.capabilities.of_tag(self._uid)

    @property
    def type_a(self) -> bool:
        """Whether the tag takes writes of type A, as cached or else as usual for its maker."""
        if self.capabilities.type_a is None:
            return any(chip.type_a for chip in iso15693_chips(self._uid))
        return self.capabilities.type_a

    def limit(self, block_size: int) -> ReadLimit:
        return self._antenna.capabilities.read_limit(block_size)

    def blocks_per_read(self, block_size: int) -> int:
        return 1 if self.capabilities.why_single_reads else self.limit(block_size).blocks

    async def system_info(self) -> SystemInfo | None:
        """Ask the tag about itself. `None` means that it is present, but lacks the command."""
        for _ in range(2):
            try:
                info = await self._antenna.execute(GetSystemInfo(self._uid))
            except StatusError as error:
                why = f"no system information: {error.problem}"
                if error.name in _TAG_LACKS_IT + _READER_LACKS_IT:
                    break
                if error.name not in _INCONCLUSIVE:
                    raise
                await self.check_presence()
            else:
                capabilities = self.capabilities
                capabilities.asked, capabilities.why_no_system_info = True, None
                capabilities.blocks, capabilities.block_size = info.blocks, info.block_size
                capabilities.ic_reference = info.ic_reference
                return info
        else:
            self.capabilities.reads_until_recheck = READS_UNTIL_RECHECK
        self.capabilities.asked, self.capabilities.why_no_system_info = True, why
        return None

    async def check_presence(self) -> None:
        # With the wrong block size, a reader may take the tag's answer for none.
        sizes = {chip.block_size for chip in iso15693_chips(self._uid)} or {4, 8}
        for size in sorted(sizes):
            try:
                await self._antenna.execute(ReadBlock(self._uid, 0, size))
            except NoTagError:
                if size < max(sizes):
                    continue
                raise
            except StatusError as error:
                if error.status not in _FROM_A_TAG:
                    raise
            return

    async def read(self, blocks: range, block_size: int) -> list[Block]:
        found: list[Block] = []
        # Each turn reads a block at least, or lowers the count for the next.
        while rest := blocks[len(found) :]:
            found += await self._read_some(rest[: self.blocks_per_read(block_size)], block_size)
        self._count_down_to_recheck()
        return found

    async def _read_some(self, blocks: range, block_size: int) -> list[Block]:
        """Read all of `blocks`, or stop as soon as a limit of the tag or reader is found."""
        singles = [ReadBlock(self._uid, block, block_size) for block in blocks]
        if len(blocks) == 1:
            return [await self._antenna.execute_or_repeat(singles[0])]
        found: list[Block] = []
        for proof in (singles[:1], singles[1:]):
            try:
                multiple = ReadBlocks(self._uid, blocks.start, len(blocks), block_size)
                return list(await self._antenna.execute(multiple))
            except StatusError as error:
                why = f"one block at a time: on a read of {len(blocks)} blocks, {error.problem}"
                if error.name == "out_of_range" or error.name in _READER_LACKS_IT:
                    self._lower_limit(len(blocks), block_size, error)
                    return found
                if error.name in _TAG_LACKS_IT:
                    self.capabilities.why_single_reads = why
                    return found
                if error.name not in _INCONCLUSIVE:
                    raise
            found += [await self._antenna.execute_or_repeat(single) for single in proof]
        self.capabilities.why_single_reads = why
        self.capabilities.reads_until_recheck = READS_UNTIL_RECHECK
        return found

    async def write(self, make: Callable[[bool], Command[None]], *, may_repeat: bool) -> None:
        """Send a write or a lock in the type that the tag is known to take, or else in both.

        `make` builds it for an option flag. A tag may also refuse a type by silence, which cannot
        be told from a write whose answer was missed: then only one that `may_repeat` is sent again.
        """
        capabilities, type_a = self.capabilities, self.type_a
        try:
            await self._antenna.execute(make(type_a))
        except StatusError as refusal:
            is_in_doubt = refusal.name in _NO_ANSWER and capabilities.type_a is None
            if not (refusal.name in _REFUSES_TYPE or (is_in_doubt and may_repeat)):
                raise
            type_a = not type_a
            try:
                await self._antenna.execute(make(type_a))
            except StatusError as error:
                if is_in_doubt and error.name == "already_locked":
                    return  # As after any repeat: the lock that went unanswered may be the cause.
                if error.name not in _REFUSES_TYPE + _NO_ANSWER:
                    raise
                # After silence the tag may have obeyed, which the caller must get to know.
                raise (error if error.name in _NO_ANSWER else refusal) from None
            kind = "A" if type_a else "B"
            capabilities.why_other_type = (
                f"type {kind} writes: on the other type, {refusal.problem}"
            )
        capabilities.type_a = type_a

    def _lower_limit(self, refused: int, block_size: int, error: StatusError) -> None:
        limit, usual = self.limit(block_size), _SIBLING_LIMITS[block_size]
        if error.name in _READER_LACKS_IT:
            limit.blocks = 1
        else:
            limit.blocks = usual if refused > usual else refused // 2
        limit.why = f"{limit.blocks} at a time: on a read of {refused} blocks, {error.problem}"

    def _count_down_to_recheck(self) -> None:
        capabilities = self.capabilities
        if capabilities.reads_until_recheck is None:
            return
        capabilities.reads_until_recheck -= 1
        if capabilities.reads_until_recheck <= 0:
            capabilities.reads_until_recheck = capabilities.why_single_reads = None
            capabilities.asked = capabilities.asked and capabilities.why_no_system_info is None
