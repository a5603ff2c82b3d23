"""Run a site's monitor, and pass its events to a display until it is time to stop."""

import asyncio
import math
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path

import anyio
import click

from rr_async.bus import Bus
from rr_async.cli.event_loop import run
from rr_async.cli.failures import Interrupted, fail_if_any
from rr_async.cli.output.background_writer import BackgroundWriter
from rr_async.cli.output.events.display import CsvDisplay, Display, JsonDisplay
from rr_async.cli.recording import record_buses
from rr_async.cli.several_readers import describe_readers
from rr_async.errors import CollisionError, LinkError, RRError, located
from rr_async.line.capture.player import ReplayEndedError, ReplayFinishedError
from rr_async.reader import handle_of
from rr_async.service import EventEncoder, Site
from rr_async.wire.frames import BROADCAST

_REFRESH_INTERVAL = 0.2


def follow(
    site: Site,
    form: str,
    *,
    seconds: float | None,
    wait: bool = False,
    trace: bool = False,
    record: Path | None = None,
    expects_one_reader: bool = False,
) -> None:
    """Show the readers that the site's monitor has. A signal or a closed pipe is an ordinary end.

    Unless `wait`, a port that cannot be opened is an error. So is a replay that ends early.
    """
    writer = BackgroundWriter(sys.stdout)
    display = _display_for(form, site, writer, trace)

    buses = [
        site.buses[name] for name in dict.fromkeys(map(site.bus_name_of, site.monitor.readers))
    ]
    record_buses(buses, record)
    ends: list[RRError] = []

    async def main() -> list[RRError]:
        async with AsyncExitStack() as stack:
            for bus in buses:
                stack.push_async_callback(bus.aclose)
                if expects_one_reader:
                    await _open_for_one_reader(bus, wait, trace)
                else:
                    await bus.open(wait=not wait)
            await _show_events(site, display, writer, seconds, partial(_replay_end_errors, buses))
            return _replay_end_errors(buses)

    with (
        suppress(Interrupted),
        writer,
        display.showing_warnings("rr_async.monitor"),
        display.showing_warnings("rr_async.capture"),
    ):
        try:
            ends = run(main, trace=trace)
        finally:
            display.finish()
    if writer.failure is not None and not writer.was_closed:
        raise OSError(writer.failure.errno, writer.failure.strerror, "the output")
    fail_if_any([end for end in ends if not isinstance(end, ReplayFinishedError)])


def _replay_end_errors(buses: list[Bus]) -> list[RRError]:
    """Return why each bus has ended, if all are replays that cannot continue."""
    ends: list[RRError] = []
    for bus in buses:
        outage = handle_of(bus.reader(BROADCAST)).line.admission.outage
        if not isinstance(outage, ReplayEndedError):
            return []
        ends.append(located(type(outage)(outage.problem, hint=outage.hint), bus.url))
    return ends


async def _open_for_one_reader(bus: Bus, wait: bool, trace: bool) -> None:
    try:
        await bus.open(wait=True)
    except LinkError:
        if not wait:
            raise
        await bus.open(wait=False)
        return
    # Any other error may be temporary, and shows as an offline reader.
    with suppress(RRError):
        # One garbled reply may be noise.
        has_several = await _is_garbled(bus) and await _is_garbled(bus)
        if has_several and (listing := await describe_readers(bus, only_one=False, trace=trace)):
            raise click.ClickException(listing)


async def _is_garbled(bus: Bus) -> bool:
    try:
        await handle_of(bus.reader(BROADCAST)).find()
    except CollisionError:
        return True
    return False


def _display_for(form: str, site: Site, writer: BackgroundWriter, trace: bool) -> Display:
    if form == "json":
        return JsonDisplay(writer)
    if form == "csv":
        return CsvDisplay(writer)
    from rr_async.cli.output.events.text_display import make_text_display

    # A trace would write all over the table.
    may_redraw = form == "live" and not (trace and sys.stderr.isatty())
    return make_text_display(site, writer, may_redraw=may_redraw)


async def _show_events(
    site: Site,
    display: Display,
    writer: BackgroundWriter,
    seconds: float | None,
    has_ended: Callable[[], object],
) -> None:
    async def refresh_until_done() -> None:
        end = anyio.current_time() + (math.inf if seconds is None else seconds)
        while (left := end - anyio.current_time()) > 0 and not (writer.is_broken or has_ended()):
            display.refresh()
            await asyncio.sleep(min(_REFRESH_INTERVAL, left))
        # The events that are buffered still come out.
        await site.monitor.aclose()

    encoder = EventEncoder(site)
    async with site.monitor, anyio.create_task_group() as tasks:
        events = site.monitor.events()
        display.begin()
        tasks.start_soon(refresh_until_done)
        async for event in events:
            await display.show(encoder.encode(event))
        tasks.cancel_scope.cancel()
