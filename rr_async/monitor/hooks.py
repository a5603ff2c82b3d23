"""What the gateway and the doctor need of a monitor, beyond its public face."""

from collections.abc import Callable, Iterable, Mapping

from rr_async.monitor.events import Change, InputChanged, TagArrived, ZoneCounted
from rr_async.monitor.monitor import Monitor
from rr_async.monitor.state import FollowedReader
from rr_async.monitor.zones import Zone
from rr_async.reader import Reader


def zones_of(monitor: Monitor) -> Mapping[str, Zone]:
    """Return the zones by name."""
    return monitor._zones


def listen_to_zones(monitor: Monitor, on_zone: Callable[[ZoneCounted], None]) -> None:
    """Be called with each `ZoneCounted` from now on, as `listen` is with other events."""
    monitor._state.on_zone.append(on_zone)


def restore(
    monitor: Monitor, readers: Iterable[Reader], stored: Iterable[TagArrived | InputChanged]
) -> None:
    """Start from a stored state, so that only the differences give events.

    Call it before `Monitor.start`, or right after with nothing awaited in between. `readers` are
    those whose tags were all known, and `stored` has the tags, oldest first, and the inputs.
    """
    state = monitor._state
    for reader in readers:
        state.entries[reader].is_known = True
    for event in stored:
        if isinstance(event, InputChanged) or event.uid not in state.entries[event.reader].tags:
            state.store(event)


def listen(
    monitor: Monitor,
    on_event: Callable[[Change], None],
    on_look: Callable[[Reader], None],
    on_amend: Callable[[Reader], None] = lambda _: None,
) -> None:
    """Be called with each event from now on, and with each reader once its entry `has_looked`.

    `on_amend` gets a reader whose entry changed with no event: its outage has a new cause, its
    input is no longer followed, or `amend_arrival` was called. All run inside the line's
    callbacks, so they must neither raise nor change the monitor.
    """
    monitor._state.on_event.append(on_event)
    monitor._state.on_look.append(on_look)
    monitor._state.on_amend.append(on_amend)


def entry_of(monitor: Monitor, reader: Reader) -> FollowedReader | None:
    """Return all that is known of a reader, to read only, or None if it is not followed."""
    return monitor._state.entries.get(reader)


def amend_arrival(monitor: Monitor, arrival: TagArrived) -> None:
    """Replace what is kept of a tag, as after a write. Nothing happens if it is not present."""
    entry = entry_of(monitor, arrival.reader)
    if entry is not None and arrival.uid in entry.tags:
        monitor._state.amend(arrival)
