"""Read stdin line by line beside other work, whatever stdin is."""

import asyncio
import codecs
import errno
import os
import re
import signal
import sys
from collections.abc import AsyncIterator
from functools import partial

from rr_async.cli.threads import in_thread
from rr_async.wire.text import detect_encoding

_CHUNK_SIZE = 4096
_RETRY_PAUSE = 0.25


async def typed_lines(max_length: int) -> AsyncIterator[str]:
    """Yield each line until the input ends. A longer one is cut to `max_length + 1` characters."""
    decoder, rest = None, ""
    async for chunk in _chunks():
        if decoder is None:
            decoder = codecs.getincrementaldecoder(detect_encoding(chunk[:4]))("replace")
        *lines, rest = (
            it[: max_length + 1] for it in re.split("[\r\n]", rest + decoder.decode(chunk))
        )
        for line in lines:
            yield line
            # A flood of lines must not starve the other work.
            await asyncio.sleep(0)
    if rest:
        yield rest


async def _chunks() -> AsyncIterator[bytes]:
    try:
        descriptor = sys.stdin.fileno()
    except (AttributeError, OSError, ValueError):
        return
    while (chunk := await in_thread(partial(_read, descriptor))) != b"":
        if chunk is None:
            await asyncio.sleep(_RETRY_PAUSE)
        else:
            yield chunk


def _read(descriptor: int) -> bytes | None:
    """Return None if there may be input later, as when a background job is brought forward."""
    if sys.platform != "win32":
        # Otherwise a background job that reads its terminal is stopped. Now the read fails.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTIN])
    try:
        return os.read(descriptor, _CHUNK_SIZE)
    except OSError as error:
        return None if error.errno in (errno.EIO, errno.EAGAIN) else b""
