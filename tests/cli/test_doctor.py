"""The command itself, on lines that answer at once."""

import asyncio
import json
import re
import signal
from pathlib import Path

import pytest

from rr_async.diagnostics.doctor.findings import NOTES, PROBLEMS
from rr_async.errors import RRError
from rr_async.line.capture.file import read_captures
from rr_async.sim import Iso15693Tag, SimLine, Timing
from tests.cli.shell import cli
from tests.support import sent

pytestmark = pytest.mark.usefixtures("virtual_clock")


def site_file(folder, *buses):
    path = folder / "site.toml"
    path.write_text(
        "".join(
            f'[[bus]]\nname = "bus{number}"\nurl = "{line.url}"\nreaders = {readers}\n'
            for number, (line, readers) in enumerate(buses, 1)
        ),
        "utf-8",
    )
    return path


def of_kind(outcome, kind):
    return [record for record in outcome.records if record["kind"] == kind]


def test_a_healthy_line_exits_with_0(line):
    line.add_reader(1).add_tags(2)
    outcome = cli("doctor", line.url, "-a", 1)
    assert (outcome.status, outcome.out.splitlines()[-1]) == (0, "No problem found.")
    assert "A Quiet tag" not in outcome.out
    outcome = cli("doctor", line.url, "-a", 1, "--assumptions")
    assert "holds      A Quiet tag answers reads" in outcome.out
    assert "needs --write-test" in outcome.out
    assert "Reference" in outcome.out
    assert max(map(len, outcome.out.splitlines())) <= 80


def test_a_problem_exits_with_1_and_gives_the_line_for_the_site_file(line, tmp_path):
    line.add_reader(1, "lite")
    readers = '[{ address = 1, name = "門", model = "rr3036", max_interval = 5 }]'
    outcome = cli("doctor", site_file(tmp_path, (line, readers)))
    assert (outcome.status, outcome.out.splitlines()[-1]) == (1, "1 problem found.")
    assert 'In the site file, in this reader\'s table: model = "lite"' in outcome.out
    assert "門" in outcome.out
    assert "5 s, kept" in outcome.out


def test_a_bad_site_file_is_a_finding(tmp_path):
    (path := tmp_path / "site.toml").write_text("[[bus]]\nnmae = 1\n")
    outcome = cli("doctor", path, "--json", "--report", tmp_path / "report")
    (problem,) = outcome.records
    assert (outcome.status, problem["cause"]) == (1, "site_file")
    assert "nmae" in problem["text"]
    assert json.loads((tmp_path / "report").read_text())["report"]["findings"] == [problem]


def test_a_part_of_a_line_gets_no_forecast(line, tmp_path):
    line.add_reader(1), line.add_reader(2)
    outcome = cli("doctor", site_file(tmp_path, (line, [1, 2])), "--reader", "bus1-2", "--json")
    assert [(it["address"], it["arrival"]) for it in of_kind(outcome, "reader")] == [(2, None)]
    assert {record.address for record in line.log} == {2}


def test_the_only_reader_of_a_site_file(line, tmp_path):
    line.add_reader(9)
    outcome = cli("doctor", site_file(tmp_path, (line, [255])), "--json")
    assert (outcome.status, [it["address"] for it in of_kind(outcome, "reader")]) == (0, [9])


def test_the_report_holds_the_findings_the_versions_and_a_capture_of_each_bus(line, tmp_path):
    other = SimLine(timing=Timing.INSTANT)
    line.add_reader(1), other.add_reader(7, "rr3036")
    path = tmp_path / "report.jsonl"
    for _ in range(2):
        site = site_file(tmp_path, (line, [1]), (other, [7]))
        outcome = cli("doctor", site, "--json", "--report", path)
        assert outcome.status == 0
    assert "holds the UIDs" in outcome.err
    report = json.loads(path.read_text().splitlines()[1])["report"]
    assert report["findings"] == outcome.records
    assert report["versions"]["rr-async"]
    first, second = read_captures(path)
    assert (first.url, second.url) == (line.url, other.url)
    assert 2 * len(second.exchanges()) == len(other.log) > 600


@pytest.mark.parametrize("name", ["mine", "missing/report"])
def test_a_bad_place_for_the_report_is_refused_first(line, tmp_path, name):
    (tmp_path / "mine").write_text("mine")
    assert cli("doctor", line.url, "--report", tmp_path / name).status == 2
    assert ((tmp_path / "mine").read_text(), len(line.log)) == ("mine", 0)


def test_a_write_test_of_a_tag_that_is_not_there(line):
    line.add_reader(1)
    outcome = cli("doctor", line.url, "-a", 1, "--write-test", "E004015000000001", "--json")
    assert [it["cause"] for it in of_kind(outcome, "problem")] == ["write_test"]


def test_a_tag_that_two_buses_reach_is_tested_once(line, tmp_path):
    other, uid = SimLine(timing=Timing.INSTANT), "E004015000000001"
    for each in (line, other):
        each.add_reader(1).add(Iso15693Tag(uid))
    outcome = cli("doctor", site_file(tmp_path, (line, [1]), (other, [1])), "--write-test", uid)
    assert (outcome.status, outcome.out.count("changed block 14, and put it back")) == (0, 1)
    assert len(sent(line, 0x21) + sent(other, 0x21)) == 2


def test_the_command_for_a_block_that_was_not_restored_restores_it(line, monkeypatch):
    async def fail(*_):
        raise RRError("the tag has gone")

    monkeypatch.setattr("rr_async.diagnostics.doctor.write_test._restore", fail)
    tag = line.add_reader(1).add(Iso15693Tag("E004015000000001", data=bytes(range(112))))
    outcome = cli("doctor", line.url, "-a", 1, "--write-test", tag.uid)
    assert (outcome.status, tag.memory[56]) == (1, 56 ^ 0xFF)
    (command,) = re.findall("`rr-async (write .*)`", outcome.out)
    assert (cli(*command.split(), "--yes").status, tag.memory) == (0, bytes(range(112)))


def test_the_report_holds_no_password_of_the_site_file(line, tmp_path):
    line.add_reader(1)
    site = site_file(tmp_path, (line, [1]))
    mqtt = '[mqtt]\nhost = "localhost"\ngateway = "g"\nusername = "u"\npassword = "sesame"\n'
    site.write_text(site.read_text() + mqtt)
    assert cli("doctor", site, "--report", tmp_path / "report").status == 0
    assert "sesame" not in (tmp_path / "report").read_text()


def test_ctrl_c_shows_what_was_found_and_puts_the_field_back(line, monkeypatch):
    async def interrupt(*_):
        signal.raise_signal(signal.SIGINT)
        await asyncio.sleep(60)

    monkeypatch.setattr("rr_async.diagnostics.doctor.examination.poll_readers", interrupt)
    reader = line.add_reader(1)
    reader.rf_on = False
    outcome = cli("doctor", line.url, "-a", 1)
    assert (outcome.status, reader.rf_on) == (130, False)
    assert "field_off" in outcome.out
    assert "interrupted" in outcome.out
    assert outcome.out.splitlines()[-1] == "1 problem found so far."


def test_every_cause_is_documented():
    guide = (Path(__file__).parents[2] / "docs" / "doctor.md").read_text("utf-8")
    section = guide.split("## Findings")[1].split("\n## ")[0]
    cells = [row.split("|")[1] for row in section.splitlines() if row.startswith("| `")]
    assert sorted(re.findall(r"`(\w+)`", "".join(cells))) == sorted([*PROBLEMS, *NOTES])
