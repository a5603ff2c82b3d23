import asyncio
import os

import pytest

from rr_async.cli.output.background_writer import BackgroundWriter
from tests.cli.shell import read_until
from tests.support import until
from tests.systems import needs_posix_files


@pytest.fixture
def pipe():
    reading, writing = os.pipe()
    with open(reading, "rb") as source, open(writing, "w") as sink:
        yield source, sink


@pytest.mark.parametrize("blocks", [True, pytest.param(False, marks=needs_posix_files)])
def test_a_stalled_pipe_holds_up_only_the_sender_and_loses_nothing(pipe, blocks):
    source, sink = pipe
    if not blocks:
        os.set_blocking(sink.fileno(), False)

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


async def test_a_closed_pipe_shows_with_no_write(pipe):
    source, sink = pipe
    with BackgroundWriter(sink) as writer:
        assert not writer.is_broken
        source.close()
        await until(lambda: writer.is_broken)
        assert writer.failure is None
