"""`--write-test`: change one block of a tag, and put it back."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, nullcontext

from rr_async.cli.doctor.card_trials import is_sri
from rr_async.cli.doctor.findings import Finding, Tell
from rr_async.cli.doctor.subject import Subject, persist
from rr_async.errors import LockedError, NoTagError, RRError
from rr_async.tags.memory import Memory
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

# Every known chip has one of these in its user area. The higher are less often in use.
_BLOCKS = (14, 13, 7, 6, 5, 4)


async def write_test(subjects: Sequence[Subject], uid: Uid, tell: Tell) -> int | None:
    """Test the tag at the first reader that has it, and mark that reader. Give the block used."""
    for subject in subjects:
        if (opening := _open(subject, uid)) is None:
            continue
        try:
            async with opening as memory:
                subject.writable = uid
                return await _change_a_block(subject, memory, tell)
        except RRError as error:
            if subject.writable is None and isinstance(error, NoTagError):
                continue
            subject.writable = uid
            text = f"The write test of {uid} failed: {error.problem}."
            tell(Finding("write_test", text, subject.address))
            break
    return None


def _open(subject: Subject, uid: Uid) -> AbstractAsyncContextManager[Memory] | None:
    if uid in subject.tags:
        return None if subject.model is Model.LITE else nullcontext(subject.reader.tag(uid))
    if subject.model is not Model.RR3036:
        return None
    if is_sri(uid):
        return subject.reader.sri(uid)
    return subject.reader.card(uid) if len(bytes(uid)) in (4, 7) else None


async def _change_a_block(subject: Subject, memory: Memory, tell: Tell) -> int:
    for block in _BLOCKS:
        try:
            stored = await memory.read_block(block)
        except ValueError:
            continue
        try:
            await memory.write_block(block, bytes(byte ^ 0xFF for byte in stored))
        except (ValueError, LockedError):
            continue
        finally:
            # Also after a failure or Ctrl-C, as the write may have happened.
            await _restore(subject, memory, block, stored, tell)
        return block
    raise LockedError(f"none of the blocks {', '.join(map(str, _BLOCKS))} can be written")


async def _restore(subject: Subject, memory: Memory, block: int, stored: bytes, tell: Tell) -> None:
    async def put_back() -> None:
        if await memory.read_block(block) != stored:
            await memory.write_block(block, stored)

    is_restored = False
    try:
        await persist(subject.reader, put_back)
        is_restored = True
    finally:
        if not is_restored:
            text = f"Block {block} of {subject.writable} may have lost its bytes."
            remedy = (
                f"Write them back: rr-async write URL --address {subject.address} "
                f"--uid {subject.writable} --offset {block * len(stored)} --hex {stored.hex()}"
            )
            tell(Finding("not_restored", text, subject.address, remedy))
