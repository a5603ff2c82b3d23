"""Read bytes as other tools print them: plain hex, a hex dump, or a literal of C or Python."""

import ast
import re
import warnings

from rr_async.wire.hexadecimal import parse_hex
from rr_async.wire.text import strip_invisible

# Errors never quote the text, which may hold a key.

# A row of `xxd`, and of `hexdump -C`, `od -Ax -tx1z` or Wireshark. Each may end in its text.
_XXD_ROW = re.compile(r"([0-9a-f]{7,8}): ((?:[0-9a-f]{2})+(?: (?:[0-9a-f]{2})+)*)(?:  .*)?", re.I)
_BYTES_ROW = re.compile(
    r"([0-9a-f]{4,8}):? ?((?: {1,2}[0-9a-f]{2}\b){0,16})(?: +[|>].*| {3,}.*)?", re.I
)
_WORDS_ROW = re.compile(r"0{7}( [0-9a-f]{4}| [0-7]{6})+", re.I)
_PYTHON_BYTES = re.compile(r"""\bb('(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+")""")
_COMMENT = re.compile(r"/\*[^*]*+\*/|//.*+|#.*+")
_BRACES, _BRACKETS = re.compile(r"\{([^{}]*+)\}"), re.compile(r"\[([^][]*+)\]")
_DECIMAL = re.compile(r"0|-?[1-9][0-9]{0,2}")


def parse_pasted(text: str) -> bytes:
    lines = [line for line in map(strip_invisible, text.splitlines()) if line]
    if not lines:
        return b""
    if _WORDS_ROW.fullmatch(lines[0]):
        raise ValueError("this dump shows words, which swap their bytes: use xxd or hexdump -C")
    if _starts_a_dump(lines[0]):
        return _parse_dump(lines)
    text = "\n".join(lines)
    if literals := _PYTHON_BYTES.findall(text):
        _expect_no_more_bytes(_PYTHON_BYTES.sub("", text))
        return b"".join(map(_parse_python_bytes, literals))
    text = _COMMENT.sub("", text)
    for brackets in (_BRACES, _BRACKETS):
        if lists := brackets.findall(text):
            _expect_no_more_bytes(brackets.sub("", text))
            return b"".join(map(_parse_list, lists))
    return parse_hex(re.sub(r"""["';]""", " ", text).replace("\\x", " 0x"))


def _starts_a_dump(line: str) -> bool:
    """A frame never starts with a zero byte, and the first offset of a dump does."""
    row = _XXD_ROW.fullmatch(line) or _BYTES_ROW.fullmatch(line)
    return bool(row and row[2] and re.fullmatch("00.*0", row[1]))


def _parse_dump(lines: list[str]) -> bytes:
    data, end = bytearray(), 0
    for number, line in enumerate(lines, 1):
        if line == "*":
            raise ValueError("this dump leaves out repeated rows: make it again with -v")
        if not (row := _XXD_ROW.fullmatch(line) or _BYTES_ROW.fullmatch(line)):
            raise ValueError(f"row {number} of the dump is not an offset followed by hex")
        # An offset of 0 starts another dump. `od` writes seven digits, in octal.
        if number == 1 or not (offset := row[1].lstrip("0").lower()):
            end = int(row[1], 16)
        elif offset != f"{end:x}" and row[1] != f"{end:07o}":
            raise ValueError(f"row {number} of the dump does not start where the one before ends")
        data += (piece := bytes.fromhex(row[2]))
        end += len(piece)
    return bytes(data)


def _parse_python_bytes(quoted: str) -> bytes:
    try:
        with warnings.catch_warnings(action="error"):
            return bytes(ast.literal_eval(f"b{quoted}"))
    except (SyntaxError, ValueError):
        raise ValueError("a b'...' literal has a wrong escape or a non-ASCII character") from None


def _parse_list(text: str) -> bytes:
    items = re.sub(r"""[,'"]|\(byte\)""", " ", text).split()
    decimals = [item for item in items if _DECIMAL.fullmatch(item)]
    if not all(item.lower().startswith("0x") or _DECIMAL.fullmatch(item) for item in items):
        return parse_hex(" ".join(items))
    if items and decimals == items and all(len(item) == 2 for item in items):
        raise ValueError("this list may be decimal or hex: paste the hex without brackets")
    numbers = [int(item) if _DECIMAL.fullmatch(item) else _hex_byte(item) for item in items]
    # Java's bytes have a sign.
    if not all(-128 <= number <= 255 for number in numbers):
        raise ValueError("a number in the list is not a byte")
    return bytes(number % 256 for number in numbers)


def _hex_byte(item: str) -> int:
    return int.from_bytes(parse_hex(item))


def _expect_no_more_bytes(rest: str) -> None:
    """Names and declarations around a literal are skipped, but a frame must not be."""
    if re.search(r"\b(?:(?:0x)?[0-9a-f]{2}[\s,:-]*+){5}", rest, re.IGNORECASE):
        raise ValueError("this mixes plain hex with a literal: paste one form at a time")
