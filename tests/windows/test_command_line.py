"""Arguments, code pages, pipes and devices, with the command in a process of its own."""

import codecs
import csv
import json
import locale
import os
import signal
import subprocess
import sys
from datetime import UTC, datetime
from importlib.metadata import requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import rr_async as rr
from rr_async.cli.times import parse_time
from rr_async.diagnostics.wording import shell_quoted
from rr_async.service import EVENT_FIELDS
from tests.cli.shell import cli, site_file
from tests.service.journal.support import NOON, running
from tests.systems import send_signal

PALLET = ("sim://", "-a", 1, "--uid", "E004015000001001")
# No code page has all of these.
NAME = "Łódź门ก"


@pytest.mark.parametrize("text", ["$$5, 100%% on %OS%", "~", "*"])
def test_text_is_stored_as_it_was_given(run, tmp_path, text):
    (tmp_path / "a file").touch()
    done = run("write", *PALLET, "--overwrite", "--ndef-text", text, "--yes", "--json")
    assert json.loads(done)["contents"]["ndef"][0]["text"] == text


@pytest.fixture
async def journal(tmp_path):
    async with running(tmp_path / "journal.db") as gateway:
        gateway.feed.post(rr.ReaderOffline(gateway.site.reader("shelf"), NOON, reason=NAME))
        await gateway.sent()
    return tmp_path / "journal.db"


def test_a_table_escapes_what_the_code_page_lacks(run, journal):
    assert NAME.encode(locale.getencoding(), "backslashreplace") in run("history", journal)


def test_json_loses_nothing(run, journal):
    assert json.loads(run("history", journal, "--json").splitlines()[-1])["reason"] == NAME


def rows_as_excel_reads_them(data):
    assert data.startswith(codecs.BOM_UTF8)
    lines = data.decode("utf-8-sig").removesuffix("\r\n").split("\r\n")
    assert lines[0] == ",".join(EVENT_FIELDS)
    assert not {"\r", "\n", "\ufeff"} & set("".join(lines))
    return list(csv.DictReader(lines))


def test_csv_is_marked_as_utf8_once_in_a_file_that_grows(run, journal, tmp_path):
    for _ in range(2):
        with (tmp_path / "all.csv").open("ab") as file:
            run("history", journal, "--csv", stdout=file)
    rows = rows_as_excel_reads_them((tmp_path / "all.csv").read_bytes())
    assert [row["reason"] for row in rows].count(NAME) == 2


def test_the_csv_of_watch_is_marked_in_a_pipe(start, tmp_path):
    watch = start("watch", site_file(tmp_path, dock=("sim://", {1: NAME})), "--csv")
    [row] = rows_as_excel_reads_them(watch.stdout.readline() + watch.stdout.readline())
    assert row["reader"] == NAME


def test_a_zone_is_known_by_its_name():
    # Django brings the database too, so only this shows that a plain install has it.
    [tzdata] = [it for it in map(Requirement, requires("rr-async")) if it.name == "tzdata"]
    assert tzdata.marker.evaluate({"extra": ""})
    now = datetime(2030, 7, 1, 15, tzinfo=UTC)
    assert parse_time("14:00 Europe/Rome", now) == now.replace(hour=12)


@pytest.mark.parametrize(
    ("command", "status"),
    [("watch sim:// -a 1", 0), ("scan sim:// -a 1", 1), ("read sim:// -a 4 --help", 1)],
)
def test_a_closed_pipe_ends_a_command_quietly(start, command, status):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        process = start(*command.split(), stdout=pipe)
    assert (process.stderr.read(), process.wait()) == (b"", status)


def test_watch_sees_a_closed_pipe_while_it_has_nothing_to_say(start, tmp_path):
    url = start("sim", "-a", 1, "--tags", 0).stdout.readline().decode().strip()
    watch = start("watch", url, "-a", 1)
    assert json.loads(watch.stdout.readline())["type"] == "reader_online"
    watch.stdout.close()
    assert (watch.wait(60), watch.stderr.read()) == (0, b"")


def test_ctrl_break_ends_a_command_that_is_stuck_on_a_pipe(start):
    decode = start("decode", stdin=subprocess.PIPE, bufsize=0)
    # More than a pipe holds, so this returns only once the command reads.
    decode.stdin.write(b" " * 10_000)
    send_signal(decode, signal.SIGBREAK)
    assert decode.wait(60) != 0


def test_nul_takes_bytes_and_is_no_terminal(run, start):
    run("read", *PALLET, "-o", "NUL")
    run("read", *PALLET, "-o", "-", stdout=subprocess.DEVNULL)
    _, refusal = start("set", "sim://", "-a", 1, "--new-address", 9).communicate()
    assert b"there is no terminal on which to ask" in refusal


def test_a_command_runs_with_no_streams_at_all():
    code = "import sys, rr_async.cli; sys.stdout = sys.stderr = None; rr_async.cli.main()"
    subprocess.run([sys.executable, "-c", code, "demo", "--seconds", "0"], check=True)


def arguments_from_cmd(text):
    show = "import sys; print(ascii(sys.argv[1:]))"
    typed = f'"{sys.executable}" -c "{show}" {text}'
    shown = subprocess.check_output(f'cmd /s /c "{typed}"', stdin=subprocess.DEVNULL)
    return shown.decode().strip()


def test_cmd_passes_a_quoted_argument_on_whole():
    arguments = [r"C:\my site\a.toml", r"\\.\COM10", "C:\\a b\\", "it's", 'a"&^b', ""]
    arguments += "50% x 5%.toml", "listen://host:1?id=%9C%A5%C3&wait=60"
    arguments += "listen://host:1?id=%9C%A5&wait=60", "listen://host:1?id=%CD%01%OS%&wait=60"
    assert arguments_from_cmd(" ".join(map(shell_quoted, arguments))) == ascii(arguments)


def test_a_file_is_drafted_in_the_folder_whose_rights_it_is_to_have(tmp_path, monkeypatch):
    def replace(draft, target):
        folders.append(Path(draft).parent)
        real_replace(draft, target)

    folders, real_replace = [], os.replace
    monkeypatch.setattr(os, "replace", replace)
    (dump := tmp_path / "dump").touch()
    assert cli("read", *PALLET, "-o", dump, "--yes").status == 0
    assert dump.read_bytes().startswith(b"Pallet 1001")
    assert (folders, list(tmp_path.iterdir())) == ([tmp_path.resolve()], [dump])
