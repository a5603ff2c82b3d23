"""A cache of what a reader, and each ISO15693 tag that it has seen, can do."""

from collections import OrderedDict
from collections.abc import Callable

from attrs import define

from rr_async.commands.iso15693 import MAX_BLOCKS
from rr_async.wire.uid import Uid

MAX_TAGS = 1024


@define
class TagCapabilities:
    asked: bool = False  # Whether `blocks` and `block_size` are all that the tag reports.
    blocks: int | None = None
    block_size: int | None = None
    ic_reference: int | None = None
    why_no_system_info: str | None = None
    why_single_reads: str | None = None
    type_a: bool | None = None  # The type of the last write that it took.
    why_other_type: str | None = None
    # A conclusion from missing answers could be wrong, so it expires after this many more reads.
    reads_until_recheck: int | None = None


@define
class ReadLimit:
    blocks: int
    why: str | None = None


class CapabilityCache:
    def __init__(self, generation: Callable[[], int]) -> None:
        self._generation = generation
        self._tags: OrderedDict[Uid, TagCapabilities] = OrderedDict()
        self._limits: dict[int, ReadLimit] = {}
        self._limits_generation: int | None = None

    def of_tag(self, uid: Uid) -> TagCapabilities:
        if uid not in self._tags:
            self._tags[uid] = TagCapabilities()
            if len(self._tags) > MAX_TAGS:
                self._tags.popitem(last=False)
        self._tags.move_to_end(uid)
        return self._tags[uid]

    def read_limit(self, block_size: int) -> ReadLimit:
        if (generation := self._generation()) != self._limits_generation:
            self._limits_generation = generation
            self._limits = {size: ReadLimit(most) for size, most in MAX_BLOCKS.items()}
        return self._limits[block_size]
