"""Keys for MIFARE Classic sectors."""

from collections.abc import Mapping, Sequence

from attrs import field, frozen

from rr_async.checks import as_bytes, check_int, int_in, size_in, size_only
from rr_async.commands import Command, iso14443a
from rr_async.commands.keys import KeyType, as_key_type
from rr_async.commands.mifare import SECTORS
from rr_async.wire.hexadecimal import parse_hex


def _key_bytes(key: bytes | bytearray | str) -> bytes:
    return parse_hex(key) if isinstance(key, str) else as_bytes(key)


@frozen
class Key:
    """A key to a Classic's sector. It crosses the line in the clear, but reaches no log or repr.

    Attributes:
        key: 6 bytes, which may be given as hex.
        key_type: Whether it is the sector's key A or key B.
    """

    key: bytes = field(converter=_key_bytes, validator=size_in(6, 6), repr=size_only)
    key_type: KeyType = field(default=KeyType.A, converter=as_key_type)

    def _authenticate_command(self, sector: int) -> Command[None]:
        return iso14443a.AuthenticateKey(self.key_type, sector, self.key)


@frozen
class StoredKey:
    """A key that `iso14443a.LoadKey` put in one of the reader's slots.

    Attributes:
        slot: The slot, 0 to 15.
        key_type: Whether it was loaded as a key A or a key B.
    """

    slot: int = field(validator=int_in(0, 15))
    key_type: KeyType = field(default=KeyType.A, converter=as_key_type)

    def _authenticate_command(self, sector: int) -> Command[None]:
        return iso14443a.Authenticate2(self.key_type, sector, self.slot)


AnyKey = Key | StoredKey
SectorKeys = AnyKey | Sequence[AnyKey]
Keys = SectorKeys | Mapping[int, SectorKeys]

FACTORY_KEY = Key(b"\xff" * 6)


def as_keys(keys: SectorKeys) -> list[AnyKey]:
    listed = []
    for key in keys if isinstance(keys, list | tuple) else [keys]:
        if not isinstance(key, AnyKey):
            raise TypeError(f"a key must be a Key or a StoredKey, not {type(key).__name__}")
        listed.append(key)
    if not listed:
        raise ValueError("the list of keys is empty")
    return list(dict.fromkeys(listed))


class KeyRing:
    """The keys to try on each sector, the most promising first."""

    def __init__(self, keys: Keys | None) -> None:
        self._common: list[AnyKey] = []
        self._by_sector: dict[int, list[AnyKey]] = {}
        if isinstance(keys, Mapping):
            for sector, its_keys in keys.items():
                self._by_sector[check_int("sector", sector, 0, SECTORS - 1)] = as_keys(its_keys)
        else:
            self._common = as_keys(FACTORY_KEY if keys is None else keys)

    def keys_for(self, sector: int) -> list[AnyKey]:
        if keys := self._by_sector.get(sector, self._common):
            return keys
        raise ValueError(f"there is no key for sector {sector}: add one to keys")

    def prefer(self, sector: int, *keys: AnyKey) -> None:
        others = self._by_sector.get(sector, self._common)
        self._by_sector[sector] = list(dict.fromkeys([*keys, *others]))
