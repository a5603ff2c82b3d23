import asyncio

import anyio
import pytest

import rr_async as rr
from rr_async.commands import iso14443a, iso15693
from rr_async.commands import reader as commands
from rr_async.sim import Fault
from tests.support import MODELS, frame, now, scanned, sent, uids, virtual_time

pytestmark = virtual_time


@pytest.mark.parametrize("treatment", ["refuse", "ignore", "answer"])
@pytest.mark.parametrize("neighbour", ["rr9001", "rr3036"])
@pytest.mark.parametrize("model", MODELS)
async def test_the_model_is_detected_with_get_info_alone(line, bus, model, neighbour, treatment):
    line.add_reader(0, neighbour)
    line.add_reader(1, model, foreign_get_info=treatment, scan_time=1.5, version=(2, 7))
    await bus.reader(0).info()
    reader = bus.reader(1)
    assert (reader.model, reader.online) == (None, False)
    info = await reader.info()
    assert (info.address, info.model, info.version, info.scan_time) == (1, model, (2, 7), 1.5)
    assert (reader.model, reader.online) == (model, True)
    assert {record.cmd for record in line.log} == {0x00}
    assert line.overlaps == 0


@pytest.mark.parametrize("treatment", ["refuse", "ignore", "answer"])
@pytest.mark.parametrize("latency", [0.1, 0.9])
@pytest.mark.parametrize("model", ["rr9001", "rr3036"])
async def test_a_slow_reader_works_at_first_use(line, bus, model, latency, treatment):
    tags = line.add_reader(1, model, latency=latency, foreign_get_info=treatment).add_tags(2)
    assert await scanned(bus.reader(1)) == uids(tags)


async def test_a_named_model_wins_and_is_asked_in_its_own_dialect(line, bus):
    line.add_reader(0, "rr3036", protocols=0x0008, foreign_get_info="ignore")
    assert (await bus.reader(0, "RR3036").info()).model is rr.Model.RR3036
    assert [record.frame for record in line.log] == [frame("05 00 00 00")]


async def test_a_wrongly_named_model_is_named_as_the_cause(line, bus):
    line.add_reader(0, "rr3036")
    with pytest.raises(rr.ReaderTimeoutError, match="Check its model"):
        await bus.reader(0, "rr9001").info()


async def test_two_names_for_one_reader_are_refused(bus):
    assert bus.reader(1) is bus.reader(1, "lite")
    with pytest.raises(ValueError, match="named lite before"):
        bus.reader(1, "rr3036")


async def test_the_rr9001s_own_commands(line, bus):
    site, reader = line.add_reader(1), bus.reader(1)
    await reader.set_relay(True)
    await reader.set_outputs(False, True)
    await reader.close_rf()
    assert (site.relay, site.outputs, site.rf_on) == (True, (False, True), False)
    await reader.open_rf()
    site.input = False
    assert (site.rf_on, await reader.get_input()) == (True, False)


async def test_a_command_that_the_model_lacks_is_not_sent(line, bus):
    line.add_reader(1, "lite")
    for _ in ("before detection", "after it"):
        with pytest.raises(rr.UnsupportedError, match=r"reader 1, SetRelay: .* needs rr9001"):
            await bus.reader(1).set_relay(True)
    assert len(line.log) == 1


@pytest.mark.local_only("a gateway changes no address")
async def test_a_lite_takes_no_address(line, bus):
    line.add_reader(1, "lite")
    await bus.reader(1).info()
    with pytest.raises(rr.UnsupportedError):
        await bus.reader(1).set_address(2)
    assert len(line.log) == 1


async def test_only_commands_can_be_executed(bus):
    with pytest.raises(TypeError, match="not type"):
        await bus.reader(1).execute(commands.GetInfo)


async def test_raw(line, bus):
    line.add_reader(1)
    assert await bus.reader(1).raw(0x06, 0xF0) == rr.RawReply(0, b"\x01")
    with pytest.raises(rr.StatusError) as caught:
        await bus.reader(1).raw(0x77, 0xF0, b"\x01")
    assert caught.value.status == 0x02
    assert line.log[-1].frame == frame("06 01 77 F0 01")


async def test_raw_takes_a_status_that_no_manual_lists(line, bus):
    line.add_reader(1)
    line.inject(Fault.UNASKED_FRAME, cmd=0x06, data=b"hi")
    assert await bus.reader(1).raw(0x06, 0xF0) == rr.RawReply(0x20, b"hi")


@pytest.mark.parametrize("pattern", ["beep", "set_led"])
async def test_a_pattern_holds_back_its_reader_but_not_the_line(line, bus, pattern):
    line.add_reader(1, "rr3036")
    line.add_reader(2)
    await getattr(bus.reader(1), pattern)(0.5, 0.5, 3)
    started = now()
    held_back = asyncio.create_task(bus.reader(1).open_rf())
    await bus.reader(2).info()
    assert now() - started < 0.05
    await held_back
    assert now() - started == pytest.approx(3, abs=0.05)
    assert bus.stats.timeouts == 0


def mode_switches(line):
    return [record.state for record in sent(line, 0x00) if record.state in (0x05, 0x06, 0x09)]


async def request_card(reader):
    with pytest.raises(rr.NoTagError):
        await reader.execute(iso14443a.Request())


async def test_the_mode_is_switched_only_when_needed(line, bus):
    line.add_reader(1, "rr3036")
    reader = bus.reader(1)
    await scanned(reader)
    await request_card(reader)
    await reader.open_rf()
    await request_card(reader)
    await reader.execute(commands.SetMode("iso15693"))
    await scanned(reader)
    assert mode_switches(line) == [0x05, 0x06]


@pytest.mark.parametrize("padded", [False, True])
async def test_the_mode_is_restored_after_a_power_cut(line, bus, padded):
    site = line.add_reader(1, "rr3036", pads_mode_error=padded)
    await request_card(bus.reader(1))
    site.power_on()
    await request_card(bus.reader(1))
    assert mode_switches(line) == [0x05, 0x05]


async def test_a_mode_left_by_another_program_is_corrected(line, bus):
    site = line.add_reader(1, "rr3036")
    tags, site.mode = site.add_tags(2), "iso14443b"
    assert await scanned(bus.reader(1)) == uids(tags)


async def test_a_lost_mode_switch_does_not_cost_an_unrepeatable_command(line, bus):
    line.add_reader(1, "rr3036")
    line.inject(Fault.LOST_REPLY, cmd=0x00, state=0x05)
    await request_card(bus.reader(1))
    assert len(sent(line, 0x41)) == 1


async def test_nothing_that_acts_starts_in_a_cancelled_scope(line, bus):
    site = line.add_reader(1)
    await bus.reader(1).info()
    with anyio.CancelScope() as scope:
        scope.cancel()
        await bus.reader(1).set_relay(True)
    await asyncio.sleep(1)
    assert not site.relay


@pytest.mark.local_only("a gateway changes no address")
class TestSetAddress:
    @pytest.mark.parametrize("from_new", [False, True])
    @pytest.mark.parametrize("model", ["rr9001", "rr3036"])
    async def test_the_handle_follows(self, line, bus, model, from_new):
        site = line.add_reader(1, model, answers_from_new_address=from_new)
        reader, made_earlier = bus.reader(1), bus.reader(9)
        await reader.set_address(9)
        assert (site.address, reader.address, (await reader.info()).address) == (9, 9, 9)
        assert bus.reader(9) is reader
        assert bus.reader(1) is not reader
        assert (await made_earlier.info()).model == model

    @pytest.mark.parametrize("other", [{}, {"latency": 0.5}, {"foreign_get_info": "ignore"}])
    async def test_an_address_that_answers_is_refused(self, line, bus, other):
        line.add_reader(1)
        line.add_reader(2, "rr3036", **other)
        with pytest.raises(rr.AddressInUseError, match="address 2"):
            await bus.reader(1).set_address(2)
        assert not sent(line, 0x03)

    async def test_two_readers_cannot_both_take_one_address(self, line, bus):
        sites = [line.add_reader(1), line.add_reader(2)]
        moves = [bus.reader(address).set_address(9) for address in (1, 2)]
        results = await asyncio.gather(*moves, return_exceptions=True)
        assert [type(result) for result in results] == [type(None), rr.AddressInUseError]
        assert [site.address for site in sites] == [9, 2]

    async def test_a_move_to_a_reader_that_is_about_to_move_cannot_deadlock(self, line, bus):
        line.add_reader(1)
        line.add_reader(2).add_tags(20)
        await asyncio.gather(bus.reader(1).info(), bus.reader(2).info())
        one, two = bus.reader(1), bus.reader(2)
        calls = asyncio.gather(
            scanned(two), two.set_address(3), one.set_address(2), return_exceptions=True
        )
        _, moved, refused = await asyncio.wait_for(calls, 30)
        assert (moved, type(refused)) == (None, rr.AddressInUseError)

    @pytest.mark.parametrize(("fault", "sends"), [(Fault.LOST_REPLY, 1), (Fault.LOST_COMMAND, 2)])
    async def test_after_a_loss_the_reader_is_looked_for(self, line, bus, fault, sends):
        site, reader = line.add_reader(1), bus.reader(1)
        line.inject(fault, cmd=0x03)
        await reader.set_address(9)
        assert (site.address, reader.address, len(sent(line, 0x03))) == (9, 9, sends)
        await reader.set_relay(True)
        assert site.relay

    async def test_a_reader_found_nowhere_is_an_unknown_outcome(self, line, bus):
        site, reader = line.add_reader(1), bus.reader(1)
        await reader.info()
        site.power_off()
        with pytest.raises(rr.OutcomeUnknownError):
            await reader.execute(commands.WriteAddress(9))
        assert reader.address == 1

    async def test_the_handle_follows_though_the_caller_is_cancelled(self, line, bus):
        line.add_reader(1)
        reader = bus.reader(1)
        await reader.info()
        with anyio.move_on_after(0.001):
            await reader.execute(commands.WriteAddress(9))
        assert (await reader.info()).address == 9


class TestExclusive:
    @pytest.fixture
    async def reader(self, line, bus):
        line.add_reader(1)
        await bus.reader(1).info()
        return bus.reader(1)

    async def test_others_wait_and_other_readers_go_on(self, line, bus, reader):
        line.add_reader(2)
        go = asyncio.Event()

        async def outsider():
            await go.wait()
            await reader.set_relay(True)

        task = asyncio.create_task(outsider())
        async with reader.exclusive():
            go.set()
            await asyncio.sleep(5)
            await bus.reader(2).info()
            await asyncio.gather(reader.open_rf(), reader.get_input())
            assert not sent(line, 0x07)
        await task
        assert len(sent(line, 0x07)) == 1

    async def test_nested_blocks_side_by_side_take_turns(self, reader):
        order = []

        async def sequence(name):
            async with reader.exclusive():
                for _ in range(2):
                    await reader.get_input()
                    order.append(name)

        async with reader.exclusive(), reader.exclusive():
            await asyncio.gather(sequence("a"), sequence("b"))
        assert order == ["a", "a", "b", "b"]

    async def test_a_task_that_outlives_the_block_is_no_holder(self, reader):
        async def straggler():
            await asyncio.gather(*(reader.get_input() for _ in range(3)))
            await asyncio.sleep(1)
            await reader.get_input()

        async with reader.exclusive():
            task = asyncio.create_task(straggler())
            await asyncio.sleep(0.001)
        await asyncio.sleep(0.5)
        async with reader.exclusive():
            await asyncio.sleep(5)
            assert not task.done()
        await task

    @pytest.mark.parametrize("delay", [0.5, 1.0, 1.5])
    async def test_cancelling_a_waiter_or_a_holder_frees_the_reader(self, bus, reader, delay):
        async def hold():
            async with reader.exclusive():
                await asyncio.sleep(1)

        first, second = asyncio.create_task(hold()), asyncio.create_task(hold())
        asyncio.get_running_loop().call_later(delay, second.cancel)
        await asyncio.wait([first, second])
        assert second.cancelled()
        assert await reader.get_input()
        assert bus.stats.pending == 0

    async def test_a_selected_tag_stays_selected(self, line, reader):
        (tag,) = line.readers[0].add_tags(1)
        scanner = asyncio.create_task(scanned(reader))
        async with reader.exclusive():
            await reader.execute(iso15693.Select(tag.uid))
            assert (await reader.execute(iso15693.ReadBlock(iso15693.SELECTED, 0))).data == bytes(4)
        assert await scanner == [tag.uid]
