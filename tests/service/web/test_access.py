import logging

import pytest

from rr_async.service.web.access import origin_of
from tests.service.support import PALLET, SECRET, following, served

RELAY = "/api/readers/door/relay"
APP = "https://app.example"


async def test_with_a_token_all_data_and_actions_need_it(rig, caplog):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.WARNING, "httpx")
    caplog.handler.setLevel(logging.DEBUG)
    right = {"Authorization": f"Bearer {SECRET}"}
    wrong = ["", "Bearer", f"Bearer {SECRET}x", f"Bearer {SECRET[:-1]}", f"Basic {SECRET}", b"\xff"]
    async with served(rig.site(), token=SECRET) as client:
        paths = (await client.get("/openapi.json", headers=right)).json()["paths"]
        del paths["/healthz"]
        assert len(paths) == 17
        for path, methods in (paths | {"/openapi.json": ["get"]}).items():
            url = path.format(reader="door", uid=PALLET) + f"?token={SECRET}"
            for method in methods:
                for offered in wrong:
                    response = await client.request(
                        method, url, json={"active": True}, headers={"Authorization": offered}
                    )
                    assert response.status_code == 401
                    assert response.headers["www-authenticate"] == "Bearer"
                    assert SECRET not in response.text
        assert not rig.door.relay

        assert (await client.get("/healthz")).json() == {"status": "ok"}
        assert "door" not in (await client.get("/")).text
        client.headers.update(right | {"Host": "gateway.example"})
        assert (await client.put(RELAY, json={"active": True})).status_code == 204
        async with following(client) as events:
            assert len(await events.take(3)) == 3
    assert rig.door.relay
    assert SECRET not in caplog.text


async def test_without_a_token_foreign_hosts_and_origins_are_refused(client, rig):
    port = client.base_url.port
    for header, value, error in [
        ("Host", f"rebound.example:{port}", "foreign_host"),
        ("Host", "localhost.example", "foreign_host"),
        ("Host", "127.0.0.1.example", "foreign_host"),
        ("Host", "example@localhost", "foreign_host"),
        ("Host", "[::1", "foreign_host"),
        ("Origin", "https://other.example", "foreign_origin"),
        ("Origin", f"http://127.0.0.1:{port + 1}", "foreign_origin"),
        ("Origin", "null", "foreign_origin"),
        ("Sec-Fetch-Site", "cross-site", "foreign_origin"),
    ]:
        for response in [
            await client.put(RELAY, json={"active": True}, headers={header: value}),
            await client.get("/api/tags", headers={header: value}),
        ]:
            assert (response.status_code, response.json()["error"]) == (403, error)
    assert not rig.door.relay


async def test_without_a_token_this_machine_is_served(client):
    for host in ["localhost", "LOCALHOST:9000", "127.0.0.1:9000", "[::1]:9000"]:
        headers = {"Host": host, "Origin": f"http://{host}", "Sec-Fetch-Site": "same-origin"}
        assert (await client.get("/api/tags", headers=headers)).status_code == 200
    # A link from elsewhere may lead to the page.
    assert (await client.get("/", headers={"Sec-Fetch-Site": "cross-site"})).status_code == 200


def preflight(client, origin):
    asked = {"Method": "PUT", "Headers": "authorization,content-type,last-event-id"}
    headers = {f"Access-Control-Request-{key}": value for key, value in asked.items()}
    return client.options(RELAY, headers=headers | {"Origin": origin})


async def test_an_allowed_origin_still_needs_the_token(rig):
    async with served(rig.site(), token=SECRET, origins=[APP]) as client:
        response = await preflight(client, APP)
        assert (response.status_code, response.headers["access-control-allow-origin"]) == (200, APP)
        for token, status in [("wrong", 401), (SECRET, 204)]:
            assert not rig.door.relay
            headers = {"Origin": APP, "Authorization": f"Bearer {token}"}
            response = await client.put(RELAY, json={"active": True}, headers=headers)
            assert response.status_code == status
            assert response.headers["access-control-allow-origin"] == APP


@pytest.mark.parametrize("origins", [[], [APP]])
@pytest.mark.parametrize("token", [None, SECRET])
async def test_other_origins_are_not_allowed(rig, token, origins):
    async with served(rig.site(), token=token, origins=origins) as client:
        for origin in {APP, f"{APP}.org", f"{APP}:8443", "http://app.example", "null"} - {*origins}:
            for response in [
                await preflight(client, origin),
                await client.get("/api/tags", headers={"Origin": origin}),
            ]:
                assert response.is_client_error
                assert "access-control-allow-origin" not in response.headers


async def test_without_a_token_an_allowed_origin_is_served_under_a_loopback_host(rig):
    async with served(rig.site(), origins=[APP]) as client:
        headers = {"Origin": APP, "Sec-Fetch-Site": "cross-site"}
        assert (await client.get("/api/tags", headers=headers)).status_code == 200
        headers["Host"] = "app.example"
        assert (await client.get("/api/tags", headers=headers)).status_code == 403


@pytest.mark.parametrize(
    ("url", "origin"),
    [
        (" HTTPS://App.Example:443/ ", APP),
        ("http://localhost:5173", "http://localhost:5173"),
        ("http://[::1]:80", "http://[::1]"),
        ("https://bücher.example", "https://xn--bcher-kva.example"),
        ("capacitor://localhost", "capacitor://localhost"),
    ],
)
def test_an_origin_is_spelt_as_browsers_do(url, origin):
    assert origin_of(url) == origin


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("https://*.example", "no wildcards"),
        (f"{APP}/shop", f"use {APP}$"),
        *(
            (url, "not a valid origin")
            for url in ["", "null", "app.example", "localhost:5173", "file:///a"]
        ),
        *(
            (f"http://{host}", "not a valid origin")
            for host in ["a:b", "a,b", "a..b", "me:secret@a", "[a"]
        ),
    ],
)
def test_what_is_no_origin_is_refused(url, words):
    with pytest.raises(ValueError, match=words):
        origin_of(url)
