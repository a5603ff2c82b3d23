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
from rr_async.diagnostics.doctor.traffic_log import Chunk, LogEntry
from rr_async.diagnostics.wording import as_ranges, counted
from rr_async.wire.frames import MAX_LEN, MIN_LEN, REPLY_OVERHEAD, SHORTEST_FRAME

# How many later commands a late reply is looked for among.
_LATE_COMMANDS = 200
# How many frames such a reply may have.
_LATE_FRAMES = 64
# Frames closer together than this did not come straight off the wire.
_MIN_FRAME_GAP = 0.0003
_SHARED_ADDRESS_DAMAGE_SHARE = 0.6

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
# An error that fits two causes counts for the first if that was seen, or else for the second.
_AMBIGUOUS = {
    "cut or damaged": ("cut_replies", "damaged_replies"),
    "late or held": ("held_replies", "late_replies"),
}


class ErrorRate:
    def __init__(
        self, entries: Sequence[LogEntry], addresses: Container[int], timeout: float
    ) -> None:
        self._entries = entries
        self._addresses = addresses
        self._timeout = timeout
        self._late: set[Chunk] = set()
        self._collided: set[LogEntry] = set()
        self._longest_wait = 0.0
        self._quickest: dict[tuple[bytes, bytes], float] = {}
        for entry in filter(_has_one_reply, entries):
            key = _kind_of(entry)
            self._quickest[key] = min(entry.seconds, self._quickest.get(key, math.inf))
        # What follows a reader's last reply has a cause of its own, such as a power cut.
        ends = {it.exchange.address: at for at, it in enumerate(entries) if _has_any_reply(it)}
        self._counted: list[LogEntry] = []
        self._by_cause: defaultdict[str, list[LogEntry]] = defaultdict(list)
        for index, entry in enumerate(entries):
            # Any command may have a late reply, which must not be mistaken for a foreign frame.
            error, address = self._error_cause(index), entry.exchange.address
            if entry.is_counted and address in addresses and index <= ends.get(address, -1):
                self._counted.append(entry)
                for cause in filter(None, {error, *self._unasked_causes(entry)}):
                    self._by_cause[cause].append(entry)

    @property
    def exchanges(self) -> int:
        return len(self._counted)

    @property
    def errors(self) -> int:
        return len(
            {
                it
                for cause, entries in self._by_cause.items()
                if cause not in NOTES
                for it in entries
            }
        )

    def second_host(self) -> Finding | None:
        """Return a finding if our readers keep answering commands that we did not send."""
        others = [
            chunk.reply.address
            for entry in self._by_cause["foreign_frames"]
            for chunk in entry.of_kind("unasked")
            if chunk.reply.address in self._addresses
        ]
        return symptoms.second_host(others) if len(others) >= symptoms.MIN_OCCURRENCES else None

    def findings(self) -> Iterator[Finding]:
        shared = self._shared_addresses()
        yield from map(symptoms.shared, sorted(shared))
        by_cause = {
            cause: [
                entry for entry in self._by_cause[cause] if entry.exchange.address not in shared
            ]
            for cause in (*_TEXTS, *_AMBIGUOUS)
        }
        for ambiguous, (first, last) in _AMBIGUOUS.items():
            by_cause[first if by_cause[first] else last] += by_cause.pop(ambiguous)
        checked = {entry.was_executed for entry in by_cause["unanswered"]} - {None}
        if len(checked) == 1:
            lost = "lost_replies" if True in checked else "lost_commands"
            by_cause[lost] = by_cause.pop("unanswered")
        for cause, entries in by_cause.items():
            if entries:
                addresses = as_ranges({entry.exchange.address for entry in entries})
                share = f"{len(entries)} of {counted(self.exchanges, 'exchange')}"
                is_slow = cause in _AMBIGUOUS["late or held"]
                setting = (
                    f"timeout = {symptoms.doubled_setting(self._longest_wait)}" if is_slow else None
                )
                text = f"{share}, at address {addresses}, {_TEXTS[cause]}."
                yield Finding(cause, text, setting=setting)

    def _error_cause(self, index: int) -> str | None:
        entry = self._entries[index]
        if entry in self._collided:
            return None
        if noise := entry.noise:
            return _cause_of_noise(entry, noise)
        if entry.is_check:
            return None
        if entry.timed_out:
            return self._cause_of_timeout(index)
        if (
            _has_one_reply(entry)
            and entry.seconds > self._quickest[_kind_of(entry)] + self._timeout
        ):
            self._longest_wait = max(self._longest_wait, entry.seconds)
            return "late or held"
        return None

    def _cause_of_timeout(self, index: int) -> str:
        entry = self._entries[index]
        frames = [
            chunk
            for later in self._entries[index : index + _LATE_COMMANDS]
            for chunk in later.of_kind("reply", "unasked")
            if chunk.reply.address == entry.exchange.address
        ]
        for at, chunk in enumerate(frames):
            if chunk.kind == "unasked" and _answers_a_command(chunk):
                self._late.update(frames[at : at + _LATE_FRAMES])
                self._longest_wait = max(self._longest_wait, chunk.time - entry.exchange.sent_at)
                if not frames[at + 1 :]:
                    return "late or held"
                # A busy reader ignores the fences. Behind a delaying link it answers them.
                is_held = frames[at + 1].time - chunk.time < _MIN_FRAME_GAP
                return "held_replies" if is_held else "late or held"
            # Readers answer in order, so nothing older follows the reply to a later command.
            if chunk.kind == "reply" and chunk not in entry.chunks:
                break
        # The late reply may have collided with what was sent meanwhile.
        meanwhile = takewhile(
            lambda it: not (it.exchange.answered and it.exchange.address == entry.exchange.address),
            self._entries[index + 1 : index + _LATE_COMMANDS],
        )
        for other in meanwhile:
            is_damaged_fence = len(other.noise) == GetInfo().reply_size + REPLY_OVERHEAD
            if other.noise and not (other.is_check and is_damaged_fence):
                self._collided.add(other)
                waited = other.exchange.sent_at - entry.exchange.sent_at
                self._longest_wait = max(self._longest_wait, waited)
                return "late or held"
        return "unanswered"

    def _unasked_causes(self, entry: LogEntry) -> Iterator[str]:
        for chunk in entry.of_kind("unasked"):
            if not is_listed(chunk.reply.status):
                yield "unasked_frames"
            elif _answers_a_command(chunk) and chunk not in self._late:
                yield "foreign_frames"

    def _shared_addresses(self) -> set[int]:
        """Return addresses with mostly damaged scans, as two readers have different tags."""
        heard = Counter(
            entry.exchange.address
            for entry in self._counted
            if isinstance(entry.exchange.command, Scan)
        )
        garbled = Counter(
            entry.exchange.address
            for entry in self._by_cause["damaged_replies"]
            if isinstance(entry.exchange.command, Scan)
        )
        return {
            it
            for it in garbled
            if garbled[it]
            >= max(symptoms.MIN_OCCURRENCES, heard[it] * _SHARED_ADDRESS_DAMAGE_SHARE)
        }


def _cause_of_noise(entry: LogEntry, noise: bytes) -> str:
    command = entry.exchange.command
    lens: Container[int] = (MIN_LEN, MIN_LEN + 1, command.reply_size + REPLY_OVERHEAD - 1)
    if isinstance(command, Scan):
        lens = range(MIN_LEN, MAX_LEN + 1, TAG_SIZE)
    has_head = noise[0] in lens and noise[1:2] == bytes((entry.exchange.address,))
    if not (entry.timed_out or has_head or len(noise) >= SHORTEST_FRAME):
        return "stray_bytes"
    if noise[0] not in lens or len(noise) > noise[0]:
        return "damaged_replies"
    # With the length of a whole frame, it may be one whose Len is damaged.
    return "cut or damaged" if len(noise) - 1 in lens else "cut_replies"


def _has_any_reply(entry: LogEntry) -> bool:
    is_garbled = entry.noise and _cause_of_noise(entry, entry.noise) == "damaged_replies"
    # A stream of tags that breaks off may be the start of that silence.
    return bool(is_garbled or (entry.of_kind("reply") and not entry.timed_out))


def _has_one_reply(entry: LogEntry) -> bool:
    return entry.exchange.answered and len(entry.of_kind("reply")) == 1


def _kind_of(entry: LogEntry) -> tuple[bytes, bytes]:
    """Exchanges with the same command, and replies of one length and status, take equally long."""
    return entry.exchange.frame, entry.of_kind("reply")[0].data[:3]


def _answers_a_command(chunk: Chunk) -> bool:
    """Return whether a frame could answer one of the doctor's commands, and not a check."""
    _, status, data = chunk.reply
    return is_listed(status) and not (status == SUCCESS and len(data) == GetInfo().reply_size)
