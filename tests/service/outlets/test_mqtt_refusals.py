"""Brokers that hang up on what their settings do not allow."""

from datetime import UTC, datetime

import pytest

import rr_async as rr
from rr_async.service import Gateway
from rr_async.service.outlets.mqtt.refusals import Message, RefusedMessageFinder
from tests.service.journal.support import present_tags, story, uid
from tests.service.outlets.broker import JOURNAL, Subscriber, is_idle, outlet_of
from tests.service.support import PALLET, wait_until_ready
from tests.support import until

pytestmark = pytest.mark.usefixtures("quick_retries")

OPEN = "allow_anonymous true"
DESK = "rr-async/hall/readers/desk"


def arrive(gateway, number, **fields):
    desk, now = gateway.site.reader("desk"), datetime.now(UTC)
    gateway._context.feed.post(rr.TagArrived(desk, rr.Uid(uid(number)), now, **fields))


def at_desk(events):
    return [e for e in events if e["type"] == "events_lost" or (e["uid"] and e["uid"] != PALLET)]


@pytest.mark.parametrize("journal", [JOURNAL, ""], ids=["journal", "memory"])
async def test_an_event_that_is_too_large_leaves_a_gap_and_holds_back_no_other(
    broker, rig, caplog, journal
):
    broker.start(OPEN, "max_packet_size 1024")
    gateway = Gateway(rig.site(f"{broker.table()}\n{journal}"))
    async with Subscriber(broker).connected() as heard, gateway.lifespan():
        await wait_until_ready(gateway)
        for number, size in enumerate([1, 600, 2, 3], 1):
            arrive(gateway, number, data=bytes(size))
        await heard.until(lambda: uid(4) in [event["uid"] for event in heard.events()])
        assert outlet_of(gateway).dropped == 1
        refused = gateway._context.feed.readers["desk"].tags[uid(2)]
    _, *events = at_desk(heard.events())
    assert story(events) == "+1 lost =1 =2 +3 +4"
    assert (events[1]["count"], refused["id"] in events[1]["reason"]) == (1, True)
    assert [event["data"] for event in events[2:5]] == ["00", None, "0000"]
    assert "left out" in events[3]["error"]
    assert ("door", PALLET) in present_tags(heard.events())
    assert caplog.text.count("max_packet_size") == 1


async def test_a_state_that_is_too_large_is_published_without_its_tags(broker, rig):
    broker.start(OPEN, "max_packet_size 1024")
    gateway = Gateway(rig.site(broker.table()))
    async with Subscriber(broker).connected() as heard, gateway.lifespan():
        await wait_until_ready(gateway)
        for number in range(60):
            arrive(gateway, number)
        await heard.until(lambda: len(at_desk(heard.events())) == 61)
        await heard.until(lambda: heard.latest(DESK)["tags"] is None)
        assert outlet_of(gateway).dropped == 0


async def test_a_broker_without_retained_messages_gets_all_without_the_flag(broker, rig, caplog):
    broker.start(OPEN, "retain_available false")
    gateway = Gateway(rig.site(broker.table()))
    async with Subscriber(broker).connected() as heard:
        async with gateway.lifespan():
            await heard.until(lambda: heard.latest("rr-async/hall/readers/door").get("tags"))
            await until(lambda: is_idle(gateway))
        await heard.until(lambda: heard.latest("rr-async/hall/status") == {"online": False})
    assert present_tags(heard.events()) == {("door", PALLET)}
    assert caplog.text.count("retain_available") == 1


async def test_a_broker_that_refuses_everything_costs_no_event(broker, rig, caplog):
    broker.start(OPEN, "max_qos 0")
    async with (gateway := Gateway(rig.site(broker.table()))).lifespan():
        await wait_until_ready(gateway)
        await until(lambda: outlet_of(gateway).failures > 5)
        assert (outlet_of(gateway).dropped, outlet_of(gateway).waiting) == (0, 4)
    assert "max_qos" in caplog.text


ONE, TWO = (Message("events", "x" * size, str(size)) for size in (10, 20))


def fail(refusals, messages, hung_up=True):
    return refusals.begin(messages), refusals.connection_lost(hung_up=hung_up)


def test_only_a_message_that_was_alone_at_three_hang_ups_is_refused():
    refusals = RefusedMessageFinder()
    assert fail(refusals, [ONE, TWO]) == ([ONE, TWO], None)
    assert fail(refusals, [ONE, TWO]) == ([ONE], None)
    assert refusals.begin([ONE, TWO]) == [ONE]
    refusals.acknowledged()
    assert [fail(refusals, [TWO, ONE])[1] for _ in range(3)] == [None, None, TWO]
    assert [refusals.is_too_large(each) for each in (ONE, TWO)] == [False, True]
    refusals.connection_lost(hung_up=True)
    assert not refusals.is_too_large(TWO)


def test_a_broken_network_refuses_nothing():
    refusals = RefusedMessageFinder()
    for _ in range(10):
        assert fail(refusals, [ONE], hung_up=False) == ([ONE], None)
    for _ in range(10):
        assert fail(refusals, [ONE])[1] is None
        refusals.begin([ONE])
        refusals.acknowledged()
