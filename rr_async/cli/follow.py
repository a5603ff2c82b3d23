"""Pass the events of a site's monitor, or of a gateway, to a display until it is time to stop."""

import asyncio
import math
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator, Mapping
from contextlib import AsyncExitStack, ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import anyio
import click

from rr_async.bus import Bus
from rr_async.cli.event_loop import run
from rr_async.cli.failures import Interrupted, fail_if_any
from rr_async.cli.gateway import GatewayTarget
from rr_async.cli.output.background_writer import BackgroundWriter
from rr_async.cli.output.csv_rows import switch_stdout_to_utf8
from rr_async.cli.output.events.display import CsvDisplay, Display, JsonDisplay
from rr_async.cli.output.streams import is_terminal
from rr_async.cli.recording import record_buses
from rr_async.cli.several_readers import describe_readers
from rr_async.diagnostics.running import at_once
from rr_async.errors import CollisionError, LinkError, RRError, located
from rr_async.line.capture.player import ReplayEndedError, ReplayFinishedError
from rr_async.reader import Reader, handle_of
from rr_async.service import EventEncoder, Site
from rr_async.service.events.records import Record
from rr_async.wire.frames import BROADCAST

if TYPE_CHECKING:  # It needs an extra.
    from rr_async.client import Client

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
    writer = _writer_for(form)
    readers = {site.name_of(reader): reader for reader in site.monitor.readers}
    display = _display_for(form, readers, writer, trace)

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
            encoder, has_ended = EventEncoder(site), partial(_replay_end_errors, buses)
            async with site.monitor as monitor:
                events = (encoder.encode(event) async for event in monitor.events())
                await _show_until_done(events, monitor.aclose, display, writer, seconds, has_ended)
            return _replay_end_errors(buses)

    with _displaying(display, writer):
        ends = run(main, trace=trace)
    fail_if_any([end for end in ends if not isinstance(end, ReplayFinishedError)])


def follow_gateway(
    target: GatewayTarget,
    addresses: Collection[int],
    form: str,
    *,
    seconds: float | None,
    wait: bool,
) -> None:
    """Show a gateway's events. Unless `wait`, one that is away at the start is an error."""
    client, writer = target.client, _writer_for(form)

    async def main(stack: ExitStack) -> None:
        await (_open_when_reachable(client, seconds) if wait else client.open())
        try:
            readers = target.choose(client, addresses)
            display = _display_for(form, readers, writer, trace=False)
            stack.enter_context(_displaying(display, writer))
            shows_all = len(readers) == len(client.readers)
            events = (
                event
                async for event in client.events()
                if event["reader"] in readers
                or event["type"] == "events_lost"
                or (event["type"] == "zone_counted" and shows_all)
            )
            await _show_until_done(events, client.aclose, display, writer, seconds, lambda: False)
        finally:
            await client.aclose()

    with suppress(Interrupted), ExitStack() as stack:
        run(partial(main, stack))


async def _open_when_reachable(client: "Client", seconds: float | None) -> None:
    from rr_async.client.failures import AccessError

    end = anyio.current_time() + (math.inf if seconds is None else seconds)
    while True:
        try:
            return await client.open()
        except LinkError as error:
            if isinstance(error, AccessError) or anyio.current_time() >= end:
                raise
        await asyncio.sleep(1)


@contextmanager
def _displaying(display: Display, writer: BackgroundWriter) -> Iterator[None]:
    with (
        suppress(Interrupted),
        writer,
        display.showing_warnings("rr_async.monitor"),
        display.showing_warnings("rr_async.capture"),
        display.showing_warnings("rr_async.client"),
    ):
        try:
            yield
        finally:
            display.finish()
    if writer.failure is not None and not writer.was_closed:
        raise OSError(writer.failure.errno, writer.failure.strerror, "the output")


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


def _writer_for(form: str) -> BackgroundWriter:
    if form == "csv":
        switch_stdout_to_utf8()
    return BackgroundWriter(sys.stdout)


def _display_for(
    form: str, readers: Mapping[str, Reader], writer: BackgroundWriter, trace: bool
) -> Display:
    if form == "json":
        return JsonDisplay(writer)
    if form == "csv":
        return CsvDisplay(writer)
    from rr_async.cli.output.events.text_display import make_text_display

    # A trace would write all over the table.
    may_redraw = form == "live" and not (trace and is_terminal(sys.stderr))
    return make_text_display(readers, writer, may_redraw=may_redraw)


async def _show_until_done(
    events: AsyncIterator[Record],
    end_events: Callable[[], Awaitable[None]],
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
        await end_events()

    async def show() -> None:
        async for event in events:
            await display.show(event)

    display.begin()
    await at_once([refresh_until_done(), show()])
