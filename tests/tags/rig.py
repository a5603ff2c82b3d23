"""One simulated reader on an open bus."""

from contextlib import asynccontextmanager
from itertools import count

import rr_async as rr
from rr_async.commands.status import status_error
from rr_async.sim import SimLine, Timing
from rr_async.wire.frames import Reply


class Rig:
    def __init__(self, line, sim, bus):
        self.line, self.sim, self.bus = line, sim, bus
        self.reader = bus.reader(sim.address)
        self.add = sim.add

    def sent(self):
        """Return the Cmd of each tag command since the last call."""
        cmds = [record.cmd for record in self.line.log if record.cmd and record.state != 0xF0]
        self.line.log.clear()
        return cmds

    def before(self, kind, action, nth=1):
        """Call `action` once, just before the `nth` command of that class from now."""
        execute, seen = self.reader.execute, 0

        async def watched(command):
            nonlocal seen
            if isinstance(command, kind):
                seen += 1
                if seen == nth:
                    action()
            return await execute(command)

        self.reader.execute = watched

    def unacknowledged(self, kind, status, *code, then=lambda: None, nth=1):
        """The tag obeys the `nth` command of that class, but the reader misses its answer."""
        execute, seen = self.reader.execute, count(1)

        async def unheard(command):
            result = await execute(command)
            if not (isinstance(command, kind) and next(seen) == nth):
                return result
            self.reader.execute = execute
            then()
            raise status_error(Reply(self.sim.address, status, bytes(code)))

        self.reader.execute = unheard


@asynccontextmanager
async def open_rig(model="rr3036", seed=0, timing=Timing.INSTANT, **options):
    line = SimLine(seed=seed, timing=timing)
    sim = line.add_reader(3, model, **options)
    async with rr.Bus(line.url) as bus:
        yield Rig(line, sim, bus)
