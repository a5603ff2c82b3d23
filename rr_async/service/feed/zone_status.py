"""A zone as HTTP and MQTT show it."""

from typing import Any

from rr_async.monitor.zones import Zone
from rr_async.service.config.site import Site
from rr_async.service.events.site_state import SiteState


def zone_status(site: Site, site_state: SiteState, zone: Zone) -> dict[str, Any]:
    """The stock is that of the events that were sent, so it is null before the first."""
    state, readers = site_state.zones.get(zone.name), list(map(site.name_of, zone.readers))
    door = None if zone.door is None else site.name_of(zone.door)
    out = () if state is None else reversed(state.out.items())
    return {
        "name": zone.name,
        "readers": readers,
        "door": door,
        # A level from an earlier run, or from before an outage, may no longer hold.
        "open": None if door is None or site_state[door].stale else zone.is_open,
        "counted": None if state is None else state.last["time"],
        "stock": None if state is None else sorted(state.stock),
        "out": [{"uid": uid, "since": event["time"]} for uid, event in out],
        "incomplete": {} if state is None else state.last["incomplete"],
        "stale": any(site_state[name].stale for name in filter(None, (*readers, door))),
    }
