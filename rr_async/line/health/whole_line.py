"""Use all readers of a line to distinguish a dead line from a dead reader."""

from collections.abc import Callable, Iterable

from rr_async.line.exchange.replies import Exchange
from rr_async.line.exchange.transceiver import Transceiver
from rr_async.line.health.reader import HealthState, ReaderHealth
from rr_async.wire.model import Model

# Seconds after which a network connection that delivers nothing is replaced.
_SILENT_CONNECTION_LIFE = 30.0


class LineHealth:
    def __init__(
        self, transceiver: Transceiver, readers: Callable[[], Iterable[ReaderHealth]]
    ) -> None:
        self._transceiver = transceiver
        self._readers = readers
        self._went_silent: float | None = None
        # Readers on one line tend to be alike, so a new one is first asked as the last one was.
        self.likely_dialect = Model.RR9001

    def seems_dead(self) -> bool:
        """Return whether an online reader failed to answer, and no byte has arrived since."""
        return self._went_silent is not None and self._transceiver.last_heard <= self._went_silent

    def offline_readers(self) -> int:
        return sum(health.state is HealthState.OFFLINE for health in self._readers())

    def reset(self) -> None:
        self._went_silent = None

    def note_dialect(self, dialect: Model) -> None:
        self.likely_dialect = dialect

    def note_silence(self, exchange: Exchange) -> None:
        """Record that an online reader did not answer this exchange."""
        if not self.seems_dead():
            self._went_silent = exchange.sent_at

    def is_half_open(self, now: float) -> bool:
        """Return whether a reader is offline because the connection is dead.

        While other readers seem to be online, have them fenced to find out, and return False.
        """
        others = [health for health in self._readers() if health.online and health.in_use]
        if not others:
            return self.seems_dead() or now - self._transceiver.last_heard > _SILENT_CONNECTION_LIFE
        if self.seems_dead():
            for other in others:
                other.require_fence()
        return False
