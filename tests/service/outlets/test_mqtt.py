import asyncio
import logging
import socket
import ssl

import pytest
import trustme

from rr_async.service import Gateway, SiteError
from rr_async.service.outlets.mqtt.states import topic_level
from rr_async.sim import Iso15693Tag
from tests.service.outlets.broker import JOURNAL, Subscriber, is_idle, outlet_of
from tests.service.outlets.tools import run_tool
from tests.service.support import (
    CRATE,
    PALLET,
    SECRET,
    TIMEOUT,
    Rig,
    following,
    serve_command,
    served,
    types_and_subjects,
    wait_until_ready,
)
from tests.support import both_loops, until

STATUS, DOOR = "rr-async/hall/status", "rr-async/hall/readers/door"


def test_a_name_is_one_level_of_a_topic():
    assert topic_level("Tür 1/+#%\0\n\uffff") == "Tür 1%2F%2B%23%25%00%0A%EF%BF%BF"


@both_loops
async def test_events_are_those_of_sse_and_the_state_is_retained(broker, rig):
    broker.start()
    site, door = rig.site(broker.table(), door="a/+#"), "rr-async/hall/readers/a%2F%2B%23"
    async with Subscriber(broker).connected() as heard:
        async with served(site) as client, following(client) as stream:
            await stream.take(3)
            rig.door.add(Iso15693Tag(CRATE))
            [arrival] = await stream.take(1)
            await heard.until(lambda: arrival in heard.events())
            await heard.until(lambda: heard.latest(door).get("tags") == [PALLET, CRATE])
            assert "rr_async_mqtt_connected 1.0" in (await client.get("/metrics")).text
            async with Subscriber(broker, "late").connected() as late:
                await late.until(lambda: len(late.messages) == 3)
        await heard.until(lambda: heard.latest(STATUS) == {"online": False})
    assert heard.events()[0]["reason"] == "the gateway has started"
    assert {message.qos for message in heard.messages} == {1}
    assert late.latest(STATUS) == {"online": True}
    assert late.latest(door) == {
        "bus": "dock",
        "reader": "a/+#",
        "address": 1,
        "online": True,
        "reason": None,
        "tags": [PALLET, CRATE],
        "input": None,
    }


async def test_a_readers_topic_follows_its_input(broker, rig):
    broker.start()
    gateway = Gateway(rig.site(f"input = true\n{broker.table()}"))
    async with Subscriber(broker).connected() as heard, gateway.lifespan():
        await heard.until(lambda: heard.latest(DOOR).get("input") is True)
        rig.door.input = False
        await heard.until(lambda: heard.latest(DOOR)["input"] is False)


async def test_two_gateways_lose_nothing_over_a_broker_restart(broker, tmp_path):
    broker.start()
    rigs = {name: Rig(tmp_path) for name in ("hall", "yard")}
    gateways = [Gateway(rig.site(broker.table(name))) for name, rig in rigs.items()]
    heard, added = Subscriber(broker), {}

    def arrivals(name):
        return [e["uid"] for e in heard.events(name) if e["type"] == "tag_arrived"]

    async with gateways[0].lifespan(), gateways[1].lifespan():
        async with heard.connected():
            for gateway in gateways:
                await wait_until_ready(gateway)
                await until(lambda gateway=gateway: is_idle(gateway))
        broker.stop()
        for (name, rig), gateway in zip(rigs.items(), gateways, strict=True):
            await until(lambda gateway=gateway: not outlet_of(gateway).destination.is_working)
            rig.desk.add_tags(25)
            added[name] = gateway._context.feed.readers["desk"].tags
            await until(lambda name=name: len(added[name]) == 25)
        broker.start()
        async with heard.connected():
            await heard.until(lambda: all(set(added[n]) <= set(arrivals(n)) for n in rigs))
    for name in rigs:
        assert arrivals(name)[-25:] == list(added[name])
        assert not any(event["count"] for event in heard.events(name))
    assert not {e["id"] for e in heard.events("hall")} & {e["id"] for e in heard.events("yard")}


async def test_a_broker_that_forgot_gets_the_state_again_though_nothing_happens(broker, rig):
    broker.start()
    gateway = Gateway(rig.site(broker.table()))
    async with gateway.lifespan():
        await wait_until_ready(gateway)
        await until(lambda: is_idle(gateway))
        broker.stop()
        broker.forget()
        broker.start()
        async with Subscriber(broker).connected() as heard:
            await heard.until(lambda: heard.latest(STATUS) and heard.latest(DOOR))
    assert (heard.latest(STATUS), heard.latest(DOOR)["tags"]) == ({"online": True}, [PALLET])


async def test_an_overflow_is_announced_and_the_state_follows(broker, rig):
    broker.start()
    async with Subscriber(broker).connected() as heard:
        pass
    broker.stop()
    async with served(rig.site(broker.table(more="buffer_size = 5"))) as client:
        rig.desk.add_tags(10)
        await until(lambda: len(client.gateway._context.feed.readers["desk"].tags) == 10)
        assert (await client.get("/healthz")).json() == {"status": "degraded"}
        assert "rr_async_mqtt_dropped_events_total 8.0" in (await client.get("/metrics")).text
        broker.start()
        async with heard.connected():
            await heard.until(lambda: len(heard.events()) == 1 + 5 + 1 + 13)
    lost, *state = heard.events()[6:]
    assert (lost["type"], lost["count"]) == ("events_lost", 8)
    assert all(event["initial"] for event in state)
    assert {("tag_arrived", str(tag.uid)) for tag in rig.desk.tags} < set(types_and_subjects(state))


@pytest.fixture
def secured(broker, tmp_path):
    """Start the broker with TLS, client certificates and passwords. Return a client's options."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    for name, subject in [("broker", "127.0.0.1"), ("client", "hall.example")]:
        certificate = authority.issue_cert(subject)
        certificate.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        certificate.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    run_tool(tmp_path, "mosquitto_passwd", "-b", "-c", "passwords", "hall", SECRET)
    broker.start(
        "cafile ca.pem",
        "certfile broker.pem",
        "keyfile broker.key",
        "require_certificate true",
        "password_file passwords",
    )
    context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    context.load_cert_chain(tmp_path / "client.pem", tmp_path / "client.key")
    return {"tls_context": context, "username": "hall", "password": SECRET}


def tls(ca="ca.pem", password="password_env = 'BROKER_PASSWORD'"):
    files = f"ca_file = '{ca}'\ncert_file = 'client.pem'\nkey_file = 'client.key'"
    return f"tls = true\n{files}\nusername = 'hall'\n{password}"


async def test_tls_and_credentials(broker, secured, rig, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("BROKER_PASSWORD", SECRET)
    gateway = Gateway(rig.site(broker.table(more=tls())))
    async with Subscriber(broker, **secured).connected() as heard, gateway.lifespan():
        await heard.until(lambda: ("tag_arrived", PALLET) in types_and_subjects(heard.events()))
    assert "publishing to" in caplog.text
    assert SECRET not in caplog.text


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (tls(password=f"password = 'not-{SECRET}'"), "Not authorized"),
        (tls("other.pem", f"password = '{SECRET}'"), "certificate verify failed"),
    ],
    ids=["password", "authority"],
)
# After a failed handshake, paho leaves its socket to be closed by the last reference.
@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket:ResourceWarning")
async def test_a_refusal_is_logged_and_polling_goes_on(
    broker, secured, rig, caplog, settings, cause
):
    caplog.set_level(logging.DEBUG)
    gateway = Gateway(rig.site(broker.table(more=settings)))
    async with gateway.lifespan():
        await until(lambda: cause in "".join(warnings(caplog)))
        await wait_until_ready(gateway)
    assert "events that the broker did not get" in warnings(caplog)[-1]
    assert SECRET not in caplog.text


def warnings(caplog):
    ours = (record for record in caplog.records if record.name == "rr_async.mqtt")
    return [record.getMessage() for record in ours]


@pytest.mark.parametrize(
    ("settings", "place"),
    [
        (f"username = 'u'\npassword_env = '{SECRET}'", "password_env"),
        ("tls = true\nca_file = 'absent.pem'", "ca_file"),
        ("tls = true\ncert_file = 'site.toml'", "cert_file"),
    ],
)
async def test_unusable_settings_stop_the_start(rig, settings, place):
    gateway = Gateway(rig.site(f"[mqtt]\nhost = '127.0.0.1'\ngateway = 'hall'\n{settings}"))
    with pytest.raises(SiteError, match=f"mqtt, {place}") as caught:
        await gateway.lifespan().__aenter__()
    assert SECRET not in str(caught.value)
    assert not rig.line.log


async def test_stopping_leaves_no_connection_to_a_broker_that_never_answers(rig):
    connections = asyncio.Queue()
    mute = await asyncio.start_server(lambda *ends: connections.put_nowait(ends), "127.0.0.1", 0)
    async with mute:
        port = mute.sockets[0].getsockname()[1]
        site = rig.site(f"[mqtt]\nhost = '127.0.0.1'\nport = {port}\ngateway = 'hall'")
        async with Gateway(site).lifespan():
            reader, writer = await connections.get()
            assert b"MQTT" in await reader.readexactly(10)
        assert b"rr-async/hall/status" in await reader.read()
        writer.close()
        await writer.wait_closed()


@pytest.mark.slow
async def test_a_gateway_without_the_web_extra_publishes_and_leaves_a_will(broker, tmp_path):
    broker.start()
    site = tmp_path / "site.toml"
    site.write_text(f"[[bus]]\nname = 'dock'\nurl = 'sim://'\nreaders = [1]\n{broker.table()}")
    async with Subscriber(broker).connected() as heard:
        with serve_command(tmp_path / "log", site, without=("fastapi", "uvicorn")) as program:
            await heard.until(lambda: any(event["uid"] for event in heard.events()))
            assert heard.latest(STATUS) == {"online": True}
            program.says("with no HTTP")
            program.process.kill()
            await heard.until(lambda: heard.latest(STATUS) == {"online": False})


async def test_a_journal_carries_events_over_restarts_of_the_gateway_and_the_broker(broker, rig):
    broker.start()
    heard = Subscriber(broker)

    def new_gateway():
        return Gateway(rig.site(f"{broker.table(more='buffer_size = 2')}\n{JOURNAL}"))

    async with heard.connected(), (gateway := new_gateway()).lifespan():
        await heard.until(lambda: len(heard.events()) == 1 + 3)
        await until(lambda: is_idle(gateway))
    broker.stop()
    async with (gateway := new_gateway()).lifespan():
        rig.desk.add_tags(30)
        await until(lambda: outlet_of(gateway).waiting == 30)
    broker.start()
    async with heard.connected(), (gateway := new_gateway()).lifespan():
        await heard.until(lambda: len(heard.events()) == 1 + 3 + 30)
        stored = gateway.events(after="start")
        assert heard.events()[1:] == [await anext(stored) for _ in range(33)]
    assert len([event for event in heard.payloads("rr-async/hall/events") if event["uid"]]) == 31


async def test_a_broker_that_was_never_reached_gets_all_from_the_first_run_on(broker, rig):
    broker.start()
    async with Subscriber(broker).connected() as heard:
        pass
    broker.stop()
    async with (gateway := Gateway(rig.site(f"{broker.table()}\n{JOURNAL}"))).lifespan():
        await wait_until_ready(gateway)
        rig.door.remove(rig.pallet)
        await until(lambda: not gateway._context.feed.readers["door"].tags)
    broker.start()
    async with heard.connected(), Gateway(rig.site(f"{broker.table()}\n{JOURNAL}")).lifespan():
        await heard.until(lambda: len(heard.events()) == 5)
    told = [kind for kind, _ in types_and_subjects(heard.events()) if kind != "reader_online"]
    assert told == ["events_lost", "tag_arrived", "tag_left"]


async def test_the_topics_of_readers_that_are_gone_are_cleared(broker, rig):
    async def run(door, is_done):
        gateway = Gateway(rig.site(f"{broker.table()}\n{JOURNAL}", door=door))
        async with gateway.lifespan():
            await until(lambda: is_done(gateway))

    broker.start()
    await run("door", is_idle)
    broker.stop()
    await run("gate", lambda _: True)
    broker.start()
    await run("hatch", is_idle)
    async with Subscriber(broker).connected() as late:
        await late._client.publish("end", "0", qos=1)
        await late.until(lambda: late.payloads("end"))
    topics = {message.topic.value.removeprefix("rr-async/hall/") for message in late.messages}
    assert topics == {"readers/hatch", "readers/desk", "status", "end"}


async def test_a_loop_like_that_of_windows_needs_no_add_reader(broker, rig):
    class Proactor(asyncio.SelectorEventLoop):
        def add_reader(self, *arguments):
            raise NotImplementedError

        add_writer = remove_reader = remove_writer = add_reader

    async def publish():
        async with (gateway := Gateway(rig.site(broker.table()))).lifespan():
            await wait_until_ready(gateway)
            await until(lambda: is_idle(gateway))

    def run():
        with asyncio.Runner(loop_factory=Proactor) as runner:
            runner.run(publish())

    broker.start()
    async with Subscriber(broker).connected() as heard:
        await asyncio.to_thread(run)
        await heard.until(lambda: ("tag_arrived", PALLET) in types_and_subjects(heard.events()))


@pytest.mark.parametrize(
    ("host", "says"), [("127.0.0.1", "publishing to"), ("localhost", "mismatch")]
)
@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket:ResourceWarning")
async def test_an_authority_with_no_key_usage(
    broker, rig, tmp_path, monkeypatch, caplog, host, says
):
    def openssl(command):
        run_tool(tmp_path, "openssl", *command.split())

    def as_in_python_3_13(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    caplog.set_level(logging.INFO)
    (tmp_path / "names").write_text("subjectAltName = IP:127.0.0.1")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    await asyncio.to_thread(
        openssl, f"req -new -x509 {key} -subj /CN=ca -keyout ca.key -out ca.crt"
    )
    await asyncio.to_thread(openssl, f"req -new {key} -subj /CN=broker -keyout b.key -out b.csr")
    signing = "x509 -req -in b.csr -CA ca.crt -CAkey ca.key -CAcreateserial -extfile names"
    await asyncio.to_thread(openssl, f"{signing} -out b.crt")
    broker.start("certfile b.crt", "keyfile b.key", "allow_anonymous true")
    table = broker.table(more="tls = true\nca_file = 'ca.crt'").replace("127.0.0.1", host)
    async with Gateway(rig.site(table)).lifespan():
        await until(lambda: says in caplog.text)


def test_a_handshake_that_hangs_does_not_delay_the_end(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        mute.settimeout(TIMEOUT)
        (site := tmp_path / "site.toml").write_text(
            "[[bus]]\nname = 'dock'\nurl = 'sim://'\nreaders = [1]\n[mqtt]\nhost = '127.0.0.1'\n"
            f"port = {mute.getsockname()[1]}\ngateway = 'hall'\ntls = true\nkeepalive = 600"
        )
        with serve_command(tmp_path / "log", site, "--no-http") as program, mute.accept()[0]:
            assert program.stop() == 0


async def test_a_broker_that_stops_answering_is_given_up(rig, monkeypatch, caplog):
    monkeypatch.setattr("rr_async.service.outlets.mqtt.connection._TIMEOUT", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        table = f"[mqtt]\nhost = '127.0.0.1'\nport = {mute.getsockname()[1]}\ngateway = 'hall'"
        async with Gateway(rig.site(table)).lifespan():
            await until(lambda: "it does not answer" in caplog.text)
