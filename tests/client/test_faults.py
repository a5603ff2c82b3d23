"""A call gives its own answer or a typed error, in bounded time, and leaves the reader in order."""

import asyncio
from collections import Counter
from contextvars import Context

import pytest

import rr_async as rr
from rr_async import sim
from rr_async.client import turns
from rr_async.commands import iso15693
from rr_async.service.remote import calls
from tests.service.support import CRATE, PALLET
from tests.support import now, scanned, until, virtual_time

pytestmark = virtual_time

WRITE = iso15693.WriteBlock(PALLET, 0, b"once")


def elsewhere(coroutine):
    """Start a task that is outside the holds of this one."""
    return asyncio.create_task(coroutine, context=Context())


@pytest.mark.parametrize("end", ["killed", "cancelled", "closed", "gateway stops"])
async def test_a_hold_that_is_cut_short_frees_the_reader_with_its_field_on(rig, site, end):
    async def cycle():
        async with site.reader("door").exclusive():
            await site.reader("door").close_rf()
            await asyncio.sleep(60)

    holder = asyncio.create_task(cycle())
    await until(lambda: not rig.door.rf_on)
    await asyncio.sleep(0.1)
    if end == "gateway stops":
        await rig._running.aclose()
    else:
        if end == "closed":
            await site.aclose()
        elif end == "cancelled":
            holder.cancel()
        else:
            rig.network.cut()
        assert await rig.seconds_until_free("door") < 0.1
    assert rig.door.rf_on
    holder.cancel()
    await asyncio.wait([holder])


async def test_a_field_that_is_switched_off_on_purpose_stays_off(rig, site):
    async with site.reader("door").exclusive():
        await site.reader("door").close_rf()
    await rig.seconds_until_free("door")
    assert not rig.door.rf_on


@pytest.mark.parametrize("status", [403, 429, 502])
async def test_a_field_cycle_whose_second_half_is_refused_ends_with_the_field_on(rig, site, status):
    rig.desk.add(sim.ClassicCard("DEADBEEF"))
    rig.network.refusal = lambda request: b"OpenRf" in request.content and status
    async with site.reader("desk").exclusive():
        with pytest.raises(rr.RRError):
            await site.reader("desk").cards()
    tag = rig.desk.add(sim.Iso15693Tag(CRATE))
    await asyncio.sleep(3)
    assert rig.gateway.site.monitor.where(tag.uid) is rig.gateway.site.reader("desk")


@pytest.mark.parametrize("network_vanishes", [False, True])
async def test_an_idle_hold_ends_and_reaches_no_other_card(rig, site, network_vanishes):
    desk, first = site.reader("desk"), rig.desk.add(sim.ClassicCard("DEADBEEF"))
    async with desk.card() as card:
        await card.read(64, 16)
        rig.network.is_silent = network_vanishes
        assert await rig.seconds_until_free("desk") == pytest.approx(10, abs=0.1)
        rig.network.is_silent = False
        rig.desk.remove(first)
        second = rig.desk.add(sim.ClassicCard("CAFEBABE"))
        async with rig.gateway.site.reader("desk").card() as other:
            before = await other.read(64, 16)
        for _ in range(2):
            with pytest.raises(rr.LinkError, match="no longer holds") as caught:
                await card.write(64, b"sixteen bytes.. ")
            assert not caught.value.may_have_changed
        assert await elsewhere(desk.info())
    async with desk.card() as card:
        assert (card.uid, await card.read(64, 16)) == (second.uid, before)


async def test_a_command_that_is_cancelled_does_not_end_its_hold(rig, site):
    door = site.reader("door")
    async with door.exclusive():
        waiting = elsewhere(rig.gateway.site.reader("door").info())
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(door.execute(iso15693.ReadBlock(PALLET, 0)), 0.005)
        assert (await door.execute(iso15693.ReadBlock(PALLET, 1))).data == b"et 1"
        assert not waiting.done()
    await waiting


async def test_what_is_cancelled_while_it_waits_is_never_sent(rig, site):
    door = site.reader("door")
    async with rig.gateway.site.reader("door").exclusive():
        for call in (door.set_relay(True), door.tag(PALLET).write(0, b"lost"), scanned(door)):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(call, 1)
        await asyncio.sleep(0.1)
    await door.info()
    assert not rig.door.relay
    assert rig.pallet.memory[:4] == b"pall"


@pytest.mark.parametrize("is_silent", [False, True])
@pytest.mark.parametrize("command", [WRITE, iso15693.ReadBlock(PALLET, 9)], ids=["write", "read"])
async def test_a_connection_that_dies_during_a_command(rig, site, command, is_silent):
    events, started = rig.gateway.events(), now()
    rig.line.log.clear()
    call = asyncio.create_task(site.reader("door").execute(command))
    frame = command.request(rr.Model.RR9001).to_frame(1)
    await until(lambda: any(record.frame == frame for record in rig.line.log))
    rig.network.is_silent = is_silent
    if not is_silent:
        rig.network.cut()
    with pytest.raises(rr.OutcomeUnknownError if command is WRITE else rr.LinkError):
        await call
    assert now() - started < 10.5
    rig.network.is_silent = False
    await site.reader("door").info()
    assert sum(record.frame == frame for record in rig.line.log) == 1
    if command is WRITE:
        written = await anext(each async for each in events if each["type"] == "tag_written")
        assert written["data"] == b"once".hex().upper()
        assert "went away" in written["reason"]


async def test_a_write_that_is_cancelled_inside_a_hold_is_reported_apart(rig, site):
    door, other = site.reader("door"), rig.door.add(sim.Iso15693Tag(CRATE))
    events = rig.gateway.events()
    async with door.exclusive():
        writing = asyncio.create_task(door.tag(PALLET).write(0, b"x" * 64))
        await until(lambda: rig.pallet.memory[0] == ord("x"))
        writing.cancel()
        await door.tag(other.uid).write(0, b"done")
    written = (each async for each in events if each["type"] == "tag_written")
    reasons = {
        event["uid"]: event["reason"] for event in (await anext(written), await anext(written))
    }
    assert "cancelled" in reasons[PALLET]
    assert reasons[CRATE] is None


async def test_a_defect_in_the_gateway_leaves_the_outcome_unknown(rig, site, monkeypatch, caplog):
    monkeypatch.setattr(rig.gateway.site.reader("door"), "pulse_relay", None)
    with pytest.raises(rr.OutcomeUnknownError, match="See its log"):
        await site.reader("door").pulse_relay(1)
    assert "TypeError" in caplog.text


async def test_calls_that_wait_behind_a_silent_gateway_fail_together_and_unsent(rig, site):
    rig.network.is_silent, started = True, now()
    writes = (site.reader("door").set_relay(True) for _ in range(20))
    errors = await asyncio.gather(*writes, return_exceptions=True)
    assert list(map(type, errors)) == [rr.OutcomeUnknownError] + [rr.LinkError] * 19
    assert now() - started < 10.5


async def test_a_call_that_a_proxy_repeats_runs_once(rig, site):
    await site.reader("door").set_relay(True)
    request = rig.network.requests[-1]
    await site.reader("door").set_relay(False)
    response = await rig.network.transport().handle_async_request(request)
    assert b"came twice" in await response.aread()
    assert not rig.door.relay


async def test_the_same_client_works_once_the_gateway_is_back(rig, site):
    door = site.reader("door")
    async with door.exclusive():
        await rig.stop()
        await rig.start()
        with pytest.raises(rr.LinkError, match="no longer holds"):
            await door.execute(WRITE)
    await rig.stop()
    for call in (door.execute(WRITE), door.pulse_relay(1), scanned(door), door.cards()):
        with pytest.raises(rr.LinkError, match="cannot be reached"):
            await call
    assert not door.online
    await rig.start()
    await door.execute(WRITE)
    assert door.online


async def test_a_pulse_outlasts_the_silence_limit_and_its_client(rig, site):
    door = site.reader("door")
    await door.pulse_relay(30)
    pulse = asyncio.create_task(door.pulse_relay(2))
    await until(lambda: rig.door.relay)
    assert await door.info()
    rig.network.cut()
    with pytest.raises(rr.OutcomeUnknownError):
        await pulse
    await asyncio.sleep(2.1)
    assert not rig.door.relay


async def test_a_flood_leaves_others_their_turns_and_is_refused(rig, site, monkeypatch):
    monkeypatch.setattr(turns, "MAX_WAITING", 30)
    other = (await rig.client()).reader("door")
    flood = asyncio.gather(*(site.reader("door").info() for _ in range(40)), return_exceptions=True)
    await asyncio.sleep(0.05)
    started = now()
    await other.set_relay(True)
    assert now() - started < 0.05
    assert Counter(map(type, await flood)) == {rr.ReaderInfo: 31, rr.BusOverloadedError: 9}


@pytest.mark.parametrize(
    ("limit", "spares"),
    [("MAX_PER_CALLER", "door"), ("MAX_PER_READER", "desk"), ("MAX_IN_ALL", None)],
)
async def test_the_gateways_limits(rig, site, monkeypatch, limit, spares):
    monkeypatch.setattr(calls, limit, 3)
    monkeypatch.setattr(calls, "_MAX_REMEMBERED_CALLERS", 2)
    pulses = [asyncio.create_task(site.reader("door").pulse_relay(1)) for _ in range(3)]
    await asyncio.sleep(0.1)
    with pytest.raises(rr.BusOverloadedError, match="3 calls"):
        await site.reader("door").pulse_relay(1)
    for _ in range(2 if spares else 0):
        assert await (await rig.client()).reader(spares).info()
    await asyncio.gather(*pulses)
    assert await site.reader("door").info()


async def test_closing_ends_the_calls_that_are_under_way(rig, site):
    door, desk = site.reader("door"), site.reader("desk")
    own = rig.gateway.site.readers
    async with own["door"].exclusive(), own["desk"].exclusive():
        waiting = [asyncio.create_task(each) for each in (scanned(door), door.info(), desk.cards())]
        await asyncio.sleep(1)
        await site.aclose()
        errors = await asyncio.gather(*waiting, return_exceptions=True)
    assert all(isinstance(error, rr.LinkError) for error in errors)


async def test_a_card_of_an_ended_hold_reaches_no_other_card_from_another_task(rig, site):
    first, own = rig.desk.add(sim.UltralightCard("04112233445566")), rig.gateway.site.reader("desk")
    async with site.reader("desk").card() as card:
        await rig.seconds_until_free("desk")
        rig.desk.remove(first)
        second = rig.desk.add(sim.UltralightCard("04AABBCCDDEEFF"))
        before = bytes(second.memory)
        # A holder that is cancelled leaves its card selected.
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(1), own.card():
                await asyncio.sleep(2)
        with pytest.raises(RuntimeError, match="outside its `async with` block"):
            await elsewhere(card.write(16, b"mine"))
    assert bytes(second.memory) == before
