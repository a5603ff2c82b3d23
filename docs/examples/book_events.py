"""Book each arrival and departure of a running `rr-async serve` exactly once, in bookings.db.

    python book_events.py

It needs only the standard library. Set GATEWAY_URL if the gateway is not at its default address.
"""

import json
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import suppress
from http.client import HTTPException
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

URL = os.environ.get("GATEWAY_URL", "http://127.0.0.1:8000") + "/api/events"

db = sqlite3.connect("bookings.db")
db.execute("CREATE TABLE IF NOT EXISTS bookings (id TEXT PRIMARY KEY, type, time, reader, uid)")
db.execute("CREATE TABLE IF NOT EXISTS progress AS SELECT 'start' AS last_id")


def events_after(last_id: str) -> Iterator[dict[str, Any]]:
    request = Request(URL, headers={"Last-Event-ID": last_id})
    # The stream has a keep-alive every 10 s, so a longer silence is a dead link.
    with build_opener(ProxyHandler({})).open(request, timeout=30) as stream:
        for line in stream:
            if line.startswith(b"data: ") and line.endswith(b"\n"):
                yield json.loads(line.removeprefix(b"data: "))


def book(event: dict[str, Any]) -> None:
    is_change = event["type"] in ("tag_arrived", "tag_left") and not event["initial"]
    with db:  # One transaction, so that a crash keeps the booking and the id, or neither.
        db.execute("UPDATE progress SET last_id = :id", event)
        if is_change:
            db.execute("INSERT INTO bookings VALUES (:id, :type, :time, :reader, :uid)", event)
    if is_change:
        print("Booked {type} of {uid} at {reader}".format_map(event))
    elif event["type"] == "events_lost":
        print("Bookings may be missing:", event["reason"])


with suppress(KeyboardInterrupt):
    while True:
        try:
            for event in events_after(db.execute("SELECT last_id FROM progress").fetchone()[0]):
                book(event)
        except (OSError, HTTPException) as error:
            print("Waiting for the gateway:", error)
        time.sleep(1)
