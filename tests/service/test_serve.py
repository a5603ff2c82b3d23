import os
import signal
import socket
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from rr_async.cli import main
from rr_async.service.extras import MissingExtraError
from tests.service.support import SECRET, http, serve_command, wait_for
from tests.support import free_port
from tests.systems import needs_pty

BUS = "[[bus]]\nname = 'a'\nurl = 'sim://'\nreaders = [1]\n"
MQTT = "[mqtt]\nhost = '127.0.0.1'\ngateway = 'hall'"


def refused(*arguments, token=None):
    result = CliRunner().invoke(main, ["serve", *arguments], env={"RR_ASYNC_TOKEN": token})
    assert isinstance(result.exception, SystemExit)
    return result.exit_code, result.output


@pytest.mark.slow
def test_sigterm_ends_it_cleanly_with_a_stream_open(tmp_path):
    command = serve_command(tmp_path / "log", "--demo", "--port", 0, RR_ASYNC_TOKEN=SECRET)
    with command as program, http(program.url, Authorization=f"Bearer {SECRET}") as client:
        refusal = client.get(f"/api/tags?token={SECRET}", headers={"Authorization": ""})
        assert refusal.status_code == 401
        wait_for(lambda: client.get("/api/tags").json())
        with client.stream("GET", "/api/events") as stream:
            assert program.stop() == 0
            # This would raise if the stream had been cut off, and not ended.
            assert b"tag_arrived" in stream.read()
    assert "ERROR" not in program.output
    assert "Traceback" not in program.output
    assert SECRET not in program.output


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1"])
def test_another_host_needs_a_token(host, monkeypatch):
    monkeypatch.setattr(socket.socket, "bind", lambda *_: pytest.fail("it tried to listen"))
    status, output = refused("--demo", "--host", host)
    assert status == 2
    assert "Set RR_ASYNC_TOKEN" in output


@pytest.mark.parametrize("token", ["", " ", f"{SECRET} ü"])
def test_an_unusable_token_is_not_taken_for_none(token):
    status, output = refused("--demo", "--port", "0", token=token)
    assert status == 2
    assert "RR_ASYNC_TOKEN must be" in output
    assert SECRET not in output


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        status, output = refused("--demo", "--port", port)
    assert status == 1
    assert f"cannot listen on 127.0.0.1, port {port}" in output


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "either a site file or --demo"),
        (["site.toml", "--demo"], "either a site file or --demo"),
        (["--demo", "--no-http"], "needs a site file with [mqtt]"),
        (["--demo", "--no-http", "--port", "0"], "do not go with --no-http"),
        (["--demo", "--host", "a..b"], "--host takes a name or an IP address"),
        (["--demo", "--no-http", "--allow-origin", "http://a"], "do not go with --no-http"),
        (["--demo", "--allow-origin", "*"], "there are no wildcards"),
        (["--demo", "--journal", "."], "is a directory"),
        (["absent.toml"], "absent.toml: the site file cannot be read"),
    ],
)
def test_wrong_arguments(arguments, words):
    status, output = refused(*arguments)
    assert status == 2
    assert words in output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "extra", "option"), [("fastapi", "web", "--port=0"), ("paho", "mqtt", "--no-http")]
)
def test_a_missing_extra_gives_the_install_command(tmp_path, package, extra, option):
    site = tmp_path / "site.toml"
    site.write_text(BUS + MQTT)
    with serve_command(tmp_path / "log", site, option, without=(package,)) as program:
        program.says(rf'pip install "\.\[{extra}\]"')
        assert program.process.wait() == 1
    assert "Traceback" not in program.output


def serve_and_ask(ask, *arguments):
    """Run `serve` in this process until `ask(client)` returns. Return its result and the log."""

    def is_listening():
        assert not ended.is_set(), "serve ended before it listened"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def ask_and_stop():
        wait_for(is_listening)
        with http(f"http://127.0.0.1:{port}") as client:
            # Once it answers, it also handles signals.
            client.get("/healthz")
            try:
                return ask(client)
            finally:
                signal.raise_signal(signal.SIGTERM)

    port, ended = free_port(), threading.Event()
    command = ["serve", "--port", str(port), *map(str, arguments)]
    with ThreadPoolExecutor(1) as thread:
        asking = thread.submit(ask_and_stop)
        result = CliRunner().invoke(main, command, env={"RR_ASYNC_TOKEN": None})
        ended.set()
    assert result.exit_code == 0, result.output
    return asking.result(), result.output


def test_the_demo_has_a_journal_until_it_ends(tmp_path, monkeypatch):
    def ask(client):
        client.headers["Origin"] = "https://app.example"
        assert client.get("/api/history").json()["journal"]
        assert wait_for(lambda: client.get("/api/tags").json())
        assert list(folder.glob("*/journal.db"))

    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    capture = tmp_path / "capture.jsonl"
    serve_and_ask(ask, "--demo", "--allow-origin", "https://App.example/", "--record", capture)
    assert not list(folder.iterdir())
    assert len(capture.read_text().splitlines()) > 2


def test_a_journal_outlasts_the_gateway(tmp_path):
    def first_event(client):
        return wait_for(lambda: client.get("/api/history?limit=1").json()["events"])

    before, _ = serve_and_ask(first_event, "--demo", "--journal", tmp_path / "j")
    after, _ = serve_and_ask(first_event, "--demo", "--journal", tmp_path / "j")
    assert before == after


def test_the_journal_option_wins_over_the_site_file(tmp_path):
    (site := tmp_path / "site.toml").write_text(f"{BUS}[journal]\npath = 'theirs.db'")
    history, output = serve_and_ask(
        lambda client: client.get("/api/history").json(), site, "--journal", tmp_path / "mine.db"
    )
    assert history["journal"]
    assert "for this machine only" in output
    assert [path.name for path in tmp_path.glob("*.db")] == ["mine.db"]


@pytest.mark.parametrize("options", [[], ["--no-http"], ["--port", "0"]])
def test_a_broker_is_enough_without_the_web_extra(tmp_path, monkeypatch, options):
    def lack_the_extra(*_):
        raise MissingExtraError("the web extra is missing")

    started = []
    monkeypatch.setattr(sys.modules["rr_async.cli.commands.serve"], "_prepare_http", lack_the_extra)
    monkeypatch.setattr(sys.modules["rr_async.cli.commands.serve"], "run", started.append)
    (site := tmp_path / "site.toml").write_text(BUS + MQTT)
    result = CliRunner().invoke(main, ["serve", str(site), *options])
    assert (result.exit_code, len(started)) == ((1, 0) if "--port" in options else (0, 1))
    assert ("the web extra is missing" in result.output) == (options != ["--no-http"])


def test_a_file_that_is_no_journal_is_named_and_kept(tmp_path):
    (notes := tmp_path / "notes.txt").write_text("my notes")
    status, output = refused("--demo", "--port", "0", "--journal", str(notes))
    assert (status, notes.read_text()) == (1, "my notes")
    assert "notes.txt" in output


@needs_pty
def test_a_serial_port_is_not_read_as_a_site_file():
    ends = os.openpty()
    try:
        status, output = refused(os.ttyname(ends[1]))
    finally:
        for end in ends:
            os.close(end)
    assert status == 2
    assert "rr-async init" in output
