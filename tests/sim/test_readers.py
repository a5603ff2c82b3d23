import asyncio

import pytest

from rr_async.sim import (
    ClassicCard,
    Fault,
    Iso15693Tag,
    SimLine,
    SriTag,
    Timing,
    TypeBCard,
    UltralightCard,
)
from tests.sim.host import GET_INFO, INFO, RENEWED_SCAN, UID, WIRE_UID, site, tag_frame
from tests.support import frame, virtual_time

pytestmark = virtual_time


@pytest.mark.parametrize(
    ("model", "own", "foreign", "info"),
    [
        ("rr9001", "F0", "00", "0308 0000 45 0008 1E"),
        ("lite", "F0", "00", "0102 0000 46 0008 1E"),
        ("rr3036", "00", "F0", "0306 0000 45 000C 1E"),
    ],
)
async def test_get_info_in_both_dialects(model, own, foreign, info):
    host, reader = site(model)
    await host.expect(f"00 {own} -> 00 {info}", f"00 {foreign} -> 02", f"00 {own} 00 -> 01")
    reader.foreign_get_info = "answer"
    await host.expect(f"00 {foreign} -> 00 {info}")
    reader.foreign_get_info = "ignore"
    assert await host.exchange(frame(f"05 01 00 {foreign}")) == b""


async def test_identity_options():
    host, _ = site("lite", version=(9, 1), reader_type=0xA6, protocols=0x0E, scan_time=0.5)
    await host.expect("00 F0 -> 00 0901 0000 A6 000E 05")


async def test_inputs_outputs_and_a_power_cycle():
    host, reader = site()
    await host.expect("05 F0 02 -> 00", "07 F0 00 -> 00", "06 F0 -> 00 01", "04 F0 01 -> 00")
    reader.input = False
    await host.expect("06 F0 -> 00 00", "01 F0 -> 00", "01 06 -> 05", f"2B 00 {WIRE_UID} -> 05")
    assert (reader.outputs, reader.relay, reader.rf_on) == ((False, True), True, False)
    reader.power_off()
    assert await host.exchange(GET_INFO) == b""
    reader.power_on(stray=True)
    await asyncio.sleep(1)
    assert host.received == bytes.fromhex("55 AA 0D 0A")
    assert (reader.outputs, reader.relay, reader.rf_on) == ((False, False), False, True)
    assert reader.scan_time == 0.3


@pytest.mark.parametrize(("from_new", "sender"), [(False, "01"), (True, "07")])
@pytest.mark.parametrize(("model", "command"), [("rr9001", "03 F0"), ("rr3036", "00 03")])
async def test_write_address(model, command, from_new, sender):
    host, reader = site(model, answers_from_new_address=from_new)
    assert await host.exchange(frame(f"06 01 {command} 07")) == frame(f"04 {sender} 00")
    assert await host.exchange(frame(f"06 01 {command} 08")) == b""
    await host.exchange(frame(f"06 07 {command} FF"))
    assert reader.address == 0


async def test_a_lite_refuses_most_commands():
    host, _ = site("lite", Iso15693Tag(UID))
    refused = ["01 00", "01 07 00", f"20 00 {WIRE_UID} 00", "03 F0 02", "07 F0 00", "41 10 00"]
    await host.expect(*(f"{command} -> 02" for command in refused))
    assert [(record.heard, record.executed) for record in host.line.log] == [(True, False)] * 6


async def test_modes():
    host, reader = site("rr3036", tag := Iso15693Tag(UID))
    await host.expect(f"01 00 -> 00 00 {WIRE_UID}", "41 10 00 -> 1F", "01 11 -> 1F", "00 05 -> 00")
    assert (reader.mode, reader.state_of(tag)) == ("iso14443a", "ready")
    await host.expect("01 06 -> 1F", "81 1B 00 -> 1F", "00 01 -> 00", "41 10 00 -> 05")
    reader.power_on()
    reader.pads_mode_error = True
    await host.expect("41 10 00 -> 1F 00")


async def test_a_reader_ignores_commands_during_a_beep():
    host, _ = site("rr3036")
    assert await host.exchange(frame("08 01 00 08 02 02 03"), wait=0.6) == frame("04 01 00")
    assert await host.exchange(frame("05 01 00 00"), wait=0.02) == b""
    await host.expect("00 02 -> 00")
    assert host.line.overlaps == 0


async def test_a_power_cut_ends_a_reply_where_it_is():
    host, reader = site()
    tags = reader.add_tags(3)
    await host.exchange(RENEWED_SCAN, wait=0.063)
    reader.power_on()
    await asyncio.sleep(1)
    assert host.received == tag_frame(tags[0]) + tag_frame(tags[1])[:4]
    assert await host.exchange(GET_INFO) == INFO


async def test_a_removed_reader_falls_silent():
    host, reader = site()
    host.send(GET_INFO)
    host.line.remove_reader(reader)
    assert await host.exchange(GET_INFO) == b""
    assert host.line.readers == []


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda line: line.add_reader(255), "address must be from 0 to 254"),
        (lambda line: line.add_reader(1, "rr1"), "unknown model"),
        (lambda line: line.add_reader(1, scan_time=30), "0.3 to 25.5"),
        (lambda line: line.add_reader(1, foreign_get_info="no"), "'refuse', 'ignore'"),
        (lambda line: line.add_reader(1, version="3.8"), "a pair"),
        (lambda line: line.add_reader(1).add(UID), "Iso15693Tag, .* not str"),
        (lambda line: line.add_reader(1).remove(Iso15693Tag(UID)), "not in the field"),
        (lambda line: (reader := line.add_reader(1)).add(reader.add_tags(1)[0]), "already has"),
        (lambda line: line.remove_reader(SimLine().add_reader(1)), "not on this line"),
        (lambda line: setattr(line, "delivery", "slow"), "delivery must be one of"),
        (lambda line: line.inject(Fault.LOST_REPLY, delay=1), "LOST_REPLY takes no delay="),
        (lambda line: line.inject_randomly(5), "from 0 to 1"),
        (lambda line: Timing(scan=-1), "scan must be at least 0 seconds"),
        (lambda line: Iso15693Tag(WIRE_UID), "backwards"),
        (lambda line: Iso15693Tag(UID, "sli"), "'icode-sli'"),
        (lambda line: Iso15693Tag(UID, data=bytes(113)), "0 to 112 bytes"),
        (lambda line: Iso15693Tag(UID, user_blocks=range(29)), "28 blocks"),
        (lambda line: ClassicCard("01020304").set_trailer(1, key_a=b"abc"), "6 bytes, not 3$"),
        (lambda line: ClassicCard("01020304").set_value(7, 1), "cannot hold a value"),
        (lambda line: UltralightCard("01020304"), "UID of 7 bytes"),
        (lambda line: TypeBCard("01020304", responder=b""), "must be a function"),
        (lambda line: SriTag("01020304"), "UID of 8 bytes"),
    ],
)
async def test_errors_name_the_bad_argument(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake(SimLine())
