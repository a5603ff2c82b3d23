"""When each tag or card was heard and missed at one reader, as its exchanges show. No I/O."""

from collections.abc import Iterable
from typing import NamedTuple

from attrs import define

from rr_async.commands.inventory import FULL_PACK, TAG_SIZE
from rr_async.commands.status import NO_TAG, SCAN_UNFINISHED, SUCCESS, TAG_SPOKE
from rr_async.wire.frames import Reply

INVENTORY = 0x01
REQUEST, SELECT_CARD, HALT = 0x41, 0x43, 0x45
ANTICOLLISIONS = (0x42, 0x71, 0x7A)
TYPE_A = 0x10  # The State of every ISO14443A command.
TAG_UID_SIZE = 8

_CLOSE_RF = (b"\x01\xf0", b"\x00\x01")
_STAY_QUIET = 0x02
_HAS_AFI, _IS_SCAN, _RENEWS = 0x01, 0x02, 0x04
_NO_CARD = 0x10, b"\x20"
_CASCADE_TAG = 0x88
# Far more than any monitor needs. It keeps long captures from counting for tags that are long gone.
_MAX_MISSES = 64


class RawCommand(NamedTuple):
    cmd: int
    state: int
    data: bytes

    @classmethod
    def from_frame(cls, frame: bytes) -> "RawCommand":
        return cls(frame[2], frame[3], frame[4:-2])

    @property
    def is_inventory(self) -> bool:
        return self.cmd == INVENTORY and self.state < 0x08

    @property
    def is_request(self) -> bool:
        return (self.cmd, self.state) == (REQUEST, TYPE_A)

    @property
    def tag(self) -> bytes | None:
        """The UID, in wire order, of the ISO15693 tag that this is addressed to."""
        is_addressed = self.cmd > INVENTORY and self.state < TYPE_A and not self.state & 1
        return self.data[:TAG_UID_SIZE] if is_addressed and len(self.data) >= TAG_UID_SIZE else None


class Evidence(NamedTuple):
    heard: list[bytes]
    missed: list[bytes]
    # Whether a search for tags or cards found nothing at all.
    was_empty: bool = False


class EvidenceReader:
    """Reads one reader's exchanges in order. A UID has 8 bytes for a tag, and fewer for a card."""

    def __init__(self) -> None:
        self._misses: dict[bytes, int] = {}
        # Those that the field's last cycle should have woken, and that have not been heard since.
        self._awaited: dict[bytes, None] = {}

    def read(self, command: RawCommand, replies: list[Reply]) -> Evidence:
        if not replies:
            return Evidence([], [])
        if bytes(command[:2]) in _CLOSE_RF or (command.is_inventory and command.state & _RENEWS):
            self._awaited = dict.fromkeys(self._misses)
        if command.is_inventory:
            evidence = self._read_inventory(command, replies)
        elif command.state == TYPE_A:
            evidence = self._read_type_a(command, replies[-1])
        else:
            evidence = self._read_addressed(command, replies[-1])
        for uid in evidence.heard:
            self._misses[uid] = 0
            self._awaited.pop(uid, None)
        for uid in evidence.missed:
            self._awaited.pop(uid, None)
            self._misses[uid] += 1
            if self._misses[uid] == _MAX_MISSES:
                del self._misses[uid]
        return evidence

    def _read_inventory(self, command: RawCommand, replies: list[Reply]) -> Evidence:
        heard = list(tags_in(replies))
        status, data = replies[-1][1:]
        is_whole_pack = command.state & _IS_SCAN and status == SUCCESS and len(replies) == 1
        is_complete = status == NO_TAG or (is_whole_pack and len(data) < FULL_PACK * TAG_SIZE)
        # An empty renewal for an AFI may only be meant to wake the tags.
        if not is_complete or (command.state == _RENEWS | _IS_SCAN | _HAS_AFI and not heard):
            return Evidence(heard, [])
        missed = [uid for uid in self._awaited if len(uid) == TAG_UID_SIZE and uid not in heard]
        return Evidence(heard, missed, was_empty=not heard)

    def _read_type_a(self, command: RawCommand, reply: Reply) -> Evidence:
        if command.is_request and reply[1:] == _NO_CARD:
            woken = self._misses if any(command.data) else self._awaited
            return Evidence([], [uid for uid in woken if len(uid) < TAG_UID_SIZE], was_empty=True)
        if reply.status == SUCCESS and command.cmd in ANTICOLLISIONS:
            is_whole = len(reply.data) == 7 or (
                len(reply.data) == 4 and reply.data[0] != _CASCADE_TAG
            )
            return Evidence([reply.data] if is_whole else [], [])
        return Evidence([], [])

    def _read_addressed(self, command: RawCommand, reply: Reply) -> Evidence:
        if (uid := command.tag) is None or command.cmd == _STAY_QUIET:
            return Evidence([], [])
        if reply.status == SUCCESS or reply.status in TAG_SPOKE:
            return Evidence([uid], [])
        return Evidence([], [uid] if reply.status == NO_TAG and uid in self._misses else [])


def tags_in(replies: Iterable[Reply]) -> dict[bytes, int]:
    """Return the DSFID of each UID in the replies to an inventory."""
    return {
        data[start + 1 : start + TAG_SIZE]: data[start]
        for _, status, data in replies
        if status in (SUCCESS, SCAN_UNFINISHED) and not len(data) % TAG_SIZE
        for start in range(0, len(data), TAG_SIZE)
    }


@define
class Visit:
    """A time in which a tag was heard and never missed, and the run of misses that ended it."""

    first_heard: float
    last_heard: float
    misses: int = 0
    first_miss: float = 0.0
    last_miss: float = 0.0


def add_evidence(visits: dict[bytes, list[Visit]], evidence: Evidence, time: float) -> None:
    for uid in evidence.heard:
        own = visits.setdefault(uid, [])
        if not own or own[-1].misses:
            own.append(Visit(time, time))
        own[-1].last_heard = time
    for uid in evidence.missed:
        visit = visits[uid][-1]
        if not visit.misses:
            visit.first_miss = time
        visit.misses += 1
        visit.last_miss = time
