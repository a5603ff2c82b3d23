"""Jobs that send one command, including those that change the reader's settings."""

from collections.abc import Callable
from typing import Any

from rr_async.commands.base import Command, Effect
from rr_async.commands.inventory import Inventory, Scan, Sighting
from rr_async.commands.raw import Raw
from rr_async.commands.reader import (
    Beep,
    CloseRf,
    GetInfo,
    OpenRf,
    ReaderInfo,
    SetLed,
    SetMode,
    SetRelay,
    WriteAddress,
    WriteScanTime,
)
from rr_async.commands.status import SUCCESS, TAG_SPOKE, is_listed, status_error
from rr_async.errors import ReaderTimeoutError
from rr_async.line.device import Device
from rr_async.line.exchange.replies import AddressChangeExchange, Exchange, RawExchange
from rr_async.line.jobs.base import ExchangeJob, InfoJob, Job, R
from rr_async.line.jobs.scans import RoundJob
from rr_async.wire.frames import Reply

_TAG_ANSWERED = (SUCCESS, *TAG_SPOKE)


class CommandJob(ExchangeJob[R]):
    """One command, repeated if its reply is lost and that is safe."""

    _exchange_kind = Exchange

    def _exchange(self, device: Device, info: ReaderInfo) -> Exchange:
        exchange = device.exchange_for(self.command, info, self._exchange_kind)
        self._unanswered += 1
        return exchange

    def _handle_reply(self, device: Device, exchange: Exchange, now: float) -> None:
        command, reply = self.command, exchange.reply
        if command.silences_tags:
            self._report_silenced_tags(device, reply)
        if reply is None:
            if command.effect is Effect.ACTS:
                self.fail(ReaderTimeoutError(exchange.failure_reason))
            else:
                self._repeat_or_fail(device, exchange)
            return
        self._unanswered -= 1
        if reply.status == SUCCESS or not is_listed(reply.status):
            self.succeed(command.decode(reply))
        elif self._unanswered and command.was_done(reply):
            self.succeed(command.decode(Reply(reply.address, SUCCESS)))
        elif not self._retries_in_right_mode(device, reply):
            self.fail(status_error(reply))

    def _report_silenced_tags(self, device: Device, reply: Reply | None) -> None:
        device.listeners.report_unheard_tags()


class _InventoryJob(CommandJob[Sighting]):
    command: Inventory

    def _report_silenced_tags(self, device: Device, reply: Reply | None) -> None:
        if reply is None:
            device.listeners.report_unheard_tags()
        elif reply.status == SUCCESS:
            device.listeners.report_tags(self.command.afi, (self.command.decode(reply),))


class PingJob(CommandJob[None]):
    """Succeeds if the tag answered at all. Nothing is decoded, and its refusal is no error."""

    def _handle_reply(self, device: Device, exchange: Exchange, now: float) -> None:
        if exchange.reply is not None and exchange.reply.status in _TAG_ANSWERED:
            self.succeed(None)
        else:
            super()._handle_reply(device, exchange, now)


class _RawJob(CommandJob[R]):
    _exchange_kind = RawExchange


class _SettingJob(CommandJob[None]):
    """Records what the command did to the reader, even if its caller was cancelled."""

    def _handle_reply(self, device: Device, exchange: Exchange, now: float) -> None:
        device.track_command(self.command, exchange.reply, now)
        super()._handle_reply(device, exchange, now)


class RelayJob(CommandJob[None]):
    """Reports what may have become of the relay, even if its caller was cancelled."""

    command: SetRelay
    _device: Device

    def _exchange(self, device: Device, info: ReaderInfo) -> Exchange:
        self._device = device
        return super()._exchange(device, info)

    def _handle_reply(self, device: Device, exchange: Exchange, now: float) -> None:
        super()._handle_reply(device, exchange, now)
        if self.abandoned and not self.finished:
            self._report(confirmed=False)

    def _end(self) -> None:
        if self.error is None or self._unanswered:
            self._report(confirmed=self.error is None)
        super()._end()

    def _report(self, *, confirmed: bool) -> None:
        self._device.on_relay(self._device.address, self.command.active, confirmed)


class _AddressJob(_SettingJob):
    _exchange_kind = AddressChangeExchange


_SPECIAL_JOBS: dict[type, Callable[[Any], Job[Any]]] = {
    GetInfo: lambda _: InfoJob(),
    Inventory: _InventoryJob,
    Scan: RoundJob,
    Raw: _RawJob,
    SetRelay: RelayJob,
    WriteAddress: _AddressJob,
    **dict.fromkeys((SetMode, WriteScanTime, SetLed, Beep, CloseRf, OpenRf), _SettingJob),
}


def job_for(command: Command[R]) -> Job[R]:
    return _SPECIAL_JOBS.get(type(command), CommandJob)(command)
