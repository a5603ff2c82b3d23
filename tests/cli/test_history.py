import csv
import io
import json
import os
from datetime import UTC, datetime, timedelta

import pytest
from click.testing import CliRunner

import rr_async as rr
from rr_async.cli import main
from rr_async.cli.times import parse_time
from rr_async.service import EVENT_FIELDS
from tests.service.journal.support import NOON, copy_as_if_killed, item, running, story, uid
from tests.systems import IS_WINDOWS, local_zone, needs_posix_files, needs_summer_time

BUS = "[[bus]]\nname = 'dock'\nurl = '/no/such/port'\nreaders = [1]\n"
# Only Windows gets the byte order mark that Excel needs.
MARK = "\ufeff" * IS_WINDOWS


@pytest.fixture(autouse=True)
def central_europe():
    with local_zone("CET-1CEST,M3.5.0,M10.5.0/3"):
        yield


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site.toml").write_text(f"{BUS}[journal]\npath = 'journal.db'")
    return tmp_path / "site.toml"


@pytest.fixture
async def gateway(site):
    async with running(site.with_name("journal.db")) as run:
        run.arrive(1, initial=True)
        run.visit(2, at="workbench", time=NOON + timedelta(hours=2))
        await run.sent()
        yield run


def history(*arguments):
    return CliRunner().invoke(main, ["history", *map(str, arguments)])


def listed(*arguments):
    result = history(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


async def test_the_table_has_local_times(site, gateway):
    assert history(site).stdout.splitlines() == [
        "Time                       Event        Reader     UID               Details",
        "2030-01-02 13:00:00+01:00  tag_arrived  shelf      E004000000000001  initial",
        "2030-01-02 15:00:00+01:00  tag_arrived  workbench  E004000000000002",
        "2030-01-02 15:00:00+01:00  tag_left     workbench  E004000000000002",
    ]


async def test_filters(site, gateway):
    events = listed(site)
    assert events == await gateway.history()
    for arguments, expected in [
        (["--uid", uid(2).lower()], "+2 -2"),
        (["--reader", "shelf"], "=1"),
        (["--type", "tag_left"], "-2"),
        (["--since", "2030-01-02 13:01"], "+2 -2"),
        (["--until", "2030-01-02 13:01"], "=1"),
        (["--order", "desc", "--limit", 2], "-2 +2"),
        (["--after", events[1]["id"]], "-2"),
    ]:
        assert story(listed(site, *arguments)) == expected


async def test_a_long_history_is_whole(site, gateway):
    gateway.visit(*range(10, 1200))
    await gateway.sent()
    assert len({event["id"] for event in listed(site)}) == 2383
    assert [len(listed(site, "--limit", limit)) for limit in (1000, 1001)] == [1000, 1001]
    assert len(history(site, "--csv").stdout.splitlines()) == 1 + 2383


async def test_text_stays_text(site, gateway):
    gateway.feed.post(rr.ReaderOffline(gateway.site.reader("shelf"), NOON, reason="=1+\x1b[2J"))
    await gateway.sent()
    rows = list(csv.DictReader(io.StringIO(history(site, "--csv").stdout.removeprefix(MARK))))
    assert (tuple(rows[0]), rows[0]["uid"]) == (EVENT_FIELDS, uid(1))
    assert rows[-1]["reason"] == r"'=1+\x1b[2J"
    assert r"=1+\x1b[2J" in history(site).stdout


@pytest.mark.parametrize(("encoding", "shown"), [("cp1252", r"\u0141ód\u017a"), ("utf-8", "Łódź")])
async def test_the_outputs_encoding_costs_no_text(site, gateway, encoding, shown):
    def printed(*flags):
        return CliRunner(encoding).invoke(main, ["history", str(site), *flags]).stdout_bytes

    gateway.feed.post(rr.ReaderOffline(gateway.site.reader("shelf"), NOON, reason="Łódź"))
    await gateway.sent()
    assert printed().decode(encoding).splitlines()[-1].endswith(shown)
    assert json.loads(printed("--json").splitlines()[-1])["reason"] == "Łódź"
    rows = list(csv.DictReader(printed("--csv").decode().splitlines()))
    assert (next(iter(rows[0])), rows[-1]["reason"]) == (MARK + EVENT_FIELDS[0], "Łódź")


async def test_an_item_is_shown_and_found(site, gateway):
    gateway.arrive(7, contents=item("3000000101"))
    await gateway.sent()
    _, row = history(site, "--item", "3000000101").stdout.splitlines()
    assert row.endswith("E004000000000007  item 3000000101 of XX-Demo")


@pytest.mark.parametrize("typed", ["\ufeff3000000101", "3000000101\r", " 3000000101\xa0"])
async def test_an_item_is_found_as_it_was_pasted(site, gateway, typed):
    gateway.arrive(7, contents=item("3000000101"))
    await gateway.sent()
    assert story(listed(site, "--item", typed)) == "+7"


@pytest.mark.parametrize(
    ("typed", "meant", "notation"),
    [
        ("D4C3B2A1", "A1B2C3D4", "backwards"),
        ("2712847316", "A1B2C3D4", "decimal"),
        ("3569595041", "A1B2C3D4", "low byte first"),
        ("02000000000004E0", "E004000000000002", "backwards"),
        ("16142026964402700290", "E004000000000002", "decimal"),
    ],
)
async def test_a_uid_in_another_notation_is_pointed_out(site, gateway, typed, meant, notation):
    gateway.feed.post(rr.TagArrived(gateway.site.reader("shelf"), rr.Uid("A1B2C3D4"), NOON))
    await gateway.sent()
    result = history(site, "--uid", typed, "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert notation in result.stderr
    assert f"use --uid {meant}" in result.stderr
    assert listed(site, "--uid", meant)
    assert listed(site, "--uid", "12345678") == []


async def test_no_match(site, gateway):
    result = history(site, "--reader", "attic")
    assert (result.exit_code, result.stdout, result.stderr) == (0, "", "No event matches.\n")
    assert (
        history(site, "--reader", "attic", "--csv").stdout == MARK + ",".join(EVENT_FIELDS) + "\n"
    )


async def test_the_journal_of_a_killed_gateway_is_read_and_not_changed(site, gateway, tmp_path):
    killed = copy_as_if_killed(site.with_name("journal.db"), tmp_path / "killed")
    files = killed, killed.with_name("journal.db-wal")
    before = [file.read_bytes() for file in files]
    assert story(listed(killed)) == "=1 +2 -2"
    assert [file.read_bytes() for file in files] == before


@needs_posix_files
async def test_a_stopped_gateways_journal_is_read_where_nothing_can_be_written(site):
    async with running(path := site.with_name("journal.db")) as run:
        run.arrive(1)
    # Unlike a folder's rights, this stops root too from making the file.
    os.mkdir(f"{path}-shm")
    os.symlink("/no/such/folder/log", f"{path}-wal")
    assert story(listed(site)) == "+1"


def test_what_is_missing_is_named(site):
    result = history(site)
    assert (result.exit_code, "journal.db does not exist" in result.stderr) == (1, True)
    assert os.listdir(site.parent) == ["site.toml"]
    site.write_text(BUS)
    assert "has no [journal]" in history(site).stderr


@pytest.mark.parametrize(
    "arguments",
    [
        ("--since", "soon"),
        ("--type", "left"),
        ("--after", "a-1"),
        ("--json", "--csv"),
        ("--item", " "),
    ],
)
async def test_a_bad_filter_is_bad_input(site, gateway, arguments):
    result = history(site, *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert arguments[0].strip("-") in result.stderr


NOW = datetime(2030, 3, 31, 22, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    ("typed", "utc"),
    [
        ("2026-03-01", "2026-02-28 23:00"),
        ("2026-3-1 9:05", "2026-03-01 08:05"),
        pytest.param(" 2026-07-01  14:00 ", "2026-07-01 12:00", marks=needs_summer_time),
        ("2026-03-01T14:00:30.250Z", "2026-03-01 14:00:30.250"),
        ("2026-03-01 14:00 UTC", "2026-03-01 14:00"),
        ("2026-03-01 14:00:00-05:00", "2026-03-01 19:00"),
        ("2026-03-01 +0530", "2026-02-28 18:30"),
        ("2026-03-01 14:00 America/New_York", "2026-03-01 19:00"),
        pytest.param("0:15", "2030-03-31 22:15", marks=needs_summer_time),
        pytest.param("today", "2030-03-31 22:00", marks=needs_summer_time),
        pytest.param("Yesterday", "2030-03-30 23:00", marks=needs_summer_time),
        ("yesterday 14:00 Z", "2030-03-30 14:00"),
        ("now", "2030-03-31 22:30"),
        ("2h", "2030-03-31 20:30"),
        ("1h 30min ago", "2030-03-31 21:00"),
        ("1.5d", "2030-03-30 10:30"),
        ("2 hours ago", "2030-03-31 20:30"),
        ("an hour and 5 minutes ago", "2030-03-31 21:25"),
        ("1 Week, 2 days", "2030-03-22 22:30"),
        pytest.param("2:00 pm", "2030-04-01 12:00", marks=needs_summer_time),
        pytest.param("yesterday 12am", "2030-03-30 23:00", marks=needs_summer_time),
        ("2026-03-01 12:30 p.m. UTC", "2026-03-01 12:30"),
        ("2026/03/01", "2026-02-28 23:00"),
        ("2026.3.1, 2:00:05\u202fPM", "2026-03-01 13:00:05"),
        ("2026-03-01 14:00 UTC+1", "2026-03-01 13:00"),
        ("2026-03-01 14:00 GMT\u22123:30", "2026-03-01 17:30"),
        ("2026-03-01 -08:00", "2026-03-01 08:00"),
        ("2026-03-01 9:00 America/Lima", "2026-03-01 14:00"),
        ('\ufeff"2026-03-01T14:00Z"\r', "2026-03-01 14:00"),
    ],
)
def test_times_as_people_type_them(typed, utc):
    assert parse_time(typed, NOW) == datetime.fromisoformat(f"{utc}Z")


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("", "write it as"),
        ("2", "write it as"),
        ("2026-03-01 14", "write it as"),
        ("2026-03/01", "write it as"),
        ("2M", "give a span in"),
        ("1 month ago", "give a span in"),
        ("01/03/2026", "put the year first"),
        ("2026-02-30", "day"),
        ("25:00", "hour must be"),
        ("14:00 pm", "from 1 to 12"),
        ("2026-03-01-08:00", "a time of day or a zone"),
        ("today-0800", "a time of day or a zone"),
        ("14:00-16:00", "more than 14 hours"),
        ("14:00 Mars/Base", "zone Mars/Base is unknown"),
        ("999999999w", ""),
        pytest.param("1h" * 50_000, "write it as", id="long"),
    ],
)
def test_an_invalid_time_is_never_guessed(typed, cause):
    with pytest.raises(ValueError, match=f"is not a valid time: .*{cause}") as caught:
        parse_time(typed, NOW)
    assert len(str(caught.value)) < 200


async def test_a_zones_counts(site, gateway):
    tags, offline = frozenset([rr.Uid(uid(1))]), {gateway.site.reader("shelf"): "no answer"}
    gateway.feed.post_zone(rr.ZoneCounted("tools", tags, frozenset(), offline, NOON, NOON))
    await gateway.sent()
    [_, row] = history(site, "--zone", "tools").stdout.splitlines()
    assert "zone_counted  tools" in row
    assert row.endswith(f"taken {uid(1)}; opened 13:00:00; shelf not counted: no answer")
    assert "zone_counted" in history(site, "--uid", uid(1)).stdout
