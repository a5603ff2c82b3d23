"""The routes that tell where a tag is and was."""

import asyncio
import re

import pytest
from fastapi import Depends, FastAPI
from fastapi.security import APIKeyQuery

from rr_async.service import Gateway
from rr_async.service.web import lookup
from rr_async.sim import Iso15693Tag
from tests.service.support import (
    CRATE,
    PALLET,
    failure,
    http,
    python,
    served,
    serving,
    started,
    types_and_subjects,
    visit_desk,
    wait_until_ready,
)
from tests.support import free_port, until
from tests.systems import needs_pty

VISIT = [("tag_arrived", CRATE), ("tag_left", CRATE)]


@pytest.fixture(params=["journal", "memory"])
async def client(rig, tmp_path, request):
    journal = tmp_path / "journal.db" if request.param == "journal" else None
    async with served(rig.site(), journal=journal) as client:
        assert (await history(client))["journal"] == bool(journal)
        yield client


async def history(client, **filters):
    return (await client.get("/api/history", params=filters)).raise_for_status().json()


async def test_the_history_is_filtered_and_paged(client, rig):
    await visit_desk(client, rig, 2)
    visits = (await history(client, uid=bytes.fromhex(CRATE).hex(":")))["events"]
    assert types_and_subjects(visits) == VISIT * 2
    for filters, expected in [
        ({"type": "tag_left"}, visits[1::2]),
        ({"reader": "desk", "type": "tag_arrived"}, visits[::2]),
        ({"reader": "renamed"}, []),
        ({"since": visits[1]["time"], "until": visits[3]["time"]}, visits[1:3]),
    ]:
        assert (await history(client, **filters))["events"] == expected
    for order, expected in [("asc", visits), ("desc", visits[::-1])]:
        first = await history(client, uid=CRATE, order=order, limit=3)
        second = await history(client, uid=CRATE, order=order, after=first["next"])
        assert (first["events"] + second["events"], second["next"]) == (expected, None)


async def test_a_wrong_question_gets_no_answer(client):
    for path, words in [
        (f"history?tag={PALLET}", "unknown parameter 'tag': this route takes uid, reader"),
        (f"tags/{PALLET}?reader=door", "unknown parameter 'reader'"),
        ("history?type=tag_left&type=tag_arrived", "more than once"),
        ("history?type=left", "tag_left"),
        ("history?since=2030-01-02T12:00:00+01:00", "%2B"),
        ("history?limit=0", "limit"),
        ("history?order=up", "order"),
        ("history?uid=", "UID"),
        ("tags?uid=E004", "UID"),
        ("tags/pallet", "UID"),
        ("uids", "part"),
        ("uids?part=E0%25", "part"),
    ]:
        response = await client.get(f"/api/{path}")
        assert failure(response) == (422, "invalid_request")
        assert words in response.json()["reason"]
    for after in ["?", "0123456789abcdef-1"]:
        assert failure(await client.get("/api/history", params={"after": after})) == (
            404,
            "unknown_event",
        )


async def test_the_list_of_tags_is_filtered_by_uid_and_ignores_other_parameters(client):
    for query, expected in [
        (f"uid={PALLET.lower()}", [PALLET]),
        (f"uid={CRATE}", []),
        (f"uid={PALLET}&reader=desk", []),
        ("_=123", [PALLET]),
    ]:
        assert [tag["uid"] for tag in (await client.get(f"/api/tags?{query}")).json()] == expected


async def test_where_a_tag_is_or_was(client, rig):
    async def whereabouts(uid):
        found = (await client.get(f"/api/tags/{uid}")).json()
        return [found[key] for key in ("present", "reader", "readers", "since", "last_seen")]

    assert failure(await client.get(f"/api/tags/{CRATE}")) == (404, "unknown_tag")
    await visit_desk(client, rig, 1)
    _, left = (await history(client, uid=CRATE))["events"]
    assert await whereabouts(CRATE) == [False, "desk", [], None, left["time"]]

    rig.desk.add(Iso15693Tag(PALLET))
    await until(lambda: client.gateway._context.feed.readers["desk"].tags)
    _, came = (await history(client, uid=PALLET))["events"]
    assert await whereabouts(PALLET.lower()) == [True, "desk", ["door", "desk"], came["time"], None]


async def test_a_tag_that_has_left_is_not_stale_with_its_reader(client, rig):
    await visit_desk(client, rig, 1)
    rig.line.unplug()
    await until(lambda: not client.gateway._context.feed.readers["desk"].online)
    found = [(await client.get(f"/api/tags/{uid}")).json()["stale"] for uid in (PALLET, CRATE)]
    assert found == [True, False]


async def test_uids_are_found_by_a_part(client, rig, monkeypatch):
    await visit_desk(client, rig, 2)
    for part, expected in [("e00401", [PALLET, CRATE]), ("002", [CRATE]), ("FF", [])]:
        assert (await client.get("/api/uids", params={"part": part})).json() == expected
    monkeypatch.setattr("rr_async.service.web.routes.history.MAX_UIDS", 1)
    assert (await client.get("/api/uids?part=E0")).json() == [PALLET]


async def test_an_app_may_change_which_readers_are_followed(client, rig):
    site, readers = client.gateway.site, client.gateway._context.feed.readers
    rig.line.add_reader(3, "rr9001").add(Iso15693Tag(CRATE))
    site.monitor.remove(site.reader("door"))
    site.monitor.add(site.buses["dock"].reader(3))
    await until(lambda: "dock-3" in readers and readers["dock-3"].tags)
    assert [tag["reader"] for tag in (await client.get("/api/tags")).json()] == ["dock-3"]
    assert (await client.get("/metrics")).status_code == 200


async def test_an_app_may_take_parameters_of_its_own(rig):
    async def check(tenant: str, key: str = Depends(APIKeyQuery(name="key"))):
        pass

    gateway, app = Gateway(rig.site()), FastAPI()
    app.include_router(gateway.router(), dependencies=[Depends(check)])
    async with gateway.lifespan(), serving(app, gateway) as client:
        assert (await client.get("/history?tenant=a&key=b")).status_code == 200
        assert (await client.get("/history?tenant=a&key=b&tag=c")).status_code == 422


async def test_the_first_answer_waits_for_the_first_look(rig, monkeypatch):
    monkeypatch.setattr(lookup, "FIRST_LOOK_SECONDS", 30)
    rig.line.unplug()
    async with started(rig.site()) as client:
        asking = asyncio.create_task(client.get("/api/tags?reader=door"))
        assert (await client.get("/api/readers")).json()[0]["stale"]
        rig.line.plug()
        assert [tag["uid"] for tag in (await asking).json()] == [PALLET]


async def test_a_reader_that_was_never_looked_at_is_not_called_empty(rig, monkeypatch):
    monkeypatch.setattr(lookup, "FIRST_LOOK_SECONDS", 0.01)
    rig.desk.power_off()
    async with started(rig.site(timeout=0.1)) as client:
        readers = client.gateway._context.feed.readers
        await until(lambda: readers["door"].looked and readers["desk"].health)
        assert len((await client.get("/api/tags")).json()) == 1
        assert "1 of the readers are offline" in (await client.get(f"/api/tags/{CRATE}")).text
        response = await client.get("/api/tags?reader=desk")
    assert failure(response) == (503, "not_looked_yet")
    assert "'desk' is offline" in response.json()["reason"]
    assert "worker" not in response.json()["reason"]


async def test_a_journal_answers_for_readers_that_are_away_after_a_restart(rig, tmp_path, caplog):
    async with served(rig.site(), journal=tmp_path / "journal.db") as client:
        await until(lambda: client.gateway._context.feed.readers["door"].looked)
    rig.line.unplug()
    async with started(rig.site(), journal=tmp_path / "journal.db") as client:
        found = (await client.get(f"/api/tags/{PALLET}")).json()
        assert (found["present"], found["stale"]) == (True, True)
        await until(lambda: "sees no tags on bus 'dock'" in caplog.text)


@needs_pty
async def test_a_worker_that_cannot_have_the_port_says_so_under_plain_uvicorn(rig, tmp_path):
    def ask_second_worker():
        arguments = "-m", "uvicorn", "--app-dir", tmp_path, "worker:app", "--port", free_port()
        with python(tmp_path / "log", *arguments) as program, http(program.url) as client:
            program.says(r"WARNING: +rr-async sees no tags on bus 'dock'.*one owner")
            return client.get("/tags"), client.get(f"/tags/{PALLET}")

    (tmp_path / "worker.py").write_text(
        "from fastapi import FastAPI\n"
        "from rr_async.service import Gateway, Site\n"
        "from rr_async.service.web import lookup\n"
        "lookup.FIRST_LOOK_SECONDS = 0.01\n"
        f"gateway = Gateway(Site.from_file({str(tmp_path / 'site.toml')!r}))\n"
        "app = FastAPI(lifespan=gateway.lifespan)\n"
        "app.include_router(gateway.router())\n"
    )
    async with rig.line.serve_pty() as path:
        first = Gateway(rig.site(url=path))
        async with first.lifespan():
            await wait_until_ready(first)
            responses = await asyncio.to_thread(ask_second_worker)
    for response in responses:
        assert failure(response) == (503, "not_looked_yet")
        assert re.search("(in use|busy|another program).*one worker", response.json()["reason"])
