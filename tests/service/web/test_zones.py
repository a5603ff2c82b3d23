from contextlib import asynccontextmanager

from rr_async.sim import Iso15693Tag
from tests.service.cabinet import DRILL, FILE, SAW, brief, zone_table
from tests.service.journal.support import uid
from tests.service.support import failure, following, metrics, started
from tests.support import until


@asynccontextmanager
async def serving(cabinet, more=None, **options):
    async with started(cabinet.site(more, **options), journal=cabinet.journal) as client:
        await cabinet.follow(client.gateway)
        yield client


def uids(tags):
    return [tag["uid"] for tag in tags]


async def test_a_close_shows_on_the_stream_in_the_zone_and_in_the_history(cabinet):
    async with serving(cabinet) as client:
        first = await cabinet.next_count()
        await cabinet.open()
        [zone] = (await client.get("/api/zones")).json()
        assert (zone["open"], zone["stock"]) == (True, [DRILL, SAW])
        cabinet.top.remove(cabinet.drill)
        await cabinet.close()
        event = await cabinet.next_count()
        assert (await client.get("/api/zones")).json() == [
            {
                "name": "tools",
                "readers": ["top", "low"],
                "door": "top",
                "open": False,
                "counted": event["time"],
                "stock": [SAW],
                "out": [{"uid": DRILL, "since": event["time"]}],
                "incomplete": {},
                "stale": False,
            }
        ]
        async with following(client, first["id"]) as stream:
            while (sent := (await stream.take(1))[0])["type"] != "zone_counted":
                pass
        assert sent == event
        assert (await client.get("/api/history?zone=tools")).json()["events"] == [first, event]
        assert (await client.get(f"/api/tags/{DRILL}")).json()["present"] is False
        assert (await metrics(client))["rr_async_events_total", "zone_counted"] == 2


async def test_counts_and_filters(cabinet):
    async with serving(cabinet, zone_table(door=None)) as client:
        [zone] = (await client.get("/api/zones")).json()
        assert (zone["open"], zone["stock"], zone["counted"]) == (None, None, None)
        cabinet.low.remove(cabinet.saw)
        cabinet.low.add(Iso15693Tag(new := uid(9)))
        answer = (await client.post("/api/count", json={"zone": "tools"})).json()
        assert (uids(answer["tags"]), answer["incomplete"]) == ([DRILL, new], {})
        assert answer["tags"] == (await client.get("/api/tags?zone=tools")).json()
        [event] = (await client.get("/api/history?zone=tools")).json()["events"]
        assert brief(event) == ("tools", [], [DRILL, new])

        for body, found in [({}, [DRILL, new, FILE]), ({"readers": ["desk", "desk"]}, [FILE])]:
            assert uids((await client.post("/api/count", json=body)).json()["tags"]) == found
        for query, found in [
            ("item=T-101", [DRILL]),
            ("item=T-102", []),
            ("item=", []),
            ("zone=tools&reader=low", [new]),
            ("zone=tools&reader=desk", []),
        ]:
            assert uids((await client.get(f"/api/tags?{query}")).json()) == found
        assert failure(await client.get("/api/tags?zone=tool")) == (404, "unknown_zone")

        client.gateway.site.monitor.remove(client.gateway.site.reader("desk"))
        assert uids((await client.post("/api/count", json={})).json()["tags"]) == [DRILL, new]
        for body, refusal in [
            ({"zone": "tool"}, (404, "unknown_zone")),
            ({"readers": ["attic"]}, (404, "unknown_reader")),
            ({"readers": ["desk"]}, (422, "invalid_request")),
            ({"readers": []}, (422, "invalid_request")),
            ({"reader": "top"}, (422, "invalid_request")),
            ({"readers": ["top"], "zone": "tools"}, (422, "invalid_request")),
        ]:
            assert failure(await client.post("/api/count", json=body)) == refusal


async def test_a_reader_that_cannot_be_counted_keeps_its_tags_as_stale(cabinet):
    async with serving(cabinet, timeout=0.3) as client:
        await cabinet.next_count()
        cabinet.top.power_off()
        await until(lambda: client.gateway._context.feed.readers["top"].stale)
        answer = (await client.post("/api/count", json={"zone": "tools"})).json()
        assert [(tag["uid"], tag["stale"]) for tag in answer["tags"]] == [
            (DRILL, True),
            (SAW, False),
        ]
        assert list(answer["incomplete"]) == ["top"]
        [zone] = (await client.get("/api/zones")).json()
        assert (zone["open"], zone["stale"], zone["stock"]) == (None, True, [DRILL, SAW])
