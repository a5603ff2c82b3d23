"""A bus's options, and the durations that follow from them."""

from collections import deque

from attrs import field, frozen
from attrs.validators import optional

from rr_async.checks import flag, int_in, seconds_in
from rr_async.wire.frames import BITS_PER_BYTE, REPLY_OVERHEAD, Reply

BACKENDS = ("pyserial", "serialx")

# USB adapters deliver in 16 ms batches. Networks can pause for much longer.
_SERIAL_SILENCE, _NETWORK_SILENCE = 0.05, 0.25
_SERIAL_PROBE, _NETWORK_PROBE = 0.035, 0.045
_MAX_BACKOFF = 0.2
_SHORTEST_COMMAND = 6
_GET_INFO_BYTES = _SHORTEST_COMMAND + REPLY_OVERHEAD + 8
_ROUND_TRIPS_KEPT = 5


@frozen(kw_only=True)
class Settings:
    baudrate: int = field(validator=int_in(50, 4_000_000))
    timeout: float = field(validator=seconds_in(0.001, 3600))
    retries: int = field(validator=int_in(0, 100))
    max_pending: int = field(validator=int_in(1, 10_000_000))
    turnaround: float = field(validator=seconds_in(0, 60))
    silence: float | None = field(validator=optional(seconds_in(0.001, 60)))
    probe_timeout: float | None = field(validator=optional(seconds_in(0.001, 60)))
    rs485: bool = field(validator=flag)
    backend: str = field()

    @backend.validator
    def _check_backend(self, _: object, value: str) -> None:
        if value not in BACKENDS:
            raise ValueError(f"unknown backend {value!r}: use {' or '.join(BACKENDS)}")


class Timing:
    """How long things may take on this line, and how often they are tried."""

    def __init__(self, settings: Settings, *, networked: bool) -> None:
        self._settings = settings
        self.byte = BITS_PER_BYTE / settings.baudrate
        self.timeout = settings.timeout
        self.retries = settings.retries
        self.turnaround = settings.turnaround
        self._round_trips: deque[float] = deque(maxlen=_ROUND_TRIPS_KEPT)
        self.adapt_to_port(0.0, 0.0, networked=networked)

    def adapt_to_port(self, now: float, took: float | None, *, networked: bool) -> None:
        """Set the short deadlines, given the kind of port and how long it took to open.

        If the other side connected, `took` is None, and replies show the link's round trip.
        """
        self.opened_at, self.networked = now, networked
        silence = _NETWORK_SILENCE if networked else _SERIAL_SILENCE
        self.silence = self._settings.silence or max(silence, 4 * self.byte)
        self._learns_round_trip = took is None
        if took is not None:
            self._set_probe(_NETWORK_PROBE + 2 * took if networked else _SERIAL_PROBE)

    @property
    def lacks_round_trip(self) -> bool:
        """Whether `probe` allows for no link yet, as no reply has shown how slow it is."""
        return self._learns_round_trip and not (self._round_trips or self._settings.probe_timeout)

    def note_info_reply(self, latency: float) -> None:
        """A GetInfo was answered. The median ignores a stall, and an earlier one's late reply."""
        if self._learns_round_trip:
            self._round_trips.append(max(latency - _GET_INFO_BYTES * self.byte, 0))
            median = sorted(self._round_trips)[len(self._round_trips) // 2]
            self._set_probe(_NETWORK_PROBE + 2 * median)

    def _set_probe(self, seconds: float) -> None:
        self.probe = self._settings.probe_timeout or min(seconds, self.timeout)

    def shortest_exchange(self, reply: Reply) -> float:
        """Return the least seconds of wire time that a command and this reply to it take."""
        return (_SHORTEST_COMMAND + REPLY_OVERHEAD + len(reply.data)) * self.byte

    def backoff(self, attempt: int) -> float:
        """Return the seconds to wait after a garbled reply. The value differs between hosts.

        Otherwise two hosts on one line would time out together, and their commands would collide
        for ever.
        """
        return (self.opened_at * attempt * 0.618) % _MAX_BACKOFF
