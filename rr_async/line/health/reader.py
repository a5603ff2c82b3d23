"""What we know of one reader, and when to ask it again. No I/O.

Replies carry no id, so after a timeout a late reply would pass for the next command's. A reader
answers in order, though: once it has answered a fence (a GetInfo), nothing older can follow. An
answer may belong to an earlier fence, so fences go on until the `Backlog` is harmless.
"""

from enum import Enum, auto
from typing import Any

import attrs

from rr_async.commands.reader import GetInfo, ReaderInfo
from rr_async.commands.status import SUCCESS
from rr_async.errors import CollisionError, ReaderTimeoutError
from rr_async.line.exchange.replies import InfoExchange, identity_of
from rr_async.line.health.backlog import Backlog
from rr_async.line.settings import Timing
from rr_async.wire.frames import Reply
from rr_async.wire.model import Model

_GET_INFO = GetInfo()

# The pauses after missed checks, in units of `timeout`. They give a busy reader time to finish,
# and cost the line nothing. One more miss, and the reader is offline.
_CHECK_PAUSES = (0.0, 0.25, 0.7)
MOST_MISSES = len(_CHECK_PAUSES) + 1
# Seconds between probes of an offline reader. Two of the longest, one in each dialect, fit in 10 s.
_PROBE_PAUSES = (1.0, 2.0, 4.0, 4.7)
# However many readers are offline, their probes take no more of the line than this.
_PROBE_SHARE = 0.25

TWINS_HINT = "Two readers may share this address: connect them one at a time and change one."


class State(Enum):
    UNKNOWN = auto()  # To be identified before any command.
    READY = auto()
    DOUBTED = auto()  # To be fenced before any command.
    OFFLINE = auto()


def dialect_of(model: Model) -> Model:
    return Model.RR3036 if model is Model.RR3036 else Model.RR9001


class Health:
    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self.state = State.UNKNOWN
        self.online = False
        # Whether anyone but discovery has asked for this reader. Only then is it looked after.
        self.wanted = False
        self.info: ReaderInfo | None = None
        self.named_model: Model | None = None
        self.dialect: Model | None = None
        # Rises whenever the reader is learnt afresh.
        self.generation = 0
        self.not_before = 0.0
        self.misses = 0
        self.answered_late = False
        self.answered_twice = False
        self.backlog = Backlog()
        self._identity: bytes | None = None
        self._latency = 0.0
        self._deserves_patience = True
        self._was_patient = False
        self._probes = 0
        self._garbles = 0
        self._refusals = 0

    @property
    def model(self) -> Model | None:
        return self.named_model or (self.info.model if self.info and self.online else None)

    @property
    def needs_check(self) -> bool:
        """Whether to send GetInfo though no job is waiting."""
        if self.online:
            return self.state is not State.READY
        return self.wanted and (self.state is not State.UNKNOWN or self.misses > 0)

    def look_after(self, wanted: bool) -> None:
        self.wanted = wanted

    def name_model(self, model: Model) -> None:
        self.named_model = model
        self.amend_info(model=model)

    def amend_info(self, **changes: Any) -> None:
        """Note what the reader would now say of itself."""
        if self.info is not None:
            self.info = attrs.evolve(self.info, **changes)

    def begin_check(self, address: int, likely: Model, *, patient: bool | None) -> InfoExchange:
        """Make the next GetInfo. With `patient=None`, its deadline follows the reader's history."""
        if self.named_model:
            self.dialect = dialect_of(self.named_model)
        self.dialect = self.dialect or likely
        if patient is None:
            patient = self._deserves_patience
        self._was_patient = patient
        self.answered_late = False
        self.backlog.requests.append(self.dialect)
        short = max(self._timing.probe, min(2 * self._latency, self._timing.timeout))
        patience = max(self._timing.timeout, short) if patient else short
        check = InfoExchange(address, _GET_INFO, self.dialect, patience, self._timing)
        if self.state is State.DOUBTED:
            check.expected_identity = self._identity
        return check

    def end_check(self, check: InfoExchange, now: float) -> bool:
        """Learn from a GetInfo. Return whether the reader said who it is."""
        reply = check.reply
        if reply is not None:
            if reply.status == SUCCESS:
                self._learn(reply, now - check.sent_at)
                return True
            self.backlog.settle_oldest()
            self._refusals += 1
        self._garbles += check.garbled
        if self.state is not State.DOUBTED and self.state is not State.READY:
            self.dialect = Model.RR9001 if self.dialect is Model.RR3036 else Model.RR3036
        return False

    def count_miss(self, check: InfoExchange, now: float, offline_readers: int) -> None:
        """Decide when to ask again after a check that told us nothing."""
        self.misses += 1
        # A refusal proves life, and that the other dialect is worth a whole deadline.
        was_refused = check.answered and self.state is State.UNKNOWN
        self._deserves_patience = was_refused or self.answered_late
        if self.state is not State.OFFLINE and self.misses < MOST_MISSES:
            self.doubt()
            self.not_before = now + _CHECK_PAUSES[self.misses - 1] * self._timing.timeout
            return
        if self.state is not State.OFFLINE:
            self.state, self.online = State.OFFLINE, False
        pause = _PROBE_PAUSES[min(self._probes, len(_PROBE_PAUSES) - 1)]
        fair_pause = offline_readers * self._timing.probe / _PROBE_SHARE
        # One refusal is the cue to try the other dialect at once. A second would be a loop.
        try_other_dialect = check.answered and self._refusals % 2 == 1
        self.not_before = now if try_other_dialect else now + max(pause, fair_pause)
        self._probes += 1

    def doubt(self) -> None:
        """Have the reader fenced before its next command."""
        if self.state is State.READY:
            self.state = State.DOUBTED

    def answered(self) -> None:
        """A command got its reply, so nothing older can follow."""
        self.backlog.requests.clear()

    def left_unanswered(self, dialect: Model | None = None) -> None:
        """A command went unanswered, or with `dialect`, a GetInfo that was no check of ours."""
        self.backlog.requests.append(dialect)
        self.doubt()

    def forget(self) -> None:
        """Learn the reader afresh, at once. One that was offline gets no second whole deadline."""
        self._deserves_patience = self.state is not State.OFFLINE and not self.misses
        self.state, self.online = State.UNKNOWN, False
        self.not_before = 0.0
        self.misses = 0
        self.clear_signs()

    def clear_signs(self) -> None:
        self._garbles = self._refusals = 0
        self.answered_twice = False

    def is_spare(self, data: bytes) -> bool:
        return len(data) == 8 and identity_of(data) == self._identity

    def overhear(self, reply: Reply, now: float) -> None:
        """Take note of a frame from this reader that no exchange wanted."""
        is_info = reply.status == SUCCESS and len(reply.data) == 8
        was_owed = self.is_spare(reply.data) and is_info and self.backlog.settle_info()
        if self.state is State.READY:
            self.answered_twice |= is_info and not was_owed
            return
        if is_info and self.state is not State.DOUBTED:
            self.dialect = dialect_of(_GET_INFO.decode(reply).model)
        # It lives, and is only slow.
        self.answered_late = self._deserves_patience = True
        if not self._was_patient:
            self.not_before = min(self.not_before, now)

    def error(self) -> ReaderTimeoutError:
        """Say why the reader cannot be used."""
        if self._garbles >= 2 and 4 * self._garbles >= self.misses:
            hint = f"{TWINS_HINT} If not, check the baud rate, the wiring and the termination."
            return CollisionError("the reader's replies are garbled", hint=hint)
        if self._refusals >= 2:
            return ReaderTimeoutError("the reader refuses GetInfo", hint="Check its model.")
        hint = "Check its address, power and wiring. It is used again once it answers."
        return ReaderTimeoutError("the reader does not answer, and is offline", hint=hint)

    def _learn(self, reply: Reply, latency: float) -> None:
        info = _GET_INFO.decode(reply)
        self.info = attrs.evolve(info, model=self.named_model) if self.named_model else info
        identity, own_dialect = identity_of(reply.data), dialect_of(self.info.model)
        if self._identity in (None, identity):
            self.backlog.settle_info()
            needs_fence = not self.backlog.has_only(own_dialect)
        else:
            # Another reader, or else some late reply of 8 bytes.
            self.backlog.settle_oldest()
            needs_fence = True
        if not self.online or identity != self._identity:
            self.generation += 1
        self._identity, self.dialect, self._latency = identity, own_dialect, latency
        # After a miss, this may answer the earlier check, and the reader be slower than it seems.
        self._deserves_patience = needs_fence and self.misses > 0
        self.misses = 0
        self.not_before = 0.0
        if needs_fence:
            self.state = State.DOUBTED
        else:
            self.state, self.online = State.READY, True
            self._probes = 0
            self.clear_signs()
