"""What polls cost in line time, as measured at one reader."""

from attrs import define

# Callers wait behind a renewal, so it must be this much cheaper than the pings that it replaces.
RENEWAL_BIAS = 0.9
# Changing the round's method wastes a part of a lap, so a link's jitter must not bring that about.
_RENEWALS_KEPT_UP_TO = 1.15
# A tag may miss a wake too, so it is repeated while that costs less than so many seconds.
_WAKE_TIME, _MAX_WAKES = 0.05, 3


def smoothed(mean: float, sample: float) -> float:
    """Move a running mean towards a sample. One stall of the host moves it only a little."""
    return mean + (min(sample, 2 * mean) - mean) / 8 if mean else sample


@define
class Meter:
    """Running means, in seconds. They include whatever the link adds to each exchange."""

    # A continued scan that finds nothing.
    look: float = 0.0
    # Kept as a ratio, so that it follows the link even while nothing is read.
    _looks_per_ping: float = 1.0
    # Fading totals of the scans that heard tags or renewed.
    _seconds: float = 0.0
    _scans: float = 0.0
    _tags: float = 0.0
    # Whether the round costs less by renewals than by pings.
    round_renews: bool = False

    @property
    def ping(self) -> float:
        return self.look * self._looks_per_ping

    @property
    def wakes(self) -> int:
        return max(int(_WAKE_TIME / max(self.look, _WAKE_TIME / _MAX_WAKES) + 0.01), 1)

    def renewal_beats(self, tags: int, pings: int, bias: float = RENEWAL_BIAS) -> bool:
        """Return whether a renewal that hears `tags` costs less than so many pings."""
        per_tag = (self._seconds - self._scans * self.look) / self._tags if self._tags else 0.0
        # Cycling the field is priced as one more tag.
        return self.look + max(per_tag, 0.0) * (tags + 1) < bias * pings * self.ping

    def choose_round(self, tags: int) -> None:
        bias = _RENEWALS_KEPT_UP_TO if self.round_renews else RENEWAL_BIAS
        self.round_renews = self.renewal_beats(tags, tags, bias)

    def note_ping(self, seconds: float) -> None:
        if self.look:
            self._looks_per_ping = smoothed(self._looks_per_ping, seconds / self.look)

    def note_scan(self, seconds: float, tags: int, *, renewed: bool, ended: bool) -> None:
        """A single `Inventory` that finds a tag is a part of a scan that has not `ended`."""
        if not (tags or renewed):
            self.look = smoothed(self.look, seconds)
            return
        self._seconds = 0.9 * self._seconds + seconds
        self._scans = 0.9 * self._scans + ended
        self._tags = 0.9 * self._tags + tags + renewed
