import pytest

from rr_async.commands import iso14443a as a
from rr_async.commands import iso14443b as b
from rr_async.commands import iso15693 as v
from rr_async.commands import reader as r
from rr_async.commands import sri
from rr_async.commands.iso15693 import ALL, SELECTED
from rr_async.commands.mifare import access_bits_are_valid
from rr_async.commands.raw import Raw
from tests.commands.literal import KEY, NXP, H

A, RESTORE = a.KeyType.A, a.ValueOperation.RESTORE


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        (r.WriteAddress, [255], "address must be from 0 to 254"),
        (r.WriteScanTime, [0.2], "from 0.3 to 25.5"),
        (r.WriteScanTime, [float("nan")], "seconds"),
        (r.SetMode, ["mifare"], "unknown mode"),
        (r.Beep, [13, 0, 1], "on must be"),
        (r.SetLed, [1, 1, 256], "times"),
        (v.Inventory, [256], "afi"),
        (v.Scan, [-1], "afi"),
        (v.ReadBlock, ["28C746D4500104E0", 0], "use E0040150D446C728"),
        (v.ReadBlock, ["DEADBEEF", 0], "8 bytes"),
        (v.ReadBlock, [NXP, 256], "block"),
        (v.ReadBlock, [NXP, 0, 5], "4 or 8"),
        (v.ReadBlocks, [NXP, 0, 0], "count"),
        (v.ReadBlocks, [NXP, 0, 29], "from 1 to 28"),
        (v.ReadBlocks, [NXP, 0, 16, 8], "from 1 to 15"),
        (v.ReadBlocks, [NXP, 255, 2], "past block 255"),
        (v.WriteBlock, [NXP, 0, b"abc"], "4 or 8"),
        (v.WriteBlock, [SELECTED, 0, b"abcd"], "option_flag"),
        (v.LockBlock, [SELECTED, 0], "option_flag"),
        (v.WriteAfi, [SELECTED, 0], "option_flag"),
        (v.LockAfi, [SELECTED], "option_flag"),
        (v.WriteDsfid, [NXP, 256], "dsfid"),
        (v.LockDsfid, [SELECTED], "option_flag"),
        (a.Select, ["04112233445580"], "4 bytes"),
        (a.Authenticate, [A, 16], "sector"),
        (a.Authenticate, [2, 0], "key_type"),
        (a.Authenticate2, [A, 40, 0], "sector"),
        (a.Authenticate2, [A, 0, 16], "key_slot"),
        (a.AuthenticateKey, [A, 0, bytes(5)], "key must have 6 bytes"),
        (a.LoadKey, [A, 16, bytes(6)], "slot"),
        (a.Write, [4, bytes(4)], "16 bytes"),
        (a.Write, [7, bytes(16)], "malformed"),
        (a.Write, [143, b"\xff" * 16], "malformed"),
        (a.UltralightWrite, [4, bytes(16)], "4 bytes"),
        (a.CheckWrite, ["DEADBEEF", A, 4, b""], "16 bytes"),
        (a.InitValue, [4, 2**31], "value"),
        (a.InitValue, [3, 0], "trailer"),
        (a.ReadValue, [63], "trailer"),
        (a.Increment, [4, -1], "amount"),
        (a.Increment, [127, 1], "trailer"),
        (a.Decrement, [143, 1], "trailer"),
        (a.Restore, [255], "trailer"),
        (a.Transfer, [7], "trailer"),
        (a.Value, [RESTORE, 4, 0, 7], "trailer"),
        (a.Value, [RESTORE, 4, 0, 8], "share a sector"),
        (a.Value, [0xC3, 4, 0, 4], "ValueOperation"),
        (a.ReadEeprom, [0x7F, 2], "into the keys"),
        (a.ReadEeprom, [0, 20], "length"),
        (a.WriteEeprom, [0x2F, b"a"], "offset"),
        (a.WriteEeprom, [0x7E, b"abc"], "into the keys"),
        (a.WriteEeprom, [0x30, b""], "1 to 19"),
        (b.Request, [False, 256], "afi"),
        (b.Select, [bytes(4), 15], "cid"),
        (b.Halt, [bytes(3)], "pupi"),
        (b.Transparent, [bytes(64), 0], "1 to 63"),
        (b.Transparent, [b"a", 101], "response_length"),
        (b.Transparent, [b"a", 0, 40], "timeout"),
        (sri.Select, [256], "chip_id"),
        (sri.WriteBlock, [7, b"abc"], "4 bytes"),
        (sri.SlotMarker, [16], "slot"),
        (Raw, [256, 0, b""], "cmd"),
        (Raw, [0, 0, bytes(144)], "data"),
    ],
)
def test_a_bad_value_is_named(kind, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        kind(*arguments)


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        (r.SetRelay, ["off"], "active"),
        (r.SetOutputs, [True, None], "output2"),
        (v.Scan, [None, "no"], "renew"),
        (v.LockBlock, [None, 0], "UID"),
        (v.LockAfi, [ALL, True], "ALL"),
        (v.StayQuiet, [SELECTED], "SELECTED"),
        (v.Select, [SELECTED], "SELECTED"),
        (v.ResetToReady, [SELECTED], "SELECTED"),
        (v.ReadBlock, [NXP, True], "block"),
        (v.ReadBlock, [NXP, 0, 4.0], "block_size"),
        (v.ReadBlocks, [NXP, 0, "2"], "count"),
        (v.WriteBlock, [NXP, 0, 4], "bytes"),
        (v.WriteBlock, [NXP, 0, b"abcd", "A"], "option_flag"),
        (a.Request, ["all"], "include_halted"),
        (a.AuthenticateKey, [A, 0, "FFFFFFFFFFFF"], "bytes.fromhex"),
        (a.Increment, [4, 1.5], "amount"),
        (sri.ReadBlock, ["7"], "block"),
    ],
)
def test_a_bad_type_is_named(kind, arguments, cause):
    with pytest.raises(TypeError, match=cause):
        kind(*arguments)


@pytest.mark.parametrize("option", ["tr0", "tr1", "frame_size", "rate_to_card", "rate_from_card"])
def test_type_b_options_list_their_choices(option):
    with pytest.raises(ValueError, match=f"{option} must be one of"):
        b.Select(bytes(4), **{option: 5})


def test_a_key_in_the_wrong_place_is_not_quoted():
    with pytest.raises(TypeError) as caught:
        a.AuthenticateKey(b"SECRET", 1, H(KEY))
    assert "SECRET" not in str(caught.value)


def test_data_is_copied():
    data = bytearray(b"abcd")
    command = v.WriteBlock(NXP, 0, data)
    data[0] = 0
    assert command.data == b"abcd"


def test_a_large_sector_has_one_trailer():
    assert a.Value(RESTORE, 131, 0, 142).target == 142
    assert a.Write(131, bytes(16)).block == 131


@pytest.mark.parametrize("bits", ["FF0780", "787788", "7F0788", "08778F", "00F0FF"])
def test_any_flipped_access_bit_is_noticed(bits):
    assert access_bits_are_valid(H(bits))
    for bit in range(24):
        assert not access_bits_are_valid((int(bits, 16) ^ 1 << bit).to_bytes(3))
