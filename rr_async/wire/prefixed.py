"""Cut frames out of a stream in which a converter puts its id before every packet."""

from collections.abc import Callable, Iterator
from itertools import chain, combinations, islice

from rr_async.wire.crc import is_intact
from rr_async.wire.frames import MAX_LEN, MIN_LEN
from rr_async.wire.parser import FrameParser, Noise

# Each wrong reading passes the CRC once in 65,536 times, so few are tried.
_MAX_READINGS = 32


class PrefixedFrameParser(FrameParser):
    """Drops `prefix` between frames, and where a packet began inside one.

    Tag memory may hold the same bytes, and TCP may join or split packets. So a frame is read both
    with and without the copies inside it, and the CRC decides. If two readings pass, the frame is
    noise. `on_dropped` gets the number of bytes that were the id's.
    """

    __slots__ = ("_held", "_lookback", "_on_dropped", "_packet_starts", "_prefix")

    def __init__(self, prefix: bytes, on_dropped: Callable[[int], object]) -> None:
        super().__init__()
        self._prefix = prefix
        self._on_dropped = on_dropped
        # A very short id may also be a frame's length and address, so it is held until that shows.
        may_begin_frame = MIN_LEN <= prefix[0] <= MAX_LEN and prefix[2:3] in (b"", b"\0")
        self._lookback = max(len(prefix), 2) if may_begin_frame else 0
        self._held = b""
        # Where in the buffer chunks began that look like a packet: the id, and then more.
        self._packet_starts: list[int] = []

    def feed(self, chunk: bytes) -> list[bytes | Noise]:
        if chunk.startswith(self._prefix) and chunk != self._prefix:
            self._packet_starts.append(len(self._held) + len(self.partial))
        return self._cut(self.partial + chunk, more_may_come=True)

    def _cut(self, data: bytes, *, more_may_come: bool) -> list[bytes | Noise]:
        data, prefix = self._held + data, self._prefix
        found: list[bytes | Noise] = []
        noise = bytearray()
        position = passed_on = 0
        while True:
            body = position
            while data.startswith(prefix, body):
                body += len(prefix)
            position = max(position, body - self._lookback)
            frames: dict[bytes, int] = {}
            is_arriving = self._may_be_prefix(data, body)
            for start in range(position, min(body + 1, len(data)), len(prefix)):
                if MIN_LEN <= data[start] <= MAX_LEN:
                    intact, lacks_bytes = self._readings(data, start, more_may_come)
                    frames |= intact
                    is_arriving |= lacks_bytes
            if len(frames) == 1:
                ((frame, position),) = frames.items()
                found += [Noise(bytes(noise)), frame] if noise else [frame]
                passed_on += len(noise) + len(frame)
                noise.clear()
                self._is_synchronized = True
            elif more_may_come and is_arriving and not frames:
                break
            elif body == len(data):
                position = body
                break
            else:
                if self._is_synchronized and not is_arriving and MIN_LEN <= data[body] <= MAX_LEN:
                    self.crc_errors += 1
                    self._is_synchronized = False
                # An id that is held may be the head of this damaged frame.
                noise += data[position : body + 1]
                position = body + 1
        self._held, self.partial = data[position:body], data[body:]
        self._packet_starts = [it - position for it in self._packet_starts if it > position]
        if dropped := position - passed_on - len(noise):
            self._on_dropped(dropped)
        return [*found, Noise(bytes(noise))] if noise else found

    def _readings(self, data: bytes, start: int, may_wait: bool) -> tuple[dict[bytes, int], bool]:
        """Return the frames that may begin at `start`, with their ends, and if any lacks bytes.

        A wrong reading can be complete before the right one is. So there is no frame while the
        likeliest reading is still arriving, or while any is and the one that passes leaves a rest.
        """
        likely = [place for place in self._packet_starts if place > start]
        frame, end = self._read(data, start, likely)
        if end > len(data) and may_wait:
            return {}, True
        # In the midst of garbage, further readings would cost much time and find false frames.
        if not self._is_synchronized or (end == len(data) and is_intact(frame)):
            return {frame: end} if end <= len(data) and is_intact(frame) else {}, False
        others = [place for place in self._copies_in_frame(data, start) if place not in likely]
        frames: dict[bytes, int] = {}
        lacks_bytes = False
        for dropped in islice(_choices(likely, others), _MAX_READINGS):
            frame, end = self._read(data, start, dropped)
            if end > len(data):
                lacks_bytes = True
            elif is_intact(frame):
                frames.setdefault(frame, end)
        is_early = may_wait and lacks_bytes and len(data) not in frames.values()
        return {} if is_early else frames, lacks_bytes

    def _copies_in_frame(self, data: bytes, start: int) -> list[int]:
        """Return where the id, or at the end of `data` its beginning, may interrupt this frame."""
        places: list[int] = []
        place, end = start, start + data[start] + 1
        while len(places) < MAX_LEN and (place := data.find(self._prefix[0], place + 1, end)) > 0:
            if self._may_be_prefix(data, place):
                places.append(place)
                end += len(self._prefix)
        return places

    def _may_be_prefix(self, data: bytes, place: int) -> bool:
        return self._prefix.startswith(data[place : place + len(self._prefix)])

    def _read(self, data: bytes, start: int, dropped: list[int]) -> tuple[bytes, int]:
        """Return the frame at `start` without the ids at `dropped`, and where it ends."""
        frame, position, end = b"", start, start + data[start] + 1
        for place in dropped:
            if position <= place < end:
                frame += data[position:place]
                position = place + len(self._prefix)
                end += len(self._prefix)
        return frame + data[position:end], end


def _choices(likely: list[int], others: list[int]) -> Iterator[list[int]]:
    """Yield the places to drop: all or none of each kind first, and then ever more exceptions."""
    all_but_one = ([it for it in likely if it != kept] for kept in likely if len(likely) > 1)
    bases = [likely, [], *all_but_one] if likely else [likely]
    sizes = sorted(range(len(others) + 1), key=lambda size: min(size, len(others) - size))
    for chosen in chain.from_iterable(combinations(others, size) for size in sizes):
        for base in bases:
            yield sorted([*base, *chosen])
