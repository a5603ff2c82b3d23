"""Identify the type of the selected ISO14443A card."""

from contextlib import AbstractAsyncContextManager

from rr_async.commands import iso14443a
from rr_async.tags import search_a
from rr_async.tags.antenna import Antenna
from rr_async.tags.card import Card
from rr_async.tags.chips import CLASSIC
from rr_async.tags.classic import ClassicCard
from rr_async.tags.keys import KeyRing, Keys
from rr_async.tags.selected import using, wanted_uid
from rr_async.tags.ultralight import UltralightCard
from rr_async.wire.uid import Uid

_SAK_OF_1K, _SAK_OF_4K = 0x08, 0x18
# With other cards in the field, their bits may be mixed in.
_ATQA_OF_4K = 0x0002
_ATQA_OF_OTHER_CHIPS = 0x0F00


def open_card(
    antenna: Antenna, uid: Uid | str | None, keys: Keys | None
) -> AbstractAsyncContextManager[Card]:
    wanted = wanted_uid(uid, (4, 7), "an ISO14443A card that this reader can select")
    ring = KeyRing(keys)
    return using(antenna, lambda: _identify(antenna, wanted, ring))


async def _identify(antenna: Antenna, uid: Uid | None, keys: KeyRing) -> Card:
    seen, atqa = await search_a.select(antenna, uid)
    if (sak := seen.sak) is None:
        # A long UID comes with no SAK. Only an Ultralight lets itself be read without a key.
        for _ in range(2):
            if head := await antenna.try_execute(iso14443a.Read(0)):
                return UltralightCard(antenna, seen, atqa, head)
            await search_a.select(antenna, seen.uid)
        if not atqa & _ATQA_OF_OTHER_CHIPS:
            sak = _SAK_OF_4K if atqa & _ATQA_OF_4K else _SAK_OF_1K
    if chips := [chip for chip in CLASSIC if sak in chip.saks]:
        return ClassicCard(antenna, seen, atqa, chips, keys)
    return Card(antenna, seen, atqa)
