import pytest

from rr_async.commands import iso14443a as a
from rr_async.commands import iso14443b as b
from rr_async.commands import iso15693 as v
from rr_async.commands import sri
from rr_async.wire.frames import Reply
from rr_async.wire.model import Model
from tests.commands.literal import (
    ISO15693,
    LISTED,
    NXP,
    NXP_WIRE,
    PUBLIC_COMMANDS,
    RAW,
    TI_WIRE,
    H,
)
from tests.support import frame


@pytest.mark.parametrize("case", [*LISTED, RAW], ids=str)
def test_request_and_reply(case):
    assert case.model in case.command.models
    assert case.command.request(case.model).to_frame(3) == frame(case.request)

    reply_frame = frame(case.reply)
    assert reply_frame[0] == len(reply_frame) - 1
    reply = Reply.from_frame(reply_frame)
    assert case.command.fits(reply.data)
    assert len(reply.data) <= case.command.reply_size
    result = case.command.decode(reply)
    assert (result, type(result)) == (case.result, type(case.result))


@pytest.mark.parametrize("case", ISO15693, ids=str)
def test_iso15693_is_the_same_in_both_dialects(case):
    assert case.command.request(Model.RR9001).to_frame(3) == frame(case.request)


def test_every_public_command_has_literal_bytes():
    assert {type(case.command) for case in LISTED} == PUBLIC_COMMANDS


def test_frames_known_to_be_right():
    assert v.Inventory().request(Model.RR9001).to_frame(255) == H("05 FF 01 00 5D B2")
    write = v.WriteBlock("e0:04:01:50:d4:46:c7:28", 2, H("20201230"))
    known = H("12 00 21 08 28 C7 46 D4 50 01 04 E0 02 20 20 12 30 22 C7")
    assert write.request(Model.RR9001).to_frame(0) == known


def test_a_siblings_answer_to_a_read_of_three_blocks():
    reply = Reply.from_frame(H("13 00 00 00 10 01 00 0A 00 20 19 12 08 00 78 90 00 00 6B 73"))
    read = v.ReadBlocks(NXP, 1, 3)
    assert read.fits(reply.data)
    assert not v.ReadBlocks(NXP, 1, 2).fits(reply.data)
    blocks = [v.Block(H(data), False) for data in ("1001000A", "20191208", "78900000")]
    assert list(read.decode(reply)) == blocks


@pytest.mark.parametrize(
    "case", [case for case in LISTED if not isinstance(case.command, b.Transparent)], ids=str
)
def test_a_byte_more_or_less_does_not_fit(case):
    data = H(case.reply)[3:]
    assert not case.command.fits(data + b"\0")
    assert not data or not case.command.fits(data[:-1])


@pytest.mark.parametrize(
    ("command", "data"),
    [
        (v.GetSystemInfo(NXP), f"0F {TI_WIRE} 00 00 1B 03 01"),
        (v.GetSystemInfo(NXP), f"0B {NXP_WIRE} 00 00 1B 03 01"),
        (v.GetSystemInfo(NXP), ""),
        (v.Scan(), ""),
        (v.ReadBlocks(NXP, 0, 2), "00 11 22 33 44"),
        (b.Select(bytes(4), 2), "03"),
        (b.Transparent(b"\2", 100), "00" * 101),
        (sri.Select(0x5A), "5B"),
        (a.ReadEeprom(0, 2), ""),
    ],
)
def test_the_answer_to_another_question_does_not_fit(command, data):
    assert not command.fits(H(data))


def test_a_type_b_card_without_channels_answers_with_channel_0():
    assert b.Select(bytes(4), 2).fits(b"\x10")


@pytest.mark.parametrize(
    ("count", "status", "complete"),
    [(0, 0x0E, True), (15, 0, True), (16, 0, False), (3, 0x0B, False), (0, 0x0A, False)],
)
def test_whether_a_round_is_complete(count, status, complete):
    assert v.Scan().decode(Reply(3, status, H(f"00 {NXP_WIRE}") * count)).complete is complete
