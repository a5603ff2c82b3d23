"""Text as people save and paste it: its encoding, its line ends and its invisible characters."""

import codecs
import unicodedata
from itertools import dropwhile

# The little-endian mark of UTF-32 begins with that of UTF-16, so it goes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LONGEST_QUOTE = 60


def detect_encoding(start: bytes) -> str:
    """Return the codec for a text, from its first four bytes. The codec drops a byte order mark.

    Without a mark, the first character must be ASCII, as it is in TOML, JSON and hex.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def decode_text(raw: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with LF for each line end, or raise `UnicodeDecodeError`."""
    return raw.decode(detect_encoding(raw[:4])).replace("\r\n", "\n").replace("\r", "\n")


def strip_invisible(text: str) -> str:
    """Remove spaces, line ends, byte order marks and zero-width characters from both ends."""
    for _ in range(2):
        text = "".join(dropwhile(_is_invisible, text))[::-1]
    return text


def _is_invisible(character: str) -> bool:
    return character.isspace() or unicodedata.category(character) == "Cf"


def quote_start(text: str) -> str:
    """Quote a user's value for an error message. Only the start of a long one is shown."""
    if len(text) <= _LONGEST_QUOTE:
        return repr(text)
    return f"{text[:_LONGEST_QUOTE]!r}... ({len(text):,} characters)"
