"""A gateway's cabinet of two shelves, with a tag on each. The first has the door's contact."""

import asyncio
import json
from contextlib import asynccontextmanager

from rr_async.service import Gateway, Site
from rr_async.sim import Iso15693Tag, SimLine, Timing
from tests.service.journal.support import uid
from tests.service.support import TIMEOUT
from tests.support import until

DRILL, SAW, FILE = uid(1), uid(2), uid(3)
# The library item T-101, "Torque wrench".
TITLED = "410452DC70C60202600214010B0501106F020D546F72717565207772656E6368"


def zone_table(name="tools", readers=("top", "low"), door="top"):
    table = f"[[zone]]\nname = {json.dumps(name)}\nreaders = {json.dumps(readers)}\n"
    return table + (f"door = {json.dumps(door)}\n" if door else "")


class Cabinet:
    def __init__(self, folder):
        self.line = SimLine(timing=Timing.INSTANT)
        self.top, self.low, self.desk = (self.line.add_reader(at, "rr9001") for at in (1, 2, 3))
        self.drill = self.top.add(Iso15693Tag(DRILL, data=bytes.fromhex(TITLED), dsfid=6))
        self.saw = self.low.add(Iso15693Tag(SAW))
        self.file = self.desk.add(Iso15693Tag(FILE))
        self.journal = folder / "journal.db"
        self._path = folder / "site.toml"

    def site(self, more=None, *, names=("top", "low", "desk"), timeout=5):
        readers = (f'{{ address = {at}, name = "{name}" }}' for at, name in enumerate(names, 1))
        self._path.write_text(
            f'[[bus]]\nname = "hall"\nurl = "{self.line.url}"\nreaders = [{", ".join(readers)}]\n'
            f"timeout = {timeout}\nprobe_timeout = {timeout}\n"
            "[monitor]\ninterval = 0.02\nleave_after = 0.02\ncontents = true\n"
            + (zone_table() if more is None else more)
        )
        return Site.from_file(self._path)

    @asynccontextmanager
    async def running(self, more=None, **options):
        gateway = Gateway(self.site(more, **options), journal=self.journal)
        async with gateway.lifespan():
            await self.follow(gateway)
            yield gateway

    async def follow(self, gateway):
        """Wait for each reader's first look. `next_count` then starts at the first event."""
        self._feed, self._events = gateway._context.feed, gateway.events("start")
        await until(lambda: not any(state.stale for state in self._feed.readers.values()))

    async def next_count(self):
        async with asyncio.timeout(TIMEOUT):
            while (event := await anext(self._events))["type"] != "zone_counted":
                pass
        return event

    async def next_counts(self, count):
        return [await self.next_count() for _ in range(count)]

    async def open(self):
        await self._set_input(high=False)

    async def close(self):
        await self._set_input(high=True)

    async def take_drill(self):
        await self.open()
        self.top.remove(self.drill)
        await self.close()

    async def _set_input(self, *, high):
        self.top.input = high
        await until(lambda: next(iter(self._feed.readers.values())).input["high"] is high)


def brief(event):
    return event["zone"], event["taken"], event["added"]
