"""Site files in place of URLs, URLs with no address, and completion."""

import signal

import pytest
from click.shell_completion import ShellComplete

from rr_async.cli import main
from rr_async.diagnostics.discovery import Search
from rr_async.diagnostics.wording import as_ranges
from rr_async.sim import Fault, Iso15693Tag, SimLine
from tests.cli.shell import cli, site_file
from tests.support import sent

pytestmark = pytest.mark.usefixtures("virtual_clock")

GATE, DESK = "E004015000000001", "E004015000000002"


@pytest.fixture
def line():
    return SimLine()


@pytest.fixture
def yard():
    return SimLine()


@pytest.fixture
def site(line, yard, tmp_path):
    """Both buses have a reader at address 1."""
    line.add_reader(2, "lite")
    line.add_reader(1).add(Iso15693Tag(GATE, data=b"gate"))
    yard.add_reader(1, "rr3036").add(Iso15693Tag(DESK, data=b"desk"))
    return site_file(
        tmp_path, dock=(line.url, {2: "shelf", 1: "gate"}), yard=(yard.url, {1: "desk"})
    )


def test_scan_and_info_name_every_reader(site):
    assert cli("scan", site, "--json").records == [
        {"address": 1, "uid": GATE, "dsfid": 0, "bus": "dock", "reader": "gate"},
        {"address": 1, "uid": DESK, "dsfid": 0, "bus": "yard", "reader": "desk"},
    ]
    outcome = cli("scan", site)
    assert outcome.out.splitlines()[2].split() == ["desk", "1", DESK, "0x00"]
    assert outcome.err == "2 tags at 3 readers.\n"
    assert [row.split()[:3] for row in cli("info", site).out.splitlines()] == [
        ["Reader", "Address", "Model"],
        ["shelf", "2", "lite"],
        ["gate", "1", "rr9001"],
        ["desk", "1", "rr3036"],
    ]


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        (["--reader", "desk", "--reader", "shelf"], ["shelf", "desk"]),
        (["--address", 1], ["gate", "desk"]),
    ],
)
def test_choosing_several(site, flags, names):
    assert [it["reader"] for it in cli("info", site, *flags, "--json").records] == names


def test_a_command_on_one_reader_opens_only_its_bus(site, line, yard):
    desk = (site, "--reader", "desk")
    assert cli("write", *desk, "--text", "D", "--yes").status == 0
    assert cli("read", *desk, "--length", 4, "-o", "-").out == "Desk"
    assert cli("set", *desk, "--scan-time", 1).status == 0
    assert cli("beep", *desk).status == 0
    assert (yard.readers[0].scan_time, len(sent(yard, 0x00, 0x08))) == (1, 1)
    assert {event["reader"] for event in cli("watch", *desk, "--seconds", 1).records} == {"desk"}
    assert len(line.log) == 0


def test_a_sites_only_reader_needs_no_name(line, tmp_path):
    line.add_reader(7).add(Iso15693Tag(GATE))
    line.add_reader(8)
    path = site_file(tmp_path, dock=(line.url, {7: "gate"})).rename(tmp_path / "no-suffix")
    assert cli("read", path, "--json").records[0]["uid"] == GATE


@pytest.mark.parametrize("command", [["scan"], ["info"], ["discover", "-a", 1]])
def test_a_bus_that_is_down_does_not_stop_the_others(site, line, command):
    line.unplug()
    outcome = cli(*command, site, "--json")
    assert (outcome.status, [it["bus"] for it in outcome.records]) == (1, ["yard"])
    assert outcome.err.count(line.url) == 1


def test_discover_finds_what_the_site_file_lacks(site, yard):
    yard.add_reader(9)
    rows = cli("discover", site, "--bus", "yard").out.splitlines()
    assert [row.split()[:2] for row in rows] == [["Bus", "Address"], ["yard", "1"], ["yard", "9"]]
    assert f"no reader answered on {yard.url}" in cli("discover", site, "-a", 2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["read"], "add --reader with 'shelf', 'gate', 'desk'"),
        (["read", "-a", 1], "add --reader with 'gate', 'desk'"),
        (["read", "--reader", "gat"], "Did you mean 'gate'?"),
        (["scan", "--reader", "gate", "-a", 1], "not both"),
        (["scan", "-a", "1-3"], "no reader at address 3"),
        (["scan", "--baudrate", 9600, "--model", "lite"], "move --baudrate, --model into it"),
        (["discover", "--bus", "roof"], "The site file has 'dock', 'yard'"),
    ],
)
def test_bad_choices(site, line, arguments, message):
    outcome = cli(*arguments, site)
    assert (outcome.status, outcome.out, len(line.log)) == (2, "", 0)
    assert message in outcome.err


@pytest.mark.parametrize("arguments", [["scan", "--reader", "gate"], ["discover", "--bus", "dock"]])
def test_names_need_a_site_file(arguments):
    outcome = cli(*arguments, "sim://")
    assert outcome.status == 2
    assert "needs a site file" in outcome.err


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        (["scan"], "add --address 1-3,200"),
        (["info"], "add --address 1-3,200"),
        (["watch", "--csv"], "add --address 1-3,200"),
        (["watch", "--wait"], "add --address 1-3,200"),
        (["read"], "as in --address 1"),
        (["beep"], "as in --address 1"),
    ],
)
def test_no_address_on_a_line_of_several_lists_them(command, advice):
    line = SimLine()
    for address, model in {1: "rr9001", 2: "rr9001", 3: "rr3036", 200: "lite"}.items():
        line.add_reader(address, model)
    outcome = cli(*command, line.url)
    assert (outcome.status, outcome.out) == (1, "")
    assert "rr9001 at 1-2; rr3036 at 3; lite at 200" in outcome.err
    assert advice in outcome.err


def test_the_usual_addresses_are_listed_before_the_rest_are_tried(line):
    for address in (1, 32, 33):
        line.add_reader(address)
    early, _, late = cli("scan", line.url).err.partition("Trying the addresses from 33 up")
    assert "several readers seem to answer" in early
    assert "For these, add --address 1,32\n" in early
    assert "For these, add --address 1,32-33\n" in late


@pytest.mark.parametrize(("times", "searches"), [(1, False), (2, True)])
def test_noise_does_not_end_the_watch_of_an_only_reader(line, times, searches):
    line.add_reader(7).add(Iso15693Tag(GATE))
    line.inject(Fault.DAMAGED_REPLY, times=times)
    outcome = cli("watch", line.url, "--seconds", 3)
    assert (outcome.status, [event["uid"] for event in outcome.records]) == (0, [None, GATE])
    assert ("Looking for" in outcome.err) == searches


def test_noise_is_not_called_several_readers(line):
    line.add_reader(7)
    line.inject(Fault.DAMAGED_REPLY)
    outcome = cli("scan", line.url)
    assert outcome.status == 1
    assert "yet no two readers were found" in outcome.err


def test_a_new_address_is_missing_from_the_site_file(site):
    outcome = cli("set", site, "--reader", "gate", "--new-address", 9, "--yes")
    assert f"{site} still has address 1: change it to 9." in outcome.out


@pytest.mark.parametrize(
    ("address", "advice"), [(0, "rr-async commission"), (5, "share address 5")]
)
def test_no_address_on_a_line_with_a_shared_address(address, advice):
    line = SimLine()
    line.add_reader(address)
    line.add_reader(address, "lite")
    assert advice in cli("scan", line.url).err


def test_ctrl_c_lists_the_readers_found_so_far(monkeypatch):
    def advance(_search, address):
        if address == 5:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Search, "_advance", advance)
    outcome = cli("scan", "sim://")
    assert outcome.status == 130
    assert "Found so far: rr9001 at 1,4-5; lite at 2; rr3036 at 3." in outcome.err


@pytest.mark.parametrize("is_unplugged", [False, True])
def test_watch_with_no_address_still_waits_for_a_reader(line, is_unplugged):
    if is_unplugged:
        line.unplug()
        assert cli("watch", line.url).status == 1
    outcome = cli("watch", line.url, "--wait", "--seconds", 10)
    assert (outcome.status, outcome.records[0]["type"]) == (0, "reader_offline")


def test_ranges():
    assert as_ranges([9, 0, 1, 2, 4, 8]) == "0-2,4,8-9"


def completions(*words):
    *before, start = map(str, words)
    items = ShellComplete(main, {}, "rr-async", "").get_completions(before, start)
    return [item.value if item.type == "plain" else item.type for item in items]


def test_completion(site, line):
    assert completions("com") == ["commission"]
    assert completions("scan", "") == ["file"]
    assert completions("scan", site, "--reader", "") == ["shelf", "gate", "desk"]
    assert completions("read", site, "--json", "--reader", "g") == ["gate"]
    assert completions("discover", site, "--bus", "") == ["dock", "yard"]
    assert completions("scan", "sim://", "--model", "rr") == ["rr9001", "rr3036"]
    assert completions("scan", "missing.toml", "--reader", "") == []
    assert len(line.log) == 0
