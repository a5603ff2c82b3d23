import json
import time
from contextlib import asynccontextmanager
from itertools import count
from types import SimpleNamespace

import pytest

from rr_async.service import Gateway, SiteError
from rr_async.service.operations.catalog import OPERATIONS
from rr_async.service.outlets.mqtt import commands, connection, transactions
from tests.service.journal.support import copy_as_if_killed, running
from tests.service.outlets.broker import JOURNAL, Subscriber, is_idle, outlet_of
from tests.service.support import CRATE, EXAMPLES, PALLET, served
from tests.support import sent, until

pytestmark = pytest.mark.usefixtures("quick_retries")

ROOT = "rr-async/hall"
ALL = [operation.name for operation in OPERATIONS]
SET_RELAY = 0x07
PULSE = {"reader": "door", "seconds": 0.01}
TAG = {"reader": "door", "uid": PALLET}


class Caller(Subscriber):
    _numbers = count()

    async def send(self, operation, fields, **options):
        payload = fields if isinstance(fields, bytes) else json.dumps(fields)
        await self._client.publish(f"{ROOT}/request/{operation}", payload, qos=1, **options)

    def answers(self, operation):
        return self.payloads(f"{ROOT}/response/{operation}")

    async def ask(self, operation, fields):
        known = len(self.answers(operation))
        if isinstance(fields, dict):
            fields = {"transaction": f"t{next(self._numbers)}"} | fields
        await self.send(operation, fields)
        await self.until(lambda: len(self.answers(operation)) > known)
        return self.answers(operation)[-1]


def site_with(rig, broker, allowed=ALL, more=""):
    return rig.site(broker.table(more=f"commands = {allowed}\n{more}"))


@asynccontextmanager
async def gateway_of(site, **options):
    async with served(site, **options) as client:
        await until(lambda: is_idle(client.gateway))
        yield client


@pytest.fixture
async def caller(broker):
    broker.start()
    async with Caller(broker).connected() as caller:
        yield caller


def pulses(rig):
    # On the wire, 0 is active.
    return sum(record.data == b"\x00" for record in sent(rig.line, SET_RELAY))


async def test_each_operation_answers_as_its_route_does(broker, caller, rig):
    text = {"ndef": [{"kind": "text", "text": "hi"}], "overwrite": True}
    cases = [
        ("pulse", PULSE, None),
        ("relay", {"reader": "door", "active": True}, None),
        ("outputs", {"reader": "door", "output1": True, "output2": False}, None),
        ("beep", {"reader": "desk", "on": 0.05, "off": 0}, None),
        ("write_memory", TAG | {"offset": 0, "data": "4142"}, None),
        ("read_memory", TAG | {"length": 3}, None),
        ("write_contents", TAG | text, None),
        ("read_contents", TAG, None),
        ("write_security", TAG | {"secured": True}, None),
        ("read_security", TAG | {"afis": [1, 7]}, None),
        ("count", {"readers": ["door"]}, None),
        ("count", {"zone": "tools"}, "unknown_zone"),
        ("pulse", PULSE | {"seconds": 61}, "invalid_request"),
        ("pulse", PULSE | {"reader": "dor"}, "unknown_reader"),
        ("pulse", PULSE | {"reader": "desk"}, "unsupported"),
        ("relay", {"reader": "door", "active": "off"}, "invalid_request"),
        ("relay", {"reader": "door", "active": False, "seconds": 1}, "invalid_request"),
        ("beep", {"reader": "desk", "on": 5, "times": 9}, "invalid_request"),
        ("read_memory", TAG | {"uid": CRATE}, "no_tag"),
        ("read_memory", TAG | {"uid": "E0"}, "invalid_request"),
        ("write_contents", TAG | {"item": {"id": "1"}}, "cannot_store"),
    ]
    assert {name for name, _, _ in cases} >= set(ALL)
    async with gateway_of(site_with(rig, broker)) as client:
        for number, (name, fields, error) in enumerate(cases):
            answer = await caller.ask(name, fields | {"transaction": number})
            assert (answer["transaction"], answer.get("error")) == (number, error), answer
            assert answer["status"] == ("error" if error else "ok")

            route = OPERATIONS[ALL.index(name)]
            body = {key: value for key, value in fields.items() if key not in TAG}
            url = "/api" + route.path.replace(":path", "").format(**fields)
            where = {"params" if route.only_reads else "json": body}
            response = await client.request(route.method, url, **where)
            over_http = response.json() if response.content else {}
            assert over_http.get("error") == error if error else over_http == answer["data"]
    assert (rig.door.relay, rig.door.outputs, rig.pallet.afi) == (True, (True, False), 7)


async def test_what_is_not_allowed_or_not_understood_is_refused(broker, caller, rig):
    async with gateway_of(site_with(rig, broker, ["pulse", "read_contents"])):
        for name, fields, error in [
            ("relay", {"reader": "door", "active": True}, "not_allowed"),
            ("open", PULSE, "not_found"),
            ("pulse", b"{", "invalid_request"),
            ("pulse", b"[" * 16_000, "invalid_request"),
            ("pulse", b"[1]", "invalid_request"),
            ("pulse", b" " * 20_000, "too_large"),
            ("pulse", json.dumps(PULSE).encode(), "invalid_request"),
            ("pulse", PULSE | {"transaction": True}, "invalid_request"),
            ("pulse", PULSE | {"transaction": "x" * 129}, "invalid_request"),
            ("pulse", PULSE | {"reader": ["door"]}, "invalid_request"),
            ("pulse", PULSE | {"seconds": float("nan")}, "invalid_request"),
            ("pulse", {"seconds": 1}, "invalid_request"),
            ("read_contents", TAG | {"offset": 1}, "invalid_request"),
        ]:
            answer = await caller.ask(name, fields)
            assert (answer["status"], answer["error"]) == ("error", error)
            assert answer["reason"]
    assert not sent(rig.line, SET_RELAY)


async def test_by_default_no_command_is_taken(broker, caller, rig):
    async with gateway_of(rig.site(broker.table())) as client:
        await caller.send("pulse", PULSE | {"transaction": 1})
        await client.put("/api/readers/door/relay", json={"active": False})
        await caller.until(lambda: "relay_changed" in [e["type"] for e in caller.events()])
    assert (pulses(rig), caller.answers("pulse")) == (0, [])


async def test_an_unknown_command_in_the_site_file_stops_the_start(broker, rig):
    with pytest.raises(SiteError, match=r"mqtt, commands: unknown command 'open'.* pulse,"):
        await Gateway(site_with(rig, broker, ["open"])).lifespan().__aenter__()


async def test_no_request_waits_for_a_gateway_that_is_away(broker, caller, rig):
    async with gateway_of(site_with(rig, broker)):
        pass
    await caller.send("pulse", PULSE | {"transaction": "queued"})
    await caller.send("pulse", PULSE | {"transaction": "retained"}, retain=True)
    async with gateway_of(site_with(rig, broker)):
        await caller.until(lambda: caller.answers("pulse"))
        await caller.send("pulse", b"", retain=True)
        await caller.ask("read_memory", TAG)
    [answer] = caller.answers("pulse")
    assert (answer["transaction"], answer["error"]) == ("retained", "retained_request")
    assert not pulses(rig)


async def test_the_broker_keeps_no_session_for_a_gateway(broker, caller, rig):
    async with gateway_of(site_with(rig, broker)) as client:
        identifier = outlet_of(client.gateway).destination._connection._client._client_id.decode()
    await caller.send("pulse", PULSE | {"transaction": "queued"})
    async with Caller(broker, identifier).connected() as successor:
        await successor._client.publish("end", "0", qos=1)
        await successor.until(lambda: successor.payloads("end"))
    assert successor.payloads(f"{ROOT}/request/pulse") == []


async def test_a_request_that_waited_in_a_stalled_process_does_not_run(
    broker, caller, rig, monkeypatch
):
    async with gateway_of(site_with(rig, broker)) as client:
        with monkeypatch.context() as patch:
            patch.setattr(commands, "_MAX_AGE", -1)
            assert (await caller.ask("pulse", PULSE))["error"] == "overloaded"
        # Each look at this clock shows that a minute has passed, as after a sleep.
        clock = SimpleNamespace(time=count(time.time() + 60, 60).__next__, monotonic=time.monotonic)
        with monkeypatch.context() as patch:
            patch.setattr(connection, "time", clock)
            await caller.send("pulse", PULSE | {"transaction": "old"})
            await until(lambda: outlet_of(client.gateway).failures)
        await until(lambda: is_idle(client.gateway))
        assert (await caller.ask("read_memory", TAG))["status"] == "ok"
    assert not pulses(rig)


async def test_a_repeated_transaction_gets_the_first_answer_and_runs_once(broker, caller, rig):
    request = {"reader": "door", "seconds": 0.2, "transaction": "once"}
    async with gateway_of(site_with(rig, broker)):
        for _ in range(2):
            await caller.send("pulse", request)
        await caller.until(lambda: len(caller.answers("pulse")) == 2)
        await caller.ask("pulse", request)
        assert caller.answers("pulse") == [{"transaction": "once", "status": "ok", "data": {}}] * 3
        other = await caller.ask("pulse", request | {"seconds": 0.3})
        assert other["error"] == "transaction_in_use"
        first = await caller.ask("read_memory", TAG | {"transaction": 1})
        rig.pallet.memory[0] ^= 1
        assert await caller.ask("read_memory", TAG | {"transaction": 1}) == first
    assert pulses(rig) == 1


async def test_with_a_journal_no_transaction_runs_again_after_a_kill(broker, caller, rig, tmp_path):
    done, cut = PULSE | {"transaction": "done"}, PULSE | {"transaction": "cut", "seconds": 60}
    async with gateway_of(site_with(rig, broker, more=JOURNAL)) as client:
        await caller.ask("pulse", done)
        await caller.send("pulse", cut)
        await until(lambda: rig.door.relay)
        copy = copy_as_if_killed, tmp_path / "journal.db", tmp_path / "killed"
        killed = await client.gateway._context.feed.journal._on_writing_thread(*copy)
    await caller.until(lambda: len(caller.answers("pulse")) == 2)
    at_the_stop = caller.answers("pulse")[-1]
    assert (at_the_stop["error"], at_the_stop["may_have_changed"]) == ("link_down", True)
    async with gateway_of(site_with(rig, broker), journal=killed):
        assert (await caller.ask("pulse", done))["status"] == "ok"
        assert (await caller.ask("pulse", cut))["error"] == "outcome_unknown"
    assert pulses(rig) == 2


async def test_only_the_latest_transactions_are_kept_and_reads_displace_no_change(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(transactions, "MAX_TRANSACTIONS", 3)
    for keys in ("abcd", "e"):
        async with running(tmp_path / "journal.db") as run:
            known = transactions.Transactions(run.journal)
            for key in keys + "12345":
                await known.store(known.begin(key, "", only_reads=key.isdigit()))
    assert "".join(filter(known.get, "abcde12345")) == "cde345"
    assert sum(name.startswith("mqtt_transaction") for name in run.journal.notes) == 3


async def test_the_requests_under_way_are_bounded(broker, caller, rig, monkeypatch):
    monkeypatch.setattr(commands, "MAX_UNDER_WAY", 2)
    async with gateway_of(site_with(rig, broker)) as client:
        async with client.gateway.site.reader("door").exclusive():
            for number in range(2):
                await caller.send("read_memory", TAG | {"transaction": number})
            refusal = await caller.ask("pulse", PULSE | {"transaction": "later"})
        await caller.until(lambda: len(caller.answers("read_memory")) == 2)
        answer = await caller.ask("pulse", PULSE | {"transaction": "later"})
    assert (refusal["error"], answer["status"], pulses(rig)) == ("overloaded", "ok", 1)


async def test_an_answer_that_the_broker_refuses_is_replaced_and_blocks_nothing(broker, rig):
    broker.start("allow_anonymous true", "max_packet_size 600")
    rig.desk.add(type(rig.pallet)("E002500000000001", "st25dv64kc"))
    large = {"reader": "desk", "uid": "E002500000000001", "length": 400}
    async with Caller(broker).connected() as caller, gateway_of(site_with(rig, broker)):
        assert (await caller.ask("read_memory", large))["error"] == "answer_too_large"
        assert (await caller.ask("pulse", PULSE))["status"] == "ok"


async def test_the_guides_access_rules_let_only_the_back_end_ask(broker, rig, tmp_path):
    guide = (EXAMPLES.parent / "mqtt.md").read_text("utf-8")
    rules = guide.partition("```text\n")[2].partition("```")[0].replace("hall-1", "hall")
    (tmp_path / "acl").write_text(rules)
    broker.start("allow_anonymous true", "acl_file acl")
    async with (
        Caller(broker, "one", username="backend").connected() as backend,
        Caller(broker, "two", username="dashboard").connected() as dashboard,
        gateway_of(site_with(rig, broker, more="username = 'hall'")),
    ):
        await dashboard.send("pulse", PULSE | {"transaction": "not for you"})
        assert (await backend.ask("pulse", PULSE))["status"] == "ok"
        await dashboard.until(lambda: "relay_changed" in [e["type"] for e in dashboard.events()])
    assert (pulses(rig), dashboard.answers("pulse")) == (1, [])
