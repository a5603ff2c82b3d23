"""Carry on from the state in a journal, though the site and its tags may have changed since."""

from rr_async.monitor.monitor import options_of, restore
from rr_async.reader import Reader
from rr_async.service.config.site import Site
from rr_async.service.events.encoder import arrival_of, place_of
from rr_async.service.events.ids import position_of
from rr_async.service.events.records import Record, new_record
from rr_async.service.events.site_state import ReaderState, SiteState
from rr_async.service.journal.journal import Journal

_NOTICED = "it changed while the gateway was not running: the time is that of noticing"
# The journal's notes of the readers that have been fully looked at, and of each bus's URL.
_LOOKED, _URLS = "looked", "urls"
_OF_THE_TAG = ("uid", "dsfid", "data", "error", "contents")


def follow_site_file(site: Site, journal: Journal) -> None:
    """Give their last events to the readers that the site no longer has.

    A new name in the place of an old one is the same reader, so it takes the tags over.
    """
    picture, looked = journal.picture, set(journal.notes.get(_LOOKED, ()))
    urls = {name: bus.url for name, bus in site.buses.items()}
    # A bus that is still there may have a new URL, and a URL may have a new name.
    url_of = journal.notes.get(_URLS, {}) | urls
    places = [
        place_of(site, reader) for name, reader in site.readers.items() if name not in picture
    ]
    new = {(urls[place["bus"]], place["address"]): place for place in places}
    for name in [name for name in picture if name not in site.readers]:
        state = picture[name]
        old = next(state.records())
        heir = new.pop((url_of.get(old["bus"]), old["address"]), None)
        arrivals = list(state.tags.values())
        fate = "taken out of the site" if heir is None else f"renamed to {heir['reader']!r}"
        _retire(journal, state, old, f"the reader was {fate}")
        if heir is not None:
            renamed = f"the reader was renamed from {name!r}"
            for arrival in arrivals:
                held = {field: arrival[field] for field in _OF_THE_TAG}
                journal.append(new_record("tag_arrived", **heir, **held, reason=renamed))
            if name in looked:
                looked.add(heir["reader"])
    for name, reader in _followed(site).items():
        state = picture.of(name)
        if state.input is not None and not options_of(site.monitor, reader).input:
            journal.forget(state.input)
            state.input = None
    journal.note(_LOOKED, sorted(looked & site.readers.keys()))
    journal.note(_URLS, urls)


def restored_picture(site: Site, journal: Journal) -> SiteState:
    """Give the journal's state, with each reader where the site now has it."""
    places = {name: place_of(site, reader) for name, reader in site.readers.items()}
    records = (record | places[record["reader"]] for record in journal.picture.records())
    picture = SiteState(records, names=site.readers)
    for name in journal.notes.get(_LOOKED, ()):
        picture[name].looked = True
    return picture


def restore_monitor(site: Site, picture: SiteState) -> None:
    """Have the site's monitor, which has not polled yet, report only what differs from this."""
    followed = _followed(site)
    known = [reader for name, reader in followed.items() if picture[name].looked]
    arrivals = [record for name in followed for record in picture[name].tags.values()]
    arrivals.sort(key=position_of)
    restore(site.monitor, known, (arrival_of(site, record) for record in arrivals))


def as_change(journal: Journal, record: Record) -> Record | None:
    """Hold an event against the stored health and input, which the monitor is not told."""
    state = journal.picture.of(record["reader"])
    if record["type"] in ("reader_online", "reader_offline"):
        return None if _agree(state.health, record, "type", "reason", "bus", "address") else record
    if record["type"] == "input_changed" and record["initial"] and state.input is not None:
        is_same = _agree(state.input, record, "high")
        return None if is_same else record | {"initial": False, "reason": _NOTICED}
    return record


def note_look(journal: Journal, name: str) -> None:
    if name not in (looked := journal.notes.get(_LOOKED, [])):
        journal.note(_LOOKED, [*looked, name], at_once=True)


def _followed(site: Site) -> dict[str, Reader]:
    """A program may have taken some of the site's readers out of its monitor."""
    monitored = set(site.monitor.readers)
    return {name: reader for name, reader in site.readers.items() if reader in monitored}


def _retire(journal: Journal, state: ReaderState, old: Record, reason: str) -> None:
    place = {field: old[field] for field in ("bus", "reader", "address")}
    for uid in list(state.tags):
        journal.append(new_record("tag_left", **place, uid=uid, reason=reason))
    journal.append(new_record("reader_offline", **place, reason=reason))
    for record in journal.picture.pop(old["reader"]).records():
        journal.forget(record)


def _agree(old: Record | None, new: Record, *fields: str) -> bool:
    return old is not None and all(old[field] == new[field] for field in fields)
