"""Predict a line's delays from what its exchanges cost, as the policy would share them."""

from collections.abc import Sequence
from typing import NamedTuple

from rr_async.monitor.options import Options
from rr_async.monitor.rules.costs import RENEWAL_BIAS
from rr_async.monitor.rules.deadlines import Obstacle, is_crowded, margin
from rr_async.monitor.rules.evidence import FADE_WAIT, MAX_MISS_RATE
from rr_async.monitor.rules.policy import SHARES, URGENT_SHARE, Lane
from rr_async.wire.model import Model

# The part of the line that confirmations and new tags are taken to leave, on a site in use.
_LEFT_BY_TRAFFIC = 0.83
# A line whose tags miss more than this share of commands is taken to have fades too.
_FADING_RATE = 0.015


class Costs(NamedTuple):
    """Seconds of line time, as measured at one reader."""

    look: float  # A continued scan that finds nothing.
    ping: float  # The first form of `pings.trial_ping`. It is not used for a Lite.
    renewal: float  # A renewed scan of an empty field.
    per_tag: float  # Each tag that a scan hears.


class Load(NamedTuple):
    """One reader of a line, with its resting tags."""

    model: Model
    tags: int
    costs: Costs
    options: Options
    # The share of commands that its tags miss, on average.
    miss_rate: float = 0.0


class Forecast(NamedTuple):
    arrival: float  # The mean seconds from a tag's coming to its event.
    departure: float  # The most seconds from a resting tag's going to its event.
    obstacle: str | None  # Why `max_interval` cannot be kept, and the remedy.


def forecast(line: Sequence[Load]) -> list[Forecast]:
    """Return a forecast for each reader of one line."""
    urgent = [load for load in line if load.options.max_interval]
    periods = [_urgent_period(load, urgent, line) for load in line]
    taken = sum(_look(load) / period for load, period in zip(line, periods, strict=True) if period)
    spare = (1 - min(taken, URGENT_SHARE)) * _LEFT_BY_TRAFFIC
    checks = [_check(load, in_steps=bool(urgent)) for load in line]
    lap_work = sum(seconds for seconds, _ in checks)
    look_share = SHARES[Lane.LOOK] / (SHARES[Lane.LOOK] + SHARES[Lane.ROUND]) if lap_work else 1.0
    # Each missed check is repeated, and that goes before looks and the round alike.
    # A Lite's tag that misses a renewal is awake, so the looks that are made anyway hear it.
    pinged = (load for load in line if load.model is not Model.LITE)
    repeats = sum(load.tags * (_tries(load) - 1) * load.costs.look for load in pinged)
    spare /= 1 + (1 - look_share) * repeats / lap_work if lap_work else 1
    lap = lap_work / (spare * (1 - look_share)) if lap_work else 0.0
    looks = sum(map(_look, line))
    cycle = looks / (spare * look_share)
    wait = sum(
        seconds / lap * _hold_up(load, longest, looks)
        for load, (seconds, longest) in zip(line, checks, strict=True)
        if seconds
    )
    # The monitor waits out fades on a whole line, once it has seen one there.
    misses = sum(load.tags * load.miss_rate for load in line)
    has_fades = misses > _FADING_RATE * sum(load.tags for load in line)

    forecasts = []
    for load, period, (seconds, longest) in zip(line, periods, checks, strict=True):
        options = load.options
        # A renewal is a look too.
        between_looks = 1 / (1 / cycle + 1 / lap) if seconds == longest > 0 else cycle
        between_looks = min(max(between_looks, options.interval), period or float("inf"))
        missed_looks = _tries(load) - 1
        arrival = between_looks * (0.5 + missed_looks) + wait + _look(load) / 2 + load.costs.per_tag
        silence = max(options.leave_after, FADE_WAIT * has_fades)
        departure = max(lap, options.interval) + silence + 2 * longest
        forecasts.append(Forecast(arrival, departure, _obstacle(load, urgent, line)))
    return forecasts


def _look(load: Load) -> float:
    """What one turn of looking costs a reader."""
    options, costs = load.options, load.costs
    if options.iso15693 and options.follows_cards and load.model is Model.RR3036:
        # It switches its mode twice, which wakes all its tags.
        return 2 * costs.look + _renewal(load)
    return costs.look * (1.5 if options.input and load.model is Model.RR9001 else 1)


def _tries(load: Load) -> float:
    """How many commands it takes, on average, until a tag answers one."""
    return 1 / (1 - min(load.miss_rate, MAX_MISS_RATE))


def _renewal(load: Load) -> float:
    return load.costs.renewal + load.tags * load.costs.per_tag


def _check(load: Load, *, in_steps: bool) -> tuple[float, float]:
    """What checking all of a reader's tags costs, and the longest exchange in that."""
    if not load.tags:
        return 0.0, 0.0
    if load.model is Model.LITE:
        return _renewal(load), _renewal(load)
    pings = load.tags * load.costs.ping
    if not in_steps and _renewal(load) < RENEWAL_BIAS * pings:
        return _renewal(load), _renewal(load)
    return pings, load.costs.ping


def _hold_up(load: Load, longest: float, looks: float) -> float:
    """What a tag that comes during a reader's check waits, beyond the even cycle of `looks`."""
    # A Lite often confirms a departure by a second renewal, right behind the first.
    stretch = 1.65 * longest if load.model is Model.LITE else longest
    return max(stretch - looks, 0.0) / 2


def _step(line: Sequence[Load]) -> float:
    return max(load.costs.look + load.costs.per_tag for load in line)


def _urgent_period(load: Load, urgent: list[Load], line: Sequence[Load]) -> float | None:
    if not (limit := load.options.max_interval):
        return None
    return max(limit - margin(limit, _look(load), _step(line)), _look(load))


def _obstacle(load: Load, urgent: list[Load], line: Sequence[Load]) -> str | None:
    if not (limit := load.options.max_interval):
        return None
    lites = [_renewal(other) for other in line if other.model is Model.LITE]
    if lites and max(lites) > margin(limit, _look(load), _step(line)):
        return Obstacle.LITE.value
    if is_crowded(limit, len(urgent), _look(load), _step(line)):
        return Obstacle.CROWD.value
    return None
