import asyncio

import pytest
from attrs import astuple

from rr_async.diagnostics.doctor.timings import REFERENCE
from rr_async.sim import ClassicCard, Fault, Phone, SimLine, Timing, demo_site
from tests.diagnostics.doctor.support import add_cards, causes, examine, line_of, stored
from tests.support import MODELS, virtual_time

pytestmark = virtual_time


@pytest.mark.parametrize("tags", [0, 1, 20])
@pytest.mark.parametrize("model", MODELS)
async def test_nothing_is_found_and_nothing_is_changed(model, tags):
    line = line_of(model, model, tags=tags)
    add_cards(line.readers[0])
    before = stored(line)
    report = await examine(line)
    assert (report.findings, report.errors) == ([], 0)
    assert report.exchanges >= 300
    assert [(it.model, it.tags) for it in report.readers] == [(model, tags)] * 2
    assert stored(line) == before


async def test_no_command_that_writes_switches_or_tries_a_key_is_sent():
    line = line_of(*MODELS, "rr3036", tags=17)
    add_cards(line.readers[2])
    line.readers[3].add(ClassicCard("A1B2C3D5"))
    await examine(line)
    harmless = {
        0xF0: {0x00, 0x01, 0x02},
        0x10: {0x41, 0x43, 0x45, 0x46, 0x71, 0x7A},
        0x1B: {0x83, 0x85, 0x86, 0x89},
    }
    for record in line.log:
        if record.cmd == 0x00 and record.state != 0xF0:
            assert record.state in (0x00, 0x01, 0x02, 0x05, 0x06, 0x09)
        else:
            assert record.cmd in harmless.get(record.state, {0x01, 0x02, 0x20, 0x23, 0x26})


async def until_field_is_off(reader):
    # It is off for less time than `until` sleeps.
    async with asyncio.timeout(60):
        while reader.rf_on:  # noqa: ASYNC110
            await asyncio.sleep(0.004)


async def test_a_field_that_is_off_at_a_cancellation_is_switched_on_before_all_else():
    line = line_of(*["rr3036"] * 8, tags=0)
    (last := line.readers[-1]).add_tags(1)
    examination = asyncio.create_task(examine(line))
    await until_field_is_off(last)
    line.inject(Fault.LOST_COMMAND, last.address)
    line.delay = 0.4
    examination.cancel()
    await asyncio.wait([examination])
    assert last.rf_on


async def test_a_field_that_cannot_be_switched_on_again_is_reported():
    line = line_of("rr9001")
    examination = asyncio.create_task(examine(line))
    await until_field_is_off(line.readers[0])
    line.unplug()
    assert causes(await examination) == {"port_lost", "not_restored"}


@pytest.mark.parametrize(
    "options",
    [
        {"foreign_get_info": "ignore"},
        {"foreign_get_info": "answer"},
        {"short_reads": True, "overflow_status": 0x0B, "pads_mode_error": True},
        {"scan_time": 0.3},
    ],
)
async def test_what_the_protocol_allows_is_no_fault(options, few_tries):
    line = line_of(*MODELS, tags=40, **options)
    line.delivery = "bytes"
    line.readers[2].add(Phone())
    report = await examine(line)
    assert report.findings == []
    assert [reader.tags for reader in report.readers] == [40] * 3


@pytest.mark.parametrize("seed", range(3))
async def test_tags_that_come_and_go_are_no_fault(seed):
    assert causes(await examine(demo_site(seed=seed))) <= {"fade"}


@pytest.mark.parametrize(("count", "searches"), [(16, True), (32, False)])
async def test_a_full_line_behind_a_slow_adapter_is_examined_within_the_minute(count, searches):
    line = line_of(*["rr9001"] * count, tags=20)
    line.delay = 0.016
    report = await examine(line, [] if searches else None)
    assert causes(report) == {"slow_link"}
    assert [it.address for it in report.readers if it.arrival] == list(range(1, count + 1))
    assert report.exchanges >= 300


async def test_a_line_too_large_for_a_minute_says_so_and_predicts_nothing():
    report = await examine(line_of(*["rr9001"] * 100, tags=20))
    assert causes(report) == {"unfinished"}
    assert report.readers[0].tags == 20
    assert report.readers[0].arrival is report.readers[-1].tags is None


@pytest.mark.parametrize("delay", [0, 0.016, 0.1])
@pytest.mark.parametrize("model", ["rr9001", "rr3036"])
async def test_the_link_and_the_reader_are_measured_apart(model, delay):
    line = SimLine(timing=Timing(tag_command=0.009, scan=0.03, renew=0.02, per_tag=0.007))
    line.add_reader(1, model).add_tags(10)
    line.delay = delay
    report = await examine(line)
    assert report.link_delay == pytest.approx(delay, abs=0.0005)
    expected = (REFERENCE.reader_command, 0.009, 0.03, 0.02, 0.007)
    assert astuple(report.readers[0].work) == pytest.approx(expected, abs=0.0006)
    assert causes(report) == ({"slow_link"} if delay else set())
