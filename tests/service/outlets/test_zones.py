import pytest

from benchmarks.endpoint import SECRET, Endpoint
from rr_async.service.outlets.mqtt import transactions
from tests.service.cabinet import DRILL, SAW, zone_table
from tests.service.outlets.broker import Subscriber
from tests.support import free_port, until

pytestmark = pytest.mark.usefixtures("quick_retries")

TOPIC = "rr-async/hall/zones/tools%2F1"


async def test_a_zone_reaches_the_broker_and_a_webhook_until_it_is_removed(cabinet, broker):
    broker.start()
    endpoint = Endpoint(free_port())
    hook = f"[[webhook]]\nurl = '{endpoint.url}'\nsecret = '{SECRET}'\ntypes = ['zone_counted']\n"
    async with Subscriber(broker).connected() as heard, endpoint.listening():
        async with cabinet.running(zone_table("tools/1") + hook + broker.table()):
            first = await cabinet.next_count()
            await cabinet.open()
            await heard.until(lambda: heard.latest(TOPIC).get("open"))
            cabinet.top.remove(cabinet.drill)
            await cabinet.close()
            event = await cabinet.next_count()
            await heard.until(lambda: event in heard.events())
            await until(lambda: event in endpoint.events)
        assert endpoint.events[1:] == [first, event]
        # The restart finds no change, and the topic must still come to life.
        again = cabinet.running(zone_table("tools/1") + broker.table())
        async with again, Subscriber(broker, "late").connected() as late:
            await late.until(lambda: late.latest(TOPIC).get("stale") is False)
        state = late.latest(TOPIC)
        assert next(each for each in late.messages if each.topic.value == TOPIC).retain
        assert (state["open"], state["stock"]) == (False, [SAW])
        assert state["out"] == [{"uid": DRILL, "since": event["time"]}]
        async with cabinet.running(broker.table()):
            await heard.until(
                lambda: any(it.topic.value == TOPIC and not it.payload for it in heard.messages)
            )


async def test_a_stock_that_is_too_large_for_the_broker_holds_back_nothing(cabinet, broker):
    broker.start("allow_anonymous true", "max_packet_size 800")
    cabinet.low.add_tags(45)
    gateway = cabinet.running(zone_table("tools/1") + broker.table())
    async with Subscriber(broker).connected() as heard, gateway:
        await cabinet.next_count()
        await cabinet.take_drill()
        event = await cabinet.next_count()
        await heard.until(lambda: event in heard.events())
        await heard.until(lambda: heard.latest(TOPIC).get("counted") == event["time"])
    replayed, _ = (each for each in heard.events() if each["zone"])
    assert (replayed["added"], "left out" in replayed["error"]) == (None, True)
    assert heard.latest(TOPIC)["stock"] is None


def test_the_answers_to_counts_take_bounded_memory(monkeypatch):
    monkeypatch.setattr(transactions, "MAX_KEPT_TAGS", 10)
    recent = transactions.Transactions(None)
    for key, data in {"read": {}, "a": {"tags": [0] * 6}, "b": {"tags": [0] * 11}}.items():
        recent.finish(recent.begin(key, "", only_reads=True), {"data": data})
    assert [key for key in ("read", "a", "b") if recent.get(key)] == ["read", "b"]
