import asyncio

import pytest

from rr_async.diagnostics.doctor.miss_counts import Misses, TagTally, chance_of_difference
from rr_async.sim import Air, Iso15693Tag, SimLine
from tests.diagnostics.doctor.support import add_cards, causes, examine, finding, stored
from tests.support import MODELS, until, virtual_time

pytestmark = virtual_time

WEAK = "E004015000000001"


def line_in(air, seed, models=MODELS, tags=4):
    line = SimLine(seed=seed, air=air)
    for address, model in enumerate(models, 1):
        line.add_reader(address, model).add_tags(tags)
    return line


@pytest.mark.parametrize("seed", range(3))
async def test_the_few_misses_of_good_air_are_no_fault(seed):
    line = line_in(Air.GOOD, seed)
    add_cards(line.readers[2])
    report = await examine(line)
    assert report.findings == []
    assert [len(reader.tag_misses) for reader in report.readers] == [4] * 3
    assert max(reader.miss_rate for reader in report.readers) < 0.1


@pytest.mark.parametrize("model", MODELS)
async def test_a_weak_tag_is_named_with_its_rate(model):
    line = line_in(Air(), 0, [model, model], tags=1)
    line.readers[1].add(Iso15693Tag(WEAK), miss_rate=0.4)
    report = await examine(line)
    (found,) = report.findings
    tags = {it.uid: it for it in report.readers[1].tag_misses}
    weak = tags.pop(WEAK)
    assert (found.cause, found.address) == ("missed_tag", 2)
    assert f"{WEAK} missed {weak.missed} of {weak.tries}" in found.text
    assert weak.missed / weak.tries == pytest.approx(0.4, abs=0.2)
    assert [it.missed for it in tags.values()] == [0]


@pytest.mark.parametrize("seed", range(3))
async def test_crosstalk_is_shown_and_the_fields_are_put_back(seed):
    line = line_in(Air.CROSSTALK, seed)
    before = stored(line)
    report = await examine(line)
    assert causes(report) == {"crosstalk"}
    assert report.readers[1].miss_rate == pytest.approx(0.36, abs=0.18)
    assert [reader.tags for reader in report.readers] == [4] * 3
    assert stored(line) == before


@pytest.mark.parametrize("seed", range(3))
async def test_weak_tags_are_not_taken_for_crosstalk_or_a_wrong_assumption(seed):
    line = line_in(Air(miss_rate=0.35), seed, ["rr9001", "rr3036"], tags=2)
    add_cards(line.readers[1])
    report = await examine(line)
    assert causes(report) == {"missed_tag"}
    assert "no better with the other readers' fields off" in report.findings[0].text


async def test_a_full_line_with_crosstalk_says_which_readers_were_not_tried():
    report = await examine(line_in(Air.CROSSTALK, 0, ["rr9001"] * 16, tags=20))
    assert causes(report) == {"crosstalk"}
    assert "not tried alone" in finding(report, "crosstalk").text


async def test_on_a_full_slow_line_every_reader_is_measured_and_misses_are_reported():
    line = line_in(Air.CROSSTALK, 0, ["rr9001"] * 16, tags=20)
    line.delay = 0.016
    report = await examine(line)
    # The minute may end before the crosstalk is proved.
    assert causes(report) - {"slow_link"} in ({"crosstalk"}, {"missed_tag"})
    assert all(reader.tag_misses and reader.arrival for reader in report.readers)


async def test_a_cancellation_switches_the_neighbours_on_again():
    line = line_in(Air.CROSSTALK, 0)
    examination = asyncio.create_task(examine(line))
    await until(lambda: sum(reader.rf_on for reader in line.readers) == 1)
    examination.cancel()
    await asyncio.wait([examination])
    assert all(reader.rf_on for reader in line.readers)


@pytest.mark.parametrize(
    ("answers", "misses", "is_weak"),
    [
        ("++-+++-++--+++++", (4, 16), True),
        ("+++------+++++++", (6, 16), False),
        ("+-+" + "-" * 30, (1, 3), False),
        ("++" + "-" * 12 + "++", (0, 4), False),
        ("-+-+-+" + "+" * 40 + "-", (4, 47), False),
    ],
    ids=["weak", "one fade", "taken away", "put back", "rare misses"],
)
async def test_what_counts_as_a_miss(answers, misses, is_weak):
    tally = TagTally()
    for answer in answers:
        tally.add(answered=answer == "+")
    assert (tally.misses, tally.is_weak) == (misses, is_weak)


async def test_the_chance_of_a_difference():
    # Four misses all fall among four of eight tries in 1 of 70 ways, and three or more in 17.
    assert chance_of_difference(Misses(4, 4), Misses(0, 4)) == pytest.approx(1 / 70)
    assert chance_of_difference(Misses(3, 4), Misses(1, 4)) == pytest.approx(17 / 70)
    assert chance_of_difference(Misses(), Misses()) == 1
