"""All that a monitor sees of a line. It imports nothing else from `rr_async.line`.

- Background commands: after `enter_background`, a task's calls on a `Reader` give way to other
  callers', and `SpareTime` tells when to choose the next.
- What any scan heard, changes of health, and what each exchange cost: a `Listener` is told.
- What is known of the reader now: the properties of `Background`.
"""

from collections.abc import Callable

from attrs import frozen

from rr_async.commands.inventory import Scan
from rr_async.line.exchange.transceiver import TICK
from rr_async.line.handle import Handle
from rr_async.line.health.reader import State
from rr_async.line.jobs.queue import held, in_background
from rr_async.line.jobs.scans import MOST_TAGS, PollJob
from rr_async.line.listeners import Listener
from rr_async.line.turns.scheduler import Scheduler
from rr_async.line.turns.station import Station
from rr_async.wire.model import Model

__all__ = ["MOST_TAGS", "TICK", "Background", "Listener", "SpareTime", "enter_background"]


def enter_background() -> None:
    """Make the running task's commands give way to callers', and leave any hold it inherited."""
    held.set(())
    in_background.set(True)


@frozen
class SpareTime:
    """The time that callers leave on one line. Those of one line are equal, and hash alike."""

    _scheduler: Scheduler

    @property
    def available(self) -> bool:
        """Whether the port is open, and no background command is ready to follow the present one.

        One that waits for a held or busy reader does not count.
        """
        return self._scheduler.has_spare_time

    def subscribe(self, callback: Callable[[], None]) -> None:
        """Have `callback` called whenever spare time may have become `available`."""
        self._scheduler.on_spare_time.append(callback)

    def unsubscribe(self, callback: Callable[[], None]) -> None:
        self._scheduler.on_spare_time.remove(callback)


class Background:
    """One reader, for one listener. All but `spare_time` and `detach` need `attach` first."""

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self._listener: Listener | None = None
        self.spare_time = SpareTime(handle.line.scheduler)

    async def attach(self, listener: Listener) -> None:
        """Have the reader looked after, and `listener` told of it.

        A `BROADCAST` handle must first find its reader, and may raise an `RRError`.
        """
        station = await self._handle.find()
        self._listener = listener
        station.device.listeners.append(listener)
        station.want()

    def detach(self) -> None:
        if self._listener is not None:
            self._station.device.listeners.remove(self._listener)
            self._listener = None

    @property
    def online(self) -> bool:
        return self._station.health.online

    @property
    def offline(self) -> bool:
        """Whether it is known not to answer, so that calls fail at once. At first it is neither."""
        return self._station.health.state is State.OFFLINE

    @property
    def trouble(self) -> str | None:
        """Why the reader is not online. None if it is, or if that is still being found out."""
        if self.online:
            return None
        if (outage := self._handle.line.admission.outage) is not None:
            return outage.problem
        return self._station.health.error().problem if self.offline else None

    @property
    def generation(self) -> int:
        """A number that changes whenever the reader may have restarted or been swapped."""
        return self._handle.generation()

    @property
    def model(self) -> Model | None:
        """The model that was named, or else that of the reader while it is online."""
        return self._station.health.model

    @property
    def line_time(self) -> float:
        """The seconds that all exchanges with this reader have taken."""
        return self._station.tally.busy_time

    async def scan(self, command: Scan) -> bool:
        """Scan to the end, or raise. The tags go to the listeners.

        Return whether the scan is still sound: no tag can have gone Quiet unheard since.
        """
        station, job = self._station, PollJob(command)
        await station.run(job)
        return job.unheard_mark == station.device.listeners.unheard_count

    @property
    def _station(self) -> Station:
        station = self._handle.station
        assert station is not None
        return station
