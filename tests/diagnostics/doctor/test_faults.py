"""The doctor names the cause of each fault that the simulator can make, and no other."""

import asyncio
import tomllib

import pytest

import rr_async as rr
from rr_async.diagnostics.doctor.examined_reader import ExpectedReader
from rr_async.monitor.options import Options
from rr_async.sim import Fault, Iso15693Tag, SimLine
from rr_async.sim.firmware.dispatch import Firmware
from rr_async.sim.firmware.replies import CommandError
from tests.diagnostics.doctor.support import causes, examine, finding, line_of
from tests.line.test_second_host import other_host
from tests.support import MODELS, sent, until, virtual_time

pytestmark = virtual_time

CAUSES = {
    Fault.STRAY_BEFORE: "stray_bytes",
    Fault.STRAY_AFTER: "stray_bytes",
    Fault.FOREIGN_FRAME: "foreign_frames",
    Fault.UNASKED_FRAME: "unasked_frames",
    Fault.DAMAGED_REPLY: "damaged_replies",
    Fault.CUT_REPLY: "cut_replies",
    Fault.LOST_REPLY: "lost_replies",
    Fault.LOST_COMMAND: "lost_commands",
    Fault.LATE_REPLY: "late_replies",
    Fault.HELD_REPLY: "held_replies",
    Fault.ENDLESS_SCAN: "endless_scan",
    Fault.MISSED_TAG: "missed_tag",
    Fault.PORT_LOST: "port_lost",
}


def soon(action, *arguments):
    """Act in the middle of the examination."""
    asyncio.get_running_loop().call_later(4, action, *arguments)


async def assert_remedy_works(line, found):
    assert causes(await examine(line, **tomllib.loads(found.setting))) <= {"slow_link"}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("fault", Fault)
async def test_each_fault_at_random(fault, model):
    line = line_of(model, model)
    if fault is Fault.ENDLESS_SCAN:
        line.inject(fault)
    else:
        line.inject_randomly(0.2 if fault is Fault.MISSED_TAG else 0.05, [fault], delay=3)
    found = causes(await examine(line))
    if fault in (Fault.LOST_REPLY, Fault.LOST_COMMAND) and model == "lite":
        # It has no command whose effect would show which of the two was lost.
        assert found == {"unanswered"}
    else:
        assert found == {CAUSES[fault]}


@pytest.mark.parametrize("model", MODELS)
async def test_scans_that_are_endless_for_a_while(model):
    line = line_of(model)
    soon(lambda: line.inject(Fault.ENDLESS_SCAN, delay=1))
    assert causes(await examine(line)) == {"endless_scan"}


async def test_a_late_reply_that_meets_a_fence_is_not_taken_for_damage():
    line = line_of("rr9001", tags=0)
    soon(lambda: line.inject(Fault.LATE_REPLY, cmd=0x02, state=0xF0, delay=1.048))
    assert causes(await examine(line)) == {"late_replies"}


async def test_damage_to_every_reply_is_not_reported_as_shared_addresses():
    line = line_of(*MODELS)
    line.inject_randomly(1, [Fault.DAMAGED_REPLY])
    assert causes(await examine(line)) == {"damaged_replies"}


@pytest.mark.parametrize("delay", [0.7, 1.5])
async def test_a_tunnel(delay):
    line = line_of(*MODELS)
    line.delay = delay
    report = await examine(line)
    if delay > 1:
        (late,) = report.findings
        report = await examine(line, **tomllib.loads(late.setting))
    assert causes(report) - {"unfinished"} == {"slow_link"}
    assert len(report.readers) == 3


async def test_the_error_rate_is_that_of_the_line():
    line = line_of("rr9001", tags=0)
    line.inject_randomly(0.1, [Fault.DAMAGED_REPLY])
    report = await examine(line)
    assert report.errors / report.exchanges == pytest.approx(0.1, abs=0.05)


@pytest.mark.parametrize("echo", [True, "split"])
async def test_echo_is_only_noted(echo):
    line = line_of(*MODELS)
    line.echo = echo
    (found,) = (await examine(line)).findings
    assert (found.cause, found.is_problem) == ("echo", False)


async def test_an_adapter_that_batches_is_a_slow_link():
    line = line_of(*MODELS)
    line.delivery = "batches"
    assert causes(await examine(line)) == {"slow_link"}


async def test_a_slow_reader():
    line = line_of(*MODELS)
    line.readers[1].latency = 0.08
    (found,) = (await examine(line)).findings
    assert (found.cause, found.address) == ("slow_reader", 2)


@pytest.mark.parametrize("model", MODELS)
async def test_pauses_inside_frames(model):
    line = line_of(model)
    line.gap = 0.08
    (found,) = (await examine(line)).findings
    assert found.cause == "split_frames"
    await assert_remedy_works(line, found)


@pytest.mark.parametrize("model", MODELS)
async def test_a_reader_that_needs_a_pause(model):
    line = line_of(model, model, turnaround=0.008)
    (found,) = (await examine(line)).findings
    assert (found.cause, found.setting) == ("turnaround", "turnaround = 0.01")
    await assert_remedy_works(line, found)


async def test_the_wrong_baud_rate():
    line = SimLine(57600)
    line.add_reader(4)
    (found,) = (await examine(line, [])).findings
    assert (found.cause, found.setting) == ("baudrate", "baudrate = 57600")


async def test_babble():
    line = line_of("rr9001")
    line.babble()
    assert causes(await examine(line)) == {"babble"}


async def test_a_second_host_is_named_and_not_disturbed():
    line = line_of(*MODELS)
    line.max_hosts = 2
    async with rr.Bus(line.url) as bus, rr.Monitor([bus.reader(1)]):
        assert causes(await examine(line)) == {"second_host"}
    assert {record.address for record in line.log} == {1}


@pytest.mark.parametrize("start", [1.3, 4])
@pytest.mark.parametrize("pause", [0.05, 1])
async def test_a_second_host_that_comes_later(start, pause):
    line = line_of(*MODELS)
    line.max_hosts = 2
    examination = asyncio.create_task(examine(line))
    await asyncio.sleep(start)
    async with other_host(line, line.readers[0].tags[0], pause):
        assert causes(await examination) == {"second_host"}


async def test_a_port_that_cannot_be_opened():
    line = line_of("rr9001")
    line.unplug()
    (found,) = (await examine(line)).findings
    assert (found.cause, found.remedy) == ("port", "Call its plug().")


@pytest.mark.parametrize(("action", "cause"), [("unplug", "port_lost"), ("stall", "stalled")])
async def test_a_connection_that_fails_meanwhile(action, cause):
    line = line_of(*MODELS)
    soon(getattr(line, action))
    assert causes(await examine(line)) == {cause}


@pytest.mark.parametrize("models", [MODELS, ["rr9001"]])
async def test_a_reader_that_loses_power_meanwhile(models):
    line = line_of(*models)
    soon(line.readers[0].power_off)
    (found,) = (await examine(line)).findings
    assert (found.cause, found.address) == ("went_silent", 1)


async def test_a_scan_that_a_power_cut_breaks_off_is_not_blamed_on_the_wiring():
    line = line_of("rr9001", tags=20)
    examination = asyncio.create_task(examine(line))
    await until(lambda: len(sent(line, 0x01, 0x06)) == 1)
    await asyncio.sleep(0.2)
    line.readers[0].power_off()
    assert causes(await examination) == {"went_silent"}


async def test_a_reader_that_is_not_there():
    line = line_of(*MODELS)
    line.readers[1].power_off()
    report = await examine(line)
    assert [(it.cause, it.address) for it in report.findings] == [("no_answer", 2)]
    assert [reader.address for reader in report.readers] == [1, 3]


async def test_an_empty_line():
    assert causes(await examine(SimLine(), [])) == {"no_answer"}


@pytest.mark.parametrize("search", [False, True])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("rr9001", {}),
        ("rr3036", {}),
        ("rr3036", {"foreign_get_info": "ignore"}),
        ("rr9001", {"latency": 0.02}),
    ],
)
async def test_a_shared_address(model, options, search, few_tries):
    line = line_of(*MODELS)
    line.add_reader(1, model, **options)
    report = await examine(line, [] if search else None)
    assert [(it.cause, it.address) for it in report.findings] == [("shared_address", 1)]


@pytest.mark.parametrize("model", MODELS)
async def test_a_field_that_is_off_is_named_and_stays_off(model):
    line = line_of(model)
    line.readers[0].rf_on = False
    report = await examine(line)
    assert (causes(report), report.readers[0].tags) == ({"field_off"}, 3)
    assert not line.readers[0].rf_on


@pytest.mark.parametrize(("tags", "scan_time"), [(0, 3), (20, 3), (3, 25.5)])
@pytest.mark.parametrize("model", MODELS)
async def test_a_faint_tag(model, tags, scan_time):
    line = line_of(model, tags=tags, scan_time=scan_time)
    line.readers[0].add(Iso15693Tag("E004015000000001", faint=True))
    assert causes(await examine(line)) == {"faint_tag"}


async def test_a_fading_tag():
    line = line_of("rr9001", tags=1)
    (tag,) = line.readers[0].tags
    soon(line.readers[0].fade, tag, 0.3)
    assert str(tag.uid) in finding(await examine(line), "fade").text


@pytest.mark.parametrize(("times", "cause"), [(1, "fade"), (4, "missed_tag")])
async def test_a_tag_that_loses_its_power(times, cause):
    line = line_of("rr9001", tags=1)
    (reader,), loop = line.readers, asyncio.get_running_loop()
    for number in range(times):
        loop.call_later(4 + number, reader.remove, *reader.tags)
        loop.call_later(4.3 + number, reader.add, *reader.tags)
    assert causes(await examine(line)) == {cause}


async def test_a_scan_that_was_endless_before_the_doctor_came():
    line = line_of("rr9001")
    line.inject(Fault.ENDLESS_SCAN)
    for _ in range(2):
        assert causes(await examine(line)) == {"endless_scan"}


async def test_a_reader_is_compared_with_what_is_said_of_it():
    expected = [ExpectedReader(1, model=rr.Model.RR3036), ExpectedReader(2, options=Options(afi=7))]
    report = await examine(line_of("rr9001", "lite"), expected)
    assert [(it.cause, it.address, it.setting) for it in report.findings] == [
        ("wrong_model", 1, 'model = "rr9001"'),
        ("unsupported_option", 2, "afi = false"),
    ]


async def test_a_reader_that_refuses_a_scan_is_not_passed_over(monkeypatch):
    def refuse(*_):
        raise CommandError(0x04)

    monkeypatch.setattr(Firmware, "_inventory", refuse)
    (found,) = (await examine(line_of("rr9001"))).findings
    assert (found.cause, found.address) == ("reader_error", 1)
    assert "status 04" in found.text


@pytest.mark.parametrize(("model", "reader_type"), [("lite", 0x45), ("rr9001", 0x46)])
async def test_a_misleading_type_is_a_problem_until_the_model_is_named(model, reader_type):
    line = line_of(model, reader_type=reader_type)
    (found,) = (await examine(line)).findings
    assert (found.cause, found.setting) == ("wrong_model", f'model = "{model}"')
    assert (await examine(line, [ExpectedReader(1, model=rr.Model(model))])).findings == []
