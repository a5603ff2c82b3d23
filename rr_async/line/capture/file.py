"""The capture format: JSON lines, a header and then one entry each. `docs/captures.md` has it."""

import io
import json
import re
import stat
from collections.abc import Iterator
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from attrs import Factory, frozen

from rr_async.errors import RRError
from rr_async.wire.text import detect_encoding

FORMAT = "rr-async capture"
VERSION = 1

# What stands for a byte that may be part of a key: in a command or its reply, or elsewhere.
HIDDEN, HIDDEN_STRAY = "**", "??"

# What `opened` says in place of a duration, if the other side connected.
DIALLED_IN = "by the converter"

_CHUNKS = ("sent", "received")
_KINDS = (*_CHUNKS, "opened", "refused", "lost", "stopped")
_BYTES = re.compile(r"(?:(?:[0-9A-F]{2}|\*\*|\?\?) )+")
# Far above the text of the largest chunk that a transport delivers.
_LONGEST_LINE = 4_000_000


class CaptureError(RRError, ValueError):
    """A capture cannot be read or written."""


class CaptureEntry(NamedTuple):
    """One line of a capture. `text` is a chunk's bytes in hex, or else a description."""

    time: float
    kind: str
    text: str

    @property
    def data(self) -> bytes:
        """A chunk's bytes, with zeros for the hidden ones."""
        return bytes.fromhex(self.text.replace(HIDDEN, "00").replace(HIDDEN_STRAY, "00"))

    @property
    def hidden(self) -> set[int]:
        return {at for at, byte in enumerate(self.text.split()) if byte in (HIDDEN, HIDDEN_STRAY)}

    def to_line(self) -> bytes:
        return f'{{"t":{self.time:.6f},"{self.kind}":{json.dumps(self.text)}}}\n'.encode()


class RecordedRequest(NamedTuple):
    """A request, or an attempt to open the port, and all that followed before the next."""

    request: CaptureEntry
    heard: list[CaptureEntry]


@frozen
class Capture:
    url: str
    baudrate: int
    networked: bool
    started: str
    entries: list[CaptureEntry] = Factory(list)

    def requests(self) -> list[RecordedRequest]:
        requests: list[RecordedRequest] = []
        for entry in self.entries:
            if entry.kind in ("sent", "opened", "refused"):
                requests.append(RecordedRequest(entry, []))
            elif requests and entry.kind != "stopped":
                requests[-1].heard.append(entry)
        return requests

    def exchanges(self) -> list[RecordedRequest]:
        return [recorded for recorded in self.requests() if recorded.request.kind == "sent"]


def header_line(**fields: object) -> bytes:
    return json.dumps({"format": FORMAT, "version": VERSION, **fields}).encode() + b"\n"


def starts_like_a_capture(path: Path) -> bool:
    with _open_text(path) as file:
        return FORMAT in file.read(64)


def _open_text(path: Path) -> TextIO:
    """Open a capture that an editor or a shell may have saved in another encoding."""
    file = path.open("rb")
    # A crash may cut a character in two. Anywhere else, a bad byte fails the checks of its line.
    return io.TextIOWrapper(file, detect_encoding(file.peek(4)[:4]), errors="replace")


def read_capture(path: str | PathLike[str]) -> Capture:
    """Return the first capture of a file. This blocks."""
    return read_captures(path)[0]


def read_captures(path: str | PathLike[str]) -> list[Capture]:
    """Return a file's captures: a doctor's report has one for each bus. This blocks."""
    captures: list[Capture] = []
    try:
        if not stat.S_ISREG(Path(path).stat().st_mode):
            raise CaptureError(f"{path} is not a file", hint="Name one made with `--record`.")
        if starts_like_a_capture(Path(path)):
            for number, line in _whole_lines(Path(path)):
                _take(captures, line, f"{path}, line {number}")
    except OSError as error:
        raise CaptureError(f"{path} cannot be read ({error.strerror})") from error
    if not captures:
        raise CaptureError(f"{path} is not a capture", hint="Make one with `--record FILE`.")
    return captures


def _whole_lines(path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    with _open_text(path) as file:
        for number in count(1):
            if not (text := file.readline(_LONGEST_LINE)):
                return
            try:
                line = json.loads(text) if text.strip() else {}
            except (ValueError, RecursionError):
                line = None
            if isinstance(line, dict):
                yield number, line
            elif text.endswith("\n") or file.read(1):
                # Only the last line can have been cut short by a crash.
                raise CaptureError(f"{path}, line {number}: this is not a JSON object")


def _take(captures: list[Capture], line: dict[str, Any], where: str) -> None:
    match line:
        case {"version": int(version)} if version > VERSION:
            problem = f"{where}: the capture has format {version}, and this release reads {VERSION}"
            raise CaptureError(problem, hint="Upgrade rr-async.")
        case {"url": str(url), "baudrate": int(baud), "networked": bool(net), "started": str(at)}:
            captures.append(Capture(url, baud, net, at))
        case {"t": int(time) | float(time)} if captures and 0 <= time < 1e9:
            captures[-1].entries.append(_entry(time, line, where))
        case _ if line.keys() - {"report"}:
            raise CaptureError(f"{where}: this is neither a header nor an entry with its time")


def _entry(time: float, line: dict[str, Any], where: str) -> CaptureEntry:
    for kind in _KINDS:
        if isinstance(text := line.get(kind), str):
            if kind in _CHUNKS and not _BYTES.fullmatch(f"{text} "):
                raise CaptureError(f"{where}: the bytes are not in the form 05 01 ** ??")
            return CaptureEntry(time, kind, text)
    raise CaptureError(f"{where}: the entry has none of {', '.join(_KINDS)}")
