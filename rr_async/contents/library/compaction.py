"""How ISO 28560-2 packs text into bytes. What cannot be unpacked is a `ValueError`."""

from contextlib import suppress
from string import ascii_lowercase, ascii_uppercase, digits

from rr_async.wire.text import quote_start

BY_FIELD, INTEGER, DIGITS, FIVE_BITS, SIX_BITS, SEVEN_BITS, LATIN_1, UTF_8 = range(8)

_LONGEST_INTEGER = 8  # Bytes, in what we write.
_LONGEST_INTEGER_READ = 32  # Turning an integer into digits takes quadratic time.

# The width of a character in bits, the characters by code, and the code whose bits pad the end.
_ALPHABETS = {
    DIGITS: (4, digits, 0xF),
    FIVE_BITS: (5, "".join(map(chr, range(0x40, 0x60))), 0x00),
    SIX_BITS: (6, "".join(map(chr, [*range(0x40, 0x60), *range(0x20, 0x40)])), 0x20),
    SEVEN_BITS: (7, "".join(map(chr, range(0x80))), 0x7F),
}
_ENCODINGS = {LATIN_1: "latin-1", UTF_8: "utf-8"}

# An ISIL's three sets: the width, the characters, and the two sets that it can change to.
# After the characters come a latch and a shift to the one set, then the same to the other.
_UPPER, _LOWER, _NUMERIC = range(3)
_ISIL_SETS = (
    (5, f"-{ascii_uppercase}:", (_LOWER, _NUMERIC)),
    (5, f"-{ascii_lowercase}/", (_UPPER, _NUMERIC)),
    (4, f"{digits}-:", (_UPPER, _LOWER)),
)


def _bits(data: bytes) -> str:
    return "".join(f"{byte:08b}" for byte in data)


def _bytes(bits: str, padding: str) -> bytes:
    bits += (padding * 8)[: -len(bits) % 8]
    return bytes(int(bits[at : at + 8], 2) for at in range(0, len(bits), 8))


def unpack(compaction: int, data: bytes) -> str:
    if compaction in _ENCODINGS:
        return data.decode(_ENCODINGS[compaction])
    if compaction == INTEGER and 0 < len(data) <= _LONGEST_INTEGER_READ:
        return str(int.from_bytes(data))
    if compaction not in _ALPHABETS:
        raise ValueError("these bytes are not text")
    (width, alphabet, padding), bits = _ALPHABETS[compaction], _bits(data)
    codes = [int(bits[at : at + width], 2) for at in range(0, len(bits) - width + 1, width)]
    # Less than a byte is padding, but that can be a whole character.
    if codes[-1:] == [padding] and len(bits) % width + width < 8:
        codes.pop()
    if any(code >= len(alphabet) for code in codes):
        raise ValueError("a digit is above 9")
    return "".join(alphabet[code] for code in codes)


def _pack_as(compaction: int, text: str) -> bytes:
    if compaction in _ENCODINGS:
        return text.encode(_ENCODINGS[compaction])
    if compaction == INTEGER:
        return int(text).to_bytes(_LONGEST_INTEGER).lstrip(b"\0")
    width, alphabet, padding = _ALPHABETS[compaction]
    bits = "".join(f"{alphabet.index(character):0{width}b}" for character in text)
    return _bytes(bits, f"{padding:0{width}b}")


def is_well_padded(compaction: int, data: bytes) -> bool:
    """Return whether an encoder would produce these bytes. Random bytes seldom pass."""
    if compaction == INTEGER:
        return bool(data[0]) or len(data) == 1
    text = unpack(compaction, data)
    is_padding_code = compaction == FIVE_BITS and "@" in text
    return _pack_as(compaction, text) == data and not is_padding_code


def pack(text: str) -> tuple[int, bytes]:
    """Return the densest compaction that unpacks to `text`. Not 7 bits, whose padding varies."""
    for compaction in (INTEGER, DIGITS, FIVE_BITS, SIX_BITS, LATIN_1):
        with suppress(ValueError, OverflowError):
            data = _pack_as(compaction, text)
            is_taken_for_unset = compaction == SIX_BITS and not any(data)
            is_sound = unpack(compaction, data) == text and is_well_padded(compaction, data)
            if is_sound and not is_taken_for_unset:
                return compaction, data
    return UTF_8, text.encode()


def unpack_isil(data: bytes) -> str:
    bits, position = _bits(data), 0
    text: list[str] = []
    latched = current = _UPPER
    while True:
        width, characters, others = _ISIL_SETS[current]
        position += width
        if position > len(bits):
            return "".join(text)
        code = int(bits[position - width : position], 2)
        if code < len(characters):
            text.append(characters[code])
            current = latched
        else:
            other, is_shift = divmod(code - len(characters), 2)
            current = others[other]
            latched = latched if is_shift else current


def pack_isil(isil: str) -> bytes:
    bits, latched = "", _UPPER
    for position, character in enumerate(isil):
        width, characters, others = _ISIL_SETS[latched]
        if character not in characters:
            candidates = [other for other in others if character in _ISIL_SETS[other][1]]
            if not candidates:
                raise ValueError(
                    f"{quote_start(isil)} is not an ISIL, "
                    "which has only A-Z, a-z, 0-9, '-', ':', '/'"
                )
            following = isil[position + 1 : position + 2]
            is_shift = not following or following not in _ISIL_SETS[candidates[0]][1]
            bits += f"{len(characters) + 2 * others.index(candidates[0]) + is_shift:0{width}b}"
            width, characters, _ = _ISIL_SETS[candidates[0]]
            latched = latched if is_shift else candidates[0]
        bits += f"{characters.index(character):0{width}b}"
    return _bytes(bits, "1")
