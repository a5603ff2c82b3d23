"""Random comings, goings, fades, faults and foreign scans, against the simulator's truth."""

import asyncio
import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rr_async as rr
from rr_async.commands import iso15693
from rr_async.sim import ClassicCard, Fault, Iso15693Tag, SimLine, UltralightCard
from tests.monitor.support import recording
from tests.support import MODELS, run_in_virtual_time, scanned

OF_VISITORS = ["toggle", "toggle", "carry", "tap", "long fade"]
OF_READERS = ["scan", "continue", "hold", "broadcast", "power", "unplug", "field", "short fade"]
OF_READERS += ["count"]
# Misses that last are a departure, by design. Fades stand in for them.
FAULTS = [fault for fault in Fault if fault is not Fault.MISSED_TAG]
FAMILY = 0x91

happenings = st.lists(
    st.tuples(
        st.sampled_from(OF_VISITORS * 2 + OF_READERS),
        st.integers(0, 2),
        st.integers(0, 5),
        st.floats(0, 1.5),
    ),
    max_size=25,
)
options = st.fixed_dictionaries(
    {},
    optional={
        "afi": st.just(FAMILY),
        "cards": st.just(True),
        "contents": st.just(True),
        "input": st.just(True),
        "interval": st.just(0.3),
        "iso15693": st.booleans(),
        "leave_after": st.just(1.5),
        "max_interval": st.sampled_from([0.1, 1]),
        "read": st.just((0, 4)),
    },
)


async def disturb(kind, line, bus, monitor, site, seconds):
    reader = bus.reader(site.address)
    with contextlib.suppress(rr.RRError):
        match kind:
            case "scan" | "continue":
                await scanned(reader, renew=kind == "scan")
            case "count":
                await monitor.count([reader])
            case "hold":
                async with reader.exclusive():
                    await asyncio.sleep(seconds)
            case "broadcast":
                await bus.broadcast(iso15693.Scan(renew=False), "rr9001")
            case "power":
                site.power_off()
                await asyncio.sleep(5 * seconds)
                site.power_on(stray=True)
            case "unplug":
                line.unplug()
                await asyncio.sleep(seconds)
                line.plug()
            case "field":
                site.rf_on = False
            case "short fade":
                site.fade(site.tags[0], seconds / 4)


async def move(kind, line, site, tag, seconds):
    if kind == "long fade":
        if tag in site.tags:
            site.fade(tag, 4 * seconds)
        return
    for other in line.readers if kind == "carry" else ():
        if other is not site and tag in other.tags:
            other.remove(tag)
    (site.remove if tag in site.tags else site.add)(tag)
    if kind == "tap" and tag in site.tags:
        await asyncio.sleep(0.2)
        site.remove(tag)


def is_followed(tag, site, options):
    if not isinstance(tag, Iso15693Tag):
        return site.model == "rr3036" and (
            options.get("cards") or not options.get("iso15693", True)
        )
    if "afi" in options and (site.model == "lite" or tag.afi != FAMILY):
        return False
    return options.get("iso15693", True)


async def check(happenings, seed, rate, delay, all_options):
    line = SimLine(seed=seed)
    line.delay = delay
    sites = [line.add_reader(a, model, scan_time=0.3) for a, model in enumerate(MODELS)]
    resting = [tag for site in sites for tag in site.add_tags(2)]
    for tag in resting:
        tag.afi = FAMILY
    resting.append(sites[2].add(ClassicCard("A1B2C3D4")))
    visitors = [Iso15693Tag(f"E00401000000000{n}", afi=FAMILY * (n > 0)) for n in range(4)]
    visitors += [ClassicCard("01020304"), UltralightCard("04010203040506")]
    line.inject_randomly(rate, FAULTS)
    # No timed renewal may come to the rescue. The record asserts that events alternate.
    async with rr.Bus(line.url) as bus, recording([], renew_interval=10**6) as record:
        for address, own in enumerate(all_options):
            record.monitor.add(bus.reader(address), **own)
        async with asyncio.TaskGroup() as others:
            for kind, address, number, seconds in happenings:
                if kind in OF_READERS:
                    others.create_task(
                        disturb(kind, line, bus, record.monitor, sites[address], seconds)
                    )
                else:
                    await move(kind, line, sites[address], visitors[number], seconds)
                # Short fades in a row would be a long one.
                await asyncio.sleep(seconds + 2 * (kind == "short fade"))
        line.clear_faults()
        await asyncio.sleep(20)
        snapshot = record.monitor.snapshot()
    truth = {
        (site.address, tag.uid)
        for site, own in zip(sites, all_options, strict=True)
        for tag in site.tags
        if is_followed(tag, site, own)
    }
    assert {(reader.address, uid) for reader in snapshot for uid in snapshot[reader]} == truth
    assert record.present == truth
    gone = {event.uid for event in record.events if isinstance(event, rr.TagLeft)}
    assert gone.isdisjoint(tag.uid for tag in resting)
    for tag in visitors:
        place = record.monitor.where(tag.uid)
        places = [address for address, uid in truth if uid == tag.uid]
        assert (place and place.address) in (places or [None])


@pytest.mark.slow
@settings(max_examples=20)
@given(
    happenings,
    st.integers(0, 2**32),
    st.sampled_from([0, 0.02, 0.2]),
    st.sampled_from([0, 0.016]),
    st.tuples(options, options, options),
)
def test_the_view_ends_equal_to_the_truth(caplog, happenings, seed, rate, delay, all_options):
    run_in_virtual_time(check(happenings, seed, rate, delay, all_options))
    assert not [record for record in caplog.records if record.levelname == "ERROR"]
