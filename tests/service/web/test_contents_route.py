import pytest

from rr_async.sim import Iso15693Tag, UltralightCard
from tests.service.support import CRATE, PALLET, failure, served
from tests.support import until

MESSAGE = [
    {"kind": "uri", "uri": "https://example.com/7"},
    {"kind": "text", "text": "Säge", "language": "de"},
    {"kind": "record", "tnf": 2, "type": "612F62", "payload": "00FF", "id": ""},
]


def path(uid, reader="desk"):
    return f"/api/readers/{reader}/tags/{uid}/contents"


@pytest.mark.parametrize("kind", ["tag", "card"])
async def test_a_message_is_written_and_read(client, rig, kind):
    blank = Iso15693Tag(CRATE) if kind == "tag" else UltralightCard("04A1B2C3D4E580", "ntag213")
    tag = rig.desk.add(blank)
    assert not (await client.get(path(tag.uid))).json()["ndef"]
    stored = await client.put(path(tag.uid), json={"ndef": MESSAGE, "allow_special": True})
    assert stored.json() == {"ndef": MESSAGE, "item": None, "error": None}
    assert b"\x04example.com/7" in tag.memory
    assert (await client.get(path(tag.uid))).json() == stored.json()
    assert (await client.put(path(tag.uid), json=stored.json())).json() == stored.json()


async def test_an_item_keeps_its_other_fields_and_is_found_in_the_history(rig, tmp_path):
    book = rig.desk.add(Iso15693Tag(CRATE))
    async with served(rig.site()) as client:
        await client.put(path(CRATE), json={"item": {"id": "30001", "owner": "XX-Demo"}})
        item = (await client.put(path(CRATE), json={"item": {"id": "30002"}})).json()["item"]
    assert (item["id"], item["owner"]) == ("30002", "XX-Demo")
    assert b"30002" in book.memory

    async with served(rig.site("contents = true"), journal=tmp_path / "journal.db") as client:
        await until(lambda: client.gateway._context.feed.readers["desk"].tags)
        [event] = (await client.get("/api/history?item=30002")).json()["events"]
        [tag] = (await client.get("/api/tags?reader=desk")).json()
        found = (await client.get(f"/api/tags/{CRATE}")).json()
        assert [each["contents"]["item"] for each in (event, tag, found)] == [item] * 3
        assert (await client.get("/api/history?item=30001")).json()["events"] == []


async def test_damaged_contents_are_replaced_only_on_request(client, rig):
    book, body = rig.desk.add(Iso15693Tag(CRATE)), {"item": {"id": "30001"}}
    await client.put(path(CRATE), json=body)
    book.memory[4] ^= 1
    response = await client.put(path(CRATE), json=body)
    assert failure(response) == (409, "bad_content")
    assert '"overwrite": true' in response.json()["reason"]
    assert (await client.put(path(CRATE), json=body | {"overwrite": True})).status_code == 200


async def test_a_wrong_write_changes_nothing(client, rig):
    before = bytes(rig.pallet.memory)
    wrong, unfit = (422, "invalid_request"), (409, "cannot_store")
    for body, expected, words in [
        ({}, wrong, "exactly one"),
        ([], wrong, "body"),
        ({"ndef": [], "item": {"id": "1"}}, wrong, "exactly one"),
        ({"ndef": [{"kind": "url"}]}, wrong, "ndef"),
        ({"item": {"idd": "1"}}, wrong, "idd"),
        ({"item": {"id": "1", "usage": 16}}, wrong, "usage"),
        ({"item": {"id": "1", "unknown": False}}, wrong, "unknown"),
        ({"item": {"shelf": "B4"}, "overwrite": True}, unfit, "needs an id"),
        ({"ndef": MESSAGE}, unfit, '"overwrite": true'),
        ({"ndef": [{"kind": "text", "text": "x" * 500}], "overwrite": True}, unfit, "bytes"),
    ]:
        response = await client.put(path(PALLET, "door"), json=body)
        assert failure(response) == expected
        assert words in response.json()["reason"]
    assert rig.pallet.memory == before
    assert failure(await client.get(path(PALLET))) == (404, "no_tag")
    assert failure(await client.get(path("A1B2C3D4", "door"))) == (422, "unsupported")


async def test_events_and_routes_follow_the_sites_formats(rig):
    rig.desk.add(Iso15693Tag(CRATE, data=bytes.fromhex("21 02 15")))
    unknown = {"ndef": None, "item": None, "error": None, "unknown": True}
    async with served(rig.site('contents = ["ndef", "ISO 28560-3"]')) as client:
        [tag] = (await client.get("/api/tags?reader=desk")).json()
        assert tag["contents"] == (await client.get(path(CRATE))).json() == unknown
        stored = await client.put(path(CRATE), json={"item": {"id": "1"}, "overwrite": True})
        assert stored.json()["item"]["format"] == "ISO 28560-3"
