import asyncio

import looptime

import rr_async as rr
from rr_async.sim import SimLine


def test_the_simulator_runs_in_looptime_as_the_docs_advise():
    async def main():
        line = SimLine()
        (tag,) = line.add_reader(1).add_tags(1)
        async with rr.Bus(line.url) as bus, rr.Monitor([bus.reader(1)], interval=600) as monitor:
            await asyncio.sleep(3600)
            return monitor.where(tag.uid) is bus.reader(1)

    with asyncio.Runner(loop_factory=looptime.new_event_loop) as runner:
        assert runner.run(main())
