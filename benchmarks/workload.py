"""A site in use: tags come and go in imperfect air, and the reports of them are scored."""

import asyncio
import math
from random import Random

import attrs

import rr_async as rr
from benchmarks.views import Site, View, Watcher, monitor, watching
from rr_async.sim import ClassicCard, Iso15693Tag, SimReader
from rr_async.sim.tags.base import SimTag

VISITORS_A_SECOND = TAKEN_A_SECOND = 0.1
# Seconds before the traffic starts, and after it ends, for the last reports.
_LEAD_IN, _LEAD_OUT = 20.0, 90.0


@attrs.define
class Score:
    """What a watcher got right and wrong. Scores of several runs add up."""

    tag_hours: float = 0.0
    false_departures: int = 0
    visits: int = 0
    taps: int = 0
    taps_seen: int = 0
    # Seconds, at the shelves. A departure that was never reported counts as infinite.
    arrivals: list[float] = attrs.Factory(list)
    departures: list[float] = attrs.Factory(list)

    def __add__(self, other: "Score") -> "Score":
        pairs = zip(attrs.astuple(self), attrs.astuple(other), strict=True)
        return Score(*(ours + theirs for ours, theirs in pairs))

    @property
    def false_rate(self) -> float:
        """False departures in 1,000 tag-hours."""
        return 1000 * self.false_departures / self.tag_hours


@attrs.define
class Stay:
    came: float
    went: float = math.inf
    is_tap: bool = False
    first_shown: float | None = None
    # When the watcher last took it for gone. It is infinite while the tag is shown.
    hidden_at: float = -math.inf


class Truth(View):
    """Moves the tags of one line, and scores what is reported of them. Each tag comes once."""

    def __init__(self, site: Site, seed: int) -> None:
        super().__init__()
        self.site, self.line = site, site.build(seed)
        self._random, self._clock = Random(seed), asyncio.get_running_loop().time
        self._started = self._clock()
        self._resting = [(shelf, tag) for shelf in self.line.readers for tag in shelf.tags]
        self._stays = {tag.uid: Stay(self._started) for _, tag in self._resting}
        self._score = Score()

    def report_arrival(self, address: int, uid: rr.Uid, *, initial: bool) -> None:
        super().report_arrival(address, uid, initial=initial)
        stay = self._stays[uid]
        if stay.first_shown is None:
            stay.first_shown = self._clock()
        stay.hidden_at = math.inf

    def report_departure(self, address: int, uid: rr.Uid) -> None:
        super().report_departure(address, uid)
        stay = self._stays[uid]
        stay.hidden_at = self._clock()
        self._score.false_departures += stay.hidden_at < stay.went

    async def run(self, seconds: float) -> Score:
        await asyncio.sleep(_LEAD_IN)
        until = self._clock() + seconds
        async with asyncio.TaskGroup() as tasks:
            for door in self.line.readers[self.site.shelves :]:
                tasks.create_task(self._tap(door, until))
            for rate, act in ((VISITORS_A_SECOND, self._visit), (TAKEN_A_SECOND, self._swap)):
                for _ in range(round(rate * seconds) if self.site.shelves else 0):
                    tasks.create_task(act(self._random.uniform(0, seconds)))
        gone = [stay for stay in self._stays.values() if stay.went < math.inf]
        last = max(stay.went for stay in gone)
        for _ in range(math.ceil(last - self._clock() + _LEAD_OUT)):
            if self._clock() < last or any(stay.hidden_at == math.inf for stay in gone):
                await asyncio.sleep(1)
        return self._final_score()

    def _put(self, reader: SimReader, seconds: float | None, *, is_tap: bool = False) -> SimTag:
        number = len(self._stays)
        is_card = is_tap and self.site.cards
        tag = ClassicCard(f"A1{number:06X}") if is_card else Iso15693Tag(f"E00401FF{number:08X}")
        now = self._clock()
        self._stays[tag.uid] = Stay(now, now + (seconds or math.inf), is_tap)
        return reader.add(tag, seconds=seconds)

    async def _visit(self, delay: float) -> None:
        shelf = self.line.readers[self._random.randrange(self.site.shelves)]
        seconds = 60 ** self._random.random()
        await asyncio.sleep(delay)
        self._put(shelf, seconds)

    async def _swap(self, delay: float) -> None:
        await asyncio.sleep(delay)
        if self._resting:
            shelf, tag = self._resting.pop(self._random.randrange(len(self._resting)))
            shelf.remove(tag)
            self._stays[tag.uid].went = self._clock()
            await asyncio.sleep(self._random.uniform(5, 20))
            self._resting.append((shelf, self._put(shelf, None)))

    async def _tap(self, door: SimReader, until: float) -> None:
        while self._clock() < until:
            self._put(door, self._random.uniform(0.2, 0.6), is_tap=True)
            await asyncio.sleep(self._random.uniform(2, 18))

    def _final_score(self) -> Score:
        score, now = self._score, self._clock()
        for stay in self._stays.values():
            score.tag_hours += (min(stay.went, now) - stay.came) / 3600
            if stay.is_tap:
                score.taps += 1
                score.taps_seen += stay.first_shown is not None
                continue
            if stay.came > self._started:
                score.visits += 1
                if stay.first_shown is not None:
                    score.arrivals.append(stay.first_shown - stay.came)
            if stay.went <= min(stay.hidden_at, now):
                score.departures.append(stay.hidden_at - stay.went)
        return score


async def score(site: Site, seed: int, seconds: float, watcher: Watcher = monitor) -> Score:
    """Run the traffic for `seconds`."""
    truth = Truth(site, seed)
    async with watching(truth.line, site, watcher, truth):
        return await truth.run(seconds)


async def not_initial(site: Site, seed: int, watcher: Watcher, seconds: float = 25) -> int:
    """Return how many resting tags do not arrive as `initial` in the `seconds` after a start."""
    line, view = site.build(seed), View()
    async with watching(line, site, watcher, view):
        await asyncio.sleep(seconds)
    return site.shelves * site.tags - view.initial
