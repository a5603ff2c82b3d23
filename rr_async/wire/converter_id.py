"""The bytes with which a converter names itself, and their text in a URL."""

import re
from urllib.parse import quote, unquote_to_bytes

# Most converters allow 40 bytes.
LONGEST_ID = 128


def id_from_text(text: str) -> bytes:
    """Decode percent-encoding. A plus sign stands for itself."""
    if re.search("%(?![0-9A-Fa-f]{2})", text):
        raise ValueError("in an id, % begins a byte in hex, as in %9C: write %25 for % itself")
    converter_id = unquote_to_bytes(text)
    if not 1 <= len(converter_id) <= LONGEST_ID:
        raise ValueError(f"an id must have 1 to {LONGEST_ID} bytes, not {len(converter_id)}")
    return converter_id


def id_as_text(converter_id: bytes) -> str:
    return quote(converter_id, safe="")
