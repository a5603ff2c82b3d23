"""What the readers of one line tell about each other: above all, a dead line from a dead reader."""

from collections.abc import Callable, Iterable

from rr_async.line.exchange.replies import Exchange
from rr_async.line.exchange.transceiver import Transceiver
from rr_async.line.health.reader import Health, State
from rr_async.wire.model import Model

# How often a network connection is renewed while nothing at all comes through it.
_SILENT_CONNECTION_LIFE = 30.0


class LineHealth:
    def __init__(self, transceiver: Transceiver, readers: Callable[[], Iterable[Health]]) -> None:
        self._transceiver = transceiver
        self._readers = readers
        self._went_silent: float | None = None
        # Readers on one line tend to be alike, so a new one is first asked as the last one was.
        self.likely_dialect = Model.RR9001

    def seems_dead(self) -> bool:
        """Whether a reader that was online did not answer, and not a byte has come since."""
        return self._went_silent is not None and self._transceiver.last_heard <= self._went_silent

    def offline_readers(self) -> int:
        return sum(health.state is State.OFFLINE for health in self._readers())

    def reset(self) -> None:
        self._went_silent = None

    def note_dialect(self, dialect: Model) -> None:
        self.likely_dialect = dialect

    def note_silence(self, exchange: Exchange) -> None:
        """A reader that was online did not answer this."""
        if not self.seems_dead():
            self._went_silent = exchange.sent_at

    def is_half_open(self, now: float) -> bool:
        """A reader is offline. Tell whether the connection is to blame, or doubt the others."""
        witnesses = [health for health in self._readers() if health.online and health.wanted]
        if not witnesses:
            return self.seems_dead() or now - self._transceiver.last_heard > _SILENT_CONNECTION_LIFE
        if self.seems_dead():
            for witness in witnesses:
                witness.doubt()
        return False
