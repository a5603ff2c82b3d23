"""One tag in the field of one reader."""

import math

import attrs

from rr_async.sim.tags.base import SimTag


@attrs.define(eq=False)
class Placement:
    """How well a tag is heard at a reader. Times are those of the event loop."""

    tag: SimTag
    arrived_at: float = -math.inf
    leaves_at: float = math.inf
    hidden_until: float = -math.inf
    unpowered_until: float = -math.inf
    answer_rate: float = 1.0
    # Only a marginal tag has one.
    power_loss_seed: int | None = None
    # The tags that it touches, and the factor by which each lowers its answer rate.
    stacked_with: dict["Placement", float] = attrs.field(factory=dict, repr=False)

    def answer_chance(self, now: float, edge_time: float) -> float:
        chance = self.answer_rate
        if self.stacked_with:
            chance *= math.prod(self.stacked_with.values())
        if edge_time and not self.arrived_at + edge_time <= now <= self.leaves_at - edge_time:
            chance /= 2
        return chance

    def stack_on(self, other: "Placement", factor: float) -> None:
        self.stacked_with[other] = other.stacked_with[self] = factor

    def unstack(self) -> None:
        for other in self.stacked_with:
            del other.stacked_with[self]
        self.stacked_with.clear()

    def reset_times(self) -> None:
        self.arrived_at = self.hidden_until = self.unpowered_until = -math.inf
