"""A monitor's capture replays to its end, though no two runs poll alike."""

import asyncio
from collections import Counter

import pytest

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.sim import ClassicCard, Fault, Iso15693Tag, UltralightCard
from tests.support import now, scanned, virtual_time

pytestmark = virtual_time

UID = "E0040150D446C728"
FINISHED = "the replay has played the whole capture"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "line.jsonl"


def at(seconds, action, *arguments):
    asyncio.get_running_loop().call_later(seconds, action, *arguments)


async def watch(bus, addresses, seconds, **options):
    """Return the events until the time is up, or until the replay's end."""
    seen = []
    async with bus, rr.Monitor(map(bus.reader, addresses), **options) as monitor:
        try:
            async with asyncio.timeout(seconds):
                async for event in monitor.events():
                    if isinstance(event, rr.ReaderOffline) and "replay" in event.reason:
                        assert event.reason.startswith(FINISHED)
                        return seen
                    seen.append(event)
        except TimeoutError:
            assert not bus.url.startswith("replay://"), "the replay did not end"
    return seen


def summary(events):
    return Counter(
        (type(event).__name__, event.reader.address, event.uid, event.initial)
        for event in events
        if isinstance(event, rr.TagArrived | rr.TagLeft)
    )


async def both_ways(line, path, seconds, *, replayed_with=None, **options):
    addresses = [reader.address for reader in line.readers]
    live = await watch(rr.Bus(line.url, record=path), addresses, seconds, **options)
    options |= replayed_with or {}
    return live, await watch(rr.Bus(f"replay://{path}"), addresses, seconds + 8, **options)


@pytest.mark.parametrize(("delay", "replayed_with"), [(0.016, None), (0, {"interval": 0.4})])
async def test_the_same_tags_come_and_go(line, path, delay, replayed_with):
    line.delay = delay
    for address, model in enumerate(["rr9001", "rr3036", "lite"]):
        site = line.add_reader(address, model)
        leaving, returning, _ = site.add_tags(3)
        at(2 + address, site.remove, leaving)
        at(3, site.remove, returning)
        at(10, site.add, returning)
        at(4 + address, site.add_tags, 1)
    live, replayed = await both_ways(line, path, 12, replayed_with=replayed_with)
    assert summary(live).total() == 21
    assert summary(replayed) == summary(live)


async def test_card_taps_are_replayed(line, path):
    door = line.add_reader(1, "rr3036")
    door.add(ClassicCard("0A0B0C0D"))
    for number, card in enumerate([ClassicCard("01020304"), UltralightCard("04020304050607")]):
        at(1 + number, door.add, card)
        at(1.3 + number, door.remove, card)
    live, replayed = await both_ways(line, path, 6, cards=True, max_interval=0.2)
    assert summary(live).total() == 5
    assert summary(replayed) == summary(live)


async def test_single_misses_are_no_departure_but_a_long_fade_is(line, path):
    site = line.add_reader(1)
    flickering, faded = site.add_tags(2)
    for second in range(1, 9):
        at(second, lambda: line.inject(Fault.MISSED_TAG, cmd=0x20, uid=flickering.uid))
    at(2, site.fade, faded, 6)
    live, replayed = await both_ways(line, path, 16)
    assert [event.uid for event in live if isinstance(event, rr.TagLeft)] == [faded.uid]
    assert line.injected[Fault.MISSED_TAG] > 1
    assert summary(replayed) == summary(live)


async def test_an_afi_and_a_dsfid_are_kept(line, path):
    site = line.add_reader(1)
    site.add_tags(1)
    at(1, site.add, Iso15693Tag(UID, afi=0x07, dsfid=0x3E))
    for events in await both_ways(line, path, 2, afi=0x07):
        arrivals = [event for event in events if isinstance(event, rr.TagArrived)]
        assert [(event.uid, event.dsfid) for event in arrivals] == [(rr.Uid(UID), 0x3E)]


async def test_an_outage_and_a_lost_port_are_replayed(line, path):
    site = line.add_reader(1)
    at(1, site.power_off)
    at(8, site.power_on)
    at(14, line.unplug)
    at(18, line.plug)
    at(21, site.add_tags, 1)
    live, replayed = await both_ways(line, path, 23, interval=0.2)
    reasons = [event.reason for event in replayed if isinstance(event, rr.ReaderOffline)]
    assert [type(event) for event in replayed] == [type(event) for event in live]
    assert ("does not answer" in reasons[0], "unplugged" in reasons[1]) == (True, True)


async def test_a_monitoring_program_s_own_calls_get_their_recorded_replies(line, path):
    line.add_reader(1).add(Iso15693Tag(UID, data=b"book"))
    line.add_reader(2).add_tags(1)

    async def program(bus, pause):
        tag = bus.reader(1).tag(UID)
        async with rr.Monitor([bus.reader(1)], interval=0.2):
            await asyncio.sleep(pause)
            before = await tag.read(0, 4)
            await tag.write(0, b"loan")
            await bus.reader(1).pulse_relay(0.1)
            result = before, await tag.read(0, 4), await scanned(bus.reader(2))
            await asyncio.sleep(1)
            return result

    async with rr.Bus(line.url, record=path) as bus:
        live = await program(bus, 1)
    assert live[:2] == (b"book", b"loan")
    async with rr.Bus(f"replay://{path}") as bus:
        assert await program(bus, 0.5) == live


async def test_no_data_and_no_confirmation_is_made_up(line, path):
    line.add_reader(1).add(Iso15693Tag(UID))
    await watch(rr.Bus(line.url, record=path), [1], 2, interval=0.2)
    async with rr.Bus(f"replay://{path}") as bus, rr.Monitor([bus.reader(1)]):
        start = now()
        await asyncio.sleep(0.5)
        with pytest.raises(rr.StatusError, match="gave no reason"):
            await bus.reader(1).execute(iso15693.ReadBlock(UID, 9))
        with pytest.raises(rr.OutcomeUnknownError, match="the capture has no request"):
            await bus.reader(1).set_relay(True)
        assert now() - start < 1


async def test_a_short_visit_that_is_noticed_late_can_still_be_read(line, path):
    site = line.add_reader(1)
    at(1.3, lambda: site.add(Iso15693Tag(UID, data=b"book"), seconds=0.3))

    async def first_block(bus, interval):
        async with bus, rr.Monitor([bus.reader(1)], interval=interval) as monitor:
            await anext(e async for e in monitor.events() if isinstance(e, rr.TagArrived))
            block = await bus.reader(1).execute(iso15693.ReadBlock(UID, 0))
            await asyncio.sleep(4)
            return block.data

    assert await first_block(rr.Bus(line.url, record=path), 0.05) == b"book"
    assert await first_block(rr.Bus(f"replay://{path}"), 1) == b"book"
