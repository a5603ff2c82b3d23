import os
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from rr_async.cli import main
from rr_async.service.extras import MissingExtraError
from tests.service.support import SECRET, free_port, http, serve_command, wait_for

BUS = "[[bus]]\nname = 'a'\nurl = 'sim://'\nreaders = [1]\n"
MQTT = "[mqtt]\nhost = '127.0.0.1'\ngateway = 'hall'"


def refused(*arguments, token=None):
    result = CliRunner().invoke(main, ["serve", *arguments], env={"RR_ASYNC_TOKEN": token})
    assert isinstance(result.exception, SystemExit)
    return result.exit_code, result.output


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGTERM to catch")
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


@pytest.mark.parametrize(("package", "extra"), [("fastapi", "web"), ("paho", "mqtt")])
def test_a_missing_extra_gives_the_install_command(tmp_path, package, extra):
    site = tmp_path / "site.toml"
    site.write_text(BUS + MQTT)
    with serve_command(tmp_path / "log", site, "--port", 0, without=(package,)) as program:
        program.says(rf'pip install "\.\[{extra}\]"')
        assert program.process.wait() == 1
    assert "Traceback" not in program.output


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGTERM to catch")
def test_the_demo_has_a_journal_until_it_ends(tmp_path):
    (folder := tmp_path / "tmp").mkdir()
    arguments = "--demo", "--port", 0, "--allow-origin", "https://App.example/"
    arguments += "--record", tmp_path / "capture.jsonl"
    command = serve_command(tmp_path / "log", *arguments, TMPDIR=str(folder))
    with command as program, http(program.url, Origin="https://app.example") as client:
        assert client.get("/api/history").json()["journal"]
        assert wait_for(lambda: client.get("/api/tags").json())
        assert list(folder.glob("*/journal.db"))
        assert program.stop() == 0
    assert not list(folder.iterdir())
    assert len((tmp_path / "capture.jsonl").read_text().splitlines()) > 2


def test_a_journal_outlasts_the_gateway(tmp_path):
    firsts = []
    for _ in range(2):
        command = serve_command(
            tmp_path / "log", "--demo", "--port", 0, "--journal", tmp_path / "j"
        )
        with command as program, http(program.url) as client:
            firsts += wait_for(lambda: client.get("/api/history?limit=1").json()["events"])
    assert firsts[0] == firsts[1]


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGTERM to catch")
def test_the_journal_option_wins_over_the_site_file(tmp_path):
    def ask_and_stop():
        with http(f"http://127.0.0.1:{port}") as client:
            wait_for((tmp_path / "mine.db").exists)
            try:
                return client.get("/api/history").json()
            finally:
                os.kill(os.getpid(), signal.SIGTERM)

    site, port = tmp_path / "site.toml", free_port()
    site.write_text(f"{BUS}[journal]\npath = 'theirs.db'")
    arguments = ["serve", str(site), "--port", str(port), "--journal", str(tmp_path / "mine.db")]
    with ThreadPoolExecutor(1) as thread:
        asking = thread.submit(ask_and_stop)
        result = CliRunner().invoke(main, arguments, env={"RR_ASYNC_TOKEN": None})
    assert (result.exit_code, asking.result()["journal"]) == (0, True)
    assert "for this machine only" in result.output
    assert not (tmp_path / "theirs.db").exists()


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


@pytest.mark.skipif(sys.platform == "win32", reason="there are no pseudo-terminals")
def test_a_serial_port_is_not_read_as_a_site_file():
    ends = os.openpty()
    try:
        status, output = refused(os.ttyname(ends[1]))
    finally:
        for end in ends:
            os.close(end)
    assert status == 2
    assert "rr-async init" in output
