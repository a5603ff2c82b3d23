"""What one reader is set to, as far as the commands that it was sent can tell. No I/O."""

from typing import Any, TypeVar

from rr_async.commands.base import Command, Mode
from rr_async.commands.reader import (
    CloseRf,
    GetInfo,
    OpenRf,
    ReaderInfo,
    SetMode,
    WriteAddress,
    WriteScanTime,
)
from rr_async.commands.status import SUCCESS, UNKNOWN_COMMAND
from rr_async.line.exchange.replies import Exchange
from rr_async.line.health.dialect import dialect_of
from rr_async.line.health.reader import Health
from rr_async.line.listeners import Listeners
from rr_async.line.settings import Timing
from rr_async.wire.frames import Reply
from rr_async.wire.model import Model

E = TypeVar("E", bound=Exchange)

# The manuals let an inventory overrun its scan time by this much.
SCAN_OVERRUN = 0.075


class Device:
    """The reader at one address, as jobs see it. They tell it what they did, and set nothing."""

    def __init__(self, port: str, address: int, timing: Timing) -> None:
        self.port = port
        self.address = address
        self.timing = timing
        self.health = Health(timing)
        self.listeners = Listeners()
        # None means unknown, and so forces a switch.
        self.mode: Mode | None = Mode.ISO15693
        self.deaf_until = 0.0
        # Whether this bus has switched the field off, and has not been asked for it since.
        self.field_closed = False
        # The same, but not for a holder's own field cycle: see `leave_field_off`.
        self.field_left_off = False

    def exchange_for(self, command: Command[Any], info: ReaderInfo, kind: type[E]) -> E:
        patience = self.timing.timeout + command.work_time
        if command.takes_scan_time:
            patience += info.scan_time + SCAN_OVERRUN
        exchange = kind(self.address, command, info.model, patience, self.timing)
        if self.health.backlog.requests:
            exchange.is_spare = self.health.is_spare
        return exchange

    def follow(self, command: Command[Any], reply: Reply | None, now: float) -> None:
        """Keep up with what a command did to the reader, or with no `reply`, may have done."""
        if reply is not None and reply.status != SUCCESS:
            if self.is_unmasked_by(command, reply) and not self.health.named_model:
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
            self.want_field()
        elif isinstance(command, WriteScanTime) and reply is not None:
            # Without a reply, the fence that follows fetches the scan time.
            self.health.amend_info(scan_time=command.tenths / 10)

    def is_unmasked_by(self, command: Command[Any], refusal: Reply) -> bool:
        """Tell whether this shows a seeming RR3036 to be none: each can be set to ISO15693."""
        is_basic = command == SetMode(Mode.ISO15693)
        return is_basic and refusal.status == UNKNOWN_COMMAND and self.health.may_speak_f0

    def follow_broadcast(self, command: Command[Any], model: Model, now: float) -> None:
        if self.health.online:
            # It may still answer late.
            self.health.left_unanswered(dialect_of(model) if command == GetInfo() else None)
        self.follow(command, None, now)
        if isinstance(command, WriteAddress):
            self.forget()
        elif command.silences_tags:
            self.listeners.report_unheard_tags()

    def leave_field_off(self) -> None:
        """The field is closed, and no holder is about to open it again."""
        if not self.field_left_off:
            self.field_left_off = True
            self.listeners.report_health()

    def want_field(self) -> None:
        was_left_off, self.field_closed, self.field_left_off = self.field_left_off, False, False
        if was_left_off:
            self.listeners.report_health()

    def move_to(self, address: int) -> None:
        self.address = address
        self.health.amend_info(address=address)

    def doubt_mode(self) -> None:
        self.mode = None

    def assume_restart(self) -> None:
        self.mode = Mode.ISO15693

    def forget(self) -> None:
        """Learn the reader afresh."""
        self.health.forget()
        self.listeners.report_health()
