"""Give new readers their addresses, as an installer connects them one at a time."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from enum import Enum, auto

from attrs import frozen

from rr_async.bus import Bus
from rr_async.commands.reader import Beep, ReaderInfo, SetLed, WriteAddress
from rr_async.diagnostics.running import opened
from rr_async.errors import (
    AddressInUseError,
    CollisionError,
    LinkError,
    NotAppliedError,
    OutcomeUnknownError,
    RRError,
)
from rr_async.wire.model import Model

FACTORY_ADDRESS = 0
# Seconds between two probes of address 0, and after a failure there.
_PAUSE, _PAUSE_AFTER_FAILURE = 0.1, 1.0
# Seconds after which a line on which nothing has answered is reported.
_SILENCE_LIMIT = 15.0


class Step(Enum):
    WAITING = auto()
    LINE_SILENT = auto()
    SEVERAL_NEW_READERS = auto()
    LITE_FOUND = auto()
    ADDRESS_IN_USE = auto()
    OUTCOME_UNKNOWN = auto()
    NOT_CHANGED = auto()
    NOT_APPLIED = auto()
    LEFT_OUT = auto()
    ASSIGNED = auto()
    ASSIGNED_TO_SEVERAL = auto()


@frozen
class Progress:
    """What has happened with `address`. A lasting condition is reported again at each probe."""

    step: Step
    address: int
    model: Model | None = None
    error: RRError | None = None


class Commissioning:
    """`assigned` holds the addresses that were given, even if `run` fails or is cancelled."""

    def __init__(self, bus: Bus, report: Callable[[Progress], Awaitable[None]]) -> None:
        self.assigned: list[int] = []
        self._bus = bus
        self._report = report
        self._has_found_any = False

    async def run(self, addresses: Iterable[int]) -> None:
        """Open the bus, and give each free one of `addresses` to a new reader."""
        async with opened(self._bus):
            for address in addresses:
                if await self._is_free(address):
                    await self._report(Progress(Step.WAITING, address))
                    await self._assign(address)

    async def _assign(self, address: int) -> None:
        """Return once a reader has `address`, or may have it."""
        while True:
            info = await self._wait_for_new_reader(address)
            change = asyncio.create_task(self._change_address(info.model, address))
            try:
                step = await asyncio.shield(change)
            except asyncio.CancelledError:
                # The installer must still learn whether the reader was changed.
                await change
                raise
            if step is Step.NOT_APPLIED:
                return await self._wait_for_restart(info.model, address)
            if step not in (Step.NOT_CHANGED, Step.SEVERAL_NEW_READERS):
                return None
            await asyncio.sleep(_PAUSE_AFTER_FAILURE)

    async def _wait_for_restart(self, model: Model, address: int) -> None:
        """Write nothing more to a reader that has stored `address`, and may take it any time."""
        # One silent probe may be a lost reply.
        while not (await self._is_free(FACTORY_ADDRESS) and await self._is_free(FACTORY_ADDRESS)):  # noqa: ASYNC110
            await asyncio.sleep(_PAUSE)
        while await self._is_free(address):
            if not await self._is_free(FACTORY_ADDRESS):
                return await self._report(Progress(Step.LEFT_OUT, address, model))
        return await self._accept(model, address)

    async def _wait_for_new_reader(self, address: int) -> ReaderInfo:
        loop = asyncio.get_running_loop()
        silence_deadline = loop.time() + _SILENCE_LIMIT
        while True:
            try:
                info = await self._probe(FACTORY_ADDRESS)
            except CollisionError:
                await self._report(Progress(Step.SEVERAL_NEW_READERS, address))
            else:
                if info is None:
                    if not self._has_found_any and loop.time() > silence_deadline:
                        await self._report(Progress(Step.LINE_SILENT, address))
                elif info.model in WriteAddress.models:
                    return info
                else:
                    await self._report(Progress(Step.LITE_FOUND, address))
            await asyncio.sleep(_PAUSE)

    async def _change_address(self, model: Model, address: int) -> Step:
        try:
            await self._bus.reader(FACTORY_ADDRESS).set_address(address)
        except RRError as error:
            step = _step_after(error)
            if step is Step.NOT_CHANGED and isinstance(error, LinkError):
                raise
            await self._report(Progress(step, address, model, error))
            return step
        await self._accept(model, address)
        return Step.ASSIGNED

    async def _accept(self, model: Model, address: int) -> None:
        self.assigned.append(address)
        await self._report(Progress(Step.ASSIGNED, address, model))
        try:
            await self._probe(address)
        except CollisionError:
            await self._report(Progress(Step.ASSIGNED_TO_SEVERAL, address, model))
        else:
            await self._signal(model, address)

    async def _signal(self, model: Model, address: int) -> None:
        # Relays and outputs may be wired to a door, so an RR9001 has no way to signal.
        for command in (Beep(0.1, 0.05, 1), SetLed(0.1, 0.1, 3)):
            if model in command.models:
                with suppress(RRError):
                    await self._bus.reader(address).execute(command)

    async def _is_free(self, address: int) -> bool:
        try:
            return await self._probe(address) is None
        except CollisionError:
            return False

    async def _probe(self, address: int) -> ReaderInfo | None:
        found = [info async for info in self._bus.discover([address])]
        self._has_found_any |= bool(found)
        return found[0] if found else None


def _step_after(error: RRError) -> Step:
    match error:
        case AddressInUseError():
            return Step.ADDRESS_IN_USE
        case NotAppliedError():
            return Step.NOT_APPLIED
        case OutcomeUnknownError():
            return Step.OUTCOME_UNKNOWN
        case CollisionError():
            return Step.SEVERAL_NEW_READERS
    return Step.NOT_CHANGED
