"""What the reader's statuses and the tags' error codes mean."""

from typing import NamedTuple

from rr_async import errors
from rr_async.wire.frames import Reply

SUCCESS = 0x00
UNKNOWN_COMMAND = 0x02
NOTHING_DECODED = 0x0A
SCAN_UNFINISHED = 0x0B
NO_TAG = 0x0E
WRONG_MODE = 0x1F
# The refusals that only an ISO15693 tag's own answer can cause.
TAG_SPOKE = (0x0C, 0x0F)


class Meaning(NamedTuple):
    name: str
    problem: str
    hint: str = ""
    error: type[errors.StatusError] = errors.StatusError


_MOVE_CLOSER = "Bring it closer to the antenna, and keep it still."
_CHECK_ACCESS = "Check that the sector is authenticated, and that its access bits allow this."
_ONE_CARD = "Keep one card in the field, or try again."
_RAISE_SCAN_TIME = "Try again, or raise the reader's scan time."
_MODEL = "Check the reader's model."
_TAG_SHEET = "Check the block size and the write type against the chip's data sheet."


def _no_tag(kind: str) -> Meaning:
    return Meaning("no_tag", f"no {kind} answered", _MOVE_CLOSER, errors.NoTagError)


def _collision(name: str, problem: str) -> Meaning:
    return Meaning(name, problem, _ONE_CARD, errors.TagCollisionError)


# fmt: off
STATUSES = {
    0x01: Meaning("wrong_length", "the reader expected more or fewer bytes", _MODEL),
    0x02: Meaning("unknown_command", "the reader does not know this command", _MODEL),
    0x03: Meaning("out_of_range", "an argument is beyond what this reader takes",
                  "Try a smaller value, or fewer blocks."),
    0x04: Meaning("unavailable", "this reader cannot do that", _MODEL),
    0x05: Meaning("field_off", "the RF field is off", "Switch it on with open_rf().",
                  errors.FieldOffError),
    0x06: Meaning("eeprom_failed", "the reader could not use its EEPROM",
                  "Check its power supply, and try again."),
    0x0A: Meaning("nothing_decoded", "a tag is there, but time ran out before it was read",
                  _RAISE_SCAN_TIME),
    0x0B: Meaning("scan_unfinished", "time ran out before all tags were read", _RAISE_SCAN_TIME),
    0x0C: Meaning("bad_tag_reply", "a tag's answer broke the rules of ISO15693", _TAG_SHEET),
    0x0E: _no_tag("tag"),
    0x0F: Meaning("iso15693_error", "the tag refused", "See the chip's data sheet."),
    0x10: Meaning("iso14443a_error", "an ISO14443A operation failed", _MOVE_CLOSER),
    0x11: Meaning("sri_error", "an SRI operation failed", _MOVE_CLOSER),
    0x1B: Meaning("iso14443b_error", "an ISO14443B operation failed", _MOVE_CLOSER),
    0x1F: Meaning("wrong_mode", "the reader is set to another air protocol",
                  "Check its power supply: it forgets its mode when it restarts."),
}

_HALT_FAILED = Meaning("halt_failed", "the card could not be halted", "Select it first.")
_SELECT_FAILED = Meaning("select_failed", "the card could not be selected", _MOVE_CLOSER)

# The statuses that are followed by one byte of error code.
ERROR_CODES = {
    0x0F: {
        0x01: Meaning("tag_lacks_command", "the tag does not have this command", _TAG_SHEET),
        0x02: Meaning("tag_misunderstood", "the tag could not parse the command", _TAG_SHEET),
        0x03: Meaning("tag_lacks_option", "the tag does not have this option", _TAG_SHEET),
        0x0F: Meaning("tag_failed", "the tag failed and gave no reason", _TAG_SHEET),
        0x10: Meaning("no_such_block", "the tag has no such block", "Check its memory size."),
        0x11: Meaning("already_locked", "it was locked already", "A lock is for good.",
                      errors.LockedError),
        0x12: Meaning("locked", "it is locked and cannot change", "A lock is for good.",
                      errors.LockedError),
        0x13: Meaning("write_failed", "the tag could not store the data", _MOVE_CLOSER),
        0x14: Meaning("lock_failed", "the tag could not set the lock", _MOVE_CLOSER),
        **dict.fromkeys(range(0xA0, 0xE0), Meaning(
            "maker_error", "the tag gave an error of its maker's own", "See its data sheet.")),
    },
    0x10: {
        0x10: _HALT_FAILED,
        0x1F: _HALT_FAILED,
        0x20: _no_tag("ISO14443A card"),
        0x21: _SELECT_FAILED,
        0x22: Meaning("authentication_failed", "the card did not accept the key",
                      "Check the key and its type.", errors.AuthenticationError),
        0x23: Meaning("read_failed", "the block could not be read", _CHECK_ACCESS),
        0x24: Meaning("write_failed", "the block could not be written", _CHECK_ACCESS),
        0x25: Meaning("init_value_failed", "the value block could not be set up", _CHECK_ACCESS),
        0x26: Meaning("read_value_failed", "no value could be read from the block",
                      "Check that it is a value block, and that its sector is authenticated."),
        0x27: Meaning("change_value_failed", "the value could not be changed", _CHECK_ACCESS),
        0x28: Meaning("transfer_failed", "the card's register could not be stored", _CHECK_ACCESS),
        0x29: Meaning("eeprom_failed", "the reader could not use its EEPROM", "Check the range."),
        0x2A: Meaning("load_key_failed", "the reader could not store the key", "Try again."),
        0x2B: Meaning("check_failed", "the block could not be compared",
                      "Check the key that the reader holds for this sector."),
        0x2C: Meaning("check_differs", "the block holds other data", "Write it again."),
        0x2D: Meaning("value_failed", "the value operation failed", _CHECK_ACCESS),
        0x2E: Meaning("page_write_failed", "the page could not be written",
                      "Check that it exists and is not locked."),
        0x30: _collision("anticollision_failed", "no single card could be picked out"),
        0x31: _collision("several_cards", "several cards are in the field"),
        0x32: _collision("mixed_cards", "a Classic and an Ultralight answered at once"),
        0x33: _collision("ultralight_collision", "no single Ultralight could be picked out"),
    },
    0x1B: {
        0x34: _no_tag("ISO14443B card"),
        0x35: _SELECT_FAILED,
        0x36: _HALT_FAILED,
        0x37: Meaning("exchange_failed", "the card gave no usable answer",
                      "Check that it is selected, and the timeout and response length."),
        0x38: _collision("anticollision_failed", "no single card could be picked out"),
    },
    0x11: {
        0x10: _no_tag("SRI tag"),
        0x11: _collision("collision", "several SRI tags answered at once"),
        0x12: _SELECT_FAILED,
        0x14: Meaning("read_failed", "the block could not be read",
                      "Check that the tag is selected and has that block."),
        0x18: Meaning("uid_failed", "the UID could not be read", "Select the tag first."),
        0x19: Meaning("slot_not_zero", "no tag drew slot 0", "Go on with SlotMarker."),
    },
}
# fmt: on

_UNLISTED = Meaning("unlisted", "the reader gave a status that no manual lists")


def is_listed(status: int) -> bool:
    return status == SUCCESS or status in STATUSES


def is_refusal(status: int, data_size: int) -> bool:
    """Return whether a reply has the status and the size of a refusal."""
    if status in ERROR_CODES:
        return data_size == 1
    if status == WRONG_MODE:
        return data_size <= 1
    return status in STATUSES and data_size == 0


def error_code(reply: Reply) -> int | None:
    return reply.data[0] if reply.status in ERROR_CODES and reply.data else None


def meaning_of(reply: Reply) -> Meaning:
    general = STATUSES.get(reply.status, _UNLISTED)
    code = error_code(reply)
    return general if code is None else ERROR_CODES[reply.status].get(code, general)


def status_error(reply: Reply) -> errors.StatusError:
    name, problem, hint, error = meaning_of(reply)
    code = error_code(reply)
    numbers = f"status {reply.status:02X}" + ("" if code is None else f", code {code:02X}")
    return error(f"{problem} ({numbers})", hint=hint, status=reply.status, code=code, name=name)
