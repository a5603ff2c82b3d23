"""The monitor in each situation that it must get right, in virtual time.

One run on pseudo-terminals, in real time, goes on meanwhile and cross-checks the delays.
"""

import asyncio
import contextlib
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from statistics import mean

import rr_async as rr
from benchmarks import scenarios
from benchmarks.delays import Delays, callers_waits, compare, observing, pooled
from benchmarks.observers import Observer
from benchmarks.report import at_least, at_most, percentile
from benchmarks.sites import Layout, served
from benchmarks.virtual import run_in_virtual_time as virtually

MODELS = ("rr9001", "rr3036", "lite")
READERS, TAGS, VISITORS_A_SECOND = 16, 20, 0.5
# Two periods of the timed renewals, for each of these seeds.
SECONDS, SEEDS = 400, range(2)
# By the delay of the link: arrivals so many times sooner, and departures within so many sweeps.
LINKS = {0.0: (10, 2.5), 0.016: (6, 3), 0.1: (2, 3.5)}
# The cross-check runs this many lines at once, for this long.
PTY_LINES, PTY_SECONDS = 4, 100


def reference(model: str, seed: int = 0, delay: float = 0.0) -> Layout:
    return Layout(model, READERS, TAGS, seed, VISITORS_A_SECOND, delay)


def measure(model: str, plotted: dict[str, Delays]) -> Iterator[str]:
    # A Lite's scan cannot be cut short, so its figures are limits and have no target.
    def most(value: float, target: float, unit: str) -> str:
        return f"{value:.3g}{unit}" if model == "lite" else at_most(value, target, unit)

    def least(value: float, target: float, unit: str) -> str:
        return f"{value:.3g}{unit}" if model == "lite" else at_least(value, target, unit)

    def delays(name: str, found: Delays, sooner: float, sweeps: float) -> Iterator[str]:
        ratio = least(found.times_sooner, sooner, " times sooner")
        yield f"{name}, mean arrival: {mean(found.arrivals):.2f} s, {ratio}"
        ratio = most(found.worst_in_sweeps, sweeps, " sweeps")
        yield f"{name}, worst departure: {max(found.departures):.1f} s, {ratio}"

    for delay, targets in LINKS.items():
        found = pooled([virtually(compare(reference(model, s, delay), SECONDS)) for s in SEEDS])
        plotted.setdefault(model, found)
        yield from delays(f"link +{delay * 1000:g} ms", found, *targets)
    early = [virtually(compare(reference(model, s), 30, taken_early=2)) for s in range(16)]
    yield from delays("tags taken at the start", pooled(early), *LINKS[0.0])
    busy, idle = (
        percentile(
            virtually(callers_waits(reference(model), SECONDS, is_monitored=monitored)), 0.95
        )
        for monitored in (True, False)
    )
    yield f"a caller's command, 95th percentile: {busy * 1000:.0f} ms, {most(busy / idle, 3, 'x')}"
    for cards in (False, True) if model == "rr3036" else (False,):
        right, late = virtually(scenarios.taps(model, model, 100, cards=cards))
        name = "card taps" if cards else "taps"
        yield f"{name}: {least(right, 100, ' of 100')}, and {late} late looks"
    yield f"short stays: {least(virtually(scenarios.short_stays(model, 30)), 29, ' of 30')}"
    yield f"in two places: {most(virtually(scenarios.moves(model, 40)), 1, ' s')}"
    yield f"the last of a tray: {most(virtually(scenarios.trays(model, 16)), 4, ' s')}"
    false = virtually(scenarios.short_fades(model, 80))
    yield f"false departures: {most(false, 0, ' in 80 fades')}"
    yield f"back after a long fade: {most(virtually(scenarios.long_fades(model, 32)), 10, ' s')}"
    yield f"found with the field left off: {virtually(scenarios.field_left_off(model)):.2f} s"
    yield f"initial: {least(virtually(scenarios.tags_at_the_start(model)), 320, ' of 320')}"
    if model == "rr3036":
        visits = virtually(scenarios.resting_phone(30)).count(rr.TagArrived)
        yield f"a phone that rests for 30 s: {most(visits, 1, ' visit')}"


async def on_pseudo_terminals() -> tuple[float, float]:
    """Give the mean arrival delay and the worst departure delay."""
    layouts = [reference("rr9001", seed) for seed in range(PTY_LINES)]
    async with contextlib.AsyncExitStack() as stack:
        server = stack.enter_context(served(layouts))
        observers = [
            await stack.enter_async_context(observing(path, layout, Observer.monitor))
            for path, layout in zip(server.paths, layouts, strict=True)
        ]
        arrivals, departures = [], []
        for observer, visits in zip(
            observers, await server.host_visitors(PTY_SECONDS), strict=True
        ):
            await observer.until_gone(visits)
            arrivals += observer.arrival_delays(visits)
            departures += observer.departure_delays(visits)
    return mean(arrivals), max(departures)


def cross_check() -> str:
    arrival, departure = asyncio.run(on_pseudo_terminals())
    same = pooled(
        [virtually(compare(reference("rr9001", s), PTY_SECONDS)) for s in range(PTY_LINES)]
    )
    return (
        f"rr9001 on pseudo-terminals: mean arrival {arrival:.2f} s and worst departure "
        f"{departure:.1f} s, against {mean(same.arrivals):.2f} s and {max(same.departures):.1f} s "
        "for the same visitors in virtual time"
    )


def plot(delays: dict[str, Delays], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlim=(0.02, 10), ylabel="share of arrivals reported")
    for colour, (model, found) in enumerate(delays.items()):
        axes.ecdf(found.arrivals, color=f"C{colour}", label=f"{model}, Monitor")
        label = f"{model}, loop of renewed scans"
        axes.ecdf(found.loop_arrivals, color=f"C{colour}", ls=":", label=label)
    axes.set_xlabel(f"seconds since the tag arrived ({READERS} readers, {TAGS} resting tags each)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="upper left")
    figure.savefig(path, dpi=110)


def run(plot_path: str | None = None) -> list[str]:
    plotted: dict[str, Delays] = {}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        real = process.submit(cross_check)
        lines = [f"{model}: {line}" for model in MODELS for line in measure(model, plotted)]
        lines.append(real.result())
    if plot_path:
        plot(plotted, plot_path)
    return lines
