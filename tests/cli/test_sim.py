"""`rr-async sim` in place of real readers."""

import time

from tests.cli.shell import cli, posix_only


def first_line(process):
    return process.stdout.readline().decode().strip()


def test_new_readers_come_one_at_a_time(start):
    url = first_line(start("sim", "--new", 2, "--instant"))
    deadline = time.monotonic() + 60
    for address in (1, 2):
        while cli("set", url, "-a", 0, "--new-address", address, "--yes").status:
            assert time.monotonic() < deadline
    found = cli("info", url, "-a", "1-2", "--json").records
    assert [reader["model"] for reader in found] == ["rr9001", "rr3036"]


def test_two_readers_share_an_address(start):
    url = first_line(start("sim", "-a", "1-2", "--twin", 2, "--model", "rr9001"))
    assert cli("info", url, "-a", 1).status == 0
    assert cli("info", url, "-a", 2, "--timeout", 0.2).status == 1


@posix_only
def test_a_host_at_the_wrong_baud_rate_is_ignored(start):
    url = first_line(start("sim", "-a", 1, "--baudrate", 57600, "--strict-baudrate"))
    assert cli("info", url, "-a", 1, "--timeout", 0.1).status == 1
    assert cli("info", url, "-a", 1, "--baudrate", 57600).status == 0
    assert "does not go with TCP" in cli("sim", "--tcp", "--strict-baudrate").err


def test_the_next_new_reader_waits_while_address_0_is_taken():
    outcome = cli("sim", "--tcp", "--new", 3, "--visitors", "--seconds", 1.1)
    assert outcome.err.splitlines() == [
        "Serving 3 readers. Ctrl-C stops.",
        "Plugged in a new rr9001 at address 0.",
    ]


@posix_only
def test_a_rate_that_a_terminal_cannot_tell_is_refused():
    outcome = cli("sim", "--baudrate", 12345, "--strict-baudrate")
    assert (outcome.status, outcome.out) == (2, "")
    assert "use a standard rate" in outcome.err
