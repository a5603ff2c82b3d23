"""Join the port, the channel and the readers' queues into one line."""

import asyncio
from typing import Any

import anyio
import attrs

from rr_async.commands.status import is_listed
from rr_async.errors import BusOverloadedError, LinkError, ReaderTimeoutError, RRError
from rr_async.line.broadcast import Broadcaster
from rr_async.line.channel import Channel
from rr_async.line.connectors import connector_for
from rr_async.line.exchange import Exchange, InfoExchange
from rr_async.line.health import State
from rr_async.line.jobs import Job, R
from rr_async.line.lanes import Hold, in_background
from rr_async.line.link import Link
from rr_async.line.scheduler import Scheduler
from rr_async.line.settings import Settings, Timing
from rr_async.line.station import Station
from rr_async.line.stats import BusStats, Tally
from rr_async.line.trace import Trace
from rr_async.line.watchdog import Watchdog
from rr_async.wire.frames import Reply
from rr_async.wire.model import Model

_NOT_OPEN = LinkError("the bus is not open", hint="Use `async with Bus(...)`, or await open().")
_CLOSED = LinkError("the bus is closed", hint="Finish all calls before closing it.")

# The longest that closing waits for a command on the wire.
_CLOSING_GRACE = 1.0


class Line:
    def __init__(self, url: str, settings: Settings) -> None:
        self.name = url
        self.settings = settings
        self._connector = connector_for(url, settings)
        self.timing = Timing(settings, networked=self._connector.networked)
        self.channel = Channel(self.timing, Trace(url), self)
        self.scheduler = Scheduler(self.channel)
        self.broadcaster = Broadcaster(self)
        self.watchdog = Watchdog(self, networked=self._connector.networked)
        self.stations: dict[int, Station] = {}
        # Readers on one line tend to be alike, so a new one is first asked as the last one was.
        self.likely_dialect = Model.RR9001
        self.pending = 0
        self.address_lock = asyncio.Lock()
        # Why nothing can be sent, or None if the port is open or on its first attempt.
        self.outage: LinkError | None = _NOT_OPEN
        self.connected = False
        self._link: Link | None = None
        self._closing: asyncio.Task[None] | None = None
        self._line_is_idle = asyncio.Event()
        # The counts of broadcasts, and of addresses that a moving reader took over.
        self.other_tally = Tally()
        self._reconnects = 0
        self._was_connected = False
        self._opened_at: float | None = None

    def station(self, address: int) -> Station:
        if address not in self.stations:
            self.stations[address] = Station(self, address)
        return self.stations[address]

    # Opening and closing

    async def open(self, *, wait: bool) -> None:
        if self._closing is not None:
            await asyncio.shield(self._closing)
        if self._link is not None:
            raise RuntimeError(f"{self.name}: the bus is open already")
        self.loop = asyncio.get_running_loop()
        self.scheduler.use_loop(self.loop)
        self._line_is_idle = asyncio.Event()
        if self._opened_at is None:
            self._opened_at = self.loop.time()
        self.outage = None
        self._was_connected = False
        link = self._link = Link(
            self.name, self._connector, self, self.channel.data_received, caller_waits=wait
        )
        if wait:
            try:
                if error := await asyncio.shield(link.first_attempt):
                    raise error
            except BaseException:
                await self.aclose()
                raise

    async def aclose(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            self.outage = _CLOSED
            self.scheduler.stop()
            self.broadcaster.fail_jobs(self._outage_error)
            for station in self.stations.values():
                station.fail_jobs(self._outage_error, holds_too=True)
            # A task of its own, so that the port is freed even if this call is cancelled.
            self._closing = self.loop.create_task(self._close(link))
        if self._closing is not None:
            with anyio.CancelScope(shield=True):
                await asyncio.shield(self._closing)

    async def _close(self, link: Link) -> None:
        try:
            exchange = self.channel.exchange
            if exchange is not None and not isinstance(exchange, InfoExchange):
                with anyio.move_on_after(_CLOSING_GRACE):
                    await self._line_is_idle.wait()
        finally:
            link.stop()
            self.link_down(_CLOSED)
            await asyncio.wait([link.task])
            self._closing = None

    def link_up(self, transport: asyncio.Transport, took: float) -> None:
        if self._link is None:
            return
        self._reconnects += self._was_connected
        self.connected = self._was_connected = True
        self.outage = None
        self.watchdog.reset()
        self.timing.allow_for_round_trip(took)
        self.channel.attach(transport)
        self.scheduler.start()
        for station in self.stations.values():
            self.scheduler.refile(station)
        self.scheduler.update(self.broadcaster)

    def link_down(self, cause: LinkError) -> None:
        self.outage = cause if self._link is not None else _CLOSED
        self.connected = False
        self.channel.detach()
        self.scheduler.stop()
        self.scheduler.speaker = None
        self.broadcaster.lose_link(self._outage_error)
        for station in list(self.stations.values()):
            station.lose_link(self._outage_error)
            self.scheduler.refile(station)
        if self._link is None:
            self._line_is_idle.set()

    def _outage_error(self) -> LinkError:
        assert self.outage is not None
        return LinkError(self.outage.problem, hint=self.outage.hint)

    # Jobs

    def submit(self, station: Station, job: Job[Any]) -> None:
        """Queue a job, or fail it at once if it cannot be done."""
        try:
            self.admit(needs_port=not isinstance(job, Hold))
            job.admit_to(station)
        except RRError as error:
            job.fail(error)
            return
        job.background = in_background.get()
        self.pending += 1
        if not job.background and self.scheduler.is_idle and station.take_at_once(job):
            # The commonest case. Queueing would only cost time.
            self.scheduler.start_at_once(station)
        else:
            station.lanes.add(job)
            self.scheduler.update(station)

    async def run(self, station: Station, job: Job[R]) -> R:
        self.submit(station, job)
        if not job.finished:
            try:
                await job.news(self.loop)
            except BaseException:
                self.abandon(station, job)
                raise
        elif job.error is not None:
            # A caller that retries at once must not starve the loop that would mend the fault.
            await asyncio.sleep(0)
        return job.outcome(self.name, station.address)

    def abandon(self, station: Station, job: Job[Any]) -> None:
        """Drop a job if it is unsent, or release a hold."""
        job.abandon()
        station.drop(job)
        if isinstance(job, Hold):
            station.lanes.release(job)
        self.scheduler.update(station)

    def admit(self, *, needs_port: bool) -> None:
        if self.outage is not None and (needs_port or self._link is None):
            raise self._outage_error()
        if self.pending >= self.settings.max_pending:
            hint = "Await commands before sending more, or raise max_pending."
            raise BusOverloadedError(f"{self.pending} commands are waiting already", hint=hint)

    def move(self, station: Station, address: int) -> None:
        """Follow a reader to its new address. Handles made for that address follow it too."""
        if address == station.address:
            return
        displaced = self.stations.get(address)
        del self.stations[station.address]
        self.stations[address] = station
        station.address = address
        if station.health.info is not None:
            station.health.info = attrs.evolve(station.health.info, address=address)
        if displaced is not None:
            displaced.successor, displaced.wanted = station, False
            self.other_tally.absorb(displaced.tally)
            displaced.tally = self.other_tally
            displaced.fail_jobs(
                lambda: ReaderTimeoutError("a reader has just moved here", hint="Try again.")
            )
            station.watchers += displaced.watchers
            displaced.watchers = []
            station.report_health()
            self.scheduler.refile(displaced)

    def offline_readers(self) -> int:
        return sum(station.health.state is State.OFFLINE for station in self.stations.values())

    # What the channel tells us

    def exchange_ended(self, exchange: Exchange, now: float) -> None:
        station = None if exchange.answered else self.stations.get(exchange.address)
        if station is not None and station.health.online:
            self.watchdog.note_silence(exchange)
        self.scheduler.end_turn(exchange, now)
        if self._link is None:
            self._line_is_idle.set()
        elif station and station.health.state is State.OFFLINE and self.watchdog.is_half_open(now):
            self._link.drop("no reader answers through it any more")

    def stray_reply(self, reply: Reply, now: float) -> None:
        station = self.stations.get(reply.address)
        if station is not None and is_listed(reply.status):
            station.health.overhear(reply, now)
            self.scheduler.refile(station)

    def channel_idle(self) -> None:
        self.scheduler.pump()

    def stats(self) -> BusStats:
        tally = attrs.evolve(self.other_tally)
        for station in self.stations.values():
            tally.absorb(station.tally)
        age = 0.0 if self._opened_at is None else self.loop.time() - self._opened_at
        return BusStats(
            exchanges=tally.exchanges,
            retries=tally.retries,
            timeouts=tally.timeouts,
            crc_errors=self.channel.crc_errors,
            skipped_bytes=self.channel.skipped_bytes,
            skipped_frames=self.channel.skipped_frames,
            reconnects=self._reconnects,
            pending=self.pending,
            busy_time=tally.busy_time,
            line_use=min(tally.busy_time / age, 1.0) if age else 0.0,
            readers={
                address: station.tally.of_reader(online=station.health.online)
                for address, station in sorted(self.stations.items())
                if station.wanted or station.health.online
            },
        )
