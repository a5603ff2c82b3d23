"""Some of a tag's blocks as one run of bytes, read only as far as a decoder asks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import TypeVar

from rr_async.contents.image import Image, ImageChange, NotReadYet
from rr_async.errors import (
    BadContentError,
    IncompleteWriteError,
    LockedError,
    NoContentError,
    RRError,
)
from rr_async.tags.memory import BlockMemory, Layout

R = TypeVar("R")
Steps = list[dict[int, bytes]]  # Of blocks to write, by their numbers on the tag.

# Enough for a short URL or an item. A longer first read would cost more than a second one.
READ_AHEAD = 64


def runs(numbers: Iterable[int]) -> Iterator[range]:
    """Group rising numbers that follow each other."""
    for _, pairs in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        yield range(run[0], run[-1] + 1)


def user_blocks(layout: Layout) -> list[int]:
    return [block for block in range(layout.blocks) if block in layout.user_blocks]


def read_only(why: str) -> LockedError:
    return LockedError(why, hint="Nothing was written.", name="read_only")


class Window:
    """A cache of blocks for one call, during which the reader is held."""

    def __init__(self, memory: BlockMemory, layout: Layout, blocks: Sequence[int]) -> None:
        self._memory = memory
        self.layout = layout
        self.blocks = blocks
        self.image = Image(b"", len(blocks) * layout.block_size)

    async def _fetch(self, blocks: range) -> None:
        self.image.data += b"".join(await self._memory._read_blocks(self.layout, blocks))

    async def load(self, stop: int) -> bytes:
        """Return the bytes up to `stop`, and read those that are still missing."""
        size = self.layout.block_size
        have, wanted = len(self.image.data) // size, -(-stop // size)
        if have < wanted:
            ahead = min(self._memory._blocks_per_read(self.layout), READ_AHEAD // size)
            last = min(max(wanted, have + ahead), self.image.size // size)
            for blocks in runs(self.blocks[have:last]):
                await self._fetch(blocks)
        return self.image.data[:stop]

    async def parse(self, decoder: Callable[[Image], R]) -> R:
        # Each turn reads a block at least.
        while True:
            try:
                return decoder(self.image)
            except NotReadYet as short:
                stop = short.stop
            except (NoContentError, BadContentError) as error:
                self._memory._antenna.locate(error)
                raise
            await self.load(stop)

    async def plan(self, change: ImageChange) -> Steps:
        await self.load(max(change.new) + 1)
        steps = change.steps(self.image.data, self.layout.block_size)
        return [{self.blocks[index]: data for index, data in step.items()} for step in steps]

    def first_locked(self, steps: Steps) -> int | None:
        """Return a block of `steps` that was read as locked."""
        locked = {self.blocks[offset // self.layout.block_size] for offset in self.image.locked}
        return min(locked.intersection(block for step in steps for block in step), default=None)

    async def store(self, steps: Steps, state_after_failure: str) -> None:
        """Write the steps, and read each back before the next."""
        has_begun = False
        try:
            for step in steps:
                for blocks in runs(step):
                    offset = blocks.start * self.layout.block_size
                    data = b"".join(step[block] for block in blocks)
                    await self._memory._write(self.layout, offset, data, allow_special=False)
                    has_begun = True
        except RRError as error:
            is_incomplete = isinstance(error, IncompleteWriteError)
            if not (has_begun or is_incomplete):
                raise
            cause = error.__cause__ if is_incomplete and error.__cause__ else error
            why = cause.problem if isinstance(cause, RRError) else error.problem
            problem = f"the write to {self._memory!r} stopped part-way: {why}"
            failure = IncompleteWriteError(problem, hint=f"{state_after_failure} Write it again.")
            raise self._memory._antenna.locate(failure) from cause
