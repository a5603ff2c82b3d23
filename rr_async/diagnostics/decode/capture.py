"""Explain a capture. Unlike pasted bytes, it records who sent what, and when."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs

from rr_async.diagnostics.decode.frames import (
    HIDDEN,
    Explanation,
    SentCommand,
    explain_command,
    explain_reply,
    may_answer,
    split_into_frames,
    with_crc_check,
)
from rr_async.diagnostics.decode.recognise import recognise
from rr_async.line.capture.file import Capture, CaptureEntry
from rr_async.wire.frames import MIN_LEN, RequestFrame

# The number of visible bytes at the start of a hidden reply, and of a hidden command.
_SHOWN_SIZES = (3, 4)


class ExplainedEntry(NamedTuple):
    """`what` is the kind of a capture's entry, or "echo". Those without bytes have a `remark`."""

    time: float
    what: str
    frame: Explanation | None = None
    remark: str | None = None

    def __str__(self) -> str:
        text = str(self.frame or self.remark).replace("\n", "\n" + " " * 19)
        return f"{self.time:9.3f}  {self.what:8}  {text}"

    def as_record(self) -> dict[str, Any]:
        fields = dict.fromkeys(attrs.fields_dict(Explanation)) | {"message": self.remark}
        return {"time": self.time, "what": self.what} | (
            fields if self.frame is None else attrs.asdict(self.frame)
        )


def explain_capture(capture: Capture) -> Iterator[ExplainedEntry]:
    sent: SentCommand | None = None
    chunks: list[CaptureEntry] = []
    for entry in capture.entries:
        if entry.kind == "received":
            chunks.append(entry)
            continue
        yield from _explain_received(chunks, sent)
        chunks, sent = [], None
        if entry.kind != "sent":
            yield ExplainedEntry(entry.time, entry.kind, remark=entry.text)
        elif len(frame := entry.data) <= MIN_LEN + 1:
            yield ExplainedEntry(entry.time, "sent", Explanation("leftover", 0, len(frame)))
        else:
            sent = SentCommand(frame, recognise(RequestFrame(frame[2], frame[3], frame[4:-2])))
            found = explain_command(0, frame, sent.known)
            yield ExplainedEntry(
                entry.time, "sent", _with_crc_or_hidden(found, frame, entry.text.split())
            )
    yield from _explain_received(chunks, sent)


def _explain_received(
    chunks: list[CaptureEntry], sent: SentCommand | None
) -> Iterator[ExplainedEntry]:
    """A frame's time is that of its last byte."""
    data = b"".join(chunk.data for chunk in chunks)
    words = [word for chunk in chunks for word in chunk.text.split()]
    times = [chunk.time for chunk in chunks for _ in chunk.text.split()]
    for offset, size, is_frame in _split_received(data, words):
        piece, its_words = data[offset : offset + size], words[offset : offset + size]
        what, found = "received", Explanation("leftover", offset, size)
        if sent and piece == sent.frame:
            what, found = "echo", explain_command(offset, piece, sent.known)
        elif is_frame:
            found = explain_reply(offset, piece, sent if sent and may_answer(piece, sent) else None)
        if found.kind != "leftover":
            found = _with_crc_or_hidden(found, piece, its_words)
        yield ExplainedEntry(times[offset + size - 1], what, found)


def _split_received(data: bytes, words: list[str]) -> Iterator[tuple[int, int, bool]]:
    """Yield the offset and size of each piece, and whether it is a frame.

    A hidden frame has no CRC by which to find it, but its Len byte is visible.
    """
    marks = "".join("." if word.isalnum() else word[0] for word in words)
    done = 0
    for run in re.finditer(r"\*+|\?+|$", marks):
        starts = (at for shown in _SHOWN_SIZES if (at := run.start() - shown) >= done)
        ends = {at: at + data[at] + 1 for at in starts if data[at] >= MIN_LEN}
        start = next((at for at in ends if run.start() < ends[at] <= run.end()), run.start())
        for offset, piece, is_frame in split_into_frames(data[done:start]):
            yield done + offset, len(piece), is_frame
        if start in ends:
            yield start, ends[start] - start, True
        if (rest := ends.get(start, start)) < run.end():
            yield rest, run.end() - rest, False
        done = run.end()


def _with_crc_or_hidden(found: Explanation, frame: bytes, words: list[str]) -> Explanation:
    if all(map(str.isalnum, words)):
        return with_crc_check(found, frame)
    # Hidden bytes were decoded as zeros, so the decoded fields would be wrong.
    return attrs.evolve(
        found, hex=" ".join(words), message="", fields={"data": HIDDEN}, ambiguity=None
    )
