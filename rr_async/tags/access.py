"""The part of `Reader` that hands out tag objects."""

from abc import ABC, abstractmethod
from contextlib import AbstractAsyncContextManager
from typing import TypeVar

from rr_async.commands import Command, iso14443b
from rr_async.errors import RRError
from rr_async.tags import search_a, search_sri
from rr_async.tags.antenna import Antenna
from rr_async.tags.card import Card
from rr_async.tags.card_b import CardB, open_card_b
from rr_async.tags.identify import open_card
from rr_async.tags.iso15693 import Tag
from rr_async.tags.keys import KeyRing, Keys
from rr_async.tags.lessons import Lessons
from rr_async.tags.search_a import CardSighting
from rr_async.tags.selected import using
from rr_async.tags.sri import SriTag, open_sri
from rr_async.wire.uid import Uid

R = TypeVar("R")
E = TypeVar("E", bound=RRError)


class TagAccess(ABC):
    """Tag objects for anything that can run commands on one reader."""

    def __init__(self) -> None:
        super().__init__()
        self.__antenna = Antenna(self)
        self.__lessons = Lessons()

    @abstractmethod
    async def execute(self, command: Command[R]) -> R: ...

    @abstractmethod
    def exclusive(self) -> AbstractAsyncContextManager[None]: ...

    @property
    @abstractmethod
    def _generation(self) -> int:
        """A number that changes whenever the reader may have been swapped for another."""

    @abstractmethod
    def _locate(self, error: E) -> E:
        """Stamp the port and the address on an error."""

    def tag(
        self,
        uid: Uid | str,
        *,
        blocks: int | None = None,
        block_size: int | None = None,
        option_flag: bool | None = None,
    ) -> Tag:
        """Give an ISO15693 tag. Nothing is sent yet, and making it afresh each time is cheap.

        Give `blocks` and `block_size` for a chip that cannot be told by itself, and `option_flag`
        where its maker's usual write type is wrong.
        """
        return Tag(self.__antenna, self.__lessons, uid, blocks, block_size, option_flag)

    def card(
        self, uid: Uid | str | None = None, *, keys: Keys | None = None
    ) -> AbstractAsyncContextManager[Card]:
        """Hold the reader, and select the ISO14443A card in the field, or the one with `uid`.

        `keys` open a Classic's sectors: one key, several to try in turn, or a mapping from sector
        to either. The default is the factory's key A.
        """
        wanted = _uid_of_size(uid, (4, 7), "an ISO14443A card that this reader can select")
        ring = KeyRing(keys)
        return using(self.__antenna, lambda: open_card(self.__antenna, wanted, ring))

    async def cards(self) -> list[CardSighting]:
        """List all ISO14443A cards in the field by UID, halted or not, or raise.

        If there are any, the field is cycled, and they end up halted. `card` wakes them.
        """
        async with self.__antenna.hold():
            return await search_a.list_cards(self.__antenna)

    def card_b(
        self, pupi: bytes | None = None, *, afi: int | None = None, cid: int = 0
    ) -> AbstractAsyncContextManager[CardB]:
        """Hold the reader, and select an ISO14443B card: the one with `pupi`, or else any."""
        wake = iso14443b.Anticoll(include_halted=True, afi=afi)
        select = iso14443b.Select(bytes(4) if pupi is None else pupi, cid)
        wanted = None if pupi is None else select.pupi
        return using(self.__antenna, lambda: open_card_b(self.__antenna, wake, wanted, cid))

    def sri(self, uid: Uid | str | None = None) -> AbstractAsyncContextManager[SriTag]:
        """Hold the reader, and select the SRI tag in the field, or the one with `uid`."""
        wanted = _uid_of_size(uid, (8,), "an SRI tag")
        return using(self.__antenna, lambda: open_sri(self.__antenna, wanted))

    async def sri_tags(self) -> list[Uid]:
        """List the UIDs of all SRI tags in the field, or raise. This cycles the field."""
        async with self.__antenna.hold():
            return await search_sri.list_tags(self.__antenna)


def _uid_of_size(text: Uid | str | None, sizes: tuple[int, ...], kind: str) -> Uid | None:
    if text is None:
        return None
    uid = Uid(text)
    if (size := len(bytes(uid))) not in sizes:
        allowed = " or ".join(map(str, sizes))
        raise ValueError(f"the UID of {kind} has {allowed} bytes, but {uid} has {size}")
    return uid
