"""What we know of one reader, and when to ask it again. No I/O.

Replies carry no id, so after a timeout a late reply would pass for the next command's. A reader
answers in order, though: once it has answered a fence (a GetInfo), nothing older can follow. An
answer may belong to an earlier fence, so fences go on until the `Backlog` is harmless.
"""

from enum import Enum, auto
from typing import Any

import attrs

from rr_async.commands.reader import GetInfo, ReaderInfo, f0_model
from rr_async.commands.status import SUCCESS
from rr_async.errors import CollisionError, ReaderTimeoutError
from rr_async.line.exchange.replies import InfoExchange, identity_of
from rr_async.line.health.backlog import Backlog
from rr_async.line.health.dialect import DialectTrial, dialect_of, other_than
from rr_async.line.settings import Timing
from rr_async.wire.frames import Reply
from rr_async.wire.model import Model

_GET_INFO = GetInfo()

# The pauses after missed checks, in units of `timeout`. They give a busy reader time to finish,
# and cost the line nothing. One more miss, and the reader is offline.
_CHECK_PAUSES = (0.0, 0.25, 0.7)
MOST_MISSES = len(_CHECK_PAUSES) + 1
# Seconds between probes of an offline reader. Two of the longest, one in each dialect, fit in 10 s
# even if each must wait for a scan.
_PROBE_PAUSES = (1.0, 2.0, 4.0, 4.4)
# However many readers are offline, their probes take no more of the line than this.
_PROBE_SHARE = 0.25

TWINS_HINT = "Two readers may share this address: connect them one at a time and change one."


class State(Enum):
    UNKNOWN = auto()  # To be identified before any command.
    READY = auto()
    DOUBTED = auto()  # To be fenced before any command.
    OFFLINE = auto()


# Looking a member up is slow in Python 3.11, which matters once for each command.
READY = State.READY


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
        # Whether it has been offline, and is not yet back in use.
        self.is_recovering = False
        self._trial = DialectTrial()
        self._identity: bytes | None = None
        self._latency = 0.0
        self._deserves_patience = True
        self._was_patient = False
        # Whether something in the backlog met with silence. A garbled answer has come already.
        self._may_be_late = False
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
            return self.state is not READY
        has_begun = self.state is not State.UNKNOWN or self.misses or self._trial.awaited
        return self.wanted and bool(has_begun)

    def look_after(self, wanted: bool) -> None:
        self.wanted = wanted

    def name_model(self, model: Model) -> None:
        self.named_model = model
        self.amend_info(model=model)

    def amend_info(self, **changes: Any) -> None:
        """Note what the reader would now say of itself."""
        if self.info is not None:
            self.info = attrs.evolve(self.info, **changes)

    def begin_check(self, address: int, likely: Model, patience: float | None) -> InfoExchange:
        """Make the next GetInfo. Without a `patience`, its deadline follows the reader's past."""
        timing = self._timing
        if self.named_model:
            self.dialect = dialect_of(self.named_model)
        self.dialect = self.dialect or likely
        if self._trial.awaited or (patience is None and self._deserves_patience):
            patience = timing.timeout
        patience = max(patience or 0, timing.probe, min(2 * self._latency, timing.timeout))
        self._was_patient = patience >= timing.timeout
        self.answered_late = False
        self.backlog.requests.append(self.dialect)
        check = InfoExchange(address, _GET_INFO, self.dialect, patience, timing)
        if self.state is State.DOUBTED:
            check.expected_identity = self._identity
        return check

    def end_check(self, check: InfoExchange, now: float) -> bool:
        """Learn from a GetInfo. Return whether the reader said who it is."""
        reply, is_certain = check.reply, self.backlog.has_only(check.model)
        if reply is not None:
            if reply.status == SUCCESS:
                self._learn(reply, check.model, now - check.sent_at)
                return True
            self.backlog.settle_oldest()
            self._refusals += 1
        self._garbles += check.garbled
        self._may_be_late |= not (self.online and check.garbled)
        if self.state is not State.DOUBTED and self.state is not READY:
            if reply is not None or not check.garbled:
                self._trial.missed(check.model, refused=reply is not None, is_certain=is_certain)
            self.dialect = other_than(check.model)
        return False

    @property
    def may_speak_f0(self) -> bool:
        """Whether this seeming RR3036 may be an F0 reader that answers any GetInfo."""
        return not self._trial.excludes_f0

    def confirm_rr3036(self) -> None:
        self._trial.excludes_f0 = True

    def rule_out_rr3036(self) -> None:
        assert self.info is not None
        self._trial.decide(Model.RR9001)
        self.dialect = Model.RR9001
        self.amend_info(model=f0_model(self.info.reader_type))
        self.generation += 1

    def count_miss(self, check: InfoExchange, now: float, offline_readers: int) -> None:
        """Decide when to ask again after a check that told us nothing."""
        self.misses += 1
        if check.garbled:
            now += self._timing.stagger(self.misses)
        # A refusal proves life, and that the other dialect is worth a whole deadline.
        was_refused = check.answered and self.state is State.UNKNOWN
        self._deserves_patience = was_refused or self.answered_late
        if self.state is not State.OFFLINE and self.misses < MOST_MISSES:
            self.doubt()
            self.not_before = now + _CHECK_PAUSES[self.misses - 1] * self._timing.timeout
            return
        if self.state is not State.OFFLINE:
            self.state, self.online, self.is_recovering = State.OFFLINE, False, True
            self._trial = DialectTrial()
        pause = _PROBE_PAUSES[min(self._probes, len(_PROBE_PAUSES) - 1)]
        fair_pause = offline_readers * self._timing.probe / _PROBE_SHARE
        # One refusal is the cue to try the other dialect at once. A second would be a loop.
        try_other_dialect = check.answered and self._refusals % 2 == 1
        self.not_before = now if try_other_dialect else now + max(pause, fair_pause)
        self._probes += 1

    def doubt(self) -> None:
        """Have the reader fenced before its next command."""
        if self.state is READY:
            self.state = State.DOUBTED

    def answered(self) -> None:
        """A command got its reply, so nothing older can follow."""
        self.backlog.requests.clear()
        self._may_be_late = False

    def left_unanswered(self, dialect: Model | None = None, *, garbled: bool = False) -> None:
        """A command went unanswered, or with `dialect`, a GetInfo that was no check of ours."""
        self.backlog.requests.append(dialect)
        self._may_be_late |= not garbled
        self.doubt()

    def forget(self) -> None:
        """Learn the reader afresh, at once. One that was offline gets no second whole deadline."""
        self._deserves_patience = self.state is not State.OFFLINE and not self.misses
        self.state, self.online, self.is_recovering = State.UNKNOWN, False, False
        self._trial = DialectTrial()
        self.not_before = 0.0
        self.misses = 0
        self.clear_signs()

    def clear_signs(self) -> None:
        self._garbles = self._refusals = 0
        self.answered_twice = False

    def is_spare(self, data: bytes) -> bool:
        return len(data) == 8 and identity_of(data) == self._identity

    def may_owe(self, reply: Reply) -> bool:
        """Tell whether an unanswered request of ours is likely to have caused this frame."""
        if not self._may_be_late:
            return False
        answers_get_info = reply.status != SUCCESS or len(reply.data) == 8
        return self.backlog.has_command or (answers_get_info and bool(self.backlog.requests))

    def overhear(self, reply: Reply, now: float) -> None:
        """Take note of a frame from this reader that no exchange wanted."""
        is_info = reply.status == SUCCESS and len(reply.data) == 8
        was_owed = self.is_spare(reply.data) and is_info and self.backlog.settle_info()
        if self.state is READY:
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
            hint = (
                f"{TWINS_HINT} If not, check the baud rate and the wiring, and for a second host."
            )
            return CollisionError("the reader's replies are garbled", hint=hint)
        if self._refusals >= 2:
            return ReaderTimeoutError("the reader refuses GetInfo", hint="Check its model.")
        hint = "Check its address, power and wiring. It is used again once it answers."
        return ReaderTimeoutError("the reader does not answer, and is offline", hint=hint)

    def _learn(self, reply: Reply, asked: Model, latency: float) -> None:
        info, identity = _GET_INFO.decode(reply), identity_of(reply.data)
        is_same, is_certain = self._identity in (None, identity), self.backlog.has_only(asked)
        if is_same:
            self.backlog.settle_info()
        else:
            # Another reader, or else some late reply of 8 bytes.
            self.backlog.settle_oldest()
            self._trial = DialectTrial()
        if not self.online or identity != self._identity:
            self.generation += 1
        self._identity, self._latency = identity, latency
        suggested = dialect_of(info.model)
        if self.named_model:
            self._trial.decide(dialect_of(self.named_model))
        is_first_answer = self._trial.awaited is None
        dialect = self._trial.answered(asked, suggested, is_certain=is_certain)
        if self._trial.verdict is None:
            self.state, self.dialect, self.not_before = State.UNKNOWN, dialect, 0.0
            if is_first_answer:
                # The misses of a whole trial add up, so that it ends.
                self.misses = 0
            return
        detected = Model.RR3036 if dialect is Model.RR3036 else f0_model(info.reader_type)
        self.info, self.dialect = attrs.evolve(info, model=self.named_model or detected), dialect
        needs_fence = not (is_same and self.backlog.has_only(dialect))
        # After a miss, this may answer the earlier check, and the reader be slower than it seems.
        self._deserves_patience = needs_fence and self.misses > 0
        self.misses = 0
        self.not_before = 0.0
        if needs_fence:
            self.state = State.DOUBTED
        else:
            self.state, self.online, self.is_recovering = READY, True, False
            self._probes = 0
            self.clear_signs()
