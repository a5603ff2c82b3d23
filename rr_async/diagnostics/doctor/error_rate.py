"""Sort the exchanges with known readers by what went wrong in them. No I/O."""

import math
from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Sequence
from itertools import takewhile

from rr_async.commands.inventory import TAG_SIZE, Scan
from rr_async.commands.reader import GetInfo
from rr_async.commands.status import SUCCESS, is_listed
from rr_async.diagnostics.doctor import symptoms
from rr_async.diagnostics.doctor.findings import NOTES, Finding
from rr_async.diagnostics.doctor.witness import Piece, Turn
from rr_async.diagnostics.wording import as_ranges, counted
from rr_async.wire.frames import MAX_LEN, MIN_LEN, REPLY_OVERHEAD, SHORTEST_FRAME

# How many later commands a late reply is looked for among.
_LATE_TURNS = 200
# How many frames such a reply may have.
_LATE_FRAMES = 64
# Frames closer together than this did not come straight off the wire.
_AT_ONCE = 0.0003
_MOSTLY = 0.6

_TEXTS = {
    "damaged_replies": "had a damaged reply",
    "cut_replies": "had a reply whose end was missing",
    "unanswered": "got no reply, as the command or the reply was lost",
    "lost_commands": "got no reply. Where it could be checked, the command had not arrived",
    "lost_replies": "got no reply. Where it could be checked, the reader had done the work",
    "late_replies": "had a reply that came late",
    "held_replies": "had a reply held back by the link, which then delivered several at once",
    "foreign_frames": "came with a frame that nobody here had asked for",
    "stray_bytes": "came with stray bytes",
    "unasked_frames": "came with a frame whose status no manual lists, perhaps a heartbeat",
}
# What fits two causes goes to the first of them that is sure to occur, or else to the last.
_UNSURE = {
    "cut or damaged": ("cut_replies", "damaged_replies"),
    "late or held": ("held_replies", "late_replies"),
}


class ErrorRate:
    def __init__(self, turns: Sequence[Turn], addresses: Container[int], timeout: float) -> None:
        self._turns = turns
        self._addresses = addresses
        self._timeout = timeout
        self._late: set[Piece] = set()
        self._talked_over: set[Turn] = set()
        self._longest_wait = 0.0
        self._quickest: dict[tuple[bytes, bytes], float] = {}
        for turn in filter(_has_one_reply, turns):
            key = _kind_of(turn)
            self._quickest[key] = min(turn.seconds, self._quickest.get(key, math.inf))
        # What follows a reader's last reply has a cause of its own, such as a power cut.
        ends = {it.exchange.address: at for at, it in enumerate(turns) if _shows_life(it)}
        self._counted: list[Turn] = []
        self._by_cause: defaultdict[str, list[Turn]] = defaultdict(list)
        for index, turn in enumerate(turns):
            # Any turn may have a late reply, which must not pass for a foreign frame.
            mishap, address = self._mishap(index), turn.exchange.address
            if turn.counts and address in addresses and index <= ends.get(address, -1):
                self._counted.append(turn)
                for cause in filter(None, {mishap, *self._extras(turn)}):
                    self._by_cause[cause].append(turn)

    @property
    def exchanges(self) -> int:
        return len(self._counted)

    @property
    def errors(self) -> int:
        return len(
            {it for cause, turns in self._by_cause.items() if cause not in NOTES for it in turns}
        )

    def second_host(self) -> Finding | None:
        """Our own readers keep answering what nobody here asked them."""
        others = [
            piece.reply.address
            for turn in self._by_cause["foreign_frames"]
            for piece in turn.of_kind("unasked")
            if piece.reply.address in self._addresses
        ]
        return symptoms.second_host(others) if len(others) >= symptoms.ENOUGH else None

    def findings(self) -> Iterator[Finding]:
        shared = self._shared_addresses()
        yield from map(symptoms.shared, sorted(shared))
        by_cause = {
            cause: [turn for turn in self._by_cause[cause] if turn.exchange.address not in shared]
            for cause in (*_TEXTS, *_UNSURE)
        }
        for unsure, (first, last) in _UNSURE.items():
            by_cause[first if by_cause[first] else last] += by_cause.pop(unsure)
        checked = {turn.was_executed for turn in by_cause["unanswered"]} - {None}
        if len(checked) == 1:
            lost = "lost_replies" if True in checked else "lost_commands"
            by_cause[lost] = by_cause.pop("unanswered")
        for cause, turns in by_cause.items():
            if turns:
                addresses = as_ranges({turn.exchange.address for turn in turns})
                share = f"{len(turns)} of {counted(self.exchanges, 'exchange')}"
                is_slow = cause in _UNSURE["late or held"]
                setting = f"timeout = {symptoms.twice(self._longest_wait)}" if is_slow else None
                text = f"{share}, at address {addresses}, {_TEXTS[cause]}."
                yield Finding(cause, text, setting=setting)

    def _mishap(self, index: int) -> str | None:
        turn = self._turns[index]
        if turn in self._talked_over:
            return None
        if noise := turn.noise:
            return _cause_of_noise(turn, noise)
        if turn.is_check:
            return None
        if turn.timed_out:
            return self._fate_of_reply(index)
        if _has_one_reply(turn) and turn.seconds > self._quickest[_kind_of(turn)] + self._timeout:
            self._longest_wait = max(self._longest_wait, turn.seconds)
            return "late or held"
        return None

    def _fate_of_reply(self, index: int) -> str:
        turn = self._turns[index]
        frames = [
            piece
            for later in self._turns[index : index + _LATE_TURNS]
            for piece in later.of_kind("reply", "unasked")
            if piece.reply.address == turn.exchange.address
        ]
        for at, piece in enumerate(frames):
            if piece.kind == "unasked" and _answers_a_command(piece):
                self._late.update(frames[at : at + _LATE_FRAMES])
                self._longest_wait = max(self._longest_wait, piece.time - turn.exchange.sent_at)
                if not frames[at + 1 :]:
                    return "late or held"
                # A busy reader is deaf, but behind a link that holds back it answers the fences.
                is_held = frames[at + 1].time - piece.time < _AT_ONCE
                return "held_replies" if is_held else "late or held"
            # Readers answer in order, so nothing older follows the reply to a later command.
            if piece.kind == "reply" and piece not in turn.pieces:
                break
        # The late reply may have collided with what was sent meanwhile.
        meanwhile = takewhile(
            lambda it: not (it.exchange.answered and it.exchange.address == turn.exchange.address),
            self._turns[index + 1 : index + _LATE_TURNS],
        )
        for other in meanwhile:
            is_damaged_fence = len(other.noise) == GetInfo().reply_size + REPLY_OVERHEAD
            if other.noise and not (other.is_check and is_damaged_fence):
                self._talked_over.add(other)
                waited = other.exchange.sent_at - turn.exchange.sent_at
                self._longest_wait = max(self._longest_wait, waited)
                return "late or held"
        return "unanswered"

    def _extras(self, turn: Turn) -> Iterator[str]:
        for piece in turn.of_kind("unasked"):
            if not is_listed(piece.reply.status):
                yield "unasked_frames"
            elif _answers_a_command(piece) and piece not in self._late:
                yield "foreign_frames"

    def _shared_addresses(self) -> set[int]:
        """Twins may say all else bit for bit alike, but they do not have the same tags."""
        heard = Counter(
            turn.exchange.address
            for turn in self._counted
            if isinstance(turn.exchange.command, Scan)
        )
        garbled = Counter(
            turn.exchange.address
            for turn in self._by_cause["damaged_replies"]
            if isinstance(turn.exchange.command, Scan)
        )
        return {it for it in garbled if garbled[it] >= max(symptoms.ENOUGH, heard[it] * _MOSTLY)}


def _cause_of_noise(turn: Turn, noise: bytes) -> str:
    command = turn.exchange.command
    lens: Container[int] = (MIN_LEN, MIN_LEN + 1, command.reply_size + REPLY_OVERHEAD - 1)
    if isinstance(command, Scan):
        lens = range(MIN_LEN, MAX_LEN + 1, TAG_SIZE)
    has_head = noise[0] in lens and noise[1:2] == bytes((turn.exchange.address,))
    if not (turn.timed_out or has_head or len(noise) >= SHORTEST_FRAME):
        return "stray_bytes"
    if noise[0] not in lens or len(noise) > noise[0]:
        return "damaged_replies"
    # With the length of a whole frame, it may be one whose Len is damaged.
    return "cut or damaged" if len(noise) - 1 in lens else "cut_replies"


def _shows_life(turn: Turn) -> bool:
    is_garbled = turn.noise and _cause_of_noise(turn, turn.noise) == "damaged_replies"
    return bool(turn.of_kind("reply") or is_garbled)


def _has_one_reply(turn: Turn) -> bool:
    return turn.exchange.answered and len(turn.of_kind("reply")) == 1


def _kind_of(turn: Turn) -> tuple[bytes, bytes]:
    """Exchanges with the same command, and replies of one length and status, take equally long."""
    return turn.exchange.frame, turn.of_kind("reply")[0].data[:3]


def _answers_a_command(piece: Piece) -> bool:
    """Tell whether a frame could answer one of the doctor's commands, and not a check."""
    _, status, data = piece.reply
    return is_listed(status) and not (status == SUCCESS and len(data) == GetInfo().reply_size)
