import asyncio
import random
import sqlite3
from contextlib import closing

import pytest

from rr_async.service.events.query import Query
from rr_async.service.journal.reading import search
from tests.service.journal.support import sql
from tests.service.support import (
    EXAMPLES,
    PALLET,
    SECRET,
    TIMEOUT,
    http,
    python,
    serve_command,
    wait_for,
)
from tests.support import free_port
from tests.systems import needs_process_groups

BOLTS = "E004015000001001"


def uvicorn(log, module, *arguments, **environment):
    command = "-m", "uvicorn", "--app-dir", EXAMPLES, f"{module}:app", "--port", free_port()
    return python(log, *command, *arguments, **environment)


@pytest.mark.slow
def test_fastapi(tmp_path):
    with (
        uvicorn(tmp_path / "log", "fastapi_app", API_KEY=SECRET) as program,
        http(program.url) as client,
    ):
        relay = "/rfid/readers/dock-door/relay"
        assert client.put(relay, json={"active": True}).status_code == 401
        assert client.get("/rfid/events").status_code == 401
        client.headers["X-API-Key"] = SECRET
        wait_for(lambda: client.get("/stock").json()["dock-door"])
        assert client.put(relay, json={"active": True}).status_code == 204
        assert client.post("/rfid/readers/shelf/beep", json={}).json()["error"] == "unsupported"
        with client.stream("GET", "/rfid/events") as stream:
            lines = stream.iter_lines()
            assert any(BOLTS in line for line in lines)
            program.stop()
    assert "Application shutdown complete" in program.output


@pytest.mark.slow
def test_aiohttp(tmp_path):
    with (
        python(tmp_path / "log", EXAMPLES / "aiohttp_app.py", free_port()) as program,
        http(program.url) as client,
    ):
        wait_for(lambda: BOLTS in client.get("/tags").json()["dock-door"])
        data = client.get(f"/readers/dock-door/tags/{BOLTS}").json()["data"]
        assert bytes.fromhex(data).startswith(b"Pallet 1001")
        assert client.get(f"/readers/nowhere/tags/{BOLTS}").status_code == 404
        with client.stream("GET", "/events") as stream:
            lines = stream.iter_lines()
            assert any(BOLTS in line for line in lines)
            assert program.stop() == 0


@pytest.mark.slow
@needs_process_groups
def test_workers_share_a_gateway(tmp_path):
    token = {"RR_ASYNC_TOKEN": SECRET}
    with (
        serve_command(tmp_path / "gateway.log", "--demo", "--port", 0, **token) as gateway,
        uvicorn(
            tmp_path / "log", "workers_app", "--workers", 2, GATEWAY_URL=gateway.url, **token
        ) as workers,
        http(workers.url) as client,
    ):
        workers.says("(?s)startup complete.*startup complete")
        wait_for(lambda: client.get(f"/pallets/{BOLTS}").is_success)
        assert client.get(f"/pallets/{BOLTS}").json()["label"] == "Pallet 1001: bolts, M8"
        assert client.get("/pallets/E004015000009999").status_code == 404


@pytest.mark.slow
async def test_each_event_is_booked_once_however_the_app_is_killed(tmp_path, rig):
    draw, books, site = random.Random(0), tmp_path / "books.db", tmp_path / "booking.toml"

    def booked():
        return [row[0] for row in sql(books, "SELECT id FROM bookings ORDER BY rowid")]

    def to_book():
        events = search(tmp_path / "journal.db", Query.parse(limit=1000))
        return [event["id"] for event in events if event["uid"] and not event["initial"]]

    def live(then):
        files = {"SITE_FILE": str(site), "DATABASE": str(books)}
        with uvicorn(tmp_path / "log", "booking_app", **files) as program:
            program.says("startup complete")
            then(program)

    def kill_with_a_backlog(program):
        with closing(sqlite3.connect(books, timeout=TIMEOUT)) as db:
            db.execute("BEGIN IMMEDIATE")
            count = len(to_book())
            wait_for(lambda: len(to_book()) > count + 2)
            program.process.kill()

    def kill_as_it_books(program):
        count = len(booked()) + draw.randint(1, 5)
        wait_for(lambda: len(booked()) >= count)
        program.process.kill()

    def catch_up(program):
        count = len(to_book())
        wait_for(lambda: len(booked()) >= count)
        with http(program.url) as client:
            assert client.get("/bookings").json()[0]["id"] in booked()

    async def visit_desk():
        while True:
            rig.desk.add_tags(2)
            await asyncio.sleep(0.1)
            while len(rig.desk.tags) > 6:
                rig.desk.remove(rig.desk.tags[0])

    async with rig.line.serve_tcp() as url, asyncio.TaskGroup() as tasks:
        bus = f"[[bus]]\nname = 'dock'\nurl = '{url}'\nreaders = [1, 2]\ntimeout = 5\n"
        site.write_text(f"{bus}[monitor]\ninterval = 0.02\n[journal]\npath = 'journal.db'")
        mover = tasks.create_task(visit_desk())
        for then in (kill_with_a_backlog, kill_as_it_books, kill_with_a_backlog, catch_up):
            await asyncio.to_thread(live, then)
        mover.cancel()
    assert len(booked()) > 6
    assert booked() == to_book()[: len(booked())]
    assert not sql(books, f"SELECT * FROM bookings WHERE uid = '{PALLET}'")
