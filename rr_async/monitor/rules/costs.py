"""What polls cost in line time, as measured at one reader. No I/O."""

from attrs import define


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

    @property
    def ping(self) -> float:
        return self.look * self._looks_per_ping

    def renewal(self, tags: int) -> float:
        per_tag = (self._seconds - self._scans * self.look) / self._tags if self._tags else 0.0
        # Cycling the field is priced as one more tag.
        return self.look + max(per_tag, 0.0) * (tags + 1)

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
