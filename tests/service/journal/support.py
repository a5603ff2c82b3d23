"""A feed with a real journal, to which the tests post a monitor's events."""

import asyncio
import shutil
import sqlite3
from contextlib import asynccontextmanager, closing
from datetime import UTC, datetime

import rr_async as rr
from rr_async.contents import Contents
from rr_async.contents.library import Item
from rr_async.contents.summary import to_json
from rr_async.service import Site
from rr_async.service.config.schema import JournalEntry
from rr_async.service.events.encoder import location_of
from rr_async.service.events.query import Query
from rr_async.service.events.records import new_record
from rr_async.service.feed.feed import Feed
from rr_async.service.feed.restart import apply_site_changes
from rr_async.service.journal.journal import open_journal
from rr_async.service.journal.writing import Writer
from tests.service.support import TIMEOUT

NOON = datetime(2030, 1, 2, 12, tzinfo=UTC)


def uid(number):
    return f"E004{number:012X}"


def item(item_id):
    return Contents(item=Item(id=item_id, owner="XX-Demo"))


class Run:
    def __init__(self, site, feed):
        self.site, self.feed, self.journal = site, feed, feed.journal
        self._contents = {}

    def arrive(self, *numbers, at="shelf", time=NOON, **fields):
        for number in numbers:
            self.feed.post(rr.TagArrived(self.site.reader(at), rr.Uid(uid(number)), time, **fields))
            self._contents[at, number] = fields.get("contents")

    def leave(self, *numbers, at="shelf", time=NOON):
        for number in numbers:
            contents = self._contents.pop((at, number), None)
            tag = self.site.reader(at), rr.Uid(uid(number))
            self.feed.post(rr.TagLeft(*tag, time, contents=contents))

    def write(self, number, item_id, at="shelf"):
        where = location_of(self.site, self.site.reader(at))
        tag = {"uid": uid(number), "contents": to_json(item(item_id))}
        self.feed.post_record(new_record("tag_written", NOON, **where, **tag))
        self._contents[at, number] = item(item_id)

    def visit(self, *numbers, **where):
        for number in numbers:
            self.arrive(number, **where)
            self.leave(number, **where)

    async def sent(self):
        """Wait until all that was posted has been sent, and return the newest id."""
        async with asyncio.timeout(TIMEOUT):
            while self.journal and self.feed.newest.position != self.journal.position:
                await self.feed.changed.wait()
        return str(self.feed.newest)

    async def after(self, last_id):
        """Return all events that a subscriber with this id gets."""
        await self.sent()
        return await drain(self.feed.subscribe(10, last_id))

    async def history(self, **filters):
        await self.sent()
        return (await self.feed.history(Query.parse(**{"limit": 1000} | filters))).events


@asynccontextmanager
async def running(path, site=None, **limits):
    site = site or Site.demo()
    async with open_journal(JournalEntry(path=str(path), **limits)) as journal:
        apply_site_changes(site, journal)
        await journal.flush()
        yield Run(site, Feed(site, 10, journal))


async def drain(subscription, limit=1_000_000):
    """Take what a subscriber can get without a new event."""
    records = []
    async with asyncio.timeout(TIMEOUT):
        while len(records) < limit and not is_idle(subscription):
            taking = asyncio.ensure_future(subscription.take(min(500, limit - len(records))))
            while not (taking.done() or is_idle(subscription)):
                await asyncio.wait([taking], timeout=0.002)
            if not taking.cancel():
                records += [message.record for message in taking.result()]
    return records


def is_idle(subscription):
    return not len(subscription) and subscription._resume_after is None


def copy_as_if_killed(path, folder):
    """Copy the files of an idle journal that is open: they are what a kill would leave."""
    folder.mkdir()
    for file in path.parent.glob(f"{path.name}*"):
        shutil.copy(file, folder)
    return folder / path.name


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


def present_tags(events):
    """Return the tags present after these events. Arrivals and departures must alternate."""
    present = set()
    for event in events:
        place = event["reader"], event["uid"]
        if event["type"] == "events_lost":
            present.clear()
        elif event["type"] == "tag_left":
            present.remove(place)
        elif event["type"] == "tag_arrived":
            assert place not in present
            present.add(place)
    return present


def story(events):
    """Abbreviate events: +7 is the arrival of tag 7, -7 its departure, =7 initial, w7 a write."""
    signs = {"tag_arrived": "+", "tag_left": "-", "tag_written": "w"}
    return " ".join(
        f"{'=' if event['initial'] else signs[event['type']]}{int(event['uid'][4:], 16)}"
        if event["uid"]
        else event["type"].split("_")[1]
        for event in events
    )


class Disk:
    """While it is `full`, a commit fails inside its transaction, with SQLite's own error."""

    def __init__(self, monkeypatch):
        self.full = False
        store = Writer._store

        def store_if_there_is_room(writer, db, *arguments):
            db.execute("PRAGMA max_page_count = 1000000000")
            store(writer, db, *arguments)
            if self.full:
                db.execute("PRAGMA max_page_count = 1")
                db.execute("INSERT INTO notes VALUES ('ballast', zeroblob(5000000))")

        monkeypatch.setattr(Writer, "_store", store_if_there_is_room)
