"""Name the causes of what a witness heard, where one look at it is enough. No I/O."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from rr_async.commands.inventory import TAG_SIZE, Scan
from rr_async.commands.status import SUCCESS, is_listed
from rr_async.diagnostics.doctor.findings import Finding
from rr_async.diagnostics.doctor.witness import Piece, Turn
from rr_async.diagnostics.wording import as_ranges
from rr_async.wire.frames import SHORTEST_FRAME
from rr_async.wire.parser import FrameParser

# So many of a kind are no accident.
ENOUGH = 3
# More noise than this in a second of listening is no stray byte.
_BABBLE = 32
_LONGEST_GAP = 3.0


def of_idle_line(pieces: Sequence[Piece]) -> Finding | None:
    """Judge what was heard while nothing was asked."""
    frames = [p for p in pieces if p.kind == "unasked" and is_listed(p.reply.status)]
    replies = [piece.reply for piece in frames]
    is_stream = all(it.status == SUCCESS and len(it.data) == TAG_SIZE for it in replies)
    if is_stream and replies and max(Counter(replies).values()) > ENOUGH:
        return endless(replies[0].address)
    # Late replies that a link has held back come all at once.
    if len({piece.time for piece in frames}) > 1:
        return second_host(reply.address for reply in replies)
    noise = sum(len(piece.data) for piece in pieces if piece.kind == "noise")
    if noise > _BABBLE:
        text = (
            f"{noise} bytes of garbage came while nothing was asked. "
            "A device is stuck sending, or another host works at another speed."
        )
        return Finding("babble", text)
    return None


def of_split_frames(turns: Iterable[Turn]) -> Finding | None:
    """Look for frames that the bus gave up, though their rest came later."""
    pieces = [piece for turn in turns for piece in turn.of_kind("noise")]
    times = [piece.time for piece in pieces for _ in piece.data]
    parser, start, gaps = FrameParser(), 0, []
    for found in (*parser.feed(b"".join(piece.data for piece in pieces)), *parser.flush()):
        end = start + len(found if isinstance(found, bytes) else found.data)
        if isinstance(found, bytes) and 0 < times[end - 1] - times[start] < _LONGEST_GAP:
            gaps.append(times[end - 1] - times[start])
        start = end
    if len(gaps) < 2:
        return None
    text = f"The link pauses inside frames, for up to {max(gaps) * 1000:.0f} ms."
    return Finding("split_frames", text, setting=f"silence = {twice(max(gaps))}")


def is_garbled(address: int, turns: Iterable[Turn]) -> bool:
    own = (turn for turn in turns if turn.exchange.address == address)
    return sum(len(turn.noise) >= SHORTEST_FRAME for turn in own) >= ENOUGH


def has_echo(turns: Iterable[Turn]) -> bool:
    return any(turn.of_kind("echo") for turn in turns)


def endless_stream(turns: Iterable[Turn]) -> Turn | None:
    """Find a scan that repeated itself, or sent tags for far longer than any scan takes."""
    for turn in turns:
        frames = turn.of_kind("reply")
        if frames and isinstance(turn.exchange.command, Scan) and not turn.exchange.answered:
            repeats = max(Counter(piece.data for piece in frames).values())
            if repeats > ENOUGH or turn.seconds > 1.5 * turn.exchange.allowance:
                return turn
    return None


def endless(address: int) -> Finding:
    return Finding("endless_scan", "Its scans do not come to an end.", address)


def faint(address: int) -> Finding:
    text = "A tag is noticed but never understood, so scans run out of time."
    return Finding("faint_tag", text, address)


def dark(address: int) -> Finding:
    text = "Its field was switched off for a trial, and may still be off."
    return Finding("not_restored", text, address)


def second_host(addresses: Iterable[int]) -> Finding:
    return Finding(
        "second_host", f"Another host is talking to address {as_ranges(set(addresses))}."
    )


def shared(address: int) -> Finding:
    text = "Replies are garbled or doubled, as when several readers share an address."
    return Finding("shared_address", text, address)


def twice(seconds: float) -> str:
    """Give a setting that leaves room beyond the worst that was seen."""
    return f"{math.ceil(200 * seconds) / 100:g}"
