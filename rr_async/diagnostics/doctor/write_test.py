"""`--write-test`: change one block of a tag, and put it back. No other code writes to a tag."""

import asyncio
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, nullcontext, suppress

from rr_async.commands import sri
from rr_async.diagnostics.doctor.examined_reader import (
    ATTEMPTS,
    ExaminedReader,
    finish_before_cancelling,
)
from rr_async.diagnostics.doctor.findings import Finding, LineReport
from rr_async.diagnostics.doctor.traffic_log import now
from rr_async.diagnostics.wording import shell_quoted
from rr_async.errors import LockedError, RRError
from rr_async.tags.memory import BlockMemory
from rr_async.tags.sri import SriTag
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

# Every known chip has one of these in its user area. The higher are less often in use.
_BLOCKS = (14, 13, 7, 6, 5, 4)
_SRI_MAKER_PREFIX = 0xD0
# Long enough for a moved tag or a lost port to come back, and for many lost replies.
_RESTORE_TIME, _RETRY_PAUSE = 30.0, 0.2


class WriteTest:
    """All lines share one. Two that reach the same tag would each put back the other's change."""

    def __init__(self, uid: Uid) -> None:
        self.uid = uid
        self.found_tag = False
        self._lock = asyncio.Lock()

    async def run(self, devices: Sequence[ExaminedReader], report: LineReport) -> None:
        """Test the tag at the first reader that has it."""
        async with self._lock:
            for device in devices:
                if not self.found_tag and (opening := _open(device, self.uid)):
                    await finish_before_cancelling(self._test_at(device, opening, report))

    async def _test_at(
        self,
        device: ExaminedReader,
        opening: AbstractAsyncContextManager[BlockMemory],
        report: LineReport,
    ) -> None:
        try:
            async with opening as memory:
                self.found_tag = True
                report.written = await self._change_a_block(device, memory, report)
                device.writable = self.uid
        except RRError as error:
            if self.found_tag:
                text = f"The write test of {self.uid} failed: {error.problem}."
                report.findings.append(Finding("write_test", text, device.address))

    async def _change_a_block(
        self, device: ExaminedReader, memory: BlockMemory, report: LineReport
    ) -> int:
        for block in _BLOCKS:
            try:
                stored = await memory.read_block(block)
            except ValueError:
                continue
            # The finding stays until the block is read back correctly, however this ends.
            report.findings.append(warning := self._not_restored(device, report.url, block, stored))
            try:
                await memory.write_block(block, inverse := bytes(byte ^ 0xFF for byte in stored))
                if isinstance(memory, SriTag):
                    await _try_a_read_right_after_a_write(device, memory, block, inverse)
            except (ValueError, LockedError):
                continue
            finally:
                await _restore(memory, block, stored)
                report.findings.remove(warning)
            return block
        raise LockedError(f"none of the blocks {', '.join(map(str, _BLOCKS))} can be written")

    def _not_restored(self, device: ExaminedReader, url: str, block: int, stored: bytes) -> Finding:
        command = (
            f"rr-async write {shell_quoted(url)} --address {device.address} "
            f"--uid {self.uid} --offset {block * len(stored)} --hex {stored.hex()}"
        )
        text = f"Block {block} of {self.uid} may have lost its bytes."
        return Finding("not_restored", text, device.address, f"Write them back with `{command}`.")


def _open(device: ExaminedReader, uid: Uid) -> AbstractAsyncContextManager[BlockMemory] | None:
    if uid in device.tags:
        return None if device.model is Model.LITE else nullcontext(device.reader.tag(uid))
    if device.model is not Model.RR3036:
        return None
    if len(bytes(uid)) == 8 and bytes(uid)[0] == _SRI_MAKER_PREFIX:
        return device.reader.sri(uid)
    return device.reader.card(uid) if len(bytes(uid)) in (4, 7) else None


async def _try_a_read_right_after_a_write(
    device: ExaminedReader, tag: SriTag, block: int, data: bytes
) -> None:
    with suppress(RRError):
        for _ in range(ATTEMPTS):
            await tag.read_block(block)
            await device.reader.execute(sri.WriteBlock(block, data))
            if is_heard := await device.ask(sri.ReadBlock(block)) is not None:
                break
        device.waits_for_sri_writes = is_heard


async def _restore(memory: BlockMemory, block: int, stored: bytes) -> None:
    async def attempt() -> None:
        # A write that was cut short may leave a block that cannot be read.
        with suppress(RRError):
            if await memory.read_block(block) == stored:
                return
        # A block outside the user area was refused before anything was sent.
        with suppress(ValueError):
            await memory.write_block(block, stored)

    end = now() + _RESTORE_TIME
    while now() < end:
        with suppress(RRError):
            return await attempt()
        await asyncio.sleep(_RETRY_PAUSE)
    return await attempt()
