"""The delivery loop: events go to a destination in order, and at least once."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager

import anyio

from rr_async.service.events.ids import position_of
from rr_async.service.events.site_state import SiteState
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.subscription import EncodedEvent
from rr_async.service.outlets.cursors import Cursors

# How many events are taken from the feed at once.
_BATCH_SIZE = 20
# After a session that lasted this many seconds, the delays start again from the shortest.
_STABLE_SECONDS = 30.0
# Seconds that a shutdown waits for the destinations that work.
_SHUTDOWN_SECONDS = 2.0


class DeliveryError(Exception):
    """A failure after which the destination wants a pause. With `inf`, it wants no more."""

    def __init__(self, problem: str, retry_after: float = 0.0) -> None:
        super().__init__(problem)
        self.retry_after = retry_after


class RefusedEventError(Exception):
    """The destination will never accept the first of the events, which is a change."""


class Destination(ABC):
    """A place that takes events. The messages of its errors are logged, so must hold no secret."""

    # The name of its table in the site file.
    kind: str
    logger: logging.Logger
    # Its name in the log, and that of its cursor.
    label: str
    key: str
    # Seconds before each new attempt, after failures in a row.
    retry_delays: Sequence[float]
    # How many events may wait for it in memory.
    buffer_size: int

    @property
    @abstractmethod
    def is_working(self) -> bool:
        """Whether it takes events without delay, as far as is known."""

    @abstractmethod
    def session(self) -> AbstractAsyncContextManager[None]:
        """Keep it ready for `send`. A failure may interrupt the block at any time."""

    @abstractmethod
    async def send(self, events: Sequence[EncodedEvent]) -> int:
        """Deliver the first of these events, or several. Return how many it has acknowledged."""

    async def finish(self) -> None:
        """Wait for work of its own. This is called at the stop, once the buses are closed."""
        return

    def take_over_cursor(self, cursors: Cursors) -> None:
        """Convert a cursor that an earlier release stored."""
        return


class Outlet:
    """Delivers a feed to one destination, and keeps the events while that fails."""

    def __init__(self, destination: Destination, feed: Feed, cursors: Cursors) -> None:
        self.destination = destination
        self._feed = feed
        self._cursors = cursors
        destination.take_over_cursor(cursors)
        self._events = feed.subscribe(destination.buffer_size, cursors.resume(destination.key))
        self._unacknowledged: list[EncodedEvent] = []
        # What the acknowledged events add up to. It is kept only if no journal can tell.
        self._delivered = SiteState()
        self._scope = anyio.CancelScope()
        self._failures_in_a_row = 0
        self._logged_problem: str | None = None
        self._refused = 0
        self.failures = 0

    @property
    def waiting(self) -> int:
        return self._events.waiting + len(self._unacknowledged)

    @property
    def dropped(self) -> int:
        return self._events.dropped + self._refused

    async def run(self) -> None:
        with self._scope:
            while True:
                started = anyio.current_time()
                try:
                    async with self.destination.session():
                        await self._deliver_until_closed()
                    break
                except Exception as error:
                    if anyio.current_time() - started > _STABLE_SECONDS:
                        self._failures_in_a_row, self._logged_problem = 0, None
                    pause = self._note_failure(error)
                await anyio.sleep(pause)
        await self.destination.finish()
        if self.waiting:
            suffix = "" if self._feed.journal is None else ", which wait in the journal"
            self.destination.logger.warning(
                "stopping with %d events that %s did not get%s",
                self.waiting,
                self.destination.label,
                suffix,
            )

    def stop(self) -> None:
        """Make `run` send the events in memory, if the destination works, and then return."""
        self._events.close()
        patience = _SHUTDOWN_SECONDS if self.destination.is_working else 0
        self._scope.deadline = anyio.current_time() + patience

    async def _deliver_until_closed(self) -> None:
        while events := self._unacknowledged or await self._events.take(_BATCH_SIZE):
            self._unacknowledged = events
            try:
                count = await self.destination.send(events[:_BATCH_SIZE])
            except RefusedEventError:
                self._replace_with_state(events[0])
            else:
                self._acknowledge(count)
            # A destination that filters its events may not have waited at all.
            await asyncio.sleep(0)

    def _acknowledge(self, count: int) -> None:
        done, self._unacknowledged = self._unacknowledged[:count], self._unacknowledged[count:]
        self._cursors.advance(self.destination.key, done[-1].record["id"])
        if self._feed.journal is None:
            for event in done:
                self._delivered.follow(event.record)
        if self._logged_problem is not None:
            self.destination.logger.info("%s takes events again", self.destination.label)
        self._failures_in_a_row, self._logged_problem = 0, None

    def _replace_with_state(self, refused: EncodedEvent) -> None:
        """Put `events_lost`, and the state just after this event, in its place."""
        self._refused += 1
        feed, position = self._feed, position_of(refused.record)
        reason = f"{self.destination.label} refuses the event {refused.record['id']}"
        if feed.journal is None:
            self._delivered.follow(refused.record)
            replay = feed.replay_of(self._delivered, position, reason, 1)
            self._unacknowledged[:1] = [replay.popleft() for _ in range(len(replay))]
        else:
            self._events.restart(feed.id_before_state(position, reason, 1))
            self._unacknowledged = []

    def _note_failure(self, error: BaseException) -> float:
        """Count and log a failure, and return the seconds until the next attempt."""
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        destination, problem = self.destination, str(error) or type(error).__name__
        if problem != self._logged_problem:
            self._logged_problem = problem
            where = "Events wait in the journal"
            if self._feed.journal is None:
                where = f"Up to {destination.buffer_size} events can wait"
            destination.logger.warning(
                "cannot deliver to %s: %s. %s", destination.label, problem, where
            )
        delays = destination.retry_delays
        delay = delays[min(self._failures_in_a_row, len(delays) - 1)]
        self._failures_in_a_row += 1
        self.failures += 1
        return max(delay, error.retry_after if isinstance(error, DeliveryError) else 0)


@asynccontextmanager
async def delivering(
    feed: Feed, destinations: Sequence[Destination]
) -> AsyncIterator[list[Outlet]]:
    """Deliver to each destination in a task of its own, while the block runs."""
    cursors = Cursors(feed, [destination.key for destination in destinations])
    outlets = [Outlet(destination, feed, cursors) for destination in destinations]
    if feed.journal is not None:
        # Commit the new cursors first, or a crash could skip the first events.
        await feed.journal.flush()
    tasks = [asyncio.create_task(outlet.run(), name="rr_async outlet") for outlet in outlets]
    try:
        yield outlets
    finally:
        for outlet in outlets:
            outlet.stop()
        with anyio.CancelScope(shield=True):
            await asyncio.gather(*tasks)
