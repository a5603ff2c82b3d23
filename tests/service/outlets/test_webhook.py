import asyncio
import logging
import ssl
import time
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import formatdate

import httpx
import pytest
import trustme
from aiohttp import web

import rr_async as rr
from benchmarks.endpoint import SECRET, Endpoint
from rr_async.service import Gateway, SiteError
from rr_async.service.config.webhook import signing_key
from rr_async.service.outlets import webhook
from rr_async.service.outlets.delivery import DeliveryError
from rr_async.sim import Iso15693Tag
from tests.service.outlets.broker import JOURNAL, is_idle, outlet_of
from tests.service.support import (
    CRATE,
    PALLET,
    metrics,
    served,
    types_and_subjects,
    visit_desk,
    wait_until_ready,
)
from tests.support import both_loops, free_port, until

pytestmark = pytest.mark.usefixtures("quick_retries")

HIDDEN = "open-sesame"


def table(url, more="", secret=f"secret = '{SECRET}'"):
    return f"[[webhook]]\nurl = '{url}'\n{secret}\n{more}\n"


def answering(status, **headers):
    async def answer(request):
        return web.Response(status=status, headers=headers)

    return answer


async def never(request):
    await asyncio.Event().wait()


@pytest.fixture
async def endpoint():
    async with (endpoint := Endpoint(free_port())).listening():
        yield endpoint
    assert not endpoint.forged


async def health(client):
    return (await client.get("/healthz")).json()["status"]


def test_a_known_signature():
    assert signing_key(SECRET) == bytes(range(32))
    signed = webhook.signature(bytes(range(32)), "e1", "1700000000", b'{"type":"tag_arrived"}')
    assert signed == "v1,5/bcJs8j8w7hYQMqVApACIm2zeyUjBqOKOQfKfwL094="


@both_loops
async def test_the_events_are_those_of_the_history_and_are_signed(endpoint, rig, monkeypatch):
    monkeypatch.setenv("HOOK_SECRET", f"{SECRET}\n")
    more = "headers = { Authorization = 'Bearer x', User-Agent = 'ours' }"
    site = rig.site(table(f"{endpoint.url}?a=1", more, "secret_env = 'HOOK_SECRET'"))
    async with served(site) as client:
        await visit_desk(client, rig, 1)
        history = (await client.get("/api/history")).json()["events"]
        assert await health(client) == "ok"
    lost, *events = endpoint.received
    assert (lost["type"], events) == ("events_lost", history)
    request = endpoint.requests[-1]
    assert (request.method, request.path_qs) == ("POST", "/hook?a=1")
    sent = [
        request.headers.getall(name) for name in ("content-type", "authorization", "user-agent")
    ]
    assert sent == [["application/json"], ["Bearer x"], ["ours"]]
    assert len({id(request.protocol) for request in endpoint.requests}) == 1


async def test_types_choose_the_events_but_a_gap_is_always_told(endpoint, rig):
    async with served(rig.site(table(endpoint.url, "types = ['tag_left']"))) as client:
        await visit_desk(client, rig, 2)
        await until(lambda: is_idle(client.gateway))
    assert (
        types_and_subjects(endpoint.received) == [("events_lost", None)] + [("tag_left", CRATE)] * 2
    )


async def test_a_backlog_outlasts_an_outage_and_restarts_and_keeps_its_order(rig, caplog):
    endpoint = Endpoint(free_port())
    for _ in range(2):
        async with served(rig.site(table(endpoint.url) + JOURNAL)) as client:
            await visit_desk(client, rig, 2)
            await until(lambda: outlet_of(client.gateway).failures)
            values = await metrics(client)
            assert await health(client) == "degraded"
    assert values["rr_async_webhook_ok", "1"] == 0
    assert values["rr_async_webhook_waiting_events", "1"] >= 11
    assert values["rr_async_webhook_failures_total", "1"] > 0
    assert caplog.text.count("cannot deliver to webhook #1") == 2
    async with served(rig.site(table(endpoint.url) + JOURNAL)) as client, endpoint.listening():
        await until(lambda: is_idle(client.gateway))
        history = (await client.get("/api/history")).json()["events"]
        assert await health(client) == "ok"
    assert (endpoint.received[1:], len(history)) == (history, 11)


@pytest.mark.parametrize("status", [302, 400, 500])
async def test_only_2xx_is_success_and_no_redirect_is_followed(endpoint, rig, caplog, status):
    endpoint.answer = answering(status, Location="/elsewhere")
    async with (gateway := Gateway(rig.site(table(endpoint.url)))).lifespan():
        await until(lambda: len(endpoint.requests) > 2)
        attempts = {(each.path, each.headers["webhook-id"]) for each in endpoint.requests}
        endpoint.answer = answering(202)
        await wait_until_ready(gateway)
        await until(lambda: len(endpoint.received) == 4)
    assert attempts == {("/hook", endpoint.received[0]["id"])}
    assert caplog.text.count(f"it answers {status}") == 1


async def test_each_outage_is_logged_and_starts_with_the_shortest_pause(endpoint, rig, caplog):
    async with served(rig.site(table(endpoint.url))) as client:
        outlet = outlet_of(client.gateway)
        for _ in range(2):
            endpoint.answer, failures = answering(500), outlet.failures
            await visit_desk(client, rig, 1)
            await until(lambda failures=failures: outlet.failures > failures)
            endpoint.answer = None
            await until(lambda: is_idle(client.gateway))
            assert outlet._failures_in_a_row == 0
    assert caplog.text.count("it answers 500") == 2


async def test_another_path_of_the_same_host_is_a_new_destination(endpoint, rig):
    for url in (endpoint.url, f"{endpoint.url}/other"):
        async with served(rig.site(table(url) + JOURNAL)) as client:
            await until(lambda: is_idle(client.gateway))
    assert [event["type"] for event in endpoint.received].count("events_lost") == 2


async def test_gone_stops_delivery_until_a_restart(endpoint, rig):
    endpoint.answer = answering(410)
    async with served(rig.site(table(endpoint.url) + JOURNAL)) as client:
        await visit_desk(client, rig, 2)
        assert (len(endpoint.requests), await health(client)) == (1, "degraded")
    endpoint.answer = None
    async with Gateway(rig.site(table(endpoint.url) + JOURNAL)).lifespan():
        await until(lambda: len(endpoint.received) == 1 + 3 + 4)


@pytest.mark.parametrize(
    ("header", "seconds"), [("7", 7), ("9" * 500, 60), ("soon", 0), ("-1", 0), (30, 30), (-30, 0)]
)
def test_retry_after_is_honoured_up_to_a_minute(header, seconds):
    text = header if isinstance(header, str) else formatdate(time.time() + header, usegmt=True)
    with pytest.raises(DeliveryError) as caught:
        webhook._check_status(httpx.Response(429, headers={"Retry-After": text}), max_pause=60)
    assert max(caught.value.retry_after, 0) == pytest.approx(seconds, abs=2)


async def test_the_pauses_grow_to_a_minute_and_follow_retry_after(rig, monkeypatch):
    monkeypatch.undo()
    async with (gateway := Gateway(rig.site(table(Endpoint(free_port()).url)))).lifespan():
        outlet = outlet_of(gateway)
        assert outlet._note_failure(DeliveryError("busy", 45)) == 45
        pauses = [outlet._note_failure(DeliveryError("down")) for _ in range(20)]
    assert (pauses == sorted(pauses), pauses[0] <= 2, pauses[-1]) == (True, True, 60)


async def trickle(request):
    await (response := web.StreamResponse()).prepare(request)
    with suppress(ConnectionError):
        while True:
            await response.write(b".")
            await asyncio.sleep(0.01)
    return response


@pytest.mark.parametrize("answer", [never, trickle])
async def test_an_endless_endpoint_delays_nothing_else_and_shows(
    endpoint, rig, monkeypatch, answer
):
    monkeypatch.setattr(webhook, "_SLOW_SECONDS", 0.05)
    stuck = Endpoint(free_port())
    stuck.answer = answer
    async with (
        stuck.listening(),
        served(rig.site(table(stuck.url) + table(endpoint.url))) as client,
    ):
        rig.desk.add(Iso15693Tag(CRATE))
        await until(lambda: CRATE in [event["uid"] for event in endpoint.received])
        await until(lambda: not outlet_of(client.gateway).destination.is_working)
        assert (len(stuck.requests), await health(client)) == (1, "degraded")
        assert (await metrics(client))["rr_async_webhook_ok", "1"] == 0


async def test_a_request_has_a_deadline_and_a_slow_success_is_not_repeated(
    endpoint, rig, monkeypatch, caplog
):
    monkeypatch.setattr(webhook, "_TIMEOUT", 0.3)
    monkeypatch.setattr(webhook, "_SLOW_SECONDS", 0.1)
    endpoint.answer = never
    async with (gateway := Gateway(rig.site(table(endpoint.url)))).lifespan():
        await until(lambda: "no answer came within" in caplog.text)
        endpoint.answer = trickle
        await until(lambda: len({each.headers["webhook-id"] for each in endpoint.requests}) > 1)
        assert not outlet_of(gateway).destination.is_working


async def test_a_body_without_end_is_cut_off(endpoint, rig):
    async def flood(request):
        await (response := web.StreamResponse()).prepare(request)
        with suppress(ConnectionError):
            while True:
                await response.write(bytes(50_000))
        return response

    endpoint.answer = flood
    async with (gateway := Gateway(rig.site(table(endpoint.url)))).lifespan():
        await wait_until_ready(gateway)
        await until(lambda: is_idle(gateway), seconds=10)
    assert len(endpoint.requests) == 4


async def test_no_secret_header_path_or_query_reaches_a_log(endpoint, rig, caplog):
    async def echo(reader, writer):
        writer.write(await reader.read(10_000))
        writer.close()

    caplog.set_level(logging.DEBUG)
    async with await asyncio.start_server(echo, "127.0.0.1", 0) as mirror:
        ports = endpoint.port, mirror.sockets[0].getsockname()[1], free_port()
        urls = (f"http://127.0.0.1:{port}/{HIDDEN}?{HIDDEN}" for port in ports)
        site = rig.site(
            "".join(table(url, f"headers.X-Key = '{HIDDEN}'") for url in urls) + JOURNAL
        )
        async with served(site) as client:
            await until(lambda: endpoint.received and caplog.text.count("cannot deliver") > 1)
            shown = (await client.get("/metrics")).text + repr(site._webhooks)
            shown += repr(client.gateway._context.feed.journal.notes)
    assert "no valid answer" in caplog.text
    assert HIDDEN not in caplog.text + shown
    assert SECRET[6:] not in caplog.text + shown


@pytest.mark.parametrize("is_trusted", [True, False])
async def test_tls_is_verified(rig, tmp_path, caplog, is_trusted):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    (authority if is_trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    endpoint = Endpoint(free_port())
    site = rig.site(table(endpoint.url.replace("http", "https"), "ca_file = 'ca.pem'"))
    async with endpoint.listening(context), Gateway(site).lifespan():
        await until(lambda: endpoint.received or "certificate verify failed" in caplog.text)
    assert bool(endpoint.received) == is_trusted


async def test_a_handshake_that_hangs_leaves_no_socket_open(rig, monkeypatch):
    monkeypatch.setattr(webhook, "_TIMEOUT", 0.2)
    connections = asyncio.Queue()
    mute = await asyncio.start_server(lambda *ends: connections.put_nowait(ends), "127.0.0.1", 0)
    site = rig.site(table(f"https://127.0.0.1:{mute.sockets[0].getsockname()[1]}"))
    async with mute, Gateway(site).lifespan(), asyncio.timeout(30):
        reader, writer = await connections.get()
        mute.close()
        assert (await reader.read()).startswith(b"\x16\x03")
        writer.close()
        await writer.wait_closed()


async def test_without_a_journal_an_overflow_is_announced(rig, monkeypatch):
    monkeypatch.setattr(webhook.Webhook, "buffer_size", 3)
    endpoint = Endpoint(free_port())
    async with (gateway := Gateway(rig.site(table(endpoint.url)))).lifespan():
        await wait_until_ready(gateway)
        gateway._context.feed.post(rr.ReaderOnline(gateway.site.reader("desk"), datetime.now(UTC)))
        async with endpoint.listening():
            await until(lambda: len(endpoint.received) == 1 + 3 + 1 + 3 and is_idle(gateway))
    assert (endpoint.received[4]["type"], endpoint.received[4]["count"]) == ("events_lost", 1)
    assert ("tag_arrived", PALLET) in types_and_subjects(endpoint.received[5:])


URL = f"http://127.0.0.1:9/{HIDDEN}"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table(URL).replace("[[webhook]]", "[webhook]"), "in double brackets"),
        (f"[[webhook]]\nsecret = '{SECRET}'", 'Write url = "https://'),
        (table(URL.removeprefix("http://")), "url must look like"),
        (table(f"{URL} "), "url must look like"),
        (table(f"http://127.0.0.1:{HIDDEN}/"), "url must look like"),
        (table(f"http://user:{HIDDEN}@127.0.0.1/"), "put Authorization in headers"),
        (table(URL) * 2, "the same url"),
        ("".join(table(f"{URL}{n}") for n in range(33)), "up to 32 webhooks"),
        (table(URL, secret=""), "either secret_env or secret"),
        (table(URL, "secret_env = 'A'"), "either secret_env or secret"),
        (table(URL, secret=f"secret = '{HIDDEN * 4}'"), "whsec_ and the base64"),
        (table(URL, secret="secret = 'whsec_AAAA'"), "24 to 64"),
        (table(URL, "types = ['arrived']"), "one or more of tag_arrived"),
        (table(URL, "types = []"), "one or more of tag_arrived"),
        (table(URL, "events = []"), "Did you mean 'types'"),
        (table(URL, f"headers = ['{HIDDEN}']"), "Write headers = {"),
        (table(URL, "headers.A = 1"), "expected text in quotes"),
        (table(URL, f'headers.A = "{HIDDEN}\\r\\nB: c"'), "header #1 must be plain ASCII"),
        (table(URL, f"headers.'A: {HIDDEN}' = ''"), "header #1 must be plain ASCII"),
        (table(URL, "headers.Webhook-Id = 'a'"), "sets the header webhook-id itself"),
        (table(URL, "ca_file = 'ca.pem'"), "only with TLS"),
        (table(URL.replace("http", "https"), "ca_file = 'absent.pem'"), "#1, ca_file"),
        (table(URL, secret=f"secret_env = '{HIDDEN}'"), "#1, secret_env: the environment"),
        (table(URL, secret="secret_env = 'WRONG'"), "#1, secret_env: the secret must be"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
async def test_a_wrong_table_stops_the_start_and_quotes_no_secret(rig, monkeypatch, text, words):
    monkeypatch.setenv("WRONG", HIDDEN)
    with pytest.raises(SiteError) as caught:
        await Gateway(rig.site(text)).lifespan().__aenter__()
    assert words in str(caught.value)
    assert HIDDEN not in str(caught.value)
    assert not rig.line.log
