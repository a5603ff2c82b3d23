"""Continue each zone from a journal, although the site's zones may have changed since."""

from collections.abc import Mapping, Set
from datetime import datetime
from typing import Any

from attrs import frozen

from rr_async.monitor.events import ZoneCounted
from rr_async.monitor.zones import Zone
from rr_async.service.config.site import Site, zones_on
from rr_async.service.events.ids import position_of
from rr_async.service.events.records import new_record
from rr_async.service.events.site_state import SiteState
from rr_async.service.journal.journal import Journal
from rr_async.wire.uid import Uid

# The key of the journal's note. For each zone it has the `readers`, the `door`, and
# `owed_after`: the id of its last event at a start, if the door had opened since that event.
_ZONES_KEY = "zones"


@frozen
class StoredZones:
    """How the last run left the zones. Take this before the journal's readers are changed."""

    readers: dict[str, list[str]]
    # The zones whose door had opened since their last event.
    owing: set[str]
    # The UIDs at each reader.
    tags: dict[str, set[str]]


def stored_zones(journal: Journal) -> StoredZones:
    state, notes = journal.state, journal.notes.get(_ZONES_KEY, {})
    return StoredZones(
        {name: notes[name]["readers"] if name in notes else [] for name in state.zones},
        {name for name in state.zones.keys() & notes if _has_opened(state, name, notes[name])},
        {name: set(reader.tags) for name, reader in state.items()},
    )


def apply_zone_changes(
    site: Site, journal: Journal, stored: StoredZones, renamed_readers: Mapping[str, str]
) -> None:
    """Append the events that make each stock fit its zone as the site now has it.

    A new name with just the readers of a removed zone is a renamed zone, which keeps its stock.
    """
    zones, states, owing = zones_on(site), journal.state.zones, set(stored.owing)
    members = {name: set(map(site.name_of, zone.readers)) for name, zone in zones.items()}
    tags = {renamed_readers.get(name, name): uids for name, uids in stored.tags.items()}
    for name, old_names in stored.readers.items():
        old = {renamed_readers.get(each, each) for each in old_names}
        if name not in zones:
            new_name = next((it for it in zones if it not in states and members[it] == old), None)
            _end_zone(journal, name, new_name)
            if name in owing and new_name is not None:
                owing.add(new_name)
        elif old and old != members[name]:
            _change_readers(journal, name, old, members[name], tags)
    notes = {
        name: _note_of(site, zone, states[name].last["id"] if name in owing else None)
        for name, zone in zones.items()
    }
    if notes != journal.notes.get(_ZONES_KEY, {}):
        journal.set_note(_ZONES_KEY, notes)


def restore_zones(site: Site, journal: Journal) -> None:
    """Load each stock into the monitor, after its readers' tags and before its first poll."""
    notes = journal.notes.get(_ZONES_KEY, {})
    for name, zone in zones_on(site).items():
        if (state := journal.state.zones.get(name)) is None:
            continue
        problems, time = state.last["incomplete"], datetime.fromisoformat(state.last["time"])
        incomplete = {
            reader: problems[site.name_of(reader)]
            for reader in zone.readers
            if site.name_of(reader) in problems
        }
        stock = frozenset(map(Uid, state.stock))
        stored = ZoneCounted(name, frozenset(), stock, incomplete, None, time)
        zone.restore(stored, owes_event=notes[name]["owed_after"] is not None)


def _note_of(site: Site, zone: Zone, owed_after: str | None) -> dict[str, Any]:
    return {
        "readers": [site.name_of(reader) for reader in zone.readers],
        "door": None if zone.door is None else site.name_of(zone.door),
        "owed_after": None if zone.door is None else owed_after,
    }


def _has_opened(state: SiteState, name: str, note: Mapping[str, Any]) -> bool:
    """A door that has changed is open now, or was open before."""
    last, door = state.zones[name].last, state.get(note["door"])
    if note["owed_after"] == last["id"]:
        return True
    level = None if door is None else door.input
    return level is not None and not level["initial"] and position_of(level) > position_of(last)


def _end_zone(journal: Journal, name: str, new_name: str | None) -> None:
    state = journal.state.zones[name]
    stock, incomplete = set(state.stock), state.last["incomplete"]
    change = "taken out of the site" if new_name is None else f"renamed to {new_name!r}"
    _append(journal, name, stock, set(), reason=f"the zone was {change}")
    for record in journal.state.zones.pop(name).records():
        journal.mark_superseded(record)
    if new_name is not None:
        reason = f"the zone was renamed from {name!r}"
        _append(journal, new_name, set(), stock, initial=True, reason=reason, incomplete=incomplete)


def _change_readers(
    journal: Journal, name: str, old: Set[str], new: Set[str], tags: Mapping[str, Set[str]]
) -> None:
    def tags_at(readers: Set[str]) -> set[str]:
        return {uid for reader in readers for uid in tags.get(reader, ())}

    state = journal.state.zones[name]
    taken = (tags_at(old - new) - tags_at(new)) & state.stock.keys()
    added = tags_at(new - old) - state.stock.keys()
    incomplete = {it: why for it, why in state.last["incomplete"].items() if it in new}
    reason = "the zone's readers were changed in the site"
    _append(journal, name, taken, added, reason=reason, incomplete=incomplete)


def _append(journal: Journal, name: str, taken: Set[str], added: Set[str], **more: Any) -> None:
    record = new_record("zone_counted", zone=name, taken=sorted(taken), added=sorted(added))
    journal.append(record | {"incomplete": {}} | more)
