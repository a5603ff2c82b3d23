"""Build a line from its parts, open and close it, and map each address to its station."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from math import inf
from pathlib import Path

import anyio

from rr_async.commands.status import is_listed
from rr_async.errors import LinkError
from rr_async.line.capture.recorder import Recorder
from rr_async.line.exchange.replies import Exchange, InfoExchange
from rr_async.line.exchange.trace import Trace
from rr_async.line.exchange.transceiver import Stray, Transceiver
from rr_async.line.health.reader import HealthState
from rr_async.line.health.second_host import SECOND_HOST, SecondHostDetector
from rr_async.line.health.whole_line import LineHealth
from rr_async.line.jobs.admission import CLOSED, AdmissionControl
from rr_async.line.observer import Observer
from rr_async.line.port.supervisor import PortSupervisor
from rr_async.line.port.urls import connector_for
from rr_async.line.relay import Relay
from rr_async.line.settings import Settings, Timing
from rr_async.line.stats import BusStats, ExchangeCounters
from rr_async.line.turns.broadcaster import Broadcaster
from rr_async.line.turns.scheduler import Scheduler
from rr_async.line.turns.station import LineContext, Station
from rr_async.wire.parser import FrameParser
from rr_async.wire.prefixed import PrefixedFrameParser

logger = logging.getLogger("rr_async")

# The longest that closing waits for a command on the wire.
_CLOSING_GRACE = 1.0


class Line:
    def __init__(self, url: str, settings: Settings) -> None:
        self.name = url
        self.settings = settings
        self._connector = connector_for(url, settings)
        self._stations: dict[int, Station] = {}
        self._relays: dict[Station, Relay] = {}
        self.timing = Timing(settings, networked=self._connector.networked)
        self.admission = AdmissionControl(url, settings.max_pending)
        self._trace = Trace(url)
        prefix = self._connector.converter_id
        parser = PrefixedFrameParser(prefix, self._trace.dropped) if prefix else FrameParser()
        self.transceiver = Transceiver(self.timing, parser, self._trace, self._on_stray)
        self.scheduler = Scheduler(self.transceiver, self._check_connection)
        self.health = LineHealth(
            self.transceiver, lambda: (station.health for station in self._stations.values())
        )
        self._second_host = SecondHostDetector(url, self.timing, self._on_second_host_change)
        self._context = LineContext(
            url, self.timing, self.admission, self.health, self._second_host, self.scheduler
        )
        self.broadcaster = Broadcaster(self._context, self._stations)
        self.address_lock = asyncio.Lock()
        self.observer: Observer | None = None
        self.connected = False
        # Frames with a listed status that came too late or unasked.
        self.stray_answers = 0
        self._supervisor: PortSupervisor | None = None
        self._closing: asyncio.Task[None] | None = None
        # The counters of stations that were replaced when a reader moved to their address.
        self._displaced_counters = ExchangeCounters()
        self._reconnects = 0
        self._was_connected = False
        self._opened_at: float | None = None

    # Addresses

    def station(self, address: int) -> Station:
        if address not in self._stations:
            self._stations[address] = Station(self._context, address)
            self._stations[address].device.on_relay = self._report_relay
        return self._stations[address]

    def online_stations(self) -> list[Station]:
        return [station for station in self._stations.values() if station.health.online]

    def shortest_other_interval(self, station: Station) -> float:
        """Return the shortest `max_interval` of the other readers, or infinity."""
        others = (
            other.device.listeners for other in self._stations.values() if other is not station
        )
        return min(
            (s for listeners in others for s in listeners.max_intervals.values()), default=inf
        )

    def note_monitored(self, station: Station) -> None:
        self._connector.note_monitored(station.device.address)

    def relay_of(self, station: Station) -> Relay:
        if station not in self._relays:
            self._relays[station] = Relay(station, self._report_owed_releases)
        return self._relays[station]

    def _report_relay(self, address: int, active: bool, confirmed: bool) -> None:
        if active and confirmed and (relay := self._relays.get(self.station(address))):
            relay.note_activation()
        if self.observer is not None:
            self.observer.on_relay(address, active, confirmed)

    def _report_owed_releases(self) -> None:
        if self.observer is not None:
            owing = (station for station, relay in self._relays.items() if relay.owes_release)
            self.observer.on_owed_releases([station.device.address for station in owing])

    def move(self, station: Station, address: int) -> None:
        """Record a reader's new address. Handles made for that address now refer to it too."""
        if address == station.device.address:
            return
        displaced = self._stations.get(address)
        del self._stations[station.device.address]
        self._stations[address] = station
        station.device.move_to(address)
        if displaced is not None:
            displaced.replace_with(station, self._displaced_counters)

    # Opening and closing

    def record_to(self, path: Path) -> None:
        """Record a capture, starting when the line is next opened."""
        assert self._supervisor is None
        self._trace.recorder = Recorder(
            path, self.name, baudrate=self.settings.baudrate, networked=self._connector.networked
        )

    async def open(self, *, wait: bool) -> None:
        await self._clean_up_after_ended_loop()
        if self._closing is not None:
            await asyncio.shield(self._closing)
        receive: Callable[[bytes], None] = self.transceiver.data_received
        if recorder := self._trace.recorder:
            await recorder.start()
            receive = recorder.wrap_receiver(receive)
        if self._supervisor is not None:
            raise RuntimeError(f"{self.name}: the bus is open already")
        loop = asyncio.get_running_loop()
        self.scheduler.use_loop(loop)
        self.admission.use_loop(loop)
        self.address_lock = asyncio.Lock()
        if self._opened_at is None:
            self._opened_at = loop.time()
        self.admission.resume()
        for relay in self._relays.values():
            relay.bus_opened()
        self._was_connected = False
        supervisor = self._supervisor = PortSupervisor(
            self.name, self._connector, self, receive, caller_waits=wait
        )
        if wait:
            try:
                if error := await asyncio.shield(supervisor.first_attempt):
                    raise error
            except BaseException:
                await self.aclose()
                raise

    async def aclose(self) -> None:
        await self._clean_up_after_ended_loop()
        self._begin_closing()
        if self._closing is not None:
            with anyio.CancelScope(shield=True):
                await asyncio.shield(self._closing)

    def needs_port_during_shutdown(self) -> bool:
        """Return whether a relay must still be released, though `asyncio.run` is ending."""
        if not self._active_relays():
            return False
        self._begin_closing()
        # A closing task that started earlier has been cancelled with all other tasks.
        return self._closing is not None and not self._closing.cancelling()

    def _begin_closing(self) -> None:
        supervisor, self._supervisor = self._supervisor, None
        if supervisor is not None:
            self.admission.suspend(CLOSED)
            self.scheduler.stop()
            for relay in self._relays.values():
                relay.cancel_release()
            self._fail_unsent_jobs()
            # A task of its own, so that the port is freed even if this call is cancelled.
            self._closing = self.scheduler.loop.create_task(self._close(supervisor))

    async def _close(self, supervisor: PortSupervisor) -> None:
        try:
            exchange = self.transceiver.exchange
            if self._active_relays():
                await self._release_relays()
            elif exchange is not None and not isinstance(exchange, InfoExchange):
                with anyio.move_on_after(_CLOSING_GRACE):
                    await self.scheduler.wait_for_last_turn()
        finally:
            supervisor.stop()
            self.port_lost(CLOSED)
            await asyncio.wait([supervisor.task])
            await self._finish_closing()

    async def _finish_closing(self) -> None:
        for relay in self._relays.values():
            relay.bus_closed()
        if recorder := self._trace.recorder:
            await recorder.stop()
        self._closing = None
        self.admission.use_loop(None)

    async def _clean_up_after_ended_loop(self) -> None:
        """Close a bus whose event loop has ended. Raise if it is open on another running loop."""
        if self.admission.loop is not None and self.admission.loop.is_closed():
            self._supervisor = None
            self.port_lost(CLOSED)
            # The port is still open only if that loop's tasks were never cancelled.
            for free in (self._connector.release, self._connector.close):
                with contextlib.suppress(RuntimeError):
                    await free()
            await self._finish_closing()
        self.admission.check_loop()

    async def _release_relays(self) -> None:
        if self.transceiver.exchange is not None:
            await self.scheduler.wait_for_last_turn()
        if self.connected:
            self._fail_unsent_jobs()
            self.scheduler.start(polls=False)
            await asyncio.gather(*(relay.release_for_closing() for relay in self._active_relays()))

    def _active_relays(self) -> list[Relay]:
        return [relay for relay in self._relays.values() if relay.needs_release]

    def _fail_unsent_jobs(self) -> None:
        self.broadcaster.fail_jobs(self.admission.outage_error)
        for station in self._stations.values():
            station.queue.fail_all(self.admission.outage_error, holds_too=True)

    def port_opened(self, transport: asyncio.Transport, took: float | None) -> None:
        if self._supervisor is None:
            return
        self._reconnects += self._was_connected
        self.connected = self._was_connected = True
        self.timing.adapt_to_port(
            self.scheduler.loop.time(), took, networked=self._connector.networked
        )
        if recorder := self._trace.recorder:
            recorder.port_opened(took)
        self.transceiver.attach(transport, self.scheduler)
        self._resume()

    def _resume(self) -> None:
        self.admission.resume()
        self.health.reset()
        self.scheduler.start()
        for station in self._stations.values():
            if station.health.online:
                # It answered a relay release while the line was suspended.
                station.device.listeners.report_health()
            self.scheduler.reschedule(station)
        self.scheduler.update(self.broadcaster)

    def port_lost(self, cause: LinkError) -> None:
        # First, as the recorder must hear of every id that the parser still holds.
        self.transceiver.detach()
        if self._supervisor is not None and (recorder := self._trace.recorder):
            recorder.port_failed(cause.problem, was_open=self.connected)
        self.connected = False
        self._second_host.reset()
        self._suspend(cause if self._supervisor is not None else CLOSED)

    def _suspend(self, cause: LinkError) -> None:
        self.admission.suspend(cause)
        self.scheduler.stop()
        self.scheduler.abort_turn()
        self.broadcaster.lose_port(self.admission.outage_error)
        for station in list(self._stations.values()):
            station.lose_port(self.admission.outage_error)

    # Stray replies and dead connections

    def _on_stray(self, stray: Stray) -> None:
        reply, now, second_host = stray.reply, stray.heard_at, self._second_host
        station = self._stations.get(reply.address)
        if is_listed(reply.status):
            self.stray_answers += 1
            if station is not None and not second_host.is_present:
                station.health.note_stray_reply(reply, now)
                self.scheduler.reschedule(station)
        exchange = self.transceiver.exchange
        # A fence rejects the answer of a reader that was swapped in, but did ask for it.
        answers_fence = isinstance(exchange, InfoExchange) and exchange.rejects_answer(reply)
        if self._supervisor is None or answers_fence:
            return
        is_online = station is not None and station.health.online
        is_used = is_online or (station is not None and station.health.in_use)
        if not second_host.note_stray(stray, is_used=is_used, is_online=is_online):
            return
        if exchange is not None and (exchange.is_rival(reply) or second_host.doubts(exchange)):
            exchange.doubt()
        if station is not None and station.last_was_command:
            # If another reply was taken in this one's place, all later ones would be off by one.
            station.health.require_fence()
            self.scheduler.reschedule(station)

    def _on_second_host_change(self) -> None:
        """While there is one, the line is as good as lost, but for what the bus owes."""
        if self._second_host.is_present:
            logger.warning("%s: %s", self.name, SECOND_HOST)
            self.transceiver.give_up_exchange()
            self._suspend(SECOND_HOST)
            self.scheduler.start(polls=False)
        elif self._supervisor is not None:
            logger.info("%s: the second host has gone", self.name)
            self._resume()

    def _check_connection(self, unanswered: Exchange, now: float) -> None:
        silent = self._stations.get(unanswered.address)
        is_offline = silent is not None and silent.health.state is HealthState.OFFLINE
        if self._supervisor is None or not (is_offline and self._connector.networked):
            return
        if self.health.is_half_open(now):
            self._supervisor.drop("no reader answers through it any more")
        elif self.health.seems_dead():
            for station in self._stations.values():
                self.scheduler.reschedule(station)

    def stats(self) -> BusStats:
        total = ExchangeCounters()
        for counters in (self.broadcaster.counters, self._displaced_counters):
            total.merge(counters)
        for station in self._stations.values():
            total.merge(station.counters)
        age = 0.0 if self._opened_at is None else self.scheduler.loop.time() - self._opened_at
        return BusStats(
            exchanges=total.exchanges,
            retries=total.retries,
            timeouts=total.timeouts,
            crc_errors=self.transceiver.crc_errors,
            skipped_bytes=self.transceiver.skipped_bytes,
            skipped_frames=self.transceiver.skipped_frames,
            unasked_replies=self._second_host.unasked_replies,
            reconnects=self._reconnects,
            pending=self.admission.pending,
            busy_time=total.busy_time,
            line_use=min(total.busy_time / age, 1.0) if age else 0.0,
            readers={
                address: station.counters.reader_stats(
                    online=station.health.online, failed_exchange_share=station.losses.share
                )
                for address, station in sorted(self._stations.items())
                if station.health.in_use or station.health.online
            },
        )
