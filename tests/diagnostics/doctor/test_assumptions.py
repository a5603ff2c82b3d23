from pathlib import Path

import pytest

import rr_async as rr
from rr_async.diagnostics.doctor.assumptions import ASSUMPTIONS
from rr_async.diagnostics.doctor.examined_reader import ExpectedReader
from rr_async.sim import ClassicCard, Fault, SimLine
from rr_async.sim.firmware.quirks import QUIRKS
from tests.diagnostics.doctor.support import SRI, add_cards, causes, examine, finding, line_of
from tests.support import virtual_time

pytestmark = [virtual_time, pytest.mark.usefixtures("few_tries")]

DOCS = Path(__file__).parents[3] / "docs"

# The tests that each quirk must fail. Some faults break more than one assumption.
BROKEN = {
    "harmed_by_foreign_get_info": "foreign_get_info",
    "takes_foreign_set_mode": "set_mode_tells_dialect",
    "mute_write_address": "write_address",
    "unlisted_no_tag": "unlisted_status",
    "drops_overflow": "full_frame",
    "odd_long_read_refusal": "long_read",
    "reversed_card_uids": "uid_order cascade_tag",
    "no_cascade_tag": "cascade_tag",
    "long_anticoll_does_not_select": "long_anticoll_selects",
    "tags_outlast_close_rf": "field_restarts_cards field_wakes_tags",
    "hasty_sri_writes": "sri_write_time",
    "strict_response_length": "long_transparent_answer",
    "scans_wake_tags": "stays_quiet",
    "quiet_tags_are_deaf": "quiet_answers",
    "slow_empty_scans": "empty_scan",
    "inventory_leaves_tag_ready": "inventory_silences",
    "requests_wake_halted_cards": "halted_card_is_silent",
    "tag_errors_as_no_tag": "tag_refusal",
    "ignores_reset_to_all": "reset_wakes_all",
}


def assumptions_with(report, outcome):
    names = {it.statement: it.test.__name__ for it in ASSUMPTIONS}
    return {names[text] for text, it in report.verdicts.items() if it.outcome == outcome}


async def test_each_documented_assumption_has_a_test_and_a_reader_that_breaks_it():
    section = (DOCS / "protocol.md").read_text("utf-8").split("## What is assumed")[1]
    rows = [row for row in section.split("\n## ")[0].splitlines() if row.startswith("| ")]
    documented = [row.split("|")[1].strip() for row in rows[1:]]
    assert sorted(documented) == sorted(it.statement for it in ASSUMPTIONS)
    assert BROKEN.keys() == QUIRKS.keys()
    broken = set(" ".join(BROKEN.values()).split())
    assert broken == {it.test.__name__ for it in ASSUMPTIONS}
    assert all(f'`"{quirk}"`' in (DOCS / "simulator.md").read_text("utf-8") for quirk in QUIRKS)


async def test_all_hold_with_everything_at_hand():
    line = line_of("rr9001", "rr3036", tags=17)
    add_cards(line.readers[1])
    report = await examine(line, write_test=SRI)
    assert [verdict.outcome for verdict in report.verdicts.values()] == ["holds"] * len(ASSUMPTIONS)
    assert report.findings == []


async def test_what_is_not_tried_says_what_it_needs():
    report = await examine(line_of("rr9001", tags=0))
    assert assumptions_with(report, "holds") == {
        "foreign_get_info",
        "unlisted_status",
        "empty_scan",
    }
    for it in ASSUMPTIONS:
        verdict = report.verdicts[it.statement]
        assert verdict.outcome == "holds" or verdict.detail == f"needs {it.needs}"


@pytest.mark.parametrize("quirk", [it for it in BROKEN if it != "takes_foreign_set_mode"])
async def test_a_quirk_fails_its_own_assumptions_and_no_others(quirk):
    line = line_of("rr9001", "rr3036")
    reader = line.add_reader(3, "rr3036", quirk=quirk)
    reader.add_tags(17 if quirk == "drops_overflow" else 3)
    add_cards(reader)
    report = await examine(line, write_test=SRI)
    assert assumptions_with(report, "fails") == set(BROKEN[quirk].split())
    assert {it.address for it in report.findings} == {3}
    assert causes(report) in ({"assumption"}, {"harmless_assumption"})
    assert reader.rf_on


@pytest.mark.parametrize("model", ["rr9001", "lite"])
@pytest.mark.parametrize(
    "quirk", ["harmed_by_foreign_get_info", "scans_wake_tags", "slow_empty_scans"]
)
async def test_quirks_in_the_other_dialect(quirk, model):
    report = await examine(line_of(model, quirk=quirk))
    assert (assumptions_with(report, "fails"), causes(report)) == ({BROKEN[quirk]}, {"assumption"})


@pytest.mark.parametrize("quirk", [None, "takes_foreign_set_mode"])
async def test_a_reader_that_may_pass_for_an_rr3036(quirk):
    line = line_of("rr9001", protocols=0x0C, foreign_get_info="answer", quirk=quirk)
    report = await examine(line)
    assert "set_mode_tells_dialect" in assumptions_with(report, "fails" if quirk else "holds")
    assert {it.setting for it in report.findings} == ({'model = "rr9001"'} if quirk else set())
    assert (report.readers[0].model, report.readers[0].tags) == ("rr9001", 3)


async def test_late_replies_do_not_make_an_assumption_fail():
    line = line_of("rr9001")
    line.inject(Fault.HELD_REPLY, cmd=0x23, times=100, delay=1.2)
    line.inject(Fault.HELD_REPLY, cmd=0x00, state=0x00, times=100, delay=3)
    report = await examine(line)
    assert assumptions_with(report, "fails") == set()
    assert report.verdicts[ASSUMPTIONS[0].statement].detail == "needs a line with fewer errors"


async def test_the_classic_of_a_write_test_shows_the_order_of_uids():
    line = line_of("rr3036", quirk="reversed_card_uids")
    line.readers[0].add(ClassicCard("A1B2C3D4"))
    report = await examine(line, write_test="D4C3B2A1")
    assert "A1B2C3D4 is given as D4C3B2A1" in finding(report, "assumption").text


async def test_a_failing_assumption_is_only_noted_once_the_site_file_allows_for_it():
    line = line_of("rr9001", quirk="harmed_by_foreign_get_info")
    assert finding(await examine(line), "assumption").setting == 'model = "rr9001"'
    report = await examine(line, [ExpectedReader(1, model=rr.Model.RR9001)])
    assert causes(report) == {"harmless_assumption"}


async def test_an_unknown_quirk_is_refused():
    with pytest.raises(ValueError, match="quirk must be one of"):
        SimLine().add_reader(1, quirk="odd")
