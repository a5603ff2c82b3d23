"""The rates of imperfect air, measured with literal commands."""

import asyncio
import math
import statistics

import attrs
import pytest

from rr_async.sim import (
    Air,
    ClassicCard,
    Iso15693Tag,
    Phone,
    SimLine,
    SriTag,
    Timing,
    TypeBCard,
)
from tests.sim.host import (
    BYTE_MS,
    END_OF_SCAN,
    RENEWED_SCAN,
    UID,
    WIRE_UID,
    Host,
    site,
    tag_frame,
)
from tests.support import frame, now, run_in_virtual_time, virtual_time

READ = f"20 00 {WIRE_UID} 00"


def share(expected, samples):
    """Allow four standard deviations, so that nearly any seed passes."""
    return pytest.approx(expected, abs=4 * math.sqrt(expected * (1 - expected) / samples))


def answer_rate(reader, tag, samples=2000, command=None):
    """Give commands straight to the firmware, which is many times faster than the wire."""
    command = command or (0x20, 0x00, bytes(tag.uid)[::-1] + b"\x00")
    reader.state_of(tag)  # applies the events that are due
    steps = [reader._firmware.execute(*command, None) for _ in range(samples)]
    return sum(step.status == 0 for step in steps) / samples


def is_heard(reader, tag):
    return answer_rate(reader, tag, 1) == 1


def shelf(air, tags, seed=0):
    host, reader = site(air=air, seed=seed, timing=Timing.INSTANT)
    return host, reader, reader.add_tags(tags)


def test_the_presets():
    assert Air.GOOD == Air(miss_rate=0.01, edge_time=0.05, air_time=True)  # noqa: SIM300
    assert attrs.evolve(Air.CROSSTALK, crosstalk=0) == Air.GOOD
    assert attrs.evolve(Air.TYPICAL, marginal_share=0, fades_per_hour=0, stack_share=0) == Air.GOOD


@virtual_time
class TestMisses:
    @pytest.mark.parametrize("rate", [0, 0.01, 0.3, 1])
    async def test_a_tag_misses_that_share_of_commands(self, rate):
        _, reader, (tag,) = shelf(Air(miss_rate=rate), 1)
        assert answer_rate(reader, tag, 5000) == share(1 - rate, 5000)

    @pytest.mark.parametrize("air", [None, Air(miss_rate=0.9, marginal_share=1)])
    async def test_a_tag_can_have_a_rate_of_its_own(self, air):
        _, reader = site(air=air)
        tag = reader.add(Iso15693Tag(UID), miss_rate=0.25)
        assert answer_rate(reader, tag) == share(0.75, 2000)

    async def test_a_tag_has_one_chance_in_each_scan_and_stays_ready_if_it_misses(self):
        host, reader, tags = shelf(Air(miss_rate=0.3), 600)
        reply = await host.exchange(RENEWED_SCAN)
        heard = [tag for tag in tags if tag_frame(tag) in reply]
        assert len(heard) / 600 == share(0.7, 600)
        assert reply.endswith(END_OF_SCAN)
        assert heard == [tag for tag in tags if reader.state_of(tag) == "quiet"]

    async def test_each_tag_misses_a_reset_to_ready_for_all_on_its_own(self):
        host, reader, tags = shelf(Air(miss_rate=0.3), 400)
        await host.exchange(RENEWED_SCAN)
        quiet = [tag for tag in tags if reader.state_of(tag) == "quiet"]
        await host.expect("26 01 -> 00")
        woken = sum(reader.state_of(tag) == "ready" for tag in quiet)
        assert woken / len(quiet) == share(0.7, len(quiet))

    async def test_a_tag_that_misses_stay_quiet_stays_ready(self):
        host, reader = site("rr9001", tag := Iso15693Tag(UID), air=Air(miss_rate=1))
        await host.expect(f"02 00 {WIRE_UID} -> 00", "26 01 -> 0E")
        assert reader.state_of(tag) == "ready"

    @pytest.mark.parametrize(
        ("card", "mode", "command"),
        [
            (ClassicCard("A1B2C3D4"), "05", (0x41, 0x10, b"\x01")),
            (TypeBCard("B1B2B3B4"), "09", (0x81, 0x1B, b"\x01")),
            (SriTag("D0021C0000003003"), "09", (0x01, 0x11, b"")),
        ],
    )
    async def test_cards_miss_commands_too(self, card, mode, command):
        host, reader = site("rr3036", card, air=Air(miss_rate=0.3))
        await host.expect(f"00 {mode} -> 00")
        answers = 0
        for _ in range(1000):
            reader._antenna.cycle()
            answers += answer_rate(reader, card, 1, command)
        assert answers / 1000 == share(0.7, 1000)

    async def test_a_card_that_misses_a_command_keeps_its_state(self):
        host, reader = site("rr3036", card := ClassicCard("A1B2C3D4"), air=Air(miss_rate=0.5))
        await host.expect("00 05 -> 00")
        failures = 0
        for command in ["41 10 01", "42 10 00", "43 10 A1B2C3D4"] * 10:
            if command.startswith("41"):
                await host.expect("00 01 -> 00", "00 02 -> 00")
            before = reader.state_of(card)
            while not (await host.ask(command)).startswith("00"):
                failures += 1
                assert reader.state_of(card) == before
        assert reader.state_of(card) == "active"
        assert failures > 10

    async def test_each_neighbour_with_its_field_on_adds_misses(self):
        line = SimLine(air=Air.CROSSTALK)
        left, middle, right, far = (line.add_reader(address) for address in range(1, 5))
        (end_tag,), (tag,) = left.add_tags(1), middle.add_tags(1)
        assert answer_rate(left, end_tag) == share(0.99 * 0.8, 2000)
        assert answer_rate(middle, tag) == share(0.99 * 0.64, 2000)
        await Host(line).expect("01 F0 -> 00")
        assert answer_rate(middle, tag) == share(0.99 * 0.8, 2000)
        right.power_off()
        assert answer_rate(middle, tag) == share(0.99, 2000)
        line.remove_reader(right)
        assert far.rf_on
        assert answer_rate(middle, tag) == share(0.99 * 0.8, 2000)


@virtual_time
class TestVisits:
    async def test_a_visitor_answers_half_as_often_at_both_ends(self):
        _, reader = site(air=Air(edge_time=0.05))
        tag = reader.add(Iso15693Tag(UID), seconds=1)
        for wait, expected in ((0.049, 0.5), (0.002, 1), (0.898, 1), (0.002, 0.5)):
            await asyncio.sleep(wait)
            assert answer_rate(reader, tag, 1000) == share(expected, 1000)
        await asyncio.sleep(0.05)
        assert reader.tags == []

    async def test_a_tag_that_was_there_before_the_host_has_no_weak_start(self):
        _, reader = site("rr9001", tag := Iso15693Tag(UID), air=Air(edge_time=0.05))
        assert answer_rate(reader, tag, 100) == 1

    async def test_a_visit_ends_without_a_host_or_an_air(self):
        reader = SimLine().add_reader(1)
        tag = reader.add(Iso15693Tag(UID), seconds=1)
        await asyncio.sleep(0.9)
        assert reader.tags == [tag]
        await asyncio.sleep(0.2)
        assert reader.tags == []

    async def test_a_visit_that_was_cut_short_does_not_end_the_next(self):
        _, reader = site()
        reader.remove(tag := reader.add(Iso15693Tag(UID), seconds=1))
        reader.add(tag)
        await asyncio.sleep(2)
        assert reader.tags == [tag]

    async def test_a_stack_weakens_both_tags_until_the_visitor_leaves(self):
        _, reader, (resting,) = shelf(Air(stack_share=1, stack_answers=(0.4, 0.4)), 1)
        visitor = reader.add(Iso15693Tag(UID), seconds=1)
        assert answer_rate(reader, visitor) == share(0.4, 2000)
        assert answer_rate(reader, resting) == share(0.4, 2000)
        await asyncio.sleep(2)
        assert answer_rate(reader, resting, 100) == 1

    async def test_that_share_of_visitors_is_stacked(self):
        _, reader, _ = shelf(Air(stack_share=0.2), 1)
        tag, rates = Iso15693Tag(UID), []
        for _ in range(300):
            rates.append(answer_rate(reader, reader.add(tag, seconds=1), 30))
            reader.remove(tag)
        stacked = [rate for rate in rates if rate < 1]
        assert len(stacked) / 300 == share(0.2, 300)
        assert statistics.mean(stacked) == pytest.approx(0.55, abs=0.09)


@virtual_time
class TestMarginalTagsAndFades:
    async def test_that_share_of_tags_is_marginal(self):
        _, reader, tags = shelf(Air(marginal_share=0.2), 400)
        weak = [rate for tag in tags if (rate := answer_rate(reader, tag, 50)) < 1]
        assert len(weak) / 400 == share(0.2, 400)
        assert statistics.mean(weak) == pytest.approx(0.725, abs=0.07)

    async def test_marginal_tags_lose_quiet_at_their_rate(self):
        host, reader, tags = shelf(Air(marginal_share=1, marginal_answers=(1, 1)), 500)
        await asyncio.sleep(10_000)
        await host.exchange(RENEWED_SCAN, wait=2)
        quiet = sum(reader.state_of(tag) == "quiet" for tag in tags)
        assert quiet / 500 == share(math.exp(-0.2 * 2), 500)

    async def test_a_marginal_phone_draws_a_new_uid_when_it_loses_power(self):
        _, reader = site("rr3036", phone := Phone(), air=Air(marginal_share=1))
        first = phone.uid
        await asyncio.sleep(100)
        assert (reader.state_of(phone), phone.uid != first) == ("idle", True)

    async def test_fades_have_their_rate_and_length(self):
        _, reader, (tag,) = shelf(Air(fades_per_hour=12, fade_share=1), 1)
        placement, lengths, step = reader._antenna.placements[tag], [], 30
        # Step from fade to fade, as looking often enough to time them would take long.
        events = reader._traffic.disturbances._events
        start = now()
        while now() - start < step * 3600:
            await asyncio.sleep(events[0][0] - now() + 1e-5)
            assert not is_heard(reader, tag)
            lengths.append(placement.hidden_until - now())
        assert len(lengths) == pytest.approx(12 * step, abs=4 * math.sqrt(12 * step))
        logs = [math.log(length / 0.3) for length in lengths]
        assert statistics.mean(logs) == pytest.approx(0, abs=0.22)
        assert statistics.stdev(logs) == pytest.approx(1, abs=0.15)
        await asyncio.sleep(lengths[-1] + 1e-5)
        assert is_heard(reader, tag)

    async def test_a_fade_hides_its_share_and_half_of_those_lose_power(self):
        host, reader, tags = shelf(Air(fades_per_hour=12), 1000)
        await host.exchange(RENEWED_SCAN, wait=0.001)
        await asyncio.sleep(reader._traffic.disturbances._events[0][0] - now() + 1e-5)
        hidden = [tag for tag in tags if not is_heard(reader, tag)]
        woken = [tag for tag in tags if reader.state_of(tag) == "ready"]
        assert len(hidden) / 1000 == share(0.3, 1000)
        assert set(woken) <= set(hidden)
        assert len(woken) / len(hidden) == share(0.5, len(hidden))

    async def test_a_long_idle_time_costs_a_bounded_amount_of_work(self):
        _, reader, (tag,) = shelf(Air(fades_per_hour=36_000, fade_share=1, marginal_share=1), 1)
        await asyncio.sleep(10**7)
        assert reader.state_of(tag) == "ready"

    async def test_the_seed_fixes_the_air_whatever_the_host_sends(self):
        async def history(seed, commands):
            air = Air(marginal_share=0.3, miss_rate=0.1, fades_per_hour=3600)
            _, reader, tags = shelf(air, 10, seed)
            start = now()
            for _ in range(10):
                answer_rate(reader, tags[0], commands)
                await asyncio.sleep(1)
            reader.state_of(tags[0])
            placements = reader._antenna.placements.values()
            return [(p.answer_rate, round(p.hidden_until - start, 4)) for p in placements]

        assert await history(1, 1) == await history(1, 50) != await history(2, 1)


@virtual_time
class TestAirTime:
    @pytest.mark.parametrize(
        ("command", "wire_bytes", "air_ms"),
        [
            (READ, 25, 7.08),
            (f"20 00 {WIRE_UID} FF", 21, 5.87),
            (f"26 00 {WIRE_UID}", 19, 5.27),
            (f"23 00 {WIRE_UID} 00 1C", 161, 48.15),
            ("20 00 0000000000000000 00", 20, 5),
        ],
    )
    async def test_a_command_takes_its_air_time(self, command, wire_bytes, air_ms):
        host, _ = site("rr9001", Iso15693Tag(UID), air=Air(air_time=True))
        await host.ask(command)
        assert host.times[-1] == pytest.approx(wire_bytes * BYTE_MS + air_ms, abs=0.01)

    async def test_an_instant_line_stays_instant(self):
        host, _ = site("rr9001", Iso15693Tag(UID), air=Air(air_time=True), timing=Timing.INSTANT)
        await host.ask(READ)
        assert host.times == [0]


def test_the_air_goes_on_in_a_new_event_loop_and_visits_end():
    line = SimLine(air=Air(marginal_share=1, marginal_answers=(1, 1)))
    reader = line.add_reader(1)
    (tag,) = reader.add_tags(1)

    async def use():
        host = Host(line)
        assert reader.tags == [tag]
        await asyncio.sleep(1)
        await host.exchange(frame("05 01 01 06"), wait=1000)
        assert reader.state_of(tag) == "ready"
        reader.add(Iso15693Tag(UID), seconds=10**6)
        host.transport.close()

    run_in_virtual_time(use())
    run_in_virtual_time(use())


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Air(miss_rate=5), ValueError, "miss_rate must be from 0 to 1, not 5"),
        (lambda: Air(crosstalk=math.nan), ValueError, "crosstalk must be from 0 to 1"),
        (lambda: Air(fades_per_hour="12"), TypeError, "fades_per_hour must be a number"),
        (lambda: Air(stack_answers=0.5), TypeError, "stack_answers must be a pair"),
        (lambda: Air(marginal_answers=(0.9, 0.5)), ValueError, "lower share first"),
        (lambda: SimLine(air="typical"), TypeError, "such as Air.TYPICAL"),
        (lambda: SimLine().add_reader(1).add(Phone(), miss_rate=2), ValueError, "miss_rate"),
        (lambda: SimLine().add_reader(1).add(Phone(), seconds=-1), ValueError, "seconds"),
    ],
)
def test_bad_values_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
