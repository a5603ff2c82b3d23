"""Byte ranges on top of blocks, for every kind of tag that has memory."""

import sys
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Container
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from functools import partial

from attrs import frozen

from rr_async.checks import as_bytes, check_int
from rr_async.errors import IncompleteWriteError, RRError
from rr_async.tags.antenna import Antenna
from rr_async.tags.observed_writes import observing
from rr_async.wire.uid import Uid


@frozen
class Layout:
    blocks: int
    block_size: int
    user_blocks: Container[int]
    readable_blocks: int | None = None  # Where an open-ended read stops, if before the end.

    @property
    def size(self) -> int:
        return self.blocks * self.block_size

    def span(self, offset: int, length: int) -> range:
        """Return the blocks that a byte range touches."""
        if offset + length > self.size:
            raise ValueError(
                f"{length} bytes from offset {offset} run past the end: there are {self.size} bytes"
            )
        if not length:
            return range(0)
        return range(offset // self.block_size, (offset + length - 1) // self.block_size + 1)

    def check_block(self, block: int) -> None:
        check_int("block", block, 0, self.blocks - 1)


def check_opt_in(allow_special: object) -> None:
    # The text "no" is truthy, and must not count as permission.
    if not isinstance(allow_special, bool):
        raise TypeError(f"allow_special must be True or False, not {type(allow_special).__name__}")


def outside_user_area(block: int) -> ValueError:
    return ValueError(
        f"block {block} is outside the user area, where a change may be for good: "
        "pass allow_special=True if you mean it"
    )


def _check_size(name: str, value: int) -> None:
    if check_int(name, value, -sys.maxsize, sys.maxsize) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")


class BlockMemory(ABC):
    """Offsets count bytes from the start of block 0. Each call holds the reader."""

    _antenna: Antenna
    uid: Uid

    # Keys and passwords read as zeros, so filling up such a block from a read would wipe them.
    _special_blocks_are_readable = False
    # A card's refusal looks like a missed write, so there a further attempt would be no remedy.
    _write_attempts = 1

    @abstractmethod
    def _hold(self) -> AbstractAsyncContextManager[None]: ...

    @abstractmethod
    async def _layout(self, block: int | None = None, end: int | None = None) -> Layout:
        """Return the layout; at least as far as `block` or the offset `end`, if one is given."""

    @abstractmethod
    async def _read_blocks(self, layout: Layout, blocks: range) -> list[bytes]: ...

    @abstractmethod
    async def _write_block(self, layout: Layout, block: int, data: bytes) -> None: ...

    @asynccontextmanager
    async def _changing(self, what: str, *, in_steps: bool = False) -> AsyncIterator[None]:
        """Hold the reader for a call that writes or locks. Its error tells if anything changed."""
        async with self._hold(), observing(self._antenna, self.uid):
            try:
                with self._antenna.writes.reporting(f"the {what} of {self!r}", in_steps=in_steps):
                    yield
            except RRError as error:
                if error.port is None:
                    self._antenna.locate(error)
                raise

    def _hold_to_read(self, offset: int, length: int | None) -> AbstractAsyncContextManager[None]:
        """A `length` of 0 stands for one block, wherever it is."""
        return self._hold()

    def _blocks_per_read(self, layout: Layout) -> int:
        return 1

    def _check_write(self, block: int, data: bytes | None) -> None:
        """Refuse a block before anything is written. `data` is `None` if it is written in part."""
        return

    async def _count_stored(self, layout: Layout, first: int, wanted: list[bytes]) -> int:
        """Read blocks back, and count those that are right before the first that is not."""
        stored = await self._read_blocks(layout, range(first, first + len(wanted)))
        return next((i for i, data in enumerate(wanted) if data != stored[i]), len(wanted))

    async def size(self) -> int:
        """Return the size of the memory in bytes, with the blocks outside the user area."""
        async with self._hold():
            return (await self._layout()).size

    async def read(self, offset: int = 0, length: int | None = None) -> bytes:
        """Read `length` bytes, or all up to the end."""
        _check_size("offset", offset)
        if length is not None:
            _check_size("length", length)
        async with self._hold_to_read(offset, length):
            layout = await self._layout(end=None if length is None else offset + length)
            if length is None:
                length = max(
                    (layout.readable_blocks or layout.blocks) * layout.block_size - offset, 0
                )
            data = b"".join(await self._read_blocks(layout, layout.span(offset, length)))
        start = offset % layout.block_size
        return data[start : start + length]

    async def write(self, offset: int, data: bytes, *, allow_special: bool = False) -> None:
        """Write `data`, keep the bytes around it, and read it back.

        A range past the end, or outside the user area without `allow_special`, is a `ValueError`
        before any write. A failure after the first block is an `IncompleteWriteError`. A
        cancellation stops between blocks.
        """
        _check_size("offset", offset)
        data = as_bytes(data)
        check_opt_in(allow_special)
        async with self._changing("new data"):
            layout = await self._layout(end=offset + len(data))
            await self._write(layout, offset, data, allow_special)

    async def read_block(self, block: int) -> bytes:
        """Read one block, or one page of an Ultralight or NTAG. Past the end is a `ValueError`."""
        check_int("block", block, 0, 255)
        async with self._hold_to_read(0, 0):
            layout = await self._layout(block=block)
            layout.check_block(block)
            return (await self._read_blocks(layout, range(block, block + 1)))[0]

    async def write_block(self, block: int, data: bytes, *, allow_special: bool = False) -> None:
        """Write one whole block, as `write` would."""
        check_int("block", block, 0, 255)
        data = as_bytes(data)
        check_opt_in(allow_special)
        async with self._changing(f"new block {block}"):
            layout = await self._layout(block=block)
            layout.check_block(block)
            if len(data) != layout.block_size:
                raise ValueError(f"data must have {layout.block_size} bytes, not {len(data)}")
            await self._write(layout, block * layout.block_size, data, allow_special)

    async def _write(self, layout: Layout, offset: int, data: bytes, allow_special: bool) -> None:
        size, span = layout.block_size, layout.span(offset, len(data))
        if not span:
            return
        for block in span:
            start = block * size - offset
            whole = 0 <= start <= len(data) - size
            if block not in layout.user_blocks:
                if not allow_special:
                    raise outside_user_area(block)
                if not (whole or self._special_blocks_are_readable):
                    raise ValueError(f"block {block} is outside the user area: write all of it")
            self._check_write(block, data[start : start + size] if whole else None)

        image = await self._pad_to_blocks(layout, span, offset, data)
        blocks = [image[start : start + size] for start in range(0, len(image), size)]
        safe, failure = await self._store(layout, span.start, blocks)
        if safe < len(blocks):
            written = max(safe * size - offset % size, 0)
            raise self._incomplete(written, len(data), span[safe], failure) from failure

    async def _pad_to_blocks(self, layout: Layout, span: range, offset: int, data: bytes) -> bytes:
        """Add the bytes that share the first and the last block with `data`."""
        before, after = offset % layout.block_size, -(offset + len(data)) % layout.block_size
        if before and after and len(span) <= self._blocks_per_read(layout):
            old = await self._read_blocks(layout, span)
        else:
            old = await self._read_blocks(layout, span[:1]) if before else []
            old += await self._read_blocks(layout, span[-1:]) if after else []
        return (old[0][:before] if before else b"") + data + (old[-1][-after:] if after else b"")

    async def _store(
        self, layout: Layout, first: int, blocks: list[bytes]
    ) -> tuple[int, RRError | None]:
        """Write and verify, a read's worth at a time. Return the count of safe blocks, and why."""
        safe = sent = 0
        try:
            while safe == sent < len(blocks):
                for data in blocks[safe : safe + self._blocks_per_read(layout)]:
                    await self._write_or_confirm(layout, first + sent, data)
                    sent += 1
                safe += await self._count_stored(layout, first + safe, blocks[safe:sent])
        except RRError as failure:
            if not sent:
                raise
            if safe < sent:
                with suppress(RRError):
                    safe += await self._count_stored(layout, first + safe, blocks[safe:sent])
            return safe, failure
        return safe, None

    async def _write_or_confirm(self, layout: Layout, block: int, data: bytes) -> None:
        async def is_stored() -> bool | None:
            is_readable = block in layout.user_blocks
            return bool(await self._count_stored(layout, block, [data])) if is_readable else None

        write = partial(self._write_block, layout, block, data)
        await self._antenna.writes.resolve(write, is_stored, self._write_attempts)

    def _incomplete(
        self, written: int, total: int, block: int, failure: RRError | None
    ) -> IncompleteWriteError:
        cause = f"block {block} reads back wrong" if failure is None else failure.problem
        problem = f"{written} of {total} bytes are safely written to {self!r}, then {cause}"
        hint = "The other bytes may be old or new. " + (
            "Check that the block is not locked or worn out." if failure is None else failure.hint
        )
        return self._antenna.locate(IncompleteWriteError(problem, hint=hint, written=written))
