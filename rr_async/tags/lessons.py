"""What a reader has learnt about itself and about the ISO15693 tags that it met."""

from collections import OrderedDict
from collections.abc import Callable

from attrs import define

from rr_async.commands.iso15693 import MOST_BLOCKS
from rr_async.wire.uid import Uid

MOST_TAGS = 1024


@define
class TagLessons:
    asked: bool = False  # Whether `blocks` and `block_size` are all that the tag will tell.
    blocks: int | None = None
    block_size: int | None = None
    ic_reference: int | None = None
    why_no_system_info: str | None = None
    why_single_reads: str | None = None
    type_a: bool | None = None  # The type of the last write that it took.
    why_other_type: str | None = None
    # A lesson drawn from silence could be bad luck, so it lapses after this many more reads.
    reads_until_recheck: int | None = None


@define
class ReadLimit:
    blocks: int
    why: str | None = None


class Lessons:
    def __init__(self, generation: Callable[[], int]) -> None:
        self._generation = generation
        self._tags: OrderedDict[Uid, TagLessons] = OrderedDict()
        self._limits: dict[int, ReadLimit] = {}
        self._limits_generation: int | None = None

    def about(self, uid: Uid) -> TagLessons:
        if uid not in self._tags:
            self._tags[uid] = TagLessons()
            if len(self._tags) > MOST_TAGS:
                self._tags.popitem(last=False)
        self._tags.move_to_end(uid)
        return self._tags[uid]

    def read_limit(self, block_size: int) -> ReadLimit:
        if (generation := self._generation()) != self._limits_generation:
            self._limits_generation = generation
            self._limits = {size: ReadLimit(most) for size, most in MOST_BLOCKS.items()}
        return self._limits[block_size]
