import json

import attrs
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rr_async.diagnostics.decode.frames import explain
from rr_async.diagnostics.decode.recognise import recognise
from rr_async.wire.frames import RequestFrame
from tests.commands.literal import KEY, LISTED, NXP_WIRE, ONE_TAG, TRAILER, H
from tests.support import frame


def explained(*bodies):
    return explain(b"".join(map(frame, bodies)))


def all_output(found):
    return "\n".join(map(str, found)) + repr(found) + json.dumps([attrs.asdict(f) for f in found])


@pytest.mark.parametrize("case", LISTED, ids=str)
def test_every_command_and_its_reply_are_known(case):
    body = H(case.request)
    known = recognise(RequestFrame(body[2], body[3], body[4:]))
    assert known.command.request(case.model) == case.command.request(case.model)

    command, reply = found = explained(case.request, case.reply)
    assert (command.kind, command.address, command.crc_ok) == ("command", 3, True)
    assert command.name.endswith("." + type(case.command).__name__)
    assert (reply.kind, reply.answers) == ("reply", command.name)
    assert command.name in all_output(found)


def test_as_text():
    command, reply = explain(H("12002108 28C746D4500104E0 02 20201230 22C7  04000E2CB3"))
    assert str(command).splitlines()[1:] == [
        "  command to reader 0: iso15693.WriteBlock",
        "  uid: E0040150D446C728",
        "  block: 2",
        "  data: 20 20 12 30",
        "  option_flag: False",
        "  CRC good",
    ]
    assert str(reply).splitlines() == [
        "04 00 0E 2C B3",
        "  reply from reader 0: no_tag, for iso15693.WriteBlock",
        "  no tag answered (status 0E)",
        "  CRC good",
    ]


HEARTBEAT = H("05 00 20 A0 4F EB")


def test_a_real_heartbeat_is_no_command_and_does_not_hide_the_reply_after_it():
    (alone,) = explain(HEARTBEAT)
    assert (alone.kind, alone.name, alone.crc_ok, alone.ambiguity) == (
        "reply",
        "heartbeat",
        True,
        None,
    )
    found = explain(frame("05 00 01 00") + HEARTBEAT + H("04 00 0E 2C B3"))
    assert [item.answers for item in found] == [None, None, "iso15693.Inventory"]


def test_a_real_answer_to_a_read_of_three_blocks():
    answer = H("13 00 00 00 10 01 00 0A 00 20 19 12 08 00 78 90 00 00 6B 73")
    _, reply = explain(frame(f"0F 00 23 00 {NXP_WIRE} 01 03") + answer)
    assert (reply.answers, reply.crc_ok) == ("iso15693.ReadBlocks", True)
    assert reply.fields["result"] == [
        {"data": data, "locked": False} for data in ("10 01 00 0A", "20 19 12 08", "78 90 00 00")
    ]


@pytest.mark.parametrize(
    ("bodies", "name"),
    [
        (["05 03 01 00", "04 03 11"], "reader_fault"),
        (["05 03 01 00", "05 03 11 10"], "reader_fault"),
        (["05 03 01 00", "04 03 14"], "reader_fault"),
        (["05 03 01 00", "05 03 10 20"], "unlisted"),
        (["05 03 01 11", "05 03 11 10"], "no_tag"),
        (["05 03 01 11", "05 03 11 77"], "sri_error"),
        (["04 03 11"], "reader_fault"),
    ],
)
def test_a_status_is_named_by_the_family_of_its_command(bodies, name):
    *command, reply = explained(*bodies)
    assert (reply.name, [reply.answers] * len(command)) == (name, [it.name for it in command])


def test_a_streamed_scan_with_its_echo():
    found = explained("05 03 01 06", "05 03 01 06", ONE_TAG, ONE_TAG, "04 03 0E")
    assert [item.kind for item in found] == ["command"] * 2 + ["reply"] * 3
    assert found[3].fields == {"tags": [{"uid": "E0040150D446C728", "dsfid": 0x2A}]}
    assert found[4].answers == "iso15693.Scan"


def test_the_command_before_settles_what_is_ambiguous():
    (alone,) = explained("05 03 00 01")
    assert (alone.name, alone.ambiguity) == (
        "reader.CloseRf",
        "it could also be a reply with status 00",
    )
    _, answer = explained("05 03 06 F0", "05 03 00 01")
    assert (answer.kind, answer.fields) == ("reply", {"result": True})
    assert "reader.CloseRf" in answer.ambiguity
    _, other_reader = explained("05 03 06 F0", "05 04 00 01")
    assert other_reader.kind == "command"


@pytest.mark.parametrize(
    ("body", "field"),
    [
        (ONE_TAG, "tags"),
        ("0C 03 00 03 08 00 00 45 00 08 1E", "model"),
        (f"12 03 00 0F {NXP_WIRE} 2A 31 1B 03 01", "blocks"),
        ("08 03 00 DE AD BE EF", "data"),
    ],
)
def test_a_lone_reply_says_how_far_it_is_understood(body, field):
    (reply,) = explained(body)
    assert reply.kind == "reply"
    assert field in reply.fields
    assert "no command before it" in reply.ambiguity


def test_a_bad_crc_and_leftovers():
    found = explain(H("FF FF") + frame("04 00 00") + H("05 FF 01 00 00 00  0D 00"))
    assert [(item.kind, item.offset, item.size) for item in found] == [
        ("leftover", 0, 2),
        ("reply", 2, 5),
        ("command", 7, 6),
        ("leftover", 13, 2),
    ]
    assert (found[2].name, found[2].crc_ok) == ("iso15693.Inventory", False)
    assert "CRC bad: expected 5D B2" in str(found[2])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("05 03 77 20", "no manual lists Cmd 77 with State 20"),
        ("05 03 46 10", "wrong length"),
        ("16 03 47 10 07" + " 00" * 16, "malformed"),
        ("06 03 20 03 00", "State 03"),
    ],
)
def test_a_wrong_command_says_what_is_wrong(body, message):
    (command,) = explained(body)
    assert command.kind == "command"
    assert message in command.message


@pytest.mark.parametrize(
    "data",
    [
        frame(f"0D 03 73 10 00 02 {KEY}"),
        frame(f"0D 03 73 10 00 02 {KEY}")[:-1],
        frame(f"0D 03 73 10 00 63 {KEY}"),
        frame(f"0D 03 74 10 00 02 {KEY}"),
        H(f"0D 03 4C 10 00 02 {KEY} 00 00"),
        frame(f"16 03 47 10 07 {TRAILER}"),
        frame("06 03 46 10 07") + frame(f"14 03 00 {TRAILER}"),
        frame(f"14 03 00 {TRAILER}"),
        frame("0A 03 7B 10 2B A0 A1 A2 A3"),
        frame(f"0F 03 89 1B A6 0D 06 06 {KEY}") + frame(f"0A 03 00 {KEY}"),
    ],
)
def test_keys_are_hidden(data):
    assert "A1" not in all_output(explain(data))


framed = st.binary(min_size=2, max_size=30).map(lambda b: frame(f"{len(b) + 2:02X}{b.hex()}"))
listed = st.sampled_from([frame(text) for case in LISTED for text in (case.request, case.reply)])


@given(st.lists(st.binary(max_size=20) | framed | listed, max_size=8).map(b"".join))
def test_any_bytes_are_accounted_for(data):
    found = explain(data)
    all_output(found)
    assert b"".join(data[item.offset : item.offset + item.size] for item in found) == data
