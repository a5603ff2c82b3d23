import asyncio
import os

import pytest

from rr_async.cli.output.background_writer import BackgroundWriter
from tests.cli.shell import posix_only, read_until

pytestmark = posix_only


@pytest.fixture
def pipe():
    reading, writing = os.pipe()
    with open(reading, "rb") as source, open(writing, "w") as sink:
        yield source, sink


@pytest.mark.parametrize("blocks", [True, False])
def test_a_stalled_pipe_holds_up_only_the_sender_and_loses_nothing(pipe, blocks):
    source, sink = pipe
    os.set_blocking(sink.fileno(), blocks)

    async def main():
        lines = 0
        while writer.offer("x" * 99 + "\n"):
            lines += 1
        sending = asyncio.create_task(writer.send("end"))
        await asyncio.sleep(0)
        received = await asyncio.to_thread(read_until, source.fileno(), b"end")
        await sending
        assert received.count(b"\n") == lines

    with BackgroundWriter(sink) as writer:
        asyncio.run(main())


def test_a_closed_pipe_shows_with_no_write(pipe):
    source, sink = pipe
    with BackgroundWriter(sink) as writer:
        assert not writer.is_broken
        source.close()
        assert writer.is_broken
