"""The adapter between the wire and the host: who is connected, and how bytes reach them."""

import errno
import math
from collections import deque
from collections.abc import Callable
from typing import Literal, Protocol

from rr_async.sim.timeline import Timeline

Delivery = Literal["frames", "bytes", "batches", "replies"]

# The latency timer of a USB adapter.
BATCH_TIME = 0.016
# What an adapter holds back before it drops bytes.
_MAX_HELD = 65536


class Host(Protocol):
    """One connection to the line."""

    def send(self, chunk: bytes) -> None: ...

    def drop(self) -> None: ...


class Port(Protocol):
    """A place where hosts connect."""

    def unplug(self) -> None: ...

    def plug(self) -> None: ...

    def stall(self) -> None: ...


class Link:
    """Carries bytes to the host. It may hold them back, but never changes their order."""

    def __init__(
        self, timeline: Timeline, catch_up: Callable[[], object], on_attach: Callable[[], None]
    ) -> None:
        self.delay = 0.0
        self.max_hosts = 1
        self.delivery: Delivery = "frames"
        self.plugged = True
        self.hosts: tuple[Host, ...] = ()
        self.ports: list[Port] = []
        # Called with whether the line is connected or served, each time that may have changed.
        self.watchers: list[Callable[[bool], None]] = []
        self._timeline = timeline
        self._catch_up = catch_up
        self._on_attach = on_attach
        self._clients: set[Host] = set()
        self._stalled: list[Host] = []
        self._outbox: list[bytes] = []
        self._held: deque[tuple[float, bytes]] = deque()
        self._held_size = 0
        self._held_until = -math.inf
        self._unfinished_reply = b""
        timeline.after_events = self._flush

    def attach(self, host: Host, *, exclusive: bool = True) -> None:
        """Connect `host`. A pseudo-terminal is not exclusive: nobody can tell if it is open."""
        if not self.plugged:
            raise ConnectionError("the simulated line is unplugged: call its plug()")
        if exclusive and len(self._clients) >= self.max_hosts:
            raise OSError(errno.EBUSY, "the simulated line already has a host: close that first")
        self._catch_up()
        self._timeline.running = True
        if not self.hosts:
            self._clear_buffers()
        self.hosts += (host,)
        if exclusive:
            self._clients.add(host)
        self._on_attach()
        self._timeline.set_timer()
        self.notify_watchers()

    def detach(self, host: Host) -> None:
        self.hosts = tuple(other for other in self.hosts if other is not host)
        if host in self._stalled:
            self._stalled.remove(host)
        self._clients.discard(host)
        if not self.hosts:
            self._timeline.stop()
        self.notify_watchers()

    def notify_watchers(self) -> None:
        for watcher in self.watchers:
            watcher(bool(self.hosts or self.ports))

    def unplug(self) -> None:
        if self.plugged:
            self.plugged = False
            for port in self.ports:
                port.unplug()
            for host in (*self.hosts, *self._stalled):
                host.drop()

    def plug(self) -> None:
        if not self.plugged:
            self.plugged = True
            for port in self.ports:
                port.plug()

    def stall(self) -> None:
        for host in self.hosts:
            self.detach(host)
            self._stalled.append(host)
        if self.plugged:
            for port in self.ports:
                port.stall()

    def hold(self, until: float) -> None:
        """Let nothing more through before that time."""
        self._held_until = max(self._held_until, until)

    def carry(self, when: float, data: bytes, ends_reply: bool) -> None:
        """Accept bytes that have just crossed the wire."""
        if not self.hosts:
            return
        if self.delivery == "replies" or self._unfinished_reply:
            data, self._unfinished_reply = self._unfinished_reply + data, b""
            if self.delivery == "replies" and not ends_reply and len(data) < _MAX_HELD:
                self._unfinished_reply = data
                return
        if not data:
            return
        release = max(when, self._held_until) + self.delay
        if self.delivery == "batches":
            release = math.ceil(release / BATCH_TIME) * BATCH_TIME
        if release <= when and not self._held:
            self._outbox.append(data)
        elif self._held_size < _MAX_HELD:
            self._held_size += len(data)
            if self._held and self._held[-1][0] >= release:
                release, earlier = self._held.pop()
                data = earlier + data
            else:
                self._timeline.at(release, self._release, None)
            self._held.append((release, data))

    def _release(self, when: float, nothing: None) -> None:
        while self._held and self._held[0][0] <= when:
            _, data = self._held.popleft()
            self._held_size -= len(data)
            self._outbox.append(data)

    def _flush(self) -> None:
        chunks, self._outbox = self._outbox, []
        if self.delivery == "bytes":
            chunks = [bytes((byte,)) for chunk in chunks for byte in chunk]
        hosts = self.hosts
        for chunk in chunks:
            for host in hosts:
                # A host may close on seeing an earlier chunk.
                if host in self.hosts:
                    host.send(chunk)

    def _clear_buffers(self) -> None:
        self._outbox.clear()
        self._held.clear()
        self._held_size = 0
        self._held_until = -math.inf
        self._unfinished_reply = b""
