"""One line and its readers."""

from collections.abc import AsyncGenerator, Callable, Iterable
from os import PathLike, fspath
from pathlib import Path
from typing import Self, TypeVar

from rr_async.backend import LocalBackend
from rr_async.checks import check_int
from rr_async.commands.base import Command
from rr_async.commands.reader import ReaderInfo, WriteAddress
from rr_async.errors import UnsupportedError, located
from rr_async.line import discovery, read_back
from rr_async.line.handle import Handle
from rr_async.line.jobs.base import check_support
from rr_async.line.jobs.broadcast import BroadcastJob, BroadcastResult
from rr_async.line.line import Line
from rr_async.line.observer import Observer
from rr_async.line.settings import Settings
from rr_async.line.stats import BusStats
from rr_async.line.turns.station import Station
from rr_async.reader import Reader, handle_of, is_local
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model

R = TypeVar("R")


class Bus:
    """A serial line or TCP connection with up to 255 readers, which it serves in turn.

    `url` is a port such as `/dev/ttyUSB0` or `COM3`, or a URL such as `socket://host:6000` or
    `sim://`. The guide "Buses and readers" (`docs/bus.md`) lists the URLs and the options.
    Nothing is opened until `async with` or `open`, and then only that event loop may use it.
    """

    def __init__(
        self,
        url: str | PathLike[str],
        *,
        baudrate: int = 19200,
        timeout: float = 1.0,
        retries: int = 2,
        max_pending: int = 10_000,
        wait: bool = True,
        turnaround: float = 0.0,
        silence: float | None = None,
        probe_timeout: float | None = None,
        rs485: bool = False,
        backend: str = "pyserial",
        record: str | PathLike[str] | None = None,
    ) -> None:
        if not isinstance(url, str | PathLike):
            raise TypeError(f"url must be text such as '/dev/ttyUSB0', not {type(url).__name__}")
        settings = Settings(
            baudrate=baudrate,
            timeout=timeout,
            retries=retries,
            max_pending=max_pending,
            turnaround=turnaround,
            silence=silence,
            probe_timeout=probe_timeout,
            rs485=rs485,
            backend=backend,
        )
        self._line = Line(fspath(url), settings)
        if record is not None:
            record_to(self, record)
        self._wait = wait
        self._readers: dict[Station | None, Reader] = {}

    def __repr__(self) -> str:
        return f"<Bus {self.url}>"

    @property
    def url(self) -> str:
        """The port or URL as it was given, which errors and logs name."""
        return self._line.name

    @property
    def connected(self) -> bool:
        """Whether the port is open at this moment. A lost port is reopened in the background."""
        return self._line.connected

    @property
    def refusal(self) -> str | None:
        """Why calls raise `LinkError` now, such as a lost port or a second host. Else None."""
        outage = self._line.admission.outage
        return None if outage is None else outage.problem

    @property
    def stats(self) -> BusStats:
        """A snapshot of the counters of this bus and of its readers."""
        return self._line.stats()

    async def open(self, *, wait: bool | None = None) -> None:
        """Open the port. `wait`, if given, overrides the constructor's."""
        await self._line.open(wait=self._wait if wait is None else wait)

    async def aclose(self) -> None:
        """Fail unsent commands with `LinkError`, and free the port, even if this is cancelled.

        A command that is on the wire gets up to a second to finish.
        """
        await self._line.aclose()

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    def reader(self, address: int, model: Model | str | None = None) -> Reader:
        """Return the handle for an address: always the same one. Nothing is sent yet.

        `BROADCAST` stands for the one reader on this line, whatever its address. A `model` wins
        over detection.
        """
        check_int("a reader's address (or 255 for the only reader)", address, 0, BROADCAST)
        named = None if model is None else Model(model)
        key = None if address == BROADCAST else self._line.station(address)
        if key not in self._readers:
            self._readers[key] = Reader(LocalBackend(Handle(self._line, address)))
        reader = self._readers[key]
        if named is not None:
            handle_of(reader).name_model(named)
        return reader

    def discover(
        self,
        addresses: Iterable[int] = range(BROADCAST),
        *,
        progress: Callable[[int], object] | None = None,
    ) -> AsyncGenerator[ReaderInfo, None]:
        """Yield each reader that answers at one of `addresses`. Other traffic goes on meanwhile.

        `progress` is called with each address once it has been tried. If some address seems to
        hold several readers, `CollisionError` names it, after all other readers were yielded.
        """
        checked = (check_int("an address", address, 0, BROADCAST - 1) for address in addresses)
        return discovery.discover(self._line, list(dict.fromkeys(checked)), progress)

    async def broadcast(
        self, command: Command[R], model: Model | str, *, allow_address_change: bool = False
    ) -> BroadcastResult[R]:
        """Send a command once to all readers, in the dialect of `model`.

        It waits until no one else holds a reader, and then takes the line for a whole `timeout`.
        On RS485 the replies usually collide. Each reader may then have done the work or not, so
        check those that matter. A new address or scan time is checked at each reader whose
        confirmation was heard, as `Reader.set_address` and `Reader.set_scan_time` do.
        """
        if not isinstance(command, Command):
            raise TypeError(f"expected a command such as OpenRf(), not {type(command).__name__}")
        if isinstance(command, WriteAddress) and not allow_address_change:
            raise ValueError(
                "this would give every reader on the line the same address. "
                "If only one is connected, pass allow_address_change=True"
            )
        job = BroadcastJob(command, Model(model))
        try:
            check_support(command, job.model)
        except UnsupportedError as error:
            raise located(error, self.url, BROADCAST, job.name) from None
        return await read_back.broadcast(self._line, job)


def record_to(bus: Bus, path: str | PathLike[str]) -> None:
    """Do what `record=` does, for a bus that someone else made and has not yet opened."""
    if not isinstance(path, str | PathLike):
        raise TypeError(f"record must be the path of a file, not {type(path).__name__}")
    bus._line.record_to(Path(path))


def observe(bus: Bus, observer: Observer | None) -> None:
    """Have `observer` told of the relays and tags that callers change on this bus."""
    bus._line.observer = observer


def owe_release(bus: Bus, address: int) -> None:
    """Take over the release of an earlier process's pulse. Call this before the bus opens."""
    bus._line.relay_of(bus._line.station(address)).needs_release = True


def owns(bus: Bus, reader: Reader) -> bool:
    """Return whether `reader` came from this bus."""
    return is_local(reader) and handle_of(reader).line is bus._line
