"""One reader's settings, as far as they follow from the commands sent to it. No I/O."""

from collections.abc import Callable
from typing import Any, TypeVar

from rr_async.commands.base import Command, Mode
from rr_async.commands.reader import (
    CloseRf,
    GetInfo,
    OpenRf,
    ReaderInfo,
    SetMode,
    SetRelay,
    WriteAddress,
    WriteScanTime,
)
from rr_async.commands.status import SUCCESS, UNKNOWN_COMMAND
from rr_async.line.exchange.replies import Exchange
from rr_async.line.health.dialect import dialect_of
from rr_async.line.health.reader import ReaderHealth
from rr_async.line.listeners import Listeners
from rr_async.line.settings import Timing
from rr_async.wire.frames import Reply
from rr_async.wire.model import Model

E = TypeVar("E", bound=Exchange)

# The manuals let an inventory overrun its scan time by this much.
SCAN_OVERRUN = 0.075


class Device:
    """The reader at one address. Jobs report their commands to it, and it updates its state."""

    def __init__(self, port: str, address: int, timing: Timing) -> None:
        self.port = port
        self.address = address
        self.timing = timing
        self.health = ReaderHealth(timing)
        self.listeners = Listeners()
        # See `Observer.on_relay`.
        self.on_relay: Callable[[int, bool, bool], None] = lambda *_: None
        # None means unknown, and so forces a switch.
        self.mode: Mode | None = Mode.ISO15693
        self.deaf_until = 0.0
        # Whether this bus has switched the field off, and has not been asked for it since.
        self.field_closed = False
        # The same, but False during a field cycle inside a hold: see `mark_field_left_off`.
        self.field_left_off = False

    def exchange_for(self, command: Command[Any], info: ReaderInfo, kind: type[E]) -> E:
        timeout = self.timing.timeout + command.work_time
        if command.takes_scan_time:
            timeout += info.scan_time + SCAN_OVERRUN
        exchange = kind(self.address, command, info.model, timeout, self.timing)
        if self.health.unanswered.requests:
            exchange.is_late_info_reply = self.health.is_late_info_reply
        return exchange

    def track_command(self, command: Command[Any], reply: Reply | None, now: float) -> None:
        """Record what a command did to the reader. With no `reply`, assume that it ran."""
        if reply is not None and reply.status != SUCCESS:
            if self.disproves_rr3036(command, reply) and not self.health.named_model:
                self.health.rule_out_rr3036()
                self.listeners.report_health()
            return
        if command.deaf_time:
            self.deaf_until = max(self.deaf_until, now + command.deaf_time)
        if isinstance(command, SetMode):
            self.mode = None if reply is None else command.mode
            if reply is not None:
                self.health.confirm_rr3036()
        elif isinstance(command, CloseRf):
            self.field_closed = True
        elif isinstance(command, OpenRf):
            self.mark_field_requested()
        elif isinstance(command, WriteScanTime):
            # The fence fetches the scan time that the reader really has.
            self.health.require_fence()

    def disproves_rr3036(self, command: Command[Any], refusal: Reply) -> bool:
        """Return whether this refusal rules out an RR3036, which always accepts ISO15693 mode."""
        is_basic = command == SetMode(Mode.ISO15693)
        return is_basic and refusal.status == UNKNOWN_COMMAND and self.health.may_use_f0_dialect

    def track_broadcast(self, command: Command[Any], model: Model, now: float) -> None:
        if self.health.online:
            # It may still answer late.
            self.health.note_unanswered(dialect_of(model) if command == GetInfo() else None)
        self.track_command(command, None, now)
        if isinstance(command, WriteAddress):
            self.forget()
        elif isinstance(command, SetRelay) and self.health.model in command.models:
            self.on_relay(self.address, command.active, False)
        elif command.silences_tags:
            self.listeners.report_unheard_tags()

    def mark_field_left_off(self) -> None:
        """Record that the field is off, and that no holder is about to switch it on."""
        if not self.field_left_off:
            self.field_left_off = True
            self.listeners.report_health()

    def mark_field_requested(self) -> None:
        was_left_off, self.field_closed, self.field_left_off = self.field_left_off, False, False
        if was_left_off:
            self.listeners.report_health()

    def move_to(self, address: int) -> None:
        self.address = address
        self.health.update_info(address=address)

    def forget_mode(self) -> None:
        self.mode = None

    def assume_restart(self) -> None:
        self.mode = Mode.ISO15693

    def forget(self) -> None:
        """Have the reader identified again."""
        self.health.forget()
        self.listeners.report_health()
