"""Continue from a journal's state, although the site and its tags may have changed since."""

from rr_async.monitor.monitor import options_of, restore
from rr_async.reader import Reader
from rr_async.service.config.site import Site
from rr_async.service.events.encoder import arrival_of, location_of
from rr_async.service.events.ids import position_of
from rr_async.service.events.records import READ_FIELDS, Record, new_record
from rr_async.service.events.site_state import ReaderRecords, SiteState
from rr_async.service.journal.journal import Journal

_CHANGED_WHILE_STOPPED = (
    "it changed while the gateway was not running: the time is that of noticing"
)
# Keys of the journal's notes: the readers that have completed a look, and the URL of each bus.
_LOOKED_KEY, _URLS_KEY = "looked", "urls"


def apply_site_changes(site: Site, journal: Journal) -> None:
    """Append the final events of the readers that are no longer in the site.

    A new name at the URL and address of a removed one is a renamed reader, which keeps its tags.
    """
    site_state, looked = journal.state, set(journal.notes.get(_LOOKED_KEY, ()))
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
        new_location = new.pop((url_of.get(old["bus"]), old["address"]), None)
        arrivals = list(state.tags.values())
        change = (
            "taken out of the site"
            if new_location is None
            else f"renamed to {new_location['reader']!r}"
        )
        _remove_reader(journal, state, old, f"the reader was {change}")
        if new_location is not None:
            renamed = f"the reader was renamed from {name!r}"
            for arrival in arrivals:
                tag_fields = {field: arrival[field] for field in ("uid", *READ_FIELDS)}
                journal.append(
                    new_record("tag_arrived", **new_location, **tag_fields, reason=renamed)
                )
            if name in looked:
                looked.add(new_location["reader"])
    for name, reader in _monitored_readers(site).items():
        state = site_state.get_or_add(name)
        if state.input is not None and not options_of(site.monitor, reader).input:
            journal.mark_superseded(state.input)
            state.input = None
    journal.set_note(_LOOKED_KEY, sorted(looked & site.readers.keys()))
    journal.set_note(_URLS_KEY, urls)


def restored_state(site: Site, journal: Journal) -> SiteState:
    """Return the journal's state, with each reader's bus and address as the site now has them."""
    locations = {name: location_of(site, reader) for name, reader in site.readers.items()}
    records = (record | locations[record["reader"]] for record in journal.state.records())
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
    restore(site.monitor, known, (arrival_of(site, record) for record in arrivals))


def compare_with_stored(journal: Journal, record: Record) -> Record | None:
    """Return the event to store, or None if the journal already has this status or input level.

    The monitor is not told these two at a restart, so it reports them again.
    """
    state = journal.state.get_or_add(record["reader"])
    if record["type"] in ("reader_online", "reader_offline"):
        return (
            None
            if _have_equal(state.health, record, "type", "reason", "bus", "address")
            else record
        )
    if record["type"] == "input_changed" and record["initial"] and state.input is not None:
        is_same = _have_equal(state.input, record, "high")
        return None if is_same else record | {"initial": False, "reason": _CHANGED_WHILE_STOPPED}
    return record


def record_first_look(journal: Journal, name: str) -> None:
    if name not in (looked := journal.notes.get(_LOOKED_KEY, [])):
        journal.set_note(_LOOKED_KEY, [*looked, name], at_once=True)


def _monitored_readers(site: Site) -> dict[str, Reader]:
    """Return the site's readers, except those that a program has removed from the monitor."""
    monitored = set(site.monitor.readers)
    return {name: reader for name, reader in site.readers.items() if reader in monitored}


def _remove_reader(journal: Journal, state: ReaderRecords, old: Record, reason: str) -> None:
    location = {field: old[field] for field in ("bus", "reader", "address")}
    for uid, arrival in list(state.tags.items()):
        tag = {"uid": uid, "contents": arrival["contents"]}
        journal.append(new_record("tag_left", **location, **tag, reason=reason))
    journal.append(new_record("reader_offline", **location, reason=reason))
    for record in journal.state.pop(old["reader"]).records():
        journal.mark_superseded(record)


def _have_equal(old: Record | None, new: Record, *fields: str) -> bool:
    return old is not None and all(old[field] == new[field] for field in fields)
