"""The link from a `Reader` to its station. It stays valid when the reader changes its address."""

import asyncio
from contextlib import nullcontext

from rr_async.line.addressing import find_only_reader
from rr_async.line.jobs.queue import holds_any_reader
from rr_async.line.line import Line
from rr_async.line.turns.station import Station
from rr_async.wire.frames import BROADCAST
from rr_async.wire.model import Model


class Handle:
    def __init__(self, line: Line, address: int) -> None:
        self.line = line
        self._station = None if address == BROADCAST else line.station(address)
        self._named_model: Model | None = None
        self._finding = asyncio.Lock()

    @property
    def station(self) -> Station | None:
        """The reader's station, or None while a `BROADCAST` handle has not found it."""
        while self._station is not None and self._station.successor is not None:
            self._station = self._station.successor
        return self._station

    @property
    def named_model(self) -> Model | None:
        station = self.station
        return self._named_model if station is None else station.health.named_model

    def generation(self) -> int:
        """Return a number that changes whenever the reader may have been replaced by another."""
        station = self.station
        return 0 if station is None else station.health.generation

    async def find(self) -> Station:
        if (station := self.station) is not None:
            return station
        # A task with a hold must not wait for a search that is itself waiting for that hold.
        async with nullcontext() if holds_any_reader() else self._finding:
            if self._station is None:
                address = await find_only_reader(self.line, self._named_model)
                self._station = self.line.station(address)
                if self._named_model is not None:
                    self._station.health.name_model(self._named_model)
            return self._station

    def name_model(self, model: Model) -> None:
        station, named = self.station, self.named_model
        if named not in (None, model):
            address = BROADCAST if station is None else station.device.address
            raise ValueError(f"reader {address} was named {named} before, and now {model}")
        self._named_model = model
        if station is not None:
            station.health.name_model(model)
