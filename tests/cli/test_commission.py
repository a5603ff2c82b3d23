import asyncio
import signal

import pytest

from rr_async.cli.questions import say
from rr_async.sim import Fault, SimLine
from tests.cli.shell import cli, site_file
from tests.support import sent, until

pytestmark = pytest.mark.usefixtures("virtual_clock")

WRITE_ADDRESS = 0x03


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def line():
    return SimLine()


@pytest.fixture
def commission(monkeypatch, line):
    """Run the command beside an installer, who does each step once its cue has been said."""

    def commission(*steps, flags=(), target=None):
        steps = list(steps)

        async def say_and_act(text, **how):
            await say(text, **how)
            if steps and steps[0][0] in text:
                steps.pop(0)[1]()

        monkeypatch.setattr("rr_async.cli.commands.commission.say", say_and_act)
        outcome = cli("commission", target or line.url, *flags)
        assert steps == []
        return outcome

    return commission


def addresses(line):
    return [reader.address for reader in line.readers]


def plug(line, *models, **options):
    return lambda: [line.add_reader(0, model, **options) for model in models]


@pytest.mark.parametrize("other_dialect", ["refuse", "ignore", "answer"])
def test_a_box_of_mixed_readers(line, commission, other_dialect):
    models = ["rr9001", "rr3036", "rr3036"] * 4
    steps = [
        (f"for address {n}.", plug(line, model, foreign_get_info=other_dialect))
        for n, model in enumerate(models, 1)
    ]
    outcome = commission(*steps, ("for address 13.", ctrl_c))
    assert (outcome.status, addresses(line)) == (0, list(range(1, 13)))
    assert outcome.out.splitlines() == [
        f"The new {model} has address {n}." for n, model in enumerate(models, 1)
    ]
    assert "Addressed 12 readers: 1-12." in outcome.err
    assert "--start 13" in outcome.err
    beeps = [record.address for record in sent(line, 0x00, 0x08)]
    assert beeps == [n for n, model in enumerate(models, 1) if model == "rr3036"]
    assert not sent(line, 0x05, 0xF0) + sent(line, 0x07, 0xF0)


def test_a_second_run_skips_the_addresses_in_use(line, commission):
    for address, model in ((2, "rr9001"), (3, "rr3036"), (4, "rr9001"), (4, "lite"), (0, "rr9001")):
        line.add_reader(address, model)
    commission(("for address 6.", ctrl_c), flags=["--start", 2])
    assert addresses(line) == [2, 3, 4, 4, 5]


def test_a_reader_that_turns_up_at_the_offered_address(line, commission):
    def plug_both():
        line.add_reader(1)
        line.add_reader(0)

    outcome = commission(("for address 1.", plug_both), ("for address 3.", ctrl_c))
    assert addresses(line) == [1, 2]
    assert "has address 1 after all" in outcome.err


@pytest.mark.parametrize("models", [("rr9001", "rr9001"), ("rr3036", "rr9001"), ("lite", "rr3036")])
def test_two_new_readers_together_are_explained_and_left_alone(line, commission, models):
    def unplug_one_later():
        asyncio.get_running_loop().call_later(10, unplug_one)

    def unplug_one():
        assert not sent(line, WRITE_ADDRESS, 0xF0) + sent(line, 0x00, WRITE_ADDRESS)
        line.remove_reader(line.readers[0])

    outcome = commission(
        ("for address 1.", plug(line, *models)),
        ("Several readers answer at address 0", unplug_one_later),
        ("for address 2.", ctrl_c),
    )
    assert addresses(line) == [1]
    assert outcome.err.count("Several readers") == 1


def test_two_that_took_one_address_are_reported(line, commission):
    line.add_reader(0)
    outcome = commission(("has address 1", lambda: line.add_reader(1)), ("for address 2.", ctrl_c))
    assert "--address 1 --new-address 0" in outcome.err


def test_a_lite_is_explained_and_its_successor_is_not_taken_for_one(line, commission):
    def swap():
        line.remove_reader(lite)
        line.add_reader(0, "rr3036")

    lite = line.add_reader(0, "lite")
    outcome = commission(("is a Lite, which cannot change", swap), ("for address 2.", ctrl_c))
    assert (lite.address, outcome.out) == (0, "The new rr3036 has address 1.\n")


def test_ctrl_c_in_the_middle_still_tells_what_was_changed(line, commission):
    line.add_reader(0)
    outcome = commission(("for address 1.", lambda: after_first_answer(line, ctrl_c)))
    assert (outcome.status, addresses(line)) == (0, [1])
    assert outcome.out == "The new rr9001 has address 1.\n"


def after_first_answer(line, act):
    """Act while the command makes sure, once more, that the new address is free."""

    async def watch():
        await until(lambda: line.log[-1].address == 1 and any(it.address == 0 for it in line.log))
        act()

    line.watcher = asyncio.create_task(watch())


@pytest.mark.parametrize(("fault", "times"), [(Fault.LOST_REPLY, 1), (Fault.LOST_COMMAND, 4)])
def test_a_lost_address_change(line, commission, fault, times):
    line.add_reader(0)
    line.inject(fault, cmd=WRITE_ADDRESS, times=times)
    outcome = commission(("for address 2.", ctrl_c))
    assert (addresses(line), outcome.out) == ([1], "The new rr9001 has address 1.\n")
    assert ("kept address 0" in outcome.err) == (fault is Fault.LOST_COMMAND)


def test_an_address_that_a_reader_may_have_taken_is_not_given_again(line, commission):
    async def cut_power():
        await until(lambda: reader.address != 0)
        reader.power_off()

    def begin():
        line.watcher = asyncio.create_task(cut_power())

    reader = line.add_reader(0)
    line.inject(Fault.LOST_REPLY, cmd=WRITE_ADDRESS)
    outcome = commission(("for address 1.", begin), ("for address 2.", ctrl_c))
    assert outcome.out == ""
    assert "may have taken address 1" in outcome.err


def test_a_reader_that_takes_its_address_only_when_it_restarts(line, commission):
    def restart():
        assert len(sent(line, WRITE_ADDRESS, 0xF0)) == 1
        reader.power_off()
        line.watcher.cancel()
        reader.address = 1
        asyncio.get_running_loop().call_later(3, reader.power_on)

    reader = line.add_reader(0)
    outcome = commission(
        ("for address 1.", lambda: keep_at_address_0(line, reader)),
        ("still answers at address 0", lambda: asyncio.get_running_loop().call_later(20, restart)),
        ("for address 2.", ctrl_c),
    )
    assert outcome.out == "The new rr9001 has address 1.\n"


def test_a_reader_that_never_takes_its_address_is_not_counted(line, commission):
    def swap():
        line.remove_reader(reader)
        asyncio.get_running_loop().call_later(5, plug(line, "rr3036"))

    reader = line.add_reader(0)
    outcome = commission(
        ("for address 1.", lambda: keep_at_address_0(line, reader)),
        ("still answers at address 0", swap),
        ("for address 3.", ctrl_c),
    )
    assert outcome.out == "The new rr3036 has address 2.\n"
    assert "Address 1 is left out" in outcome.err
    assert "Addressed 1 reader: 2." in outcome.err


def keep_at_address_0(line, reader):
    async def watch():
        while True:
            await until(lambda: reader.address != 0, seconds=None)
            reader.address = 0

    line.watcher = asyncio.create_task(watch())


def test_a_silent_line_gets_a_hint(commission):
    assert commission(("Nothing has answered", ctrl_c)).status == 0


def test_a_lost_port_ends_it_with_what_was_done(line, commission):
    line.add_reader(0)
    outcome = commission(("for address 2.", line.unplug))
    assert outcome.status == 1
    assert "Addressed 1 reader: 1." in outcome.err


def test_the_last_address(line, commission):
    line.add_reader(0)
    outcome = commission(flags=["--start", 254])
    assert (outcome.status, addresses(line)) == (1, [254])
    assert "no address up to 254 is left" in outcome.err


def test_a_site_file_keeps_the_addresses_of_its_absent_readers(line, commission, tmp_path):
    line.add_reader(0)
    path = site_file(tmp_path, dock=(line.url, {1: "a", 2: "b"}), yard=("sim://", {3: "c"}))
    assert "add --bus with 'dock', 'yard'" in cli("commission", path).err
    commission(("for address 4.", ctrl_c), target=path, flags=["--bus", "dock"])
    assert addresses(line) == [3]


def test_a_site_files_reader_at_address_0_is_not_moved(line, tmp_path):
    line.add_reader(0)
    outcome = cli("commission", site_file(tmp_path, dock=(line.url, {0: "gate"})))
    assert (outcome.status, len(line.log)) == (2, 0)


@pytest.mark.parametrize(("delay", "echo"), [(0.016, True), (0.1, False), (0.4, False)])
def test_a_slow_link(line, commission, delay, echo):
    line.delay, line.echo = delay, echo
    line.add_reader(1)
    line.add_reader(0, "rr3036")
    outcome = commission(("for address 3.", plug(line, "rr9001")), ("for address 4.", ctrl_c))
    assert addresses(line) == [1, 2, 3]
    assert "Several" not in outcome.err
