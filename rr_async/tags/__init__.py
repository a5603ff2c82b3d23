"""Tags and cards as objects. Get them from a `Reader`; callers construct only the keys."""

from rr_async.commands.iso14443a import KeyType
from rr_async.tags.card import Card
from rr_async.tags.card_b import CardB
from rr_async.tags.classic import ClassicCard
from rr_async.tags.iso15693 import Tag, TagInfo
from rr_async.tags.keys import Key, StoredKey
from rr_async.tags.search_a import CardSighting
from rr_async.tags.sri import SriTag
from rr_async.tags.ultralight import UltralightCard

__all__ = [
    "Card",
    "CardB",
    "CardSighting",
    "ClassicCard",
    "Key",
    "KeyType",
    "SriTag",
    "StoredKey",
    "Tag",
    "TagInfo",
    "UltralightCard",
]
