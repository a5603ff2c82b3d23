"""Situations that a monitor must get right. Each gives its figures; tests run them short."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from random import Random
from typing import Any, NamedTuple

import rr_async as rr
from benchmarks.sites import Layout, host_visitors
from rr_async.monitor.hooks import entry_of, listen
from rr_async.sim import ClassicCard, Iso15693Tag, Phone, SimLine, SimReader, UltralightCard


def now() -> float:
    return asyncio.get_running_loop().time()


class Stage:
    """A monitor over simulated lines, and the times of its events."""

    def __init__(self, monitor: rr.Monitor, readers: dict[SimReader, rr.Reader]) -> None:
        self.monitor = monitor
        self.readers = readers
        self.events: list[rr.Event] = []
        self._times: dict[tuple[type, rr.Reader, rr.Uid], list[float]] = defaultdict(list)
        listen(monitor, self._note, lambda reader: None)

    def _note(self, event: rr.Event) -> None:
        self.events.append(event)
        if isinstance(event, rr.TagArrived | rr.TagLeft):
            self._times[type(event), event.reader, event.uid].append(now())

    def arrivals(self, device: SimReader, uid: rr.Uid) -> list[float]:
        return self._times[rr.TagArrived, self.readers[device], uid]

    def departures(self, device: SimReader, uid: rr.Uid) -> list[float]:
        return self._times[rr.TagLeft, self.readers[device], uid]

    def shows(self, device: SimReader, uid: rr.Uid) -> bool:
        return len(self.arrivals(device, uid)) > len(self.departures(device, uid))

    async def until(self, condition: Callable[[], object]) -> None:
        async with asyncio.timeout(400):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.05)

    async def until_looked(self) -> None:
        await self.until(
            lambda: all(entry_of(self.monitor, r).has_looked for r in self.readers.values())
        )

    async def until_true(self) -> None:
        """Wait until the monitor's view is the truth."""
        truth = {reader: {t.uid for t in device.tags} for device, reader in self.readers.items()}
        await self.until(lambda: self.monitor.snapshot() == truth)


@contextlib.asynccontextmanager
async def staged(
    lines: Sequence[SimLine], own: dict[SimReader, dict[str, Any]] | None = None, **options: Any
) -> AsyncIterator[Stage]:
    """Monitor all readers of `lines`. Some have options of their `own`."""
    async with contextlib.AsyncExitStack() as stack:
        monitor, readers = rr.Monitor(**options), {}
        for line in lines:
            bus = await stack.enter_async_context(rr.Bus(line.url))
            for device in line.readers:
                readers[device] = bus.reader(device.address)
                monitor.add(readers[device], **(own or {}).get(device, {}))
        stage = Stage(monitor, readers)
        await stack.enter_async_context(monitor)
        yield stage


@contextlib.asynccontextmanager
async def in_use(*models: str) -> AsyncIterator[tuple[Stage, list[SimLine]]]:
    """Reference lines, past their first look, with half a visitor a second on each."""
    layouts = [Layout(model, 16, 20, seed, 0.5) for seed, model in enumerate(models)]
    lines = [layout.build() for layout in layouts]
    async with staged(lines) as stage, asyncio.TaskGroup() as tasks:
        await stage.until_looked()
        visitors = [
            tasks.create_task(host_visitors(line, layout, 1000))
            for line, layout in zip(lines, layouts, strict=True)
        ]
        yield stage, lines
        for task in visitors:
            task.cancel()


def new_tags(count: int, batch: int = 0) -> list[Iso15693Tag]:
    return [Iso15693Tag(f"E00401FF{batch:04X}{number:04X}") for number in range(count)]


class Taps(NamedTuple):
    right: int  # The taps that gave one arrival and one departure.
    late_looks: int


async def taps(door_model: str, shelf_model: str, count: int, *, cards: bool = False) -> Taps:
    """Taps of 0.2 s at a door, beside 15 shelves where trays come and go and renewals fall due."""
    random, line = Random(0), Layout(shelf_model, 15, 20).build()
    shelves, door = line.readers, line.add_reader(15, door_model)
    badges = [ClassicCard("A1B2C3D4"), UltralightCard("04010203040506")] if cards else new_tags(2)

    async def bring_trays() -> None:
        for batch in range(1, count // 4 + 1):
            shelf, tray = random.choice(shelves), new_tags(20, batch)
            for move in (shelf.add, shelf.remove):
                for tag in tray:
                    move(tag)
                await asyncio.sleep(random.uniform(2, 6))

    door_options = {"max_interval": 0.1, "iso15693": not cards}
    async with staged([line], {door: door_options}, renew_interval=60) as stage:
        await stage.until_looked()
        trays, right = asyncio.create_task(bring_trays()), 0
        for _ in range(count):
            badge = door.add(random.choice(badges))
            came, went = stage.arrivals(door, badge.uid), stage.departures(door, badge.uid)
            before = len(came), len(went)
            await asyncio.sleep(0.2)
            door.remove(badge)
            await asyncio.sleep(random.uniform(1.8, 2.2))
            right += (len(came) - 1, len(went) - 1) == before
        await trays
        await stage.until_true()
        return Taps(right, entry_of(stage.monitor, stage.readers[door]).late_looks)


async def short_stays(model: str, count: int) -> int:
    """A tag stays 1 s and is away 3 s, again and again. Give the visits that were reported."""
    async with in_use(model) as (stage, (line,)):
        device, (tag,) = line.readers[3], new_tags(1)
        for _ in range(count):
            device.add(tag)
            await asyncio.sleep(1)
            device.remove(tag)
            await asyncio.sleep(3)
        return len(stage.arrivals(device, tag.uid))


async def moves(model: str, count: int) -> float:
    """Carry resting tags to readers of either of two buses. Give the longest time in two places."""
    random, longest = Random(0), 0.0
    async with in_use(model, model) as (stage, (line, other_line)):
        for number in range(count):
            old = line.readers[number % 8]
            new, tag = random.choice((line, other_line)[number % 2].readers[8:]), old.tags[0]
            old.remove(tag)
            new.add(tag)
            came, went = stage.arrivals(new, tag.uid), stage.departures(old, tag.uid)
            await stage.until(lambda: came and went)  # noqa: B023
            longest = max(longest, went[0] - came[0])
            await asyncio.sleep(random.uniform(0, 1))
    return longest


async def trays(model: str, count: int) -> float:
    """Lift trays of 20, alone on a reader or beside 20 tags. Give the longest time to the last."""
    random, longest = Random(0), 0.0
    async with in_use(model) as (stage, (line,)):
        devices = line.readers[:count]
        lifts = [device.add_tags(20) if device.address % 2 else device.tags for device in devices]
        # Until they no longer count as new.
        await asyncio.sleep(20)
        for device, tray in zip(devices, lifts, strict=True):
            for tag in tray:
                device.remove(tag)
            lifted, went = now(), [stage.departures(device, tag.uid) for tag in tray]
            await stage.until(lambda: all(went))  # noqa: B023
            longest = max(longest, max(went)[0] - lifted)
            await asyncio.sleep(random.uniform(1, 3))
    return longest


async def short_fades(model: str, count: int) -> int:
    """Fades of 50 to 400 ms on a line of two readers, half with a loss of power.

    Give the false departures.
    """
    random, line = Random(0), Layout(model, 2, 2).build()
    async with staged([line]) as stage:
        await stage.until_looked()
        for number in range(count):
            device, seconds = random.choice(line.readers), random.uniform(0.05, 0.4)
            tag = random.choice(device.tags)
            if number % 2:
                device.fade(tag, seconds)
                await asyncio.sleep(seconds)
            else:
                device.remove(tag)
                await asyncio.sleep(seconds)
                device.add(tag)
            await asyncio.sleep(random.uniform(0.5, 1))
        return sum(isinstance(event, rr.TagLeft) for event in stage.events)


async def long_fades(model: str, count: int) -> float:
    """Tags keep their power, and go unheard until some time after they are reported gone.

    Give the longest time from being readable to being back.
    """
    async with in_use(model) as (stage, (line,)):

        async def fade(number: int) -> float:
            device = line.readers[number % 16]
            tag = device.tags[number // 16]
            device.fade(tag, 10**6)
            await stage.until(lambda: not stage.shows(device, tag.uid))
            await asyncio.sleep(3 + number * 1.3)
            device.fade(tag, 0)
            readable = now()
            await stage.until(lambda: stage.shows(device, tag.uid))
            return stage.arrivals(device, tag.uid)[-1] - readable

        return max(await asyncio.gather(*map(fade, range(count))))


async def field_left_off(model: str) -> float:
    """Give the time until a tag is found at a reader whose field was off at the start."""
    line = Layout(model, 1, 1).build()
    (device,) = line.readers
    device.rf_on, started = False, now()
    async with staged([line]) as stage:
        await stage.until_true()
        return stage.arrivals(device, device.tags[0].uid)[0] - started


async def resting_phone(seconds: float, **options: Any) -> list[type]:
    """A phone lies on an RR3036 for a while. Give the types of its events."""
    line = Layout("rr3036", 1, 0).build()
    async with staged([line], cards=True, **options) as stage:
        await stage.until_looked()
        phone = line.readers[0].add(Phone())
        await asyncio.sleep(seconds)
        line.readers[0].remove(phone)
        await stage.until_true()
        return [type(event) for event in stage.events[1:]]


async def tags_at_the_start(model: str) -> int:
    """Give how many of the reference line's 320 resting tags arrive as `initial`."""
    async with staged([Layout(model, 16, 20).build()]) as stage:
        await stage.until_true()
        return sum(isinstance(event, rr.TagArrived) and event.initial for event in stage.events)
