import json
import subprocess
import sys
from datetime import UTC, datetime

import pytest

import rr_async as rr
from rr_async import service
from rr_async.service import EVENT_FIELDS, EventEncoder, Gateway, Site, SiteError
from tests.service.support import PALLET
from tests.support import until, virtual_time

NOON = datetime(2030, 1, 2, 12, 0, tzinfo=UTC)


def test_the_public_names():
    assert (
        ",".join(service.__all__) == "EVENT_FIELDS,EventEncoder,Gateway,JournalError,Site,SiteError"
    )
    assert ",".join(EVENT_FIELDS) == (
        "id,type,time,initial,bus,reader,address,uid,dsfid,data,error,reason,count,high,contents"
        ",active,afi,zone,taken,added,incomplete,opened"
    )


def test_imports_load_no_more_than_they_need():
    code = """if True:
        import sys
        extras = {"fastapi", "starlette", "sse_starlette", "uvicorn", "pydantic",
                  "prometheus_client", "aiomqtt", "paho", "httpx"}
        import rr_async
        print(sorted((extras | {"rr_async.service", "cattrs"}) & set(sys.modules)))
        import rr_async.service, rr_async.cli.commands.serve
        print(sorted(extras & set(sys.modules)))
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["[]", "[]"]


def test_readers_and_names_are_found_both_ways():
    site = Site.from_url("sim://", [3, 1, 3], model="RR3036", bus_options={"baudrate": 9600})
    assert list(site.readers) == ["bus-3", "bus-1"]
    reader = site.reader("bus-1")
    assert reader is site.buses["bus"].reader(1)
    assert (site.name_of(reader), site.bus_name_of(reader)) == ("bus-1", "bus")
    assert site.name_of(site.buses["bus"].reader(9)) == "bus-9"
    with pytest.raises(KeyError, match="Did you mean 'bus-1'"):
        site.reader("bus1")


@pytest.mark.parametrize(
    ("url", "addresses", "start"),
    [("ftp://x", [1], "the URL has"), ("sim://", [1, 255], "address 255 stands")],
)
def test_without_a_file_an_error_names_no_place(url, addresses, start):
    with pytest.raises(SiteError, match=f"^{start}"):
        Site.from_url(url, addresses)


@virtual_time
async def test_a_bus_that_is_down_does_not_stop_the_others(rig, tmp_path):
    broken = f"[[bus]]\nname = 'gone'\nurl = '{tmp_path / 'no-port'}'\nreaders = [1]"
    async with rig.site(broken) as site:
        seen = {}
        async for event in site.monitor.events():
            seen[site.name_of(event.reader)] = type(event)
            if len(seen) == 3 and seen["door"] is rr.TagArrived:
                break
    assert seen == {"door": rr.TagArrived, "desk": rr.ReaderOnline, "gone-1": rr.ReaderOffline}


@virtual_time
async def test_a_gateway_can_run_again_and_lets_errors_out_as_themselves(rig):
    gateway = Gateway(site := rig.site())

    async def fail_inside():
        async with gateway.lifespan():
            await until(lambda: site.monitor.snapshot()[site.reader("door")])
            raise ZeroDivisionError

    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            await fail_inside()
        assert not site.buses["dock"].connected


def test_each_event_as_json():
    site = Site.demo()
    reader, uid, encoder = site.reader("shelf"), rr.Uid(PALLET), EventEncoder(site)
    place = {"bus": "demo", "reader": "shelf", "address": 2}
    cases = {
        rr.TagArrived(reader, uid, NOON, dsfid=0, data=b"\xab", initial=True): place
        | {"type": "tag_arrived", "uid": PALLET, "dsfid": 0, "data": "AB", "initial": True},
        rr.TagArrived(reader, uid, NOON, error=rr.RRError("it left")): place
        | {"type": "tag_arrived", "uid": PALLET, "error": "it left"},
        rr.TagLeft(reader, uid, NOON): place | {"type": "tag_left", "uid": PALLET},
        rr.ReaderOnline(reader, NOON): place | {"type": "reader_online"},
        rr.ReaderOffline(reader, NOON, reason="why"): place
        | {"type": "reader_offline", "reason": "why"},
        rr.EventsLost(5, NOON): {"type": "events_lost", "count": 5},
    }
    blank = dict.fromkeys(EVENT_FIELDS) | {"time": "2030-01-02T12:00:00.000Z", "initial": False}
    for event, expected in cases.items():
        record = json.loads(json.dumps(encoder.encode(event)))
        assert tuple(record) == EVENT_FIELDS
        assert record | {"id": None} == blank | expected


def test_ids_differ_within_a_run_and_between_runs():
    site, event = Site.demo(), rr.EventsLost(1, NOON)
    encoders = [EventEncoder(site), EventEncoder(site)]
    assert len({encoder.encode(event)["id"] for encoder in encoders * 3}) == 6


@virtual_time
async def test_a_site_is_not_opened_twice_at_once():
    async with Site.from_url("sim://", [1]) as site:
        assert repr(site) == "<Site of 1 readers on bus>"
        with pytest.raises(RuntimeError, match="open already"):
            await site.__aenter__()
        with pytest.raises(KeyError, match="on no bus of this site"):
            site.bus_name_of(rr.Bus("sim://").reader(1))
