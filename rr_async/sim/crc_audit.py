"""Count the damage that no host can see, because it passes the CRC."""

from rr_async.wire.crc import is_intact

_REPLY_LENS = range(4, 149)


class CrcAudit:
    """Looks for a frame at each damaged byte, as a host does that has lost the frame boundary.

    The frame may continue into later, undamaged bytes. At most one frame's length is kept.
    """

    def __init__(self) -> None:
        self.undetectable = 0
        self.is_watching = False
        self._tail = b""
        self._starts: list[int] = []

    def watch(self, data: bytes, is_noise: bool) -> bytes:
        """Note that `data` goes to the host next, and return it."""
        tail, starts = self._tail + data, self._starts
        if is_noise:
            starts += (at for at in range(len(self._tail), len(tail)) if tail[at] in _REPLY_LENS)
        waiting = []
        for start in starts:
            end = start + tail[start] + 1
            if end > len(tail):
                waiting.append(start)
            elif is_intact(tail[start:end]):
                self.undetectable += 1
        kept = waiting[0] if waiting else len(tail)
        self._tail = tail[kept:]
        self._starts = [start - kept for start in waiting]
        self.is_watching = bool(waiting)
        return data
