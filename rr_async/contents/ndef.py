"""NDEF messages, as phones read and write them."""

import codecs
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from attrs import field, frozen

from rr_async.checks import as_bytes, int_in, size_in
from rr_async.contents.text import unicode_text
from rr_async.errors import BadContentError

__all__ = ["Record", "Text", "Uri", "decode", "encode"]

# A record's first byte.
_FIRST, _LAST, _CHUNKED, _SHORT, _HAS_ID, _TNF = 0x80, 0x40, 0x20, 0x10, 0x08, 0x07
_EMPTY, _WELL_KNOWN, _UNKNOWN, _CONTINUED = 0, 1, 5, 6
# A text record's first byte.
_UTF16, _RESERVED, _LANGUAGE_SIZE = 0x80, 0x40, 0x3F

# A URI record's first byte is an index into these.
_PREFIXES = (
    *("", "http://www.", "https://www.", "http://", "https://", "tel:", "mailto:"),
    *("ftp://anonymous:anonymous@", "ftp://ftp.", "ftps://", "sftp://", "smb://", "nfs://"),
    *("ftp://", "dav://", "news:", "telnet://", "imap:", "rtsp://", "urn:", "pop:", "sip:"),
    *("sips:", "tftp:", "btspp://", "btl2cap://", "btgoep://", "tcpobex://", "irdaobex://"),
    *("file://", "urn:epc:id:", "urn:epc:tag:", "urn:epc:pat:", "urn:epc:raw:", "urn:epc:"),
    "urn:nfc:",
)


@frozen
class Uri:
    """A link, which a phone offers to open. It is stored as given, with no escaping or check."""

    uri: str = field(validator=unicode_text)
    """The whole URI, with its scheme."""


@frozen
class Text:
    """Plain text. It is read from UTF-8 or UTF-16, and written as UTF-8."""

    text: str = field(validator=unicode_text)
    """Any characters, control characters included."""
    language: str = field(default="en", validator=unicode_text)
    """A language tag such as `en` or `pt-BR`, of at most 63 ASCII characters."""

    def __attrs_post_init__(self) -> None:
        if not self.language.isascii() or len(self.language) > _LANGUAGE_SIZE:
            raise ValueError("language must be at most 63 ASCII characters, such as 'en'")


@frozen
class Record:
    """Any other record, kept as it is: also a URI or text that has an id, or is malformed."""

    tnf: int = field(validator=int_in(0, _TNF))
    """How to read `type`: 0 empty, 1 well-known, 2 MIME, 3 URI, 4 external, 5 unknown."""
    type: bytes = field(converter=as_bytes, validator=size_in(0, 255))
    """The name of the payload's format, such as `b"text/vcard"`."""
    payload: bytes = field(converter=as_bytes)
    """The record's data, with its chunks joined."""
    id: bytes = field(default=b"", converter=as_bytes, validator=size_in(0, 255))
    """The name by which other records refer to this one."""

    def __attrs_post_init__(self) -> None:
        if self.tnf == _CONTINUED:
            raise ValueError("tnf 6 is only for the later chunks of a record")
        if self.tnf == _EMPTY and (self.type or self.payload or self.id):
            raise ValueError("a record with tnf 0 has no type, payload or id")
        if self.tnf == _UNKNOWN and self.type:
            raise ValueError("a record with tnf 5 has no type")


AnyRecord = Uri | Text | Record


def encode(records: Iterable[AnyRecord]) -> bytes:
    """Return the message that holds `records`, in its shortest form. No records make no bytes."""
    if isinstance(records, AnyRecord | str | bytes):
        raise TypeError(f"records must be a list, such as [Uri(...)], not {type(records).__name__}")
    plain = [_as_plain(record) for record in records]
    message = bytearray()
    for number, record in enumerate(plain, 1):
        is_short = len(record.payload) <= 255
        flags = _FIRST * (number == 1) | _LAST * (number == len(plain)) | _SHORT * is_short
        message += bytes([flags | _HAS_ID * bool(record.id) | record.tnf, len(record.type)])
        message += len(record.payload).to_bytes(1 if is_short else 4)
        message += bytes([len(record.id)] if record.id else [])
        message += record.type + record.id + record.payload
    return bytes(message)


def _as_plain(record: AnyRecord) -> Record:
    match record:
        case Uri(uri):
            prefix = max(filter(uri.startswith, _PREFIXES), key=len)
            payload = bytes([_PREFIXES.index(prefix)]) + uri.removeprefix(prefix).encode()
            return Record(_WELL_KNOWN, b"U", payload)
        case Text(text, language):
            return Record(_WELL_KNOWN, b"T", bytes([len(language)]) + (language + text).encode())
        case Record():
            return record
    raise TypeError(f"a record must be a Uri, a Text or a Record, not {type(record).__name__}")


def decode(message: bytes) -> list[AnyRecord]:
    """Return the records of a message, or raise `BadContentError` if it is cut or malformed."""
    records: list[AnyRecord] = []
    chunks: list[_Chunk] = []
    for chunk in _chunks(as_bytes(message)):
        if chunks and (chunk.flags & _TNF != _CONTINUED or chunk.type or chunk.id):
            raise _bad(chunk.offset, "does not continue the chunks before it")
        chunks.append(chunk)
        if not chunk.flags & _CHUNKED:
            records.append(_as_known(_join(chunks)))
            chunks = []
    if chunks:
        raise _bad(chunks[0].offset, "lacks its last chunk")
    return records


class _Chunk(NamedTuple):
    offset: int
    flags: int
    type: bytes
    id: bytes
    payload: bytes


def _chunks(message: bytes) -> Iterator[_Chunk]:
    start = position = 0

    def take(size: int) -> bytes:
        nonlocal position
        position += size
        if position > len(message):
            raise _bad(start, f"is cut: the message ends after {len(message)} bytes")
        return message[position - size : position]

    while start < len(message):
        flags, type_size = take(2)
        payload_size = int.from_bytes(take(1 if flags & _SHORT else 4))
        id_size = take(1)[0] if flags & _HAS_ID else 0
        chunk = _Chunk(start, flags, take(type_size), take(id_size), take(payload_size))
        if bool(flags & _FIRST) != (start == 0):
            raise _bad(start, "begins a second message" if start else "is not marked as the first")
        if flags & _LAST and position < len(message):
            raise _bad(start, "is marked as the last, but more bytes follow")
        if not flags & _LAST and position == len(message):
            raise _bad(start, "is not marked as the last, so the message is cut")
        yield chunk
        start = position


def _join(chunks: list[_Chunk]) -> Record:
    first, payload = chunks[0], b"".join(chunk.payload for chunk in chunks)
    try:
        return Record(first.flags & _TNF, first.type, payload, first.id)
    except ValueError as error:
        raise _bad(first.offset, f"is malformed: {error}") from None


def _as_known(record: Record) -> AnyRecord:
    if record.tnf != _WELL_KNOWN or record.id or not record.payload:
        return record
    first, rest = record.payload[0], record.payload[1:]
    size = first & _LANGUAGE_SIZE
    with suppress(UnicodeDecodeError):
        if record.type == b"U" and first < len(_PREFIXES):
            return Uri(_PREFIXES[first] + rest.decode().rstrip("\0"))  # Some writers pad it.
        if record.type == b"T" and not first & _RESERVED and size <= len(rest):
            has_mark = rest.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF16_LE), size)
            encoding = "utf-8" if not first & _UTF16 else "utf-16" if has_mark else "utf-16-be"
            return Text(rest[size:].decode(encoding), rest[:size].decode("ascii"))
    return record


def _bad(offset: int, fault: str) -> BadContentError:
    return BadContentError(
        f"the NDEF record at byte {offset} of the message {fault}", hint="Write the message again."
    )
