"""Read a TOML file in any common encoding, and explain its syntax errors."""

import codecs
import re
import stat
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from rr_async.errors import RRError

_MAX_FILE_BYTES = 1024 * 1024
_INIT_HINT = "`rr-async init URL` makes one for the readers on a port."
# The little-endian BOM of UTF-32 begins with that of UTF-16, so it is tested first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Each pattern also matches without its closing quote, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.?|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.?)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
# tomllib's memory use is quadratic in the parts of a dotted key. Our keys have at most three.
_LONG_KEY = re.compile(r"(?:^|[\[{,])[\w \t-]*+(?:\.[\w \t-]*+){5}", re.MULTILINE)


class TomlError(RRError):
    """The file is not valid TOML. The message includes neither its path nor any of its values."""


def read_toml(path: Path) -> dict[str, Any]:
    # With a final newline, tomllib gives a line number for an error on the last line too.
    text = _decode(_read(path)) + "\n"
    masked = _STRING_OR_COMMENT.sub(_mask, text)
    if key := _LONG_KEY.search(masked):
        line = masked.count("\n", 0, key.start()) + 1
        hint = "Write each key under its [table], and put text in quotes."
        raise TomlError(f"line {line} has a key of too many dotted parts", hint=hint)
    try:
        return tomllib.loads(text)
    except RecursionError:
        problem = "its brackets nest too deeply"
    except ValueError as error:
        problem = str(error)
    raise TomlError(f"this is not valid TOML: {problem}", hint=_hint(problem, masked))


def _read(path: Path) -> bytes:
    try:
        # Even opening a serial port can hang, or disturb its user.
        if not (stat.S_ISREG(mode := path.stat().st_mode) or stat.S_ISFIFO(mode)):
            kind = {stat.S_IFDIR: "folder", stat.S_IFSOCK: "socket"}.get(stat.S_IFMT(mode))
            problem = f"this is a {kind or 'device'}, but a site file in TOML is needed"
            raise TomlError(problem, hint=_INIT_HINT)
        with path.open("rb") as file:
            raw = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        hint = "Check its permissions." if isinstance(error, PermissionError) else _INIT_HINT
        raise TomlError(f"the site file cannot be read ({error.strerror})", hint=hint) from None
    if len(raw) > _MAX_FILE_BYTES:
        raise TomlError("this is over 1 MiB, too large for a site file")
    return raw


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        # TOML starts with an ASCII character, so the zero shows UTF-16 and its byte order.
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    raise TomlError(f"line {line} is neither UTF-8 nor UTF-16", hint="Save the file as UTF-8.")


def _mask(found: re.Match[str]) -> str:
    """Make a string look like a plain word and a comment like spaces, each in its own place."""
    return re.sub(r"[^\n]", " " if found[0].startswith("#") else "_", found[0])


def _hint(problem: str, masked: str) -> str:
    """Return a hint for a parser error, from the masked text at the error's position."""
    if "Unescaped" in problem or "hex value" in problem:
        return "Put text with backslashes in single quotes."
    if "overwrite" in problem or "twice" in problem or "Duplicate" in problem:
        return "Give each key once, and start each bus with [[bus]], in double brackets."
    if "'\\n'" in problem or 'Expected "\'"' in problem or "Unterminated" in problem:
        return "A closing quote is missing."
    if not (place := re.search(r"at line (\d+), column (\d+)", problem)):
        return "Check that each [ and { is closed."
    at = sum(len(line) + 1 for line in masked.split("\n")[: int(place[1]) - 1]) + int(place[2]) - 1
    before, rest = masked[:at].rstrip(" \t"), masked[at:].lstrip(" \t")
    return character_hint(rest[0]) or _syntax_hint(before, rest)


def character_hint(text: str) -> str:
    """Return a hint if the first non-ASCII character looks like an ASCII one, or else ""."""
    if not (character := next((each for each in text if not each.isascii()), "")):
        return ""
    plain = unicodedata.normalize("NFKC", character.replace("\u3001", ","))
    if unicodedata.category(character) in ("Zs", "Cf"):
        return "There is a no-break or invisible space, as pasted text may have: type a plain one."
    if plain.isascii():
        name = "comma" if plain == "," else "character"
        return (
            f"There is a full-width {name}, as East Asian keyboards give: type a plain {plain!r}."
        )
    return ""


def _syntax_hint(before: str, rest: str) -> str:
    is_in_braces = before.count("{") > before.count("}")
    keys = re.findall(r"^[ \t]*+(\w++)[ \t]*+=", before, re.MULTILINE)
    is_in_readers = keys[-1:] == ["readers"]
    if is_in_braces and rest.startswith("\n"):
        return "No line break may stand inside { }: keep it all on one line, and close it there."
    if is_in_braces and before.endswith(",") and rest.startswith("}"):
        return "No last comma may stand inside { }: remove the one before the }."
    if before.endswith("=") and re.match(r"(true|false|yes|no|on|off)\s*[\n,}]", rest, re.I):
        return "Write true or false, in lower case."
    if is_in_readers and before[-1].isdigit() and re.match(r"([-\u2013~]|\.\.) ?\d", rest):
        return 'A range of addresses is text: write readers = "1-8", or ["1-8", 12].'
    if is_in_readers and before[-1].isdigit() and rest.startswith(","):
        return "A list needs square brackets: write readers = [1, 2]."
    if before.endswith("0") and rest[0].isdigit() and not before[-2:-1].isdigit():
        return "Write the number without a leading 0, and lists with commas."
    if rest.startswith("```"):
        return "Remove the lines of ```, which only mark an example in a document."
    if rest.startswith((";", "//")) and not before.endswith("="):
        return "A comment starts with #, and a list has commas."
    return 'Write key = value. Text needs straight quotes ("dock"), and lists need commas.'
