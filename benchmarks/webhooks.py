"""How fast a webhook gets a backlog from the journal. The endpoint shares the event loop."""

import asyncio
import socket
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import rr_async as rr
from benchmarks.endpoint import SECRET, Endpoint
from benchmarks.report import at_least
from rr_async.service import Gateway, Site
from rr_async.service.gateway import context_of

_SITE = """
[[bus]]
name = "bus"
url = "sim://"
readers = [1]
[journal]
path = "journal.db"
[[webhook]]
url = "{url}"
secret = "{secret}"
"""


async def measure(folder: Path, count: int = 5000) -> list[str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        endpoint = Endpoint(probe.getsockname()[1])
    (path := folder / "site.toml").write_text(_SITE.format(url=endpoint.url, secret=SECRET))
    async with (gateway := Gateway(Site.from_file(path))).lifespan():
        feed, reader = context_of(gateway).feed, gateway.site.reader("bus-1")
        assert feed is not None
        for number in range(count // 2):
            visit = reader, rr.Uid(f"E004{number:012X}"), datetime.now(UTC)
            feed.post(rr.TagArrived(*visit, dsfid=0))
            feed.post(rr.TagLeft(*visit))
    async with endpoint.listening(), Gateway(Site.from_file(path)).lifespan():
        started, cpu = time.perf_counter(), time.process_time()
        async with asyncio.timeout(count / 10):
            while len(endpoint.received) < count:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    assert len(endpoint.events) == len(endpoint.received)
    return [
        f"a backlog of {count} events, each second: {at_least(count / seconds, 200, '')}",
        f"CPU for an event, with the endpoint's: {cpu / count * 1000:.2f} ms",
    ]


def run() -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(measure(Path(folder)))
