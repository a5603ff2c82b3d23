import pytest

from rr_async import errors
from rr_async.commands.status import is_listed, is_refusal, status_error
from rr_async.wire.frames import Reply
from tests.support import frame

# Sections 4 and 5 of the RR3036 manual, which include those of the RR9001's.
REFUSALS = {
    "01": "wrong_length", "02": "unknown_command", "03": "out_of_range", "04": "unavailable",
    "05": "field_off", "06": "eeprom_failed", "0A": "nothing_decoded", "0B": "scan_unfinished",
    "0C": "bad_tag_reply", "0E": "no_tag", "1F": "wrong_mode",
    "0F 01": "tag_lacks_command", "0F 02": "tag_misunderstood", "0F 03": "tag_lacks_option",
    "0F 0F": "tag_failed", "0F 10": "no_such_block", "0F 11": "already_locked", "0F 12": "locked",
    "0F 13": "write_failed", "0F 14": "lock_failed", "0F A0": "maker_error", "0F DF": "maker_error",
    "10 10": "halt_failed", "10 1F": "halt_failed", "10 20": "no_tag", "10 21": "select_failed",
    "10 22": "authentication_failed", "10 23": "read_failed", "10 24": "write_failed",
    "10 25": "init_value_failed", "10 26": "read_value_failed", "10 27": "change_value_failed",
    "10 28": "transfer_failed", "10 29": "eeprom_failed", "10 2A": "load_key_failed",
    "10 2B": "check_failed", "10 2C": "check_differs", "10 2D": "value_failed",
    "10 2E": "page_write_failed", "10 30": "anticollision_failed", "10 31": "several_cards",
    "10 32": "mixed_cards", "10 33": "ultralight_collision",
    "1B 34": "no_tag", "1B 35": "select_failed", "1B 36": "halt_failed",
    "1B 37": "exchange_failed", "1B 38": "anticollision_failed",
    "11 10": "no_tag", "11 11": "collision", "11 12": "select_failed", "11 14": "read_failed",
    "11 18": "uid_failed", "11 19": "slot_not_zero",
}  # fmt: skip
SUBCLASSES = {
    "05": errors.FieldOffError,
    "10 22": errors.AuthenticationError,
    **dict.fromkeys(["0E", "10 20", "1B 34", "11 10"], errors.NoTagError),
    **dict.fromkeys(["0F 11", "0F 12"], errors.LockedError),
    **dict.fromkeys(
        ["10 30", "10 31", "10 32", "10 33", "1B 38", "11 11"], errors.TagCollisionError
    ),
}


def reply_of(text):
    return Reply.from_frame(frame(f"{3 + len(text.split()):02X} 03 {text}"))


@pytest.mark.parametrize(("text", "name"), REFUSALS.items())
def test_each_refusal_has_a_name_a_message_and_a_class(text, name):
    reply = reply_of(text)
    status, *code = bytes.fromhex(text)
    error = status_error(reply)
    assert is_refusal(reply.status, len(reply.data))
    assert type(error) is SUBCLASSES.get(text, errors.StatusError)
    assert (error.name, error.status, error.code) == (name, status, code[0] if code else None)
    assert f"(status {text.replace(' ', ', code ')})" in str(error)
    assert error.hint


def test_only_the_manuals_statuses_are_listed():
    listed = {int(text[:2], 16) for text in REFUSALS} | {0}
    assert {status for status in range(256) if is_listed(status)} == listed


def test_an_unlisted_code_keeps_its_number():
    error = status_error(reply_of("10 99"))
    assert (error.name, error.code) == ("iso14443a_error", 0x99)


@pytest.mark.parametrize(
    ("status", "size", "expected"),
    [(0x1F, 1, True), (0x1F, 2, False), (0x0F, 0, False), (0x0E, 1, False), (0x20, 0, False)],
)
def test_a_refusal_has_its_size(status, size, expected):
    assert is_refusal(status, size) is expected


def test_a_siblings_heartbeat_answers_nothing():
    reply = Reply.from_frame(bytes.fromhex("05 00 20 A0 4F EB"))
    assert reply == (0, 0x20, b"\xa0")
    assert not is_listed(reply.status)
    assert not is_refusal(reply.status, len(reply.data))
