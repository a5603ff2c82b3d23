"""Book each arrival and departure exactly once in your own database, however often you are killed.

    uvicorn --app-dir docs/examples booking_app:app

It runs the simulated site, unless SITE_FILE names one with a [journal]. DATABASE names your own
database. Use one worker. It has no auth, so keep it on loopback.
"""

import asyncio
import logging
import os
import sqlite3
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from typing import Any

from fastapi import FastAPI

from rr_async.service import Gateway, Site

DATABASE = os.environ.get("DATABASE", "bookings.db")
TABLES = """
CREATE TABLE IF NOT EXISTS bookings (id TEXT PRIMARY KEY, type, time, reader, uid, reason);
CREATE TABLE IF NOT EXISTS progress AS SELECT 'start' AS last_id;
"""

if site_file := os.environ.get("SITE_FILE"):
    gateway = Gateway(Site.from_file(site_file))
else:
    gateway = Gateway(Site.demo(), journal="demo-journal.db")


def last_id() -> str:
    with closing(sqlite3.connect(DATABASE)) as db:
        db.executescript(TABLES)
        return str(db.execute("SELECT last_id FROM progress").fetchone()[0])


def book(event: dict[str, Any]) -> None:
    # One transaction holds the booking and the id, so a crash keeps both or neither.
    with closing(sqlite3.connect(DATABASE)) as db, db:
        if event["type"] in ("tag_arrived", "tag_left") and not event["initial"]:
            db.execute(
                "INSERT INTO bookings VALUES (:id, :type, :time, :reader, :uid, :reason)", event
            )
        elif event["type"] == "events_lost":
            logging.warning("bookings may be missing: %s", event["reason"])
        db.execute("UPDATE progress SET last_id = :id", event)


async def keep_books() -> None:
    while True:
        try:
            async for event in gateway.events(after=await asyncio.to_thread(last_id)):
                await asyncio.to_thread(book, event)
            return
        except sqlite3.Error:
            logging.exception("booking failed; the events wait in the journal")
            await asyncio.sleep(1)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    await asyncio.to_thread(last_id)  # This makes the tables.
    async with gateway.lifespan(), asyncio.TaskGroup() as tasks:
        bookkeeper = tasks.create_task(keep_books())
        yield
        bookkeeper.cancel()


app = FastAPI(lifespan=lifespan)


@app.get("/bookings")
def bookings() -> list[dict[str, Any]]:
    """The latest, newest first."""
    with closing(sqlite3.connect(DATABASE)) as db:
        db.row_factory = sqlite3.Row
        return list(map(dict, db.execute("SELECT * FROM bookings ORDER BY rowid DESC LIMIT 100")))
