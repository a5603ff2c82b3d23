"""A TCP port that several buses share. Each connection goes to the bus whose id it gives."""

import asyncio
import contextlib
import logging
import math
import socket
from collections.abc import Callable
from functools import partial

from rr_async.acceptor import Acceptor, shut_and_close
from rr_async.errors import LinkError
from rr_async.wire.converter_id import LONGEST_ID, id_as_text

logger = logging.getLogger("rr_async")

NAMING_DEADLINE = 10.0
# Connections that have not named themselves, beyond one for each bus.
MAX_STRANGERS = 128
# Seconds in which the rest of a wrong name may arrive, so that the log shows all of it.
_REST_OF_NAME = 0.5
_LOG_PERIOD, _LINES_A_PERIOD = 60.0, 10
_BACKLOG = 1024
_LONG_ID = 5

ID_HINT = "Give each converter its own id, all of one length."

_listeners: dict[tuple[asyncio.AbstractEventLoop, str, int], "Listener"] = {}


def id_conflict(first: bytes, second: bytes) -> str | None:
    """Return why two ids cannot share a port, or None if they can."""
    shorter, longer = sorted((first, second), key=len)
    if not longer.startswith(shorter):
        return None
    if not shorter:
        return "a bus without an id needs its port for itself"
    if shorter == longer:
        return f"two buses on one port have the id {id_as_text(shorter)}"
    return f"the id {id_as_text(shorter)} is a prefix of the id {id_as_text(longer)} on its port"


def listener_at(host: str, port: int) -> "Listener":
    """Return this loop's listener at a numeric address, or start one. Raises `OSError`."""
    key = asyncio.get_running_loop(), host, port
    if key not in _listeners:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        bound = socket.create_server((host, port), family=family, backlog=_BACKLOG)
        _listeners[key] = Listener(bound, partial(_listeners.pop, key))
    return _listeners[key]


class Listener:
    """It sends nothing, and listens until its last id is removed."""

    def __init__(self, bound: socket.socket, on_close: Callable[[], object]) -> None:
        self._on_close = on_close
        self._takers: dict[bytes, Callable[[socket.socket, str], None]] = {}
        # The tasks that read a name, oldest first, but none that is being cancelled.
        self._unnamed: dict[asyncio.Task[bool], None] = {}
        self._tasks: set[asyncio.Task[bool]] = set()
        self._strangers = _StrangerLog(bound.getsockname()[1])
        self._acceptor = Acceptor(bound, self._on_accept)
        self.last_wrong_id: str | None = None

    def add(self, converter_id: bytes, take: Callable[[socket.socket, str], None]) -> None:
        """Have `take` called with each socket that gives this id, and with its peer."""
        for other in self._takers:
            if problem := id_conflict(converter_id, other):
                raise LinkError(problem, hint=ID_HINT)
        self._takers[converter_id] = take

    async def remove(self, converter_id: bytes) -> None:
        del self._takers[converter_id]
        if not self._takers:
            self._on_close()
            self._acceptor.close()
            for task in self._unnamed:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    def _on_accept(self, accepted: socket.socket, peer: str) -> None:
        if len(self._unnamed) >= MAX_STRANGERS + len(self._takers):
            # The oldest goes, so that idle strangers cannot keep a converter out.
            oldest = next(iter(self._unnamed))
            del self._unnamed[oldest]
            oldest.cancel()
            self._strangers.add("the oldest connection", "as too many have given no id")
        task = asyncio.create_task(self._hand_over(accepted, peer), name=f"rr_async id of {peer}")
        self._unnamed[task] = None
        self._tasks.add(task)
        task.add_done_callback(partial(self._forget, accepted))

    def _forget(self, accepted: socket.socket, task: asyncio.Task[bool]) -> None:
        self._unnamed.pop(task, None)
        self._tasks.remove(task)
        if task.cancelled() or not task.result():
            shut_and_close(accepted)

    async def _hand_over(self, accepted: socket.socket, peer: str) -> bool:
        """Read a connection's name, and return whether a bus took it.

        What came together with the id is dropped: nothing was asked, so it answers nothing.
        """
        loop, name, is_wrong = asyncio.get_running_loop(), b"", False
        with contextlib.suppress(OSError):
            async with asyncio.timeout(NAMING_DEADLINE) as deadline:
                while is_wrong or (given := self._id_in(name)) is None:
                    if not is_wrong and not any(it.startswith(name) for it in self._takers):
                        is_wrong = True
                        deadline.reschedule(loop.time() + _REST_OF_NAME)
                    if len(name) > LONGEST_ID or not (chunk := await loop.sock_recv(accepted, 512)):
                        break
                    name += chunk
                else:
                    self._takers[given](accepted, peer)
                    return True
        if name:
            self.last_wrong_id = id_as_text(name[:LONGEST_ID])
        reason = f"as no bus has its id {self.last_wrong_id}" if name else "which gave no id"
        self._strangers.add(peer, reason)
        return False

    def _id_in(self, name: bytes) -> bytes | None:
        """Return the id with which `name` begins. But cabinet-10 is not cabinet-1."""
        for converter_id in self._takers:
            if name.startswith(converter_id):
                size = len(converter_id)
                # A long id that comes twice, such as an IMEI, is the prefix of a packet.
                is_repeated = size >= _LONG_ID and name.startswith(converter_id, size)
                is_longer_number = 0 < size < len(name) and name[size - 1 : size + 1].isdigit()
                return None if is_longer_number and not is_repeated else converter_id
        return None


class _StrangerLog:
    """Logs each reason once in a period, so that one busy stranger does not hide the others."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._period_ends = -math.inf
        self._logged: set[str] = set()
        self._unlogged = 0

    def add(self, who: str, reason: str) -> None:
        if (now := asyncio.get_running_loop().time()) >= self._period_ends:
            self._period_ends, self._logged = now + _LOG_PERIOD, set()
        if reason in self._logged or len(self._logged) >= _LINES_A_PERIOD:
            self._unlogged += 1
            return
        self._logged.add(reason)
        others = f" ({self._unlogged} earlier ones were not logged)" if self._unlogged else ""
        self._unlogged = 0
        logger.warning("port %d: dropped %s, %s%s", self._port, who, reason, others)
