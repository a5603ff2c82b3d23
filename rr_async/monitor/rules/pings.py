"""Pings: commands to one tag, which it answers even while it is Quiet."""

from typing import cast

from rr_async.commands import iso15693
from rr_async.wire.uid import Uid

Ping = iso15693.ReadBlock | iso15693.ResetToReady

# So many tries cover every form of ping.
PING_FORMS = 4
_FUJITSU = 0x08
# Few tags have this block, and their refusal is shorter than any data.
_LAST_BLOCK = 255


def trial_ping(uid: Uid, attempt: int) -> Ping:
    """Return what to ask a tag that has answered no ping yet. The cheapest form comes first."""
    block_size = 8 if bytes(uid)[1] == _FUJITSU else 4
    match attempt % PING_FORMS:
        case 0 | 1:  # Twice, or one miss would leave the tag with a dearer form for good.
            return iso15693.ReadBlock(uid, _LAST_BLOCK, block_size)
        case 2:
            return iso15693.ReadBlock(uid, 0, block_size)
    return iso15693.ResetToReady(uid)


def is_first_form(ping: Ping) -> bool:
    return isinstance(ping, iso15693.ReadBlock) and ping.block == _LAST_BLOCK


def target(ping: Ping) -> Uid:
    return cast("Uid", ping.uid)


def chip_of(uid: Uid) -> bytes:
    """Return the maker and the product. Tags that share these know the same commands."""
    return bytes(uid)[1:3]
