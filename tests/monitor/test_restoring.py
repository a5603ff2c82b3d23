"""Starting from a stored state, and the other hooks of the gateway."""

import asyncio
from datetime import UTC, datetime

import attrs
import pytest

import rr_async as rr
from rr_async.monitor.hooks import amend_arrival, entry_of, listen, restore
from rr_async.sim import ClassicCard, Iso15693Tag, Phone
from tests.support import MODELS, virtual_time

pytestmark = virtual_time


async def restart(reader, stored, seconds=5, **options):
    """Give what a listener hears after a start from `stored`, with "look" for the first look."""
    heard = []
    async with rr.Monitor([reader], **options) as monitor:
        listen(monitor, heard.append, lambda _: heard.append("look"))
        restore(
            monitor, [reader], [rr.TagArrived(reader, uid, datetime.now(UTC)) for uid in stored]
        )
        await asyncio.sleep(seconds)
    return heard


def brief(heard):
    return [it if it == "look" else (type(it), getattr(it, "uid", None)) for it in heard]


@pytest.mark.parametrize("options", [{}, {"read": (0, 4)}, {"max_interval": 0.1}])
@pytest.mark.parametrize("model", MODELS)
async def test_only_the_differences_are_events_and_they_say_so(line, bus, model, options):
    site, gone = line.add_reader(1, model), rr.Uid("E007010000000001")
    stayed, fading, new = site.add_tags(3)
    site.fade(fading, 0.4)
    heard = await restart(bus.reader(1), [stayed.uid, fading.uid, gone], **options)
    assert brief(heard) == [
        (rr.ReaderOnline, None),
        (rr.TagArrived, new.uid),
        (rr.TagLeft, gone),
        "look",
    ]
    assert all("noticing" in event.reason and not event.initial for event in heard[1:3])


async def test_a_later_change_has_no_reason(line, bus):
    site = line.add_reader(1)
    (tag,) = site.add_tags(1)
    asyncio.get_running_loop().call_later(1, site.remove, tag)
    asyncio.get_running_loop().call_later(2, site.add_tags, 1)
    heard = await restart(bus.reader(1), [tag.uid])
    assert [(type(e), e.reason) for e in heard[2:]] == [(rr.TagLeft, ""), (rr.TagArrived, "")]


async def test_what_the_options_no_longer_cover_leaves(line, bus):
    site = line.add_reader(1, "rr3036")
    ours, other = (site.add(Iso15693Tag(f"E00401000000000{afi}", afi=afi)) for afi in (1, 2))
    card = site.add(ClassicCard("01020304"))
    heard = await restart(bus.reader(1), [ours.uid, other.uid, card.uid], afi=1)
    assert brief(heard)[1:] == [(rr.TagLeft, card.uid), (rr.TagLeft, other.uid), "look"]


async def test_a_phone_that_stayed_gives_no_event(line, bus):
    line.add_reader(1, "rr3036").add(Phone())
    assert (await restart(bus.reader(1), [rr.Uid("08010203")], cards=True))[1:] == ["look"]


async def test_a_faint_tag_holds_up_neither_departures_nor_the_first_look(line, bus):
    line.add_reader(1, scan_time=0.3).add_tags(2)[0].faint = True
    gone = rr.Uid("E004010000000001")
    assert brief(await restart(bus.reader(1), [gone]))[-2:] == [(rr.TagLeft, gone), "look"]


async def test_an_offline_reader_keeps_its_tags_and_has_not_looked(line, bus):
    reader, uid = bus.reader(1), rr.Uid("E004010000000001")
    monitor = rr.Monitor([reader])
    restore(monitor, [reader], [rr.TagArrived(reader, uid, datetime.now(UTC))] * 2)
    async with monitor:
        await asyncio.sleep(20)
        assert (monitor.where(uid), entry_of(monitor, reader).has_looked) == (reader, False)
        line.add_reader(1)
        await asyncio.sleep(10)
        assert (monitor.where(uid), entry_of(monitor, reader).has_looked) == (None, True)


@pytest.mark.parametrize("stored", [True, False])
async def test_an_input_that_changed_while_no_one_looked_says_so(line, bus, stored):
    site, reader, heard = line.add_reader(1, scan_time=0.3), bus.reader(1), []
    monitor = rr.Monitor([reader], input=True)
    listen(monitor, heard.append, lambda _: None)
    restore(monitor, [reader], [rr.InputChanged(reader, stored, datetime.now(UTC))])
    async with monitor:
        for level, has_outage in ((False, True), (True, False)):
            await asyncio.sleep(15)
            if has_outage:
                site.power_off()
                await asyncio.sleep(15)
                site.power_on()
            site.input = level
        await asyncio.sleep(1)
    changes = [(e.high, bool(e.reason)) for e in heard if isinstance(e, rr.InputChanged)]
    assert changes == [(True, True)] * (not stored) + [(False, True), (True, False)]


async def test_what_changes_with_no_event_is_amended(line, bus):
    reader, events, amended = bus.reader(1), [], []
    async with rr.Monitor([reader], input=True) as monitor:
        listen(monitor, events.append, lambda _: None, amended.append)
        entry = entry_of(monitor, reader)
        line.unplug()
        await asyncio.sleep(5)
        line.plug()
        await asyncio.sleep(20)
        assert (len(events), "does not answer" in entry.health.reason) == (1, True)
        (tag,) = line.add_reader(1).add_tags(1)
        await asyncio.sleep(20)
        amended.clear()
        for uid in (tag.uid, rr.Uid("E004010000000001")):
            amend_arrival(monitor, attrs.evolve(entry.tags[tag.uid], uid=uid, data=b"new"))
        monitor.add(reader, input=False)
        await asyncio.sleep(1)
        assert ([it.data for it in entry.tags.values()], entry.input) == ([b"new"], None)
        assert amended == [reader] * 2
