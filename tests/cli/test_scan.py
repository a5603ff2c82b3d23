import re

import pytest

from rr_async.sim import ClassicCard, Iso15693Tag
from tests.cli.shell import SHORT_TIMEOUT, cli
from tests.support import MODELS

pytestmark = pytest.mark.usefixtures("virtual_clock")


def pairs(outcome):
    return [(record["address"], record["uid"]) for record in outcome.records]


def test_each_reader_gives_its_own_tags(line):
    expected = []
    for address, model in zip((1, 3, 4, 5), [*MODELS, "rr9201"], strict=True):
        tags = line.add_reader(address, model).add_tags(address * 5)
        expected += [(address, str(tag.uid)) for tag in tags]
    line.add_reader(2).add_tags(1)
    outcome = cli("scan", line.url, "--address", "1,3-5", "--json")
    assert (outcome.status, outcome.err) == (0, "")
    assert pairs(outcome) == sorted(expected)


def test_table_and_json(line):
    line.add_reader(7).add(Iso15693Tag("E0040150D446C728", dsfid=0x1A))
    table = cli("scan", line.url, "-a", 7)
    assert table.out == "Address  UID               DSFID\n7        E0040150D446C728  0x1A\n"
    assert table.err == "1 tag at 1 reader.\n"
    records = cli("scan", line.url, "-a", 7, "--json").records
    assert records == [{"address": 7, "uid": "E0040150D446C728", "dsfid": 26}]


def test_an_empty_field_is_not_a_failure(line):
    line.add_reader(1)
    assert cli("scan", line.url, "-a", 1) == (0, b"", "0 tags at 1 reader.\n")


@pytest.mark.parametrize("afi", ["0x91", "145"])
def test_afi(line, afi):
    reader = line.add_reader(1)
    reader.add_tags(2)
    tag = reader.add(Iso15693Tag("E004015000000001", afi=0x91))
    assert pairs(cli("scan", line.url, "-a", 1, "--afi", afi, "--json")) == [(1, str(tag.uid))]


def test_cards_only_when_asked(line):
    line.add_reader(1)
    line.add_reader(2, "rr3036").add(ClassicCard("A1B2C3D4"))
    assert cli("scan", line.url, "-a", "1-2", "--json").records == []
    outcome = cli("scan", line.url, "-a", "1-2", "--json", "--cards")
    assert outcome.records == [{"address": 2, "uid": "A1B2C3D4", "dsfid": None}]
    assert outcome.status == 0


def test_a_dead_reader_does_not_hide_the_others(line):
    (tag,) = line.add_reader(2).add_tags(1)
    outcome = cli("scan", line.url, "-a", "1-2", "--json", *SHORT_TIMEOUT)
    assert pairs(outcome) == [(2, str(tag.uid))]
    assert outcome.status == 1
    assert "reader 1" in outcome.err
    assert "Check its address" in outcome.err


def test_an_incomplete_scan_lists_what_was_heard_and_fails(line):
    reader = line.add_reader(1)
    (tag,) = reader.add_tags(1)
    reader.add(Iso15693Tag("E004015000000001", faint=True))
    outcome = cli("scan", line.url, "-a", 1, "--json")
    assert (outcome.status, pairs(outcome)) == (1, [(1, str(tag.uid))])


@pytest.mark.parametrize("address", [(), ("-a", 255)])
def test_the_only_reader_needs_no_address(line, address):
    (tag,) = line.add_reader(42).add_tags(1)
    assert pairs(cli("scan", line.url, *address, "--json", *SHORT_TIMEOUT)) == [(42, str(tag.uid))]


@pytest.mark.parametrize(
    "spelling", [["1,2,16"], [" 1 - 2 , 0x10 "], ["01 02 16"], ["16,1-2,2"], ["1-2", "-a", "16"]]
)
def test_spellings_of_addresses(line, spelling):
    for address in (1, 2, 3, 16):
        line.add_reader(address).add_tags(1)
    outcome = cli("scan", line.url, "--json", "-a", *spelling)
    assert [address for address, _ in pairs(outcome)] == [1, 2, 16]


def test_trace_goes_to_stderr_and_ends_with_the_command(line):
    line.add_reader(1).add_tags(1)
    outcome = cli("scan", line.url, "-a", 1, "--json", "--trace")
    assert len(outcome.records) == 1
    assert re.search(r"^\d\d:\d\d:\d\d\.\d{3} sim://\S+ > 05 01 .*GetInfo", outcome.err, re.M)
    assert cli("scan", line.url, "-a", 1, "--json").err == ""


def test_the_baud_rate_reaches_the_line(line):
    line.add_reader(1)
    assert cli("scan", line.url, "-a", 1, "--baudrate", 38400, *SHORT_TIMEOUT).status == 1
    assert not line.log
