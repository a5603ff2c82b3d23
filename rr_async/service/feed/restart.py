"""Continue from a journal's state, although the site and its tags may have changed since."""

from rr_async.monitor.events import InputChanged, TagArrived
from rr_async.monitor.hooks import entry_of, restore
from rr_async.reader import Reader
from rr_async.service.config.site import Site
from rr_async.service.events.encoder import arrival_of, input_of, location_of
from rr_async.service.events.ids import position_of
from rr_async.service.events.records import READ_FIELDS, Record, new_record
from rr_async.service.events.site_state import ReaderRecords, SiteState, relocated
from rr_async.service.feed.zone_restart import apply_zone_changes, stored_zones
from rr_async.service.journal.journal import Journal
from rr_async.wire.frames import BROADCAST

# Keys of the journal's notes: the readers that have completed a look, and the URL of each bus.
_LOOKED_KEY, _URLS_KEY = "looked", "urls"


def apply_site_changes(site: Site, journal: Journal) -> None:
    """Append the final events of the readers and zones that are no longer in the site.

    A new name at the URL and address of a removed one is a renamed reader, which keeps its tags.
    """
    site_state, looked = journal.state, set(journal.notes.get(_LOOKED_KEY, ()))
    zones, new_names = stored_zones(journal), dict[str, str]()
    urls = {name: bus.url for name, bus in site.buses.items()}
    # A bus that is still there may have a new URL, and a URL may have a new name.
    url_of = journal.notes.get(_URLS_KEY, {}) | urls
    locations = [
        location_of(site, reader) for name, reader in site.readers.items() if name not in site_state
    ]
    new = {(urls[location["bus"]], location["address"]): location for location in locations}
    for name in [name for name in site_state if name not in site.readers]:
        state = site_state[name]
        old = next(state.records())
        # Either may be the only reader of its line, whatever its address.
        url, address = url_of.get(old["bus"]), _true_address(state)
        places = [
            at for at in new if at[0] == url and (at[1] == address or BROADCAST in (at[1], address))
        ]
        new_location = new.pop(places[0]) if len(places) == 1 else None
        arrivals = list(state.tags.values())
        change = (
            "taken out of the site"
            if new_location is None
            else f"renamed to {new_location['reader']!r}"
        )
        _remove_reader(journal, state, old, f"the reader was {change}")
        if new_location is not None:
            new_names[name] = new_location["reader"]
            renamed = f"the reader was renamed from {name!r}"
            for arrival in arrivals:
                fields = {field: arrival[field] for field in ("address", "uid", *READ_FIELDS)}
                record = new_record("tag_arrived", **fields, reason=renamed)
                journal.append(relocated(record, new_location))
            if name in looked:
                looked.add(new_location["reader"])
    for name, reader in site.readers.items():
        if (entry := entry_of(site.monitor, reader)) is None or not entry.options.input:
            drop_input(journal, name)
    journal.set_note(_LOOKED_KEY, sorted(looked & site.readers.keys()))
    journal.set_note(_URLS_KEY, urls)
    apply_zone_changes(site, journal, zones, new_names)


def restored_state(site: Site, journal: Journal) -> SiteState:
    """Return the journal's state, with each reader's bus and address as the site now has them."""
    locations = {name: location_of(site, reader) for name, reader in site.readers.items()}
    records = (
        record if record["reader"] is None else relocated(record, locations[record["reader"]])
        for record in journal.state.records()
    )
    site_state = SiteState(records, names=site.readers)
    for name in journal.notes.get(_LOOKED_KEY, ()):
        site_state[name].looked = True
    return site_state


def restore_monitor(site: Site, site_state: SiteState) -> None:
    """Load the state into the monitor before its first poll, so that it reports only changes."""
    monitored = _monitored_readers(site)
    known = [reader for name, reader in monitored.items() if site_state[name].looked]
    arrivals = [record for name in monitored for record in site_state[name].tags.values()]
    # The monitor needs them oldest first, also across readers.
    arrivals.sort(key=position_of)
    inputs = filter(None, (site_state[name].input for name in monitored))
    stored: list[TagArrived | InputChanged] = [
        *(arrival_of(site, each) for each in arrivals),
        *(input_of(site, each) for each in inputs),
    ]
    restore(site.monitor, known, stored)


def repeats_stored_health(journal: Journal, record: Record) -> bool:
    """At each start, the monitor reports every reader as online or offline. Most are no news."""
    stored = journal.state.get_or_add(record["reader"]).health
    fields = "type", "reason", "bus", "address"
    return stored is not None and all(stored[field] == record[field] for field in fields)


def drop_input(journal: Journal, name: str) -> None:
    """Take an input that is no longer followed out of the stored state."""
    if (state := journal.state.get(name)) is not None and state.input is not None:
        journal.mark_superseded(state.input)
        state.input = None


def record_first_look(journal: Journal, name: str) -> None:
    if name not in (looked := journal.notes.get(_LOOKED_KEY, [])):
        journal.set_note(_LOOKED_KEY, [*looked, name], at_once=True)


def _monitored_readers(site: Site) -> dict[str, Reader]:
    """Return the site's readers, except those that a program has removed from the monitor."""
    monitored = set(site.monitor.readers)
    return {name: reader for name, reader in site.readers.items() if reader in monitored}


def _true_address(state: ReaderRecords) -> int:
    """Events have `BROADCAST` only while the only reader of a line has not been found."""
    addresses = (record["address"] for record in state.records())
    return int(next((address for address in addresses if address != BROADCAST), BROADCAST))


def _remove_reader(journal: Journal, state: ReaderRecords, old: Record, reason: str) -> None:
    location = {field: old[field] for field in ("bus", "reader", "address")}
    for uid, arrival in list(state.tags.items()):
        tag = {"uid": uid, "contents": arrival["contents"]}
        journal.append(new_record("tag_left", **location, **tag, reason=reason))
    journal.append(new_record("reader_offline", **location, reason=reason))
    for record in journal.state.pop(old["reader"]).records():
        journal.mark_superseded(record)
