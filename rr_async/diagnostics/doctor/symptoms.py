"""Recognises faults that have a clear pattern in the traffic log. No I/O."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from rr_async.commands.inventory import TAG_SIZE, Scan
from rr_async.commands.status import SUCCESS, is_listed
from rr_async.diagnostics.doctor.findings import Finding
from rr_async.diagnostics.doctor.traffic_log import Chunk, LogEntry
from rr_async.diagnostics.wording import as_ranges
from rr_async.wire.frames import SHORTEST_FRAME
from rr_async.wire.parser import FrameParser

# Something that happens this often is not a coincidence.
MIN_OCCURRENCES = 3
# More noise than this in a second of listening cannot be stray bytes.
_MAX_IDLE_NOISE = 32
_LONGEST_GAP = 3.0


def of_idle_line(chunks: Sequence[Chunk]) -> Finding | None:
    """Return the fault that explains bytes which came while nothing was asked."""
    frames = [p for p in chunks if p.kind == "unasked" and is_listed(p.reply.status)]
    replies = [chunk.reply for chunk in frames]
    is_stream = all(it.status == SUCCESS and len(it.data) == TAG_SIZE for it in replies)
    if is_stream and replies and max(Counter(replies).values()) > MIN_OCCURRENCES:
        return endless(replies[0].address)
    # Late replies that a link has held back come all at once.
    if len({chunk.time for chunk in frames}) > 1:
        return second_host(reply.address for reply in replies)
    noise = sum(len(chunk.data) for chunk in chunks if chunk.kind == "noise")
    if noise > _MAX_IDLE_NOISE:
        text = (
            f"{noise} bytes of garbage came while nothing was asked. "
            "A device is stuck sending, or another host works at another speed."
        )
        return Finding("babble", text)
    return None


def of_split_frames(entries: Iterable[LogEntry]) -> Finding | None:
    """Look for frames that the bus gave up, though their rest came later."""
    chunks = [chunk for entry in entries for chunk in entry.of_kind("noise")]
    times = [chunk.time for chunk in chunks for _ in chunk.data]
    parser, start, gaps = FrameParser(), 0, []
    for found in (*parser.feed(b"".join(chunk.data for chunk in chunks)), *parser.flush()):
        end = start + len(found if isinstance(found, bytes) else found.data)
        if isinstance(found, bytes) and 0 < times[end - 1] - times[start] < _LONGEST_GAP:
            gaps.append(times[end - 1] - times[start])
        start = end
    if len(gaps) < 2:
        return None
    text = f"The link pauses inside frames, for up to {max(gaps) * 1000:.0f} ms."
    return Finding("split_frames", text, setting=f"silence = {doubled_setting(max(gaps))}")


def is_garbled(address: int, entries: Iterable[LogEntry]) -> bool:
    own = (entry for entry in entries if entry.exchange.address == address)
    return sum(len(entry.noise) >= SHORTEST_FRAME for entry in own) >= MIN_OCCURRENCES


def has_echo(entries: Iterable[LogEntry]) -> bool:
    return any(entry.of_kind("echo") for entry in entries)


def endless_stream(entries: Iterable[LogEntry]) -> LogEntry | None:
    """Find a scan that repeated itself, or sent tags for far longer than any scan takes."""
    for entry in entries:
        frames = entry.of_kind("reply")
        if frames and isinstance(entry.exchange.command, Scan) and not entry.exchange.answered:
            repeats = max(Counter(chunk.data for chunk in frames).values())
            if repeats > MIN_OCCURRENCES or entry.seconds > 1.5 * entry.exchange.time_limit:
                return entry
    return None


def endless(address: int) -> Finding:
    return Finding("endless_scan", "Its scans do not come to an end.", address)


def faint(address: int) -> Finding:
    text = "A tag is noticed but never understood, so scans run out of time."
    return Finding("faint_tag", text, address)


def field_left_off(address: int) -> Finding:
    text = "Its field was switched off for a test, and may still be off."
    return Finding("not_restored", text, address)


def second_host(addresses: Iterable[int]) -> Finding:
    return Finding(
        "second_host", f"Another host is talking to address {as_ranges(set(addresses))}."
    )


def shared(address: int) -> Finding:
    text = "Replies are garbled or doubled, as when several readers share an address."
    return Finding("shared_address", text, address)


def doubled_setting(seconds: float) -> str:
    """Return a setting of twice the longest time that was seen."""
    return f"{math.ceil(200 * seconds) / 100:g}"
