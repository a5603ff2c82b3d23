import asyncio

import pytest

import rr_async as rr
from rr_async.contents import Contents
from rr_async.contents.ndef import Uri
from rr_async.monitor.hooks import entry_of
from rr_async.sim import ClassicCard, Iso15693Tag, UltralightCard
from tests.monitor.support import arrived, left, recording
from tests.support import MODELS, now, virtual_time

pytestmark = virtual_time


@pytest.mark.parametrize(
    "option",
    [
        {"afi": 256},
        {"read": (0, 0)},
        {"read": 4},
        {"interval": -1},
        {"max_interval": 0},
        {"leave_after": float("nan")},
        {"iso15693": "no"},
        {"input": None},
        {"contents": 2},
        {"buffer_size": 0},
        {"max_intervall": 1},
    ],
)
async def test_a_bad_option_is_named_and_changes_nothing(bus, option):
    monitor = rr.Monitor()
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        rr.Monitor(**option)
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        monitor.add(bus.reader(1), **option)
    assert monitor.readers == ()


async def test_a_readers_options_win_over_the_monitors(line, bus):
    tags = [Iso15693Tag(f"E00401000000000{n}", afi=0x12, data=b"ab") for n in range(3)]
    for address, tag in enumerate(tags):
        line.add_reader(address).add(tag)
    async with recording([bus.reader(0)], afi=0x91, read=(0, 2)) as record:
        record.monitor.add(bus.reader(1), afi=None)
        record.monitor.add(bus.reader(2), afi=0x12, read=None)
        await record.after(1)
    found = {e.uid: e.data for e in record.events if isinstance(e, rr.TagArrived)}
    assert found == {tags[1].uid: b"ab", tags[2].uid: None}


async def test_options_change_while_it_runs_and_only_the_differences_are_events(line, bus):
    site, reader = line.add_reader(1, "rr3036"), bus.reader(1)
    (tag,), card = site.add_tags(1), site.add(ClassicCard("01020304"))
    async with recording([reader], leave_after=1) as record:
        await record.after(1)
        record.monitor.add(reader, cards=True)
        assert await record.after(3) == arrived(card)
        assert record.events[-1].initial
        record.monitor.add(reader, iso15693=False)
        assert await record.after(3) == left(tag)
        assert entry_of(record.monitor, reader).options.leave_after == 1


@pytest.mark.parametrize("change", [{"leave_after": 1}, {"cards": True}, {"max_interval": 0.2}])
async def test_a_change_of_options_keeps_the_arrivals_that_wait_for_their_read(line, bus, change):
    site, reader = line.add_reader(1, "rr3036"), bus.reader(1)
    async with recording([reader], read=(0, 32)) as record:
        await record.after(1)
        tags = site.add_tags(10)
        assert 0 < len(await record.after(0.5)) < 9
        record.monitor.add(reader, **change)
        site.remove(tags[-1])
        await record.after(5)
        assert record.present == {(1, tag.uid) for tag in tags[:-1]}
    found = [e for e in record.events if isinstance(e, rr.TagArrived)]
    assert sorted(e.uid for e in found) == sorted(tag.uid for tag in tags)
    assert not any(e.initial or e.reason for e in found)
    assert {e.uid for e in found if e.data is None} == {tags[-1].uid}


async def test_an_arrival_during_a_change_that_shows_no_other_tags_is_not_initial(line, bus):
    site, reader = line.add_reader(1), bus.reader(1)
    async with recording([reader]) as record:
        await record.after(1)
        record.monitor.add(reader, interval=0.1)
        assert arrived(*site.add_tags(1)) == await record.after(1)
    assert not record.events[-1].initial


@pytest.mark.parametrize("leave_after", [0, 0.5, 4])
@pytest.mark.parametrize("kind", [*MODELS, "card"])
async def test_a_tag_must_go_unheard_for_leave_after(line, bus, kind, leave_after):
    site = line.add_reader(1, "rr3036" if kind == "card" else kind)
    tag = site.add(ClassicCard("01020304")) if kind == "card" else site.add_tags(1)[0]
    async with recording([bus.reader(1)], cards=kind == "card", leave_after=leave_after) as record:
        await record.after(1)
        site.fade(tag, 0.7 * leave_after)
        assert await record.after(leave_after + 2) == []
        site.remove(tag)
        removed = now()
        while not await record.after(0.01):
            assert now() < removed + leave_after + (0.6 if kind == "card" else 0.3)
        assert now() >= removed + leave_after


async def test_two_fades_around_a_hold_are_no_absence(line, bus):
    site = line.add_reader(1)
    (tag,) = site.add_tags(1)
    async with recording([bus.reader(1)]) as record:
        await record.after(5)
        site.fade(tag, 0.3)
        await asyncio.sleep(0.05)
        async with bus.reader(1).exclusive():
            await asyncio.sleep(3)
            site.fade(tag, 0.18)
        assert await record.after(2) == []


@pytest.mark.parametrize("model", ["rr9001", "lite"])
async def test_a_reader_that_can_follow_nothing_says_so(line, bus, model):
    line.add_reader(1, model).add_tags(1)
    async with recording([bus.reader(1)], iso15693=False) as record:
        assert await record.after(5) == [("ReaderOffline", 1)]
    assert "only an RR3036" in record.events[0].reason
    assert len(line.log) == 1


@pytest.mark.parametrize("options", [{}, {"iso15693": False}, {"max_interval": 0.1}])
async def test_an_input_is_followed_and_replayed(line, bus, options):
    site = line.add_reader(1)
    line.add_reader(2, "rr3036")
    async with recording([bus.reader(1), bus.reader(2)], input=True, **options) as record:
        for level in (False, True, False):
            await record.after(0.2)
            site.input = level
        await record.after(0.2)
        late = record.monitor.events()
        _, replayed = await anext(late), await anext(late)
    changes = [e for e in record.events if isinstance(e, rr.InputChanged)]
    assert [(e.reader.address, e.high, e.initial) for e in changes] == [
        (1, True, True),
        (1, False, False),
        (1, True, False),
        (1, False, False),
    ]
    assert (replayed.high, replayed.initial, replayed.time) == (False, True, changes[-1].time)


async def test_contents_of_tags_and_cards_and_a_failed_read_still_gives_the_event(line, bus):
    site, reader, link = line.add_reader(1, "rr3036"), bus.reader(1), Uri("https://example.com")
    (tag, blank), card = site.add_tags(2), site.add(UltralightCard("04010203040506", "ntag213"))
    (on_lite,) = line.add_reader(2, "lite").add_tags(1)
    await reader.tag(tag.uid).format_ndef()
    await reader.tag(tag.uid).write_ndef([link])
    async with reader.card() as selected:
        await selected.format_ndef(allow_special=True)
        await selected.write_ndef([link])
    async with recording([reader, bus.reader(2)], cards=True, contents=True) as record:
        await record.after(3)
    found = {e.uid: e.contents for e in record.events if isinstance(e, rr.TagArrived)}
    assert "Lite" in found.pop(on_lite.uid).error
    linked = Contents(ndef=(link,))
    assert found == {tag.uid: linked, card.uid: linked, blank.uid: Contents()}


async def test_an_arrival_that_waits_for_its_read_comes_before_the_reader_goes_offline(line, bus):
    site, reader = line.add_reader(1), bus.reader(1)
    async with recording([reader], read=(0, 4), contents=True) as record:
        await record.after(1)
        async with reader.exclusive():
            (tag,) = site.add_tags(1)
            assert len([seen async for seen in reader.scan()]) == 1
            line.unplug()
            assert await record.after(1) == [*arrived(tag), ("ReaderOffline", 1)]
    assert "could not be read" in record.events[-2].error.problem
    assert "could not be read" in record.events[-2].contents.error


async def test_a_fault_of_our_own_in_a_read_is_logged_and_loses_no_event(
    line, bus, caplog, monkeypatch
):
    (tag,) = line.add_reader(1).add_tags(1)
    monkeypatch.setattr("rr_async.monitor.polling.announcer.read_contents", None)
    async with recording([bus.reader(1)], contents=True) as record:
        assert (await record.after(1))[1:] == arrived(tag)
    assert "the read failed" in record.events[-1].contents.error
    assert "TypeError" in caplog.text
