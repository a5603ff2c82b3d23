import asyncio
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from rr_async.client import client as client_module
from tests.client.conftest import URL
from tests.service.support import CRATE, PALLET
from tests.support import virtual_time

pytestmark = virtual_time


async def route(rig, path):
    async with httpx.AsyncClient(base_url=URL, transport=rig.network.transport()) as http:
        return (await http.get(f"/api{path}")).json()


async def test_tags_where_and_count_give_the_routes_answers(rig):
    rig.path.write_text(f'{rig.path.read_text()}[[zone]]\nname = "counter"\nreaders = ["desk"]\n')
    await rig.start()
    site, (tag,) = await rig.client(), rig.desk.add_tags(1)
    counted = await site.count(zone="counter")
    assert ([each["uid"] for each in counted["tags"]], counted["incomplete"]) == (
        [str(tag.uid)],
        {},
    )
    assert await site.count([site.reader("desk")]) == await site.count(["desk"]) == counted
    assert (await site.count())["tags"] == await site.tags() == await route(rig, "/tags")
    for filters in ({"zone": "counter"}, {"reader": site.reader("desk")}, {"uid": tag.uid}):
        assert await site.tags(**filters) == counted["tags"]
    assert await site.tags(item="no such item") == []
    assert await site.where(PALLET.lower()) == await route(rig, f"/tags/{PALLET}")
    assert await site.where(CRATE) is None


async def test_history_is_paged_for_the_caller(rig, site, monkeypatch):
    monkeypatch.setattr(client_module, "MAX_EVENTS", 2)
    rig.desk.add_tags(5)
    await asyncio.sleep(3)
    kept = (await route(rig, "/history?reader=desk&type=tag_arrived"))["events"]
    hour_ago = datetime.now(UTC) - timedelta(hours=1)

    async def history(**filters):
        return [each async for each in site.history(reader="desk", type="tag_arrived", **filters)]

    assert len(kept) == 5
    assert await history() == await history(since=hour_ago) == kept
    assert await history(order="desc", limit=3) == kept[:1:-1]
    assert await history(after=kept[0]["id"]) == kept[1:]
    assert await history(until=hour_ago) == await history(limit=0) == []


async def test_wrong_arguments_raise_as_on_a_site(rig, site):
    for error, call in (
        (KeyError, site.tags(reader="dor")),
        (KeyError, site.count(zone="nowhere")),
        (TypeError, site.count("desk")),
        (ValueError, site.count([rig.gateway.site.reader("desk")])),
        (ValueError, site.count(["desk"], zone="both")),
        (ValueError, site.where("../readers")),
        (ValueError, anext(site.history(type="tag_flew"))),
        (ValueError, anext(site.history(after="no id"))),
    ):
        with pytest.raises(error):
            await call
