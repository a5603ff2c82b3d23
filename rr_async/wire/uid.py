"""Tag and card identifiers."""

from functools import total_ordering
from typing import Literal

from rr_async.checks import check_int
from rr_async.wire.hexadecimal import parse_hex
from rr_async.wire.text import quote_start, strip_invisible

_SIZES = (4, 7, 8, 10)
_ISO15693_MARK = 0xE0
_QUOTES = "\"'`\u2018\u2019\u201c\u201d"


@total_ordering
class Uid:
    """The UID of a tag or card. `str()` and `bytes()` give it in the order printed on tags.

    Like a `uuid.UUID`, it never equals its text. Convert the text, which may be hex in either
    case, with separators or quotes::

        allowed = {Uid("E0040150D446C728"), Uid("de:ad:be:ef")}
        if event.uid in allowed: ...
    """

    __slots__ = ("_bytes",)
    _bytes: bytes

    def __init__(self, text: "str | bytes | Uid") -> None:
        if isinstance(text, str):
            try:
                value = parse_hex(strip_invisible(text).strip(_QUOTES).replace(".", " "))
            except ValueError as error:
                raise ValueError(f"{quote_start(text)} is not a valid UID: {error}") from None
        elif isinstance(text, bytes | bytearray | Uid):
            value = bytes(text)
        else:
            raise TypeError(f"a UID is hex text, bytes or a Uid, not {type(text).__name__}")
        if len(value) not in _SIZES:
            given = quote_start(text if isinstance(text, str) else value.hex().upper())
            raise ValueError(f"a UID has 4, 7, 8 or 10 bytes, but {given} has {len(value)}")
        self._bytes = value

    @classmethod
    def from_int(cls, number: int, size: int, byteorder: Literal["big", "little"]) -> "Uid":
        """Return the UID of `size` bytes that an access system holds as `number`. See `to_int`."""
        if check_int("size", size, min(_SIZES), max(_SIZES)) not in _SIZES:
            raise ValueError(f"a UID has 4, 7, 8 or 10 bytes, not {size}")
        return cls(check_int("number", number, 0, 256**size - 1).to_bytes(size, byteorder))

    def to_int(self, byteorder: Literal["big", "little"]) -> int:
        """Return the UID as a number: `"big"` reads its bytes as printed, `"little"` backwards."""
        return int.from_bytes(self._bytes, byteorder)

    def __bytes__(self) -> bytes:
        return self._bytes

    def __str__(self) -> str:
        return self._bytes.hex().upper()

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    def __repr__(self) -> str:
        return f"Uid('{self}')"

    def __hash__(self) -> int:
        return hash(self._bytes)

    def __eq__(self, other: object) -> bool:
        return self._bytes == other._bytes if isinstance(other, Uid) else NotImplemented

    def __lt__(self, other: "Uid") -> bool:
        return self._bytes < other._bytes if isinstance(other, Uid) else NotImplemented


def low_byte_first(uid: Uid) -> bytes:
    return uid._bytes[::-1]


def iso15693_uid(text: str | bytes | Uid) -> Uid:
    """Return `text` as an ISO15693 UID, refusing the backwards spelling of the vendor's tools."""
    uid = text if isinstance(text, Uid) else Uid(text)
    value = uid._bytes
    if len(value) != 8:
        raise ValueError(f"an ISO15693 UID has 8 bytes, but {uid} has {len(value)}")
    if value[0] != _ISO15693_MARK and value[-1] == _ISO15693_MARK:
        raise ValueError(f"the UID {uid} is written backwards: use {Uid(value[::-1])}")
    return uid
