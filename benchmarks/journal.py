"""The journal's rate, and what its length costs. This needs 2 GB in the temporary folder."""

import asyncio
import random
import sqlite3
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from datetime import UTC, datetime
from pathlib import Path

import rr_async as rr
from benchmarks.report import at_least, at_most, percentile
from rr_async.service import Site
from rr_async.service.config.schema import JournalEntry
from rr_async.service.events.query import Query
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.restart import apply_site_changes
from rr_async.service.journal.journal import open_journal

READERS, RESTING, VISITORS = 64, 20, 5000
RATE, TICK = 5000, 0.002

# Visits in the journal's own format, two events a second. Posting them would take minutes.
_VISITS = f"""
WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers LIMIT :count)
INSERT INTO events SELECT
    :first + n, :first + (n | 1), :age, NULL, :run || '-' || (:first + n),
    iif(n & 1, 'tag_left', 'tag_arrived'),
    strftime('%Y-%m-%dT%H:%M:%fZ', 1893456000 + n / 2, 'unixepoch'),
    'bus', 'bus-' || (n / 2 % {READERS}), n / 2 % {READERS},
    printf('E004%012X', n / 2 * 2477 % {VISITORS}), iif(n & 1, '{{}}', '{{"dsfid":0}}')
FROM numbers
"""


def _uid(number: int) -> rr.Uid:
    return rr.Uid(f"E004{number:012X}")


def _site() -> Site:
    return Site.from_url("sim://", range(READERS))


@asynccontextmanager
async def _started(site: Site, path: Path, max_mb: int = 100_000) -> AsyncIterator[Feed]:
    async with open_journal(JournalEntry(path=str(path), max_mb=max_mb)) as journal:
        apply_site_changes(site, journal)
        await journal.flush()
        yield Feed(site, 4096, journal)


async def _fill(path: Path, count: int) -> str:
    """Make a journal of the resting tags' arrivals and `count` other events. Return their run."""
    async with _started(site := _site(), path) as feed:
        for number in range(READERS * RESTING):
            reader = site.reader(f"bus-{number % READERS}")
            feed.post(rr.TagArrived(reader, _uid(VISITORS + number), datetime.now(UTC), dsfid=0))
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
        db.executescript("PRAGMA cache_size = -100000; PRAGMA threads = 2")
        last, age = db.execute("SELECT position, age FROM journal").fetchone()
        run = feed.newest.run
        # Sorting once is far quicker than keeping these two in order.
        slow = "SELECT name, sql FROM sqlite_master WHERE name IN ('by_uid', 'by_reader')"
        indexes = dict(db.execute(slow))
        db.executescript("".join(f"DROP INDEX {name};" for name in indexes))
        db.execute(_VISITS, {"count": count, "first": last + 1, "age": int(age), "run": run})
        db.executescript(";".join(indexes.values()))
        db.execute("UPDATE journal SET position = ?", [last + count])
        db.execute("UPDATE runs SET last = ?", [last + count])
        db.execute(
            "INSERT INTO hours SELECT substr(time, 1, 13), position, position + 7199 FROM events "
            "WHERE position > ? AND (position - ?) % 7200 = 1",
            [last, last],
        )
        db.executescript("PRAGMA synchronous = FULL; PRAGMA journal_mode = WAL")
    return run


async def _compare(journals: dict[int, tuple[Path, str]], rounds: int) -> list[str]:
    took: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    draw = random.Random(0)
    for _ in range(rounds):
        for count, (path, run) in journals.items():
            site, started = _site(), time.perf_counter()
            async with _started(site, path) as feed:
                took["a start"][count].append(time.perf_counter() - started)
                assert len(feed.replay()) == READERS * RESTING
                query = Query.parse(uid=_uid(draw.randrange(VISITORS)))
                started = time.perf_counter()
                assert (await feed.history(query)).events
                took["a query by UID"][count].append(time.perf_counter() - started)
                subscription = feed.subscribe(4096, f"{run}-{draw.randrange(count - 1000)}")
                started = time.perf_counter()
                for _ in range(1000):
                    [message] = await subscription.take(1)
                    assert message.record["id"].startswith(run)
                took["a resume, for 1000 events"][count].append(time.perf_counter() - started)
    lines = []
    for what, times in took.items():
        few, many = (statistics.median(times[count]) * 1000 for count in journals)
        lines.append(f"{what}: {few:.1f} ms and {many:.1f} ms, {at_most(many / few, 1.5)}")
    return lines


async def _load(site: Site, feed: Feed, rate: float, seconds: float) -> tuple[float, str]:
    """Post visits to a subscriber. Return the events a second that it got, and the delays."""
    readers, draw = list(site.readers.values()), random.Random(1)
    subscription, total = feed.subscribe(4096, str(feed.newest)), int(rate * seconds) // 2 * 2
    posted: list[float] = []
    delays: list[float] = []
    stalls: list[float] = []
    problems: set[str | None] = set()

    async def listen() -> None:
        while len(delays) < total:
            for message in await subscription.take(64):
                problems.add(feed.journal and feed.journal.problem)
                assert message.record["uid"]
                delays.append(time.perf_counter() - posted[len(delays)])

    listener = asyncio.create_task(listen())
    started, cpu = time.perf_counter(), time.process_time()
    while len(posted) < total:
        before = time.perf_counter()
        due = min(total, (before - started) * rate, len(posted) + 200)
        while len(posted) < due:
            visit = draw.choice(readers), _uid(draw.randrange(VISITORS)), datetime.now(UTC)
            feed.post(rr.TagArrived(*visit, dsfid=0))
            feed.post(rr.TagLeft(*visit))
            posted += [time.perf_counter()] * 2
        await asyncio.sleep(TICK)
        stalls.append(time.perf_counter() - before - TICK)
    await listener
    # Then events were sent unstored, and their rate says nothing.
    for problem in filter(None, problems):
        return 0, f"MISSED, as {problem}"
    return total / (time.perf_counter() - started), (
        f"{(time.process_time() - cpu) / total * 1e6:.0f} us of CPU each; "
        f"sent after {percentile(delays, 0.5) * 1000:.1f} ms (99%: "
        f"{percentile(delays, 0.99) * 1000:.0f} ms); a timer on the loop is late by "
        f"{percentile(stalls, 0.99) * 1000:.1f} ms (99%), at worst {max(stalls) * 1000:.0f} ms"
    )


async def measure(few: int = 1_000_000, rounds: int = 31, seconds: float = 10) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        paths = {count: Path(folder, f"{count}.db") for count in (few, 10 * few)}
        journals = {count: (path, await _fill(path, count)) for count, path in paths.items()}
        size = paths[10 * few].stat().st_size
        lines = [f"{few} and {10 * few} events, of {size / (10 * few):.0f} bytes each:"]
        lines += await _compare(journals, rounds)
        _, delays = await _load(site := _site(), Feed(site, 4096), RATE, seconds)
        lines.append(f"{RATE} events a second with no journal: {delays}")
        # At its limit, so that it trims as much as it adds.
        async with _started(site, paths[10 * few], max(1, size // 1_000_000)) as feed:
            _, delays = await _load(site, feed, RATE, seconds)
            lines.append(f"{RATE} a second into the longer journal, as it is trimmed: {delays}")
            rate, _ = await _load(site, feed, 2 * RATE, seconds / 2)
            lines.append(f"offered {2 * RATE} a second, it takes {at_least(rate / 1000, 5, 'k')}")
    return lines


def run() -> list[str]:
    return asyncio.run(measure())
