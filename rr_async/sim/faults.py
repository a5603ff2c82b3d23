"""The faults that can be injected, and which command gets which."""

from collections import Counter
from collections.abc import Iterable
from enum import StrEnum
from random import Random

import attrs

from rr_async.checks import check_bytes, check_int, check_seconds
from rr_async.wire.uid import Uid

_MAX_WAITING = 10_000
_INVENTORY_CMD = 0x01
_SCAN_STATES = (0x02, 0x03, 0x06, 0x07)


class Fault(StrEnum):
    """Something that goes wrong with one command or its reply."""

    STRAY_BEFORE = "stray_before"
    """Noise comes before the reply: 00, FF, a plausible length, power-on bytes, or `data`."""
    STRAY_AFTER = "stray_after"
    """The same noise follows the reply."""
    FOREIGN_FRAME = "foreign_frame"
    """A frame of the same shape comes first, from another address."""
    UNASKED_FRAME = "unasked_frame"
    """A frame with status 20 comes first, like the heartbeat of some related readers."""
    DAMAGED_REPLY = "damaged_reply"
    """One to four bits flip, or one bit of the byte at `offset`."""
    CUT_REPLY = "cut_reply"
    """The frame's end is missing. `keep` says how many bytes remain."""
    LOST_REPLY = "lost_reply"
    """The command is executed, and its reply is lost. With `frame`, only that frame is."""
    LOST_COMMAND = "lost_command"
    """The command never reaches the reader."""
    LATE_REPLY = "late_reply"
    """The reader works for `delay` seconds longer, and is deaf meanwhile."""
    HELD_REPLY = "held_reply"
    """The link holds back this frame for `delay` seconds, and all that follow it."""
    ENDLESS_SCAN = "endless_scan"
    """Scans do not end, for `delay` seconds or until `clear_faults` or a power cut."""
    MISSED_TAG = "missed_tag"
    """A tag does not hear this command or round of a scan. `uid` says which."""
    PORT_LOST = "port_lost"
    """The command is executed, and then the line is unplugged for `delay` seconds."""


# The two left out stop the whole line, which would hide every other fault.
TRANSIENT_FAULTS = tuple(f for f in Fault if f not in (Fault.ENDLESS_SCAN, Fault.PORT_LOST))

_ADDITIONS = {Fault.STRAY_BEFORE, Fault.STRAY_AFTER, Fault.FOREIGN_FRAME, Fault.UNASKED_FRAME}
_DELAYS = {Fault.LATE_REPLY, Fault.HELD_REPLY}
FRAME_FAULTS = {*_ADDITIONS, *_DELAYS, Fault.DAMAGED_REPLY, Fault.CUT_REPLY, Fault.LOST_REPLY}
_FAULTS_BY_OPTION = {
    "frame": FRAME_FAULTS,
    "data": _ADDITIONS,
    "offset": {Fault.DAMAGED_REPLY},
    "keep": {Fault.CUT_REPLY},
    "delay": {*_DELAYS, Fault.ENDLESS_SCAN, Fault.PORT_LOST},
    "uid": {Fault.MISSED_TAG},
}


@attrs.frozen
class Injection:
    """A fault, the commands it waits for, and its details. `None` leaves a choice open."""

    fault: Fault
    address: int | None = None
    cmd: int | None = None
    state: int | None = None
    frame: int | None = None
    data: bytes | None = attrs.field(default=None, repr=False)
    offset: int | None = None
    keep: int | None = None
    delay: float | None = None
    uid: Uid | None = None
    may_vanish: bool = False

    def __attrs_post_init__(self) -> None:
        for name, faults in _FAULTS_BY_OPTION.items():
            if getattr(self, name) is not None and self.fault not in faults:
                accepting = ", ".join(sorted(fault.name for fault in faults))
                raise ValueError(f"{self.fault.name} takes no {name}=, which is for {accepting}")
        for name in ("address", "cmd", "state", "keep"):
            if (value := getattr(self, name)) is not None:
                check_int(name, value, 0, 255)
        if self.frame is not None:
            check_int("frame", self.frame, -1, 65535)
        if self.offset is not None:
            check_int("offset", self.offset, -149, 148)
        if self.data is not None:
            check_bytes("data", self.data, 1, 4096 if self.fault.startswith("stray") else 144)
        if self.delay is not None:
            check_seconds("delay", self.delay)

    def matches(self, command: bytes) -> bool:
        _, address, cmd, state = command[:4]
        if self.uid is not None and not _is_inventory(command):
            is_about_the_tag = command[4:12] == bytes(self.uid)[::-1]
        else:
            is_about_the_tag = True
        return (
            self.address in (None, address)
            and self.cmd in (None, cmd)
            and self.state in (None, state)
            and is_about_the_tag
            and _applies_to(self.fault, command)
        )


def _is_inventory(command: bytes) -> bool:
    return command[2] == _INVENTORY_CMD and command[3] <= 0x07


def _applies_to(fault: Fault, command: bytes) -> bool:
    _, _, cmd, state = command[:4]
    if fault is Fault.ENDLESS_SCAN:
        return cmd == _INVENTORY_CMD and state in _SCAN_STATES
    if fault is Fault.MISSED_TAG:
        return cmd != 0x00 and state != 0xF0
    return True


class FaultPlan:
    """Gives each command at most one fault: the oldest that waits for it, or else a random one."""

    def __init__(self, random: Random) -> None:
        self.is_active = False
        self.injected: Counter[Fault] = Counter()
        self.vanished = 0
        self.random = random
        self._waiting: list[tuple[Injection, int]] = []
        self._rate = 0.0
        self._kinds: tuple[Fault, ...] = ()
        self._longest_delay = 0.0
        self._may_vanish = False

    def add(self, injection: Injection, times: int) -> None:
        check_int("times", times, 1, 10**9)
        if len(self._waiting) >= _MAX_WAITING:
            raise ValueError(f"{_MAX_WAITING} faults already wait for a command: use times=")
        self._waiting.append((injection, times))
        self.is_active = True

    def randomise(
        self, rate: float, kinds: Iterable[Fault], longest_delay: float, may_vanish: bool
    ) -> None:
        if not 0 <= rate <= 1:
            raise ValueError(f"rate is the share of commands hit, from 0 to 1, not {rate}")
        # Sorted, as the order of a set of strings differs from run to run.
        chosen = tuple(sorted(map(Fault, [kinds] if isinstance(kinds, str) else kinds)))
        if not chosen:
            raise ValueError("faults is empty: name at least one Fault")
        self._longest_delay = check_seconds("delay", longest_delay)
        self._rate, self._kinds, self._may_vanish = rate, chosen, may_vanish
        self.is_active = bool(rate or self._waiting)

    def clear(self) -> None:
        self._waiting.clear()
        self._rate = 0.0
        self.is_active = False

    def pick(self, command: bytes) -> Injection | None:
        for index, (injection, times) in enumerate(self._waiting):
            if injection.matches(command):
                self._waiting[index : index + 1] = [(injection, times - 1)] if times > 1 else []
                self.is_active = bool(self._rate or self._waiting)
                return injection
        if self._rate and self.random.random() < self._rate:
            return self._random_injection(command)
        return None

    def _random_injection(self, command: bytes) -> Injection | None:
        kinds = [kind for kind in self._kinds if _applies_to(kind, command)]
        if not kinds:
            return None
        fault = self.random.choice(kinds)
        frame = delay = None
        if fault is Fault.LOST_REPLY and not self._may_vanish:
            frame = self.random.choice((None, -1))
        elif fault in FRAME_FAULTS:
            frame = self.random.choice((None, -1, 0, 1, self.random.randrange(20)))
        if fault in _FAULTS_BY_OPTION["delay"]:
            delay = self.random.uniform(0, self._longest_delay)
        return Injection(fault, frame=frame, delay=delay, may_vanish=self._may_vanish)
