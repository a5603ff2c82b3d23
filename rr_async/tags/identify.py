"""Tell which kind of ISO14443A card was selected."""

from contextlib import AbstractAsyncContextManager

from rr_async.commands import iso14443a
from rr_async.tags import search_a
from rr_async.tags.antenna import Antenna
from rr_async.tags.card import Card
from rr_async.tags.classic import ClassicCard
from rr_async.tags.keys import KeyRing, Keys
from rr_async.tags.selected import using, wanted_uid
from rr_async.tags.ultralight import UltralightCard
from rr_async.wire.uid import Uid

_CLASSIC_BLOCKS_BY_SAK = {
    0x09: 20,
    **dict.fromkeys((0x08, 0x28, 0x88), 64),
    0x19: 128,
    **dict.fromkeys((0x18, 0x38, 0x98, 0xB8), 256),
}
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
    if seen.sak is not None:
        blocks = _CLASSIC_BLOCKS_BY_SAK.get(seen.sak)
    else:
        # A long UID comes with no SAK. Only an Ultralight lets itself be read without a key.
        for _ in range(2):
            if head := await antenna.attempt(iso14443a.Read(0)):
                return UltralightCard(antenna, seen, atqa, head)
            await search_a.select(antenna, seen.uid)
        blocks = None if atqa & _ATQA_OF_OTHER_CHIPS else 256 if atqa & _ATQA_OF_4K else 64
    if blocks is None:
        return Card(antenna, seen, atqa)
    return ClassicCard(antenna, seen, atqa, blocks, keys)
