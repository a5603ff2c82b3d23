"""Run a site's monitor, and pass its events to a display until it is time to stop."""

import asyncio
import errno
import math
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import anyio

from rr_async.cli.shared.background_writer import BackgroundWriter
from rr_async.cli.shared.event_loop import run
from rr_async.cli.shared.event_view.for_programs import CsvDisplay, Display, JsonDisplay
from rr_async.cli.shared.failures import Interrupted
from rr_async.service import EventEncoder, Site

_TICK = 0.2


def follow(site: Site, form: str, *, seconds: float | None, wait: bool, trace: bool) -> None:
    """A signal and a closed pipe are ordinary ways to end this."""
    writer = BackgroundWriter(sys.stdout)
    display = _display_for(form, site, writer, trace)
    with suppress(Interrupted), writer:
        try:
            run(lambda: _show_events(site, display, writer, seconds, wait), trace=trace)
        finally:
            display.finish()
    if writer.failure is not None and writer.failure.errno != errno.EPIPE:
        raise OSError(writer.failure.errno, writer.failure.strerror, "the output")


def _display_for(form: str, site: Site, writer: BackgroundWriter, trace: bool) -> Display:
    if form == "json":
        return JsonDisplay(writer)
    if form == "csv":
        return CsvDisplay(writer)
    from rr_async.cli.shared.event_view.for_people import display_for_people

    # A trace would write all over the table.
    may_redraw = form == "live" and not (trace and sys.stderr.isatty())
    return display_for_people(site, writer, may_redraw=may_redraw)


async def _show_events(
    site: Site, display: Display, writer: BackgroundWriter, seconds: float | None, wait: bool
) -> None:
    async def keep_time() -> None:
        end = anyio.current_time() + (math.inf if seconds is None else seconds)
        while (left := end - anyio.current_time()) > 0 and not writer.is_broken:
            display.refresh()
            await asyncio.sleep(min(_TICK, left))
        # The events that are buffered still come out.
        await site.monitor.aclose()

    encoder = EventEncoder(site)
    async with _opened(site, wait), anyio.create_task_group() as tasks:
        events = site.monitor.events()
        display.begin()
        tasks.start_soon(keep_time)
        async for event in events:
            await display.show(encoder.encode(event))
        tasks.cancel_scope.cancel()


@asynccontextmanager
async def _opened(site: Site, wait: bool) -> AsyncIterator[None]:
    """Open the site. Unless `wait`, a port that cannot be had is an error."""
    async with AsyncExitStack() as stack:
        if wait:
            await stack.enter_async_context(site)
        else:
            for bus in site.buses.values():
                stack.push_async_callback(bus.aclose)
                await bus.open(wait=True)
            await stack.enter_async_context(site.monitor)
        yield
