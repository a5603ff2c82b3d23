"""Scans as jobs. Their rounds follow one another without waiting for the caller."""

from rr_async.commands.inventory import (
    FULL_PACK,
    TAG_SIZE,
    Inventory,
    Scan,
    ScanRound,
    Sighting,
    sightings,
)
from rr_async.commands.reader import ReaderInfo
from rr_async.commands.status import (
    NO_TAG,
    NOTHING_DECODED,
    SCAN_UNFINISHED,
    SUCCESS,
    status_error,
)
from rr_async.errors import (
    IncompleteScanError,
    OutcomeUnknownError,
    ReaderTimeoutError,
)
from rr_async.line.device import Device
from rr_async.line.exchange.replies import Exchange, PackedScan, ScanExchange, StreamedScan
from rr_async.line.jobs.base import ExchangeJob, R
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

# Far more than an antenna can hold. These limits stop a faulty reader.
MAX_TAGS = 4096
_MAX_ROUNDS = 2 * MAX_TAGS // FULL_PACK

_ROUND_ENDS = (SUCCESS, NO_TAG, SCAN_UNFINISHED, NOTHING_DECODED)
_RESERVED_AFI_FAMILIES = (0xD, 0xE, 0xF)
_SPARE_STEPS = 4


class _RoundsJob(ExchangeJob[R]):
    """Sends `Scan` commands, in the reply form of the reader's model."""

    command: Scan

    def _needs_mode_switch(self, device: Device) -> bool:
        # A stream's first frame looks like a whole packed reply. A mode switch proves the dialect.
        return device.health.may_use_f0_dialect or super()._needs_mode_switch(device)

    def _exchange(self, device: Device, info: ReaderInfo) -> Exchange:
        command = self._next_round(info)
        is_one_frame = info.model is Model.RR3036 or type(command) is Inventory
        exchange = device.exchange_for(command, info, PackedScan if is_one_frame else StreamedScan)

        def on_tags(records: bytes) -> None:
            if records:
                tags = sightings(records)
                self._add_tags(tags)
                device.listeners.report_tags(command.afi, tags)

        exchange.on_tags = on_tags
        return exchange

    def _next_round(self, info: ReaderInfo) -> Scan | Inventory:
        return self.command

    def _handle_reply(self, device: Device, exchange: Exchange, now: float) -> None:
        assert isinstance(exchange, ScanExchange)
        reply = exchange.reply
        if reply is None or exchange.lost_tags:
            device.listeners.report_unheard_tags()
            self._round_damaged(device, exchange)
        elif reply.status in _ROUND_ENDS:
            is_full = len(reply.data) >= FULL_PACK * TAG_SIZE
            complete = reply.status in (SUCCESS, NO_TAG) and not is_full
            self._round_ended(device, reply.status, complete=complete)
        elif not self._retries_in_right_mode(device, reply):
            self.fail(status_error(reply))

    def _add_tags(self, tags: tuple[Sighting, ...]) -> None:
        raise NotImplementedError

    def _round_damaged(self, device: Device, exchange: Exchange) -> None:
        raise NotImplementedError

    def _round_ended(self, device: Device, status: int, *, complete: bool) -> None:
        raise NotImplementedError


class RoundJob(_RoundsJob[ScanRound]):
    """Exactly one intact round, for `execute(Scan(...))`."""

    _tags: tuple[Sighting, ...] = ()

    def _exchange(self, device: Device, info: ReaderInfo) -> Exchange:
        self._unanswered = 1
        return super()._exchange(device, info)

    def _handle_reply(self, device: Device, exchange: Exchange, now: float) -> None:
        self._unanswered = 0
        super()._handle_reply(device, exchange, now)

    def _add_tags(self, tags: tuple[Sighting, ...]) -> None:
        self._tags = (self._tags + tags)[:MAX_TAGS]

    def _round_damaged(self, device: Device, exchange: Exchange) -> None:
        self._tags = ()
        if self.command.renew:
            self._repeat_or_fail(device, exchange)
        else:
            problem = f"tags may have gone Quiet unheard: {exchange.failure_reason}"
            self.fail(OutcomeUnknownError(problem, hint="Follow it with a renewed scan."))

    def _round_ended(self, device: Device, status: int, *, complete: bool) -> None:
        self.succeed(ScanRound(self._tags, status))


class ScanJob(_RoundsJob[None]):
    """As many rounds as it takes to hear every tag. `heard` grows meanwhile, with no UID twice.

    A pass is a renewed round and its continuations. Only an undamaged pass proves completeness.
    """

    _max_empty_rounds = 3

    def __init__(self, command: Scan) -> None:
        super().__init__(command)
        self._first = command
        self.heard: list[Sighting] = []
        self._uids: set[Uid] = set()
        self._in_pass: set[Uid] = set()
        self._in_pass_before_round = 0
        self._heard_before_pass = 0
        self._rounds = 0
        self._empty_rounds = 0
        # The listeners' `unheard_count` at the start of this pass's latest round.
        self._unheard_count_at_round: int | None = None

    def _exchange(self, device: Device, info: ReaderInfo) -> Exchange:
        if self._unheard_count_at_round not in (None, device.listeners.unheard_count):
            # A broadcast came between two rounds.
            if not self._first.renew:
                raise _incomplete("a broadcast silenced tags during the scan", _RENEW_HINT)
            self._start_new_pass()
        self._unheard_count_at_round = device.listeners.unheard_count
        self._in_pass_before_round = len(self._in_pass)
        self._rounds += 1
        if self._rounds > _MAX_ROUNDS:
            raise _incomplete(
                f"the scan had not ended after {_MAX_ROUNDS} rounds", _TOO_MANY_TAGS_HINT
            )
        return super()._exchange(device, info)

    def _add_tags(self, tags: tuple[Sighting, ...]) -> None:
        for tag in tags:
            if tag.uid not in self._uids:
                if len(self.heard) == MAX_TAGS:
                    break
                self._uids.add(tag.uid)
                self.heard.append(tag)
            self._in_pass.add(tag.uid)
        self._notify_caller()

    def _notify_caller(self) -> None:
        self.wake()

    def _round_ended(self, device: Device, status: int, *, complete: bool) -> None:
        is_empty = len(self._in_pass) == self._in_pass_before_round
        self._empty_rounds = self._empty_rounds + 1 if is_empty else 0
        if len(self.heard) == MAX_TAGS:
            self.fail(
                _incomplete(f"the reader reported {MAX_TAGS} tags or more", _TOO_MANY_TAGS_HINT)
            )
        elif complete:
            self.succeed(None)
        elif self._empty_rounds >= self._max_empty_rounds:
            problem = f"the reader keeps running out of time (status {status:02X})"
            self.fail(_incomplete(problem, _TOO_MANY_TAGS_HINT))
        else:
            self.command = Scan(self._first.afi, renew=False)

    def _round_damaged(self, device: Device, exchange: Exchange) -> None:
        if not self._first.renew:
            self.fail(
                _incomplete(
                    f"tags may have gone Quiet unheard: {exchange.failure_reason}", _RENEW_HINT
                )
            )
            return
        if len(self.heard) > self._heard_before_pass and exchange.answered:
            # The scan is still finding tags, so earlier losses no longer count.
            self._losses = self._garbled_losses = 0
        self._start_new_pass()
        self._repeat_or_fail(device, exchange)

    def fail(self, error: BaseException) -> None:
        if self.heard and isinstance(error, ReaderTimeoutError):
            cause, error = error, _incomplete(error.problem, error.hint)
            error.__cause__ = cause
        super().fail(error)

    def _start_new_pass(self) -> None:
        self.command = self._first
        self._in_pass.clear()
        self._heard_before_pass = len(self.heard)
        self._unheard_count_at_round = None


class SteppedScanJob(ScanJob):
    """A scan that takes one tag in each turn, so that other readers' polls can go in between.

    A pass renews with an AFI that tags are unlikely to have, which wakes them all and hears none.
    Unlike CloseRf and OpenRf, that cannot leave the field off. Single inventories follow, and then
    continued rounds, which have nothing left to find but prove completeness as in any scan.
    """

    def __init__(self, command: Scan, max_turn_seconds: float) -> None:
        super().__init__(command)
        self._max_turn_seconds = max_turn_seconds
        self._step: Scan | Inventory | None = None
        self._steps = 0
        self._steps_are_over = False

    def _next_round(self, info: ReaderInfo) -> Scan | Inventory:
        afi = self._first.afi
        if (
            self._steps_are_over
            or info.model not in Inventory.models
            or info.scan_time <= self._max_turn_seconds
        ):
            self._step = None
        elif self.command.renew:
            # It shares neither family nor sub-family with the wanted AFI.
            unused = next(n for n in _RESERVED_AFI_FAMILIES if n not in divmod(afi or 0, 16))
            self._step = Scan(unused << 4 | unused)
        else:
            self._step = Inventory(afi)
            # `_MAX_ROUNDS` is sized for whole rounds. The steps have a limit of their own.
            self._rounds -= 1
        return self._step or self.command

    def _add_tags(self, tags: tuple[Sighting, ...]) -> None:
        if not (type(self._step) is Scan and self._first.afi):
            super()._add_tags(tags)

    def _round_ended(self, device: Device, status: int, *, complete: bool) -> None:
        if self._step is None:
            super()._round_ended(device, status, complete=complete)
            return
        self.command = Scan(self._first.afi, renew=False)
        if type(self._step) is Inventory:
            self._steps += 1
            # A tag that does not stay Quiet would answer for ever.
            is_endless = self._steps > 2 * len(self._in_pass) + _SPARE_STEPS
            self._steps_are_over = status != SUCCESS or is_endless

    def _start_new_pass(self) -> None:
        super()._start_new_pass()
        self._steps, self._steps_are_over = 0, False


class PollJob(ScanJob):
    """A monitor's scan. Its tags go to the reader's listeners, and it will be run again anyway."""

    _max_empty_rounds = 1

    def _notify_caller(self) -> None:
        pass


_RENEW_HINT = "Scan again with renew=True."
_TOO_MANY_TAGS_HINT = "Raise the reader's scan time, or move the tags apart."


def _incomplete(problem: str, hint: str) -> IncompleteScanError:
    return IncompleteScanError(f"the scan is incomplete: {problem}", hint=hint)
