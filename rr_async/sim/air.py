"""How well readers and tags hear each other."""

from typing import Any, ClassVar

import attrs

from rr_async.checks import Validator, flag, seconds_in


def check_number(name: str, value: object, high: float) -> float:
    if not isinstance(value, int | float) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not 0 <= value <= high:
        raise ValueError(f"{name} must be from 0 to {high:g}, not {value}")
    return value


def _up_to(high: float) -> Validator:
    def validate(_: object, attribute: "attrs.Attribute[Any]", value: object) -> None:
        check_number(attribute.name, value, high)

    return validate


def _share_range(_: object, attribute: "attrs.Attribute[Any]", value: object) -> None:
    if not isinstance(value, tuple) or len(value) != 2:
        raise TypeError(f"{attribute.name} must be a pair such as (0.5, 0.9), not {value!r}")
    low, high = (check_number(attribute.name, share, 1) for share in value)
    if low > high:
        raise ValueError(f"{attribute.name} must have its lower share first, not {value}")


@attrs.frozen(kw_only=True)
class Air:
    """Radio conditions for a `SimLine`. Shares and rates of misses are from 0 to 1.

    In `Air()` every tag answers every command. Start from it or from a preset, as in
    `attrs.evolve(Air.TYPICAL, miss_rate=0.05)`. The presets are assumptions, not measurements.
    """

    GOOD: ClassVar["Air"]
    """1% of misses, a weak start and end of each visit, and air times."""
    TYPICAL: ClassVar["Air"]
    """`GOOD`, with marginal tags, fades and stacks."""
    CROSSTALK: ClassVar["Air"]
    """`GOOD`, with 20% more misses for each neighbouring reader whose field is on."""

    miss_rate: float = attrs.field(default=0.0, validator=_up_to(1))
    """The share of commands that any tag or card misses."""
    edge_time: float = attrs.field(default=0.0, validator=seconds_in())
    """The seconds at the start and end of a visit in which a tag answers half as often."""
    air_time: bool = attrs.field(default=False, validator=flag)
    """Whether an ISO15693 command takes at least as long as its bytes need at 26.48 kbit/s."""
    marginal_share: float = attrs.field(default=0.0, validator=_up_to(1))
    """The share of tags that lie at the limit of the reader's range."""
    marginal_answers: tuple[float, float] = attrs.field(default=(0.5, 0.95), validator=_share_range)
    """The lowest and highest share of commands that a marginal tag answers."""
    power_losses_per_second: float = attrs.field(default=0.2, validator=_up_to(1000))
    """How often a marginal tag loses power for a moment, and with it its state."""
    fades_per_hour: float = attrs.field(default=0.0, validator=_up_to(36_000))
    """How often something hides a part of each reader's tags."""
    fade_share: float = attrs.field(default=0.3, validator=_up_to(1))
    """The share of a reader's tags that a fade hides. Half of those also lose power."""
    fade_time: float = attrs.field(default=0.3, validator=seconds_in())
    """The median length of a fade in seconds. Lengths are log-normal, with a sigma of 1."""
    stack_share: float = attrs.field(default=0.0, validator=_up_to(1))
    """The share of visitors that are laid on another tag."""
    stack_answers: tuple[float, float] = attrs.field(default=(0.3, 0.8), validator=_share_range)
    """The lowest and highest factor by which both tags of a stack answer less often."""
    crosstalk: float = attrs.field(default=0.0, validator=_up_to(1))
    """The further share of misses for each neighbouring reader whose field is on."""


Air.GOOD = Air(miss_rate=0.01, edge_time=0.05, air_time=True)
Air.TYPICAL = attrs.evolve(Air.GOOD, marginal_share=0.05, fades_per_hour=12, stack_share=0.05)
Air.CROSSTALK = attrs.evolve(Air.GOOD, crosstalk=0.2)
