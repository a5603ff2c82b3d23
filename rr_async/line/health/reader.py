"""What we know of one reader, and when to check it again. No I/O.

Replies carry no id, so after a timeout a late reply would be mistaken for the next command's. But a
reader answers in order: once it has answered a fence (a GetInfo), no older reply can follow. That
answer may belong to an earlier fence, so fences go on until only GetInfo replies can still arrive.
"""

from enum import Enum, auto
from typing import Any

import attrs

from rr_async.commands.reader import GetInfo, ReaderInfo, f0_model
from rr_async.commands.status import SUCCESS
from rr_async.errors import CollisionError, ReaderTimeoutError
from rr_async.line.exchange.replies import InfoExchange, identity_of
from rr_async.line.health.dialect import DialectDetection, dialect_of, other_dialect
from rr_async.line.health.unanswered import UnansweredRequests
from rr_async.line.settings import Timing
from rr_async.wire.frames import Reply
from rr_async.wire.model import Model

_GET_INFO = GetInfo()

# The pauses after missed checks, in units of `timeout`. They give a busy reader time to finish,
# and cost the line nothing. One more miss, and the reader is offline.
_CHECK_PAUSES = (0.0, 0.25, 0.7)
MAX_MISSES = len(_CHECK_PAUSES) + 1
# Seconds between probes of an offline reader. Two of the longest, one in each dialect, fit in 10 s
# even if each must wait for a scan.
_PROBE_PAUSES = (1.0, 2.0, 4.0, 4.4)
# However many readers are offline, their probes take no more of the line than this.
_PROBE_SHARE = 0.25

SHARED_ADDRESS_HINT = (
    "Two readers may share this address: connect them one at a time and change one."
)
CONVERTER_HINT = (
    "If a converter sends its id with each packet, add ?id= to the URL, and switch off any other "
    "heartbeat."
)


class HealthState(Enum):
    UNKNOWN = auto()  # To be identified before any command.
    READY = auto()
    NEEDS_FENCE = auto()  # To be fenced before any command.
    OFFLINE = auto()


# Looking a member up is slow in Python 3.11, which matters once for each command.
READY = HealthState.READY


class ReaderHealth:
    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self.state = HealthState.UNKNOWN
        self.online = False
        # Whether anything but discovery has used this reader. Only then is it probed while offline.
        self.in_use = False
        self.info: ReaderInfo | None = None
        self.named_model: Model | None = None
        self.dialect: Model | None = None
        # Rises whenever the reader is identified again.
        self.generation = 0
        self.next_check_at = 0.0
        self.misses = 0
        self.answered_late = False
        self.answered_twice = False
        self.unanswered = UnansweredRequests()
        # Whether it has been offline, and is not yet back in use.
        self.is_recovering = False
        self._detection = DialectDetection()
        self._identity: bytes | None = None
        self._latency = 0.0
        self._needs_full_timeout = True
        self._had_full_timeout = False
        self._probes = 0
        self._garbled_checks = 0
        self._refusals = 0

    @property
    def model(self) -> Model | None:
        return self.named_model or (self.info.model if self.info and self.online else None)

    @property
    def needs_check(self) -> bool:
        """Whether to send GetInfo though no job is waiting."""
        if self.online:
            return self.state is not READY
        has_begun = self.state is not HealthState.UNKNOWN or self.misses or self._detection.awaited
        return self.in_use and bool(has_begun)

    def set_in_use(self, in_use: bool) -> None:
        self.in_use = in_use

    def name_model(self, model: Model) -> None:
        self.named_model = model
        self.update_info(model=model)

    def update_info(self, **changes: Any) -> None:
        """Update the stored `ReaderInfo` after a change."""
        if self.info is not None:
            self.info = attrs.evolve(self.info, **changes)

    def begin_check(self, address: int, likely: Model, timeout: float | None) -> InfoExchange:
        """Make the next GetInfo. Without a `timeout`, choose one from the reader's latency."""
        timing = self._timing
        if self.named_model:
            self.dialect = dialect_of(self.named_model)
        self.dialect = self.dialect or likely
        if self._detection.awaited or (timeout is None and self._needs_full_timeout):
            timeout = timing.timeout
        timeout = max(timeout or 0, timing.probe, min(2 * self._latency, timing.timeout))
        self._had_full_timeout = timeout >= timing.timeout
        self.answered_late = False
        self.unanswered.add(self.dialect)
        check = InfoExchange(address, _GET_INFO, self.dialect, timeout, timing)
        if self.state is HealthState.NEEDS_FENCE:
            check.expected_identity = self._identity
        return check

    def end_check(self, check: InfoExchange, now: float) -> bool:
        """Process the result of a GetInfo. Return whether the reader identified itself."""
        reply, is_certain = check.reply, self.unanswered.has_only(check.model)
        if reply is not None:
            if reply.status == SUCCESS:
                self._learn(reply, check.model, now - check.sent_at)
                return True
            self.unanswered.remove_oldest()
            self._refusals += 1
        self._garbled_checks += check.garbled
        if self.state is not HealthState.NEEDS_FENCE and self.state is not READY:
            if reply is not None or not check.garbled:
                self._detection.missed(
                    check.model, refused=reply is not None, is_certain=is_certain
                )
            self.dialect = other_dialect(check.model)
        return False

    @property
    def may_use_f0_dialect(self) -> bool:
        """Whether this apparent RR3036 may be an F0 reader that answers any GetInfo."""
        return not self._detection.excludes_f0

    def confirm_rr3036(self) -> None:
        self._detection.excludes_f0 = True

    def rule_out_rr3036(self) -> None:
        assert self.info is not None
        self._detection.decide(Model.RR9001)
        self.dialect = Model.RR9001
        self.update_info(model=f0_model(self.info.reader_type))
        self.generation += 1

    def count_miss(self, check: InfoExchange, now: float, offline_readers: int) -> None:
        """Decide when to ask again after a failed check."""
        self.misses += 1
        if check.garbled:
            now += self._timing.backoff(self.misses)
        # A refusal proves that a reader is there, so the other dialect gets the full timeout.
        was_refused = check.answered and self.state is HealthState.UNKNOWN
        self._needs_full_timeout = was_refused or self.answered_late
        if self.state is not HealthState.OFFLINE and self.misses < MAX_MISSES:
            self.require_fence()
            self.next_check_at = now + _CHECK_PAUSES[self.misses - 1] * self._timing.timeout
            return
        if self.state is not HealthState.OFFLINE:
            self.state, self.online, self.is_recovering = HealthState.OFFLINE, False, True
            self._detection = DialectDetection()
        pause = _PROBE_PAUSES[min(self._probes, len(_PROBE_PAUSES) - 1)]
        fair_pause = offline_readers * self._timing.probe / _PROBE_SHARE
        # After one refusal, try the other dialect at once. After two, that would be a busy loop.
        try_other_dialect = check.answered and self._refusals % 2 == 1
        self.next_check_at = now if try_other_dialect else now + max(pause, fair_pause)
        self._probes += 1

    def require_fence(self) -> None:
        """Have the reader fenced before its next command."""
        if self.state is READY:
            self.state = HealthState.NEEDS_FENCE

    def answered(self) -> None:
        """A command got its reply, so nothing older can follow."""
        self.unanswered.requests.clear()

    def note_unanswered(self, dialect: Model | None = None) -> None:
        """A command went unanswered, or with `dialect`, a GetInfo that was no check of ours."""
        self.unanswered.add(dialect)
        self.require_fence()

    def forget(self) -> None:
        """Identify the reader again, at once. One that was offline gets only a short timeout."""
        self._needs_full_timeout = self.state is not HealthState.OFFLINE and not self.misses
        self.state, self.online, self.is_recovering = HealthState.UNKNOWN, False, False
        self._detection = DialectDetection()
        self.next_check_at = 0.0
        self.misses = 0
        self.clear_symptoms()

    def clear_symptoms(self) -> None:
        self._garbled_checks = self._refusals = 0
        self.answered_twice = False

    def is_late_info_reply(self, data: bytes) -> bool:
        return len(data) == 8 and identity_of(data) == self._identity

    def note_stray_reply(self, reply: Reply, now: float) -> None:
        """Process a frame from this reader that no exchange accepted."""
        is_info = reply.status == SUCCESS and len(reply.data) == 8
        was_owed = (
            self.is_late_info_reply(reply.data)
            and is_info
            and self.unanswered.remove_through_info()
        )
        if self.state is READY:
            self.answered_twice |= is_info and not was_owed
            return
        if is_info and self.state is not HealthState.NEEDS_FENCE:
            self.dialect = dialect_of(_GET_INFO.decode(reply).model)
        # The reader is there, and is only slow.
        self.answered_late = self._needs_full_timeout = True
        if not self._had_full_timeout:
            self.next_check_at = min(self.next_check_at, now)

    def error(self) -> ReaderTimeoutError:
        """Return the error that says why the reader cannot be used."""
        if self._garbled_checks >= 2 and 4 * self._garbled_checks >= self.misses:
            hint = (
                f"{SHARED_ADDRESS_HINT} If not, check the baud rate and the wiring, "
                "and for a second host."
            )
            return CollisionError("the reader's replies are garbled", hint=hint)
        if self._refusals >= 2:
            return ReaderTimeoutError("the reader refuses GetInfo", hint="Check its model.")
        hint = "Check its address, power and wiring. It is used again once it answers."
        return ReaderTimeoutError("the reader does not answer, and is offline", hint=hint)

    def _learn(self, reply: Reply, asked: Model, latency: float) -> None:
        info, identity = _GET_INFO.decode(reply), identity_of(reply.data)
        is_same, is_certain = self._identity in (None, identity), self.unanswered.has_only(asked)
        if is_same:
            self.unanswered.remove_through_info()
        else:
            # Another reader, or else some late reply of 8 bytes.
            self.unanswered.remove_oldest()
            self._detection = DialectDetection()
        if not self.online or identity != self._identity:
            self.generation += 1
        self._identity, self._latency = identity, latency
        self._timing.note_info_reply(latency)
        suggested = dialect_of(info.model)
        if self.named_model:
            self._detection.decide(dialect_of(self.named_model))
        is_first_answer = self._detection.awaited is None
        dialect = self._detection.answered(asked, suggested, is_certain=is_certain)
        if self._detection.result is None:
            self.state, self.dialect, self.next_check_at = HealthState.UNKNOWN, dialect, 0.0
            if is_first_answer:
                # Later misses add up over the whole detection, so that it ends.
                self.misses = 0
            return
        detected = Model.RR3036 if dialect is Model.RR3036 else f0_model(info.reader_type)
        self.info, self.dialect = attrs.evolve(info, model=self.named_model or detected), dialect
        needs_fence = not (is_same and self.unanswered.has_only(dialect))
        # After a miss, this may answer the earlier check, and the reader be slower than it seems.
        self._needs_full_timeout = needs_fence and self.misses > 0
        self.misses = 0
        self.next_check_at = 0.0
        if needs_fence:
            self.state = HealthState.NEEDS_FENCE
        else:
            self.state, self.online, self.is_recovering = READY, True, False
            self._probes = 0
            self.clear_symptoms()
