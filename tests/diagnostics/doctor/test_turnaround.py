from random import Random

import pytest

from rr_async.diagnostics.doctor.turnaround import _all_pairs
from rr_async.sim import Fault
from rr_async.sim.traffic import Traffic
from tests.diagnostics.doctor.support import causes, examine, line_of
from tests.support import MODELS, virtual_time

pytestmark = [virtual_time, pytest.mark.usefixtures("few_tries")]


def deafen(monkeypatch, line, is_affected, share=1):
    """After that share of a speaker's replies, an affected listener misses commands for 8 ms."""
    finish, random = Traffic._finish, Random(0)

    def finish_and_deafen(traffic, when, job):
        finish(traffic, when, job)
        for reader in line.readers:
            if is_affected(job.address, reader.address) and random.random() < share:
                reader._firmware.busy_until = when + 0.008

    monkeypatch.setattr(Traffic, "_finish", finish_and_deafen)


@pytest.mark.parametrize(
    ("is_affected", "share", "words"),
    [
        (lambda speaker, listener: speaker != listener, 1, "a reply of reader"),
        (
            lambda *pair: pair == (3, 2),
            1,
            "Reader 2 misses commands that follow a reply of reader 3",
        ),
        (lambda speaker, listener: speaker == listener, 0.8, "its own reply"),
        (lambda speaker, listener: speaker != listener, 0.5, "a reply of reader"),
    ],
    ids=["all others", "one pair", "four in five", "one in two"],
)
async def test_a_pause_is_advised_and_not_the_wiring(monkeypatch, is_affected, share, words):
    line = line_of(*MODELS, "rr9001", tags=1)
    deafen(monkeypatch, line, is_affected, share)
    report = await examine(line)
    assert "turnaround" in causes(report), report.findings
    (found,) = report.findings
    assert (found.setting, words in found.text) == ("turnaround = 0.01", True)
    assert (await examine(line, turnaround=0.01)).findings == []


@pytest.mark.parametrize("share", [0.1, 0.2, 0.3])
async def test_commands_that_are_lost_at_random_need_no_pause(share):
    line = line_of(*MODELS, tags=1)
    line.inject_randomly(share, [Fault.LOST_COMMAND])
    assert "turnaround" not in causes(await examine(line, timeout=0.1))


@pytest.mark.parametrize("count", [1, 2, 6, 7])
async def test_every_pair_is_tried_once(count):
    readers = range(count)
    assert sorted(_all_pairs(readers)) == [
        (first, second) for first in readers for second in readers
    ]
