"""A table for sizing a line of RR9001s: readers and tags against delays, in virtual time."""

from statistics import mean

from benchmarks.delays import observing
from benchmarks.observers import Observer
from benchmarks.sites import Layout, host_visitors
from benchmarks.virtual import run_in_virtual_time

READERS, TAGS = (1, 4, 8, 16, 32), (0, 5, 20, 50)
SECONDS, VISITORS_A_SECOND = 500, 0.2


async def delays(layout: Layout) -> str:
    line = layout.build()
    async with observing(line.url, layout, Observer.monitor) as observer:
        visits = await host_visitors(line, layout, SECONDS)
        await observer.until_gone(visits)
    arrival, departure = (
        mean(observer.arrival_delays(visits)),
        max(observer.departure_delays(visits)),
    )
    return f"{arrival:.2f} / {departure:.1f}"


def run() -> list[str]:
    rows = [["Readers", *(f"{tags} tags each" for tags in TAGS)], ["---"] * (1 + len(TAGS))]
    for readers in READERS:
        layouts = (Layout("rr9001", readers, tags, 0, VISITORS_A_SECOND) for tags in TAGS)
        rows.append([str(readers), *(run_in_virtual_time(delays(layout)) for layout in layouts)])
    table = [f"| {' | '.join(row)} |" for row in rows]
    return ["mean arrival delay / worst departure delay, in seconds", *table]
