"""Tags that stay Quiet because a second field powers them. Each case returns a delay a tag."""

import asyncio
import math
from random import Random

import rr_async as rr
from benchmarks.views import Site, View, Watcher, watching
from rr_async.sim import Iso15693Tag, SimLine, SimReader

# A tag that is not reported in so many seconds counts as lost.
PATIENCE = 60.0
_SETTLING = 30.0


async def _seconds_until(view: View, reader: SimReader, uid: rr.Uid) -> float:
    for tick in range(round(PATIENCE * 10)):
        if (reader.address, uid) in view.shown:
            return tick / 10
        await asyncio.sleep(0.1)
    return math.inf


def _shared_tags(line: SimLine, count: int) -> list[tuple[SimReader, Iso15693Tag]]:
    """Put tags on readers, where the next reader powers them too and does not hear them."""
    placed = []
    for number in range(count):
        address = number % (len(line.readers) - 1)
        tag = line.readers[address].add(Iso15693Tag(f"E00401EE{number:08X}"))
        line.readers[address + 1].add(tag, miss_rate=1)
        placed.append((line.readers[address], tag))
    return placed


async def after_fades(site: Site, seed: int, count: int, watcher: Watcher) -> list[float]:
    """Each is hidden for 20 to 300 s. Return the seconds from being readable to being shown."""
    line, view, random = site.build(seed), View(), Random(seed)

    async def fade(reader: SimReader, tag: Iso15693Tag, start: float, seconds: float) -> float:
        await asyncio.sleep(_SETTLING + start)
        reader.fade(tag, seconds)
        await asyncio.sleep(seconds)
        return await _seconds_until(view, reader, tag.uid)

    placed = _shared_tags(line, count)
    async with watching(line, site, watcher, view):
        return await asyncio.gather(
            *(fade(*it, random.uniform(0, 30), random.uniform(20, 300)) for it in placed)
        )


async def after_a_restart(site: Site, seed: int, count: int, watcher: Watcher) -> list[float]:
    """A first run leaves them Quiet. Return the seconds from a second's start to being shown."""
    line, view = site.build(seed), View()
    placed = _shared_tags(line, count)
    async with watching(line, site, watcher, View()):
        await asyncio.sleep(15)
    async with watching(line, site, watcher, view):
        return await asyncio.gather(
            *(_seconds_until(view, reader, tag.uid) for reader, tag in placed)
        )


async def slides(site: Site, seed: int, count: int, watcher: Watcher, step: int = 1) -> list[float]:
    """Each slides `step` readers on. Return the seconds until it is shown there."""
    line, view, random = site.build(seed), View(), Random(seed)

    async def slide(number: int, start: float) -> float:
        address = number % (len(line.readers) - step)
        old, new = line.readers[address], line.readers[address + step]
        tag = old.tags[number // (len(line.readers) - step)]
        await asyncio.sleep(_SETTLING + start)
        new.add(tag)
        old.remove(tag)
        return await _seconds_until(view, new, tag.uid)

    async with watching(line, site, watcher, view):
        return await asyncio.gather(*(slide(n, 5 * n + random.uniform(0, 5)) for n in range(count)))
