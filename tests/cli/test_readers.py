"""`info`, `discover`, `set` and `beep`."""

import signal

import pytest

from tests.cli.shell import FAST_SEARCH, SHORT_TIMEOUT, cli
from tests.line.test_read_back import after_writing, ignore_writes
from tests.support import sent

pytestmark = pytest.mark.usefixtures("virtual_clock")

RR9001 = {
    "address": 1,
    "model": "rr9001",
    "version": "3.8",
    "reader_type": 0x45,
    "protocols": 8,
    "scan_time": 3.0,
}


def test_info(line):
    line.add_reader(1).input = False
    line.add_reader(2, "lite")
    first, second = cli("info", line.url, "-a", "2,1", "--json").records
    assert first == {**RR9001, "input": False}
    assert (second["model"], second["input"]) == ("lite", None)
    row = cli("info", line.url, "-a", 1).out.splitlines()[1]
    assert row.split() == ["1", "rr9001", "3.8", "0x45", "0x0008", "3", "s", "low"]


def test_info_goes_on_past_a_dead_reader(line):
    line.add_reader(1)
    outcome = cli("info", line.url, "-a", "0-1", "--json", *SHORT_TIMEOUT)
    assert (outcome.status, len(outcome.records)) == (1, 1)
    assert "reader 0" in outcome.err


def test_discover(line):
    line.add_reader(1)
    line.add_reader(3, "rr3036")
    outcome = cli("discover", line.url, "-a", "1-3", "--json", *SHORT_TIMEOUT)
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.records[0] == RR9001
    assert [record["model"] for record in outcome.records] == ["rr9001", "rr3036"]


def test_discover_tries_every_address(line):
    for address in range(255):
        line.add_reader(address)
    rows = cli("discover", line.url, *SHORT_TIMEOUT, "--probe-timeout", 0.001).out.splitlines()[1:]
    assert [int(row.split()[0]) for row in rows] == list(range(255))


def test_discover_on_an_empty_line_gives_advice(line):
    outcome = cli("discover", line.url, "-a", 1, *SHORT_TIMEOUT)
    assert (outcome.status, outcome.out) == (1, "")
    assert "--baudrate" in outcome.err


def test_discover_names_a_shared_address_and_lists_the_rest(line):
    for address, model in ((1, "rr9001"), (2, "rr9001"), (2, "lite")):
        line.add_reader(address, model)
    outcome = cli("discover", line.url, "-a", "1-2", "--json", *SHORT_TIMEOUT)
    assert outcome.status == 1
    assert RR9001 in outcome.records
    assert "address 2" in outcome.err


def test_set_several_things(line):
    reader = line.add_reader(1)
    changes = ("--scan-time", 1.5, "--rf", "off", "--relay", "ON", "--outputs", "off", "on")
    outcome = cli("set", line.url, "-a", 1, *changes)
    assert (outcome.status, len(outcome.out.splitlines())) == (0, 4)
    assert (reader.scan_time, reader.rf_on, reader.relay) == (1.5, False, True)
    assert reader.outputs == (False, True)
    cli("set", line.url, "-a", 1, "--rf", "on", "--relay", "off")
    assert (reader.rf_on, reader.relay) == (True, False)


@pytest.mark.parametrize(
    ("flags", "answer", "agreed"),
    [
        (["--yes"], None, True),
        ([], "y\n", True),
        ([], " YES \n", True),
        ([], "n\n", False),
        ([], "\n", False),
        ([], "\x04", False),
        ([], None, False),
    ],
)
def test_a_new_address_needs_consent(line, flags, answer, agreed):
    reader = line.add_reader(1)
    changes = ("--new-address", 0, "--relay", "on")
    outcome = cli("set", line.url, "-a", 1, *changes, *flags, *SHORT_TIMEOUT, answer=answer)
    assert (outcome.status, reader.address, reader.relay) == (1 - agreed, 1 - agreed, agreed)
    assert flags or "move reader 1 to address 0" in outcome.err


def test_a_taken_address_is_refused_and_what_was_done_is_reported(line):
    reader = line.add_reader(1)
    line.add_reader(2)
    outcome = cli("set", line.url, "-a", 1, "--new-address", 2, "--relay", "on", "--yes")
    assert (outcome.status, reader.address) == (2, 1)
    assert outcome.out == "Reader 1: set relay on.\n"
    assert "already answers at address 2" in outcome.err


@pytest.mark.parametrize(
    ("flag", "setting"), [("--new-address", "address"), ("--scan-time", "scan_time")]
)
def test_a_setting_that_is_confirmed_but_not_applied_is_a_failure(line, monkeypatch, flag, setting):
    line.add_reader(1)
    ignore_writes(monkeypatch, setting)
    outcome = cli("set", line.url, "-a", 1, flag, 9, "--yes", *SHORT_TIMEOUT)
    assert (outcome.status, outcome.out) == (1, "")
    assert "was confirmed, but the reader still" in outcome.err


def test_an_interrupted_change_may_be_in_effect(line, monkeypatch):
    reader = line.add_reader(1)
    line.delay = 0.02
    after_writing(monkeypatch, "address", lambda: signal.raise_signal(signal.SIGINT))
    outcome = cli("set", line.url, "-a", 1, "--new-address", 9, "--yes", *SHORT_TIMEOUT)
    assert (outcome.status, reader.address) == (130, 9)
    assert "--new-address 9 was interrupted, and may be in effect" in outcome.err


def test_no_address_change_goes_to_all_readers(line):
    readers = [line.add_reader(address) for address in (1, 2)]
    outcome = cli("set", line.url, "--new-address", 9, "--yes", *FAST_SEARCH)
    assert outcome.status == 1
    assert [reader.address for reader in readers] == [1, 2]


def test_nothing_is_set_if_the_model_lacks_a_part(line):
    reader = line.add_reader(1, "rr3036")
    outcome = cli("set", line.url, "-a", 1, "--rf", "off", "--relay", "on")
    assert (outcome.status, reader.rf_on) == (1, True)
    assert "cannot do --relay on" in outcome.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "nothing to set"),
        (["--scan-time", 26], "0.3 to 25.5"),
        (["--new-address", 255], "0 to 254"),
        (["--rf", "on", "-a", "1-2"], "give one address"),
    ],
)
def test_bad_settings(line, flags, message):
    outcome = cli("set", line.url, *flags)
    assert (outcome.status, len(line.log)) == (2, 0)
    assert message in outcome.err


def test_beep(line):
    line.add_reader(1, "rr3036")
    assert cli("beep", line.url, "-a", 1, "--on", 0.2, "--off", 0.05, "--times", 3).status == 0
    assert [record.data for record in sent(line, 0x00, 0x08)] == [bytes([4, 1, 3])]


def test_beep_on_a_model_with_no_buzzer(line):
    line.add_reader(1, "rr3036")
    outcome = cli("beep", line.url, "-a", 1, "--model", "Lite")
    assert outcome.status == 1
    assert "Beep" in outcome.err
    assert not sent(line, 0x00, 0x08)
