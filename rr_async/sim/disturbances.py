"""Fades, power losses and stacks: what an `Air` does to the tags of one line."""

import math
from collections.abc import Callable
from functools import partial
from heapq import heappop, heappush
from itertools import count
from random import Random

from rr_async.sim.air import Air
from rr_async.sim.firmware.antenna import SimAntenna
from rr_async.sim.firmware.placement import Placement
from rr_async.sim.timeline import Timeline

_FADE_SIGMA = 1.0
_UNPOWERED_SHARE = 0.5
# After a long idle time only about this many of a reader's fades are applied.
_MAX_OVERDUE_FADES = 1000


class Disturbances:
    """Random events that need no timer: they are applied when the line is next used.

    Each reader and each marginal tag has its own random numbers. So a seed gives the same
    fades, marginal tags and stacks, whatever the host sends.
    """

    def __init__(self, air: Air, timeline: Timeline, seed: int) -> None:
        self._air = air
        self._timeline = timeline
        self._seeds = Random(f"air {seed}")
        # For each antenna: the random numbers for its tags, and those for its fades.
        self._randoms: dict[SimAntenna, tuple[Random, Random]] = {}
        self._events: list[tuple[float, int, Callable[[float], None]]] = []
        self._order = count()

    def add_antenna(self, antenna: SimAntenna) -> None:
        self._randoms[antenna] = self._new_random(), self._new_random()
        antenna.miss_random = self._new_random()
        self._find_neighbours()
        self._plan_fade(antenna, self._timeline.now)

    def remove_antenna(self, antenna: SimAntenna) -> None:
        del self._randoms[antenna]
        self._find_neighbours()

    def place(self, antenna: SimAntenna, placement: Placement, miss_rate: float | None) -> None:
        """Decide how well a tag that was just added is heard."""
        air = self._air
        placement.answer_rate = 1 - (air.miss_rate if miss_rate is None else miss_rate)
        if antenna not in self._randoms:
            return
        random, _ = self._randoms[antenna]
        if miss_rate is None and random.random() < air.marginal_share:
            placement.answer_rate *= random.uniform(*air.marginal_answers)
            placement.power_loss_seed = random.getrandbits(64)
            self._start_power_losses(antenna, placement)
        if placement.leaves_at < math.inf and random.random() < air.stack_share:
            others = [other for other in antenna.placements.values() if other is not placement]
            if others:
                placement.stack_on(random.choice(others), random.uniform(*air.stack_answers))

    def catch_up(self) -> None:
        """Apply every event up to the present."""
        events = self._events
        while events and events[0][0] <= self._timeline.now:
            when, _, event = heappop(events)
            event(when)

    def restart(self) -> None:
        """Plan all events again, on the clock of a new event loop."""
        self._events.clear()
        for antenna in self._randoms:
            self._plan_fade(antenna, self._timeline.now)
            for placement in antenna.placements.values():
                self._start_power_losses(antenna, placement)

    def _new_random(self) -> Random:
        return Random(self._seeds.getrandbits(64))

    def _find_neighbours(self) -> None:
        row = list(self._randoms)
        for index, antenna in enumerate(row):
            antenna.neighbours = row[max(0, index - 1) : index] + row[index + 1 : index + 2]

    def _plan(self, when: float, event: Callable[[float], None]) -> None:
        heappush(self._events, (when, next(self._order), event))

    def _plan_fade(self, antenna: SimAntenna, after: float) -> None:
        if rate := self._air.fades_per_hour / 3600:
            _, random = self._randoms[antenna]
            after = max(after, self._timeline.now - _MAX_OVERDUE_FADES / rate)
            self._plan(after + random.expovariate(rate), partial(self._fade, antenna))

    def _fade(self, antenna: SimAntenna, when: float) -> None:
        if antenna not in self._randoms:
            return
        _, random = self._randoms[antenna]
        until = when + self._air.fade_time * random.lognormvariate(0, _FADE_SIGMA)
        for placement in antenna.placements.values():
            if random.random() < self._air.fade_share:
                placement.hidden_until = max(placement.hidden_until, until)
                if random.random() < _UNPOWERED_SHARE:
                    placement.unpowered_until = max(placement.unpowered_until, until)
                    antenna.cut_power(placement, when)
        self._plan_fade(antenna, when)

    def _start_power_losses(self, antenna: SimAntenna, placement: Placement) -> None:
        rate = self._air.power_losses_per_second
        if placement.power_loss_seed is None or not rate:
            return
        random = Random(placement.power_loss_seed)

        def plan() -> None:
            # Counted from now, since several losses in an idle time have the effect of one.
            self._plan(self._timeline.now + random.expovariate(rate), lose_power)

        def lose_power(when: float) -> None:
            if antenna.placements.get(placement.tag) is placement:
                antenna.cut_power(placement, when)
                plan()

        plan()
