import pytest
from hypothesis import given
from hypothesis import strategies as st

from rr_async.diagnostics.decode.pasted import parse_pasted

FRAME = bytes.fromhex("12 00 21 08 28 C7 46 D4 50 01 04 E0 02 20 20 12 30 22 C7")
XXD = """\
00000000: 1200 2108 28c7 46d4 5001 04e0 0220 2012  ..!.(.F.P....  .
00000010: 3022 c7                                  0".
"""
FORMS = {
    "xxd": XXD,
    "xxd -g1": "00000000: 12 00 21 08 28 c7 46 d4 50 01 04 e0 02 20 20 12  ..!.(.F.P....  .\n"
    '00000010: 30 22 c7                                         0".',
    "hexdump -C": "00000000  12 00 21 08 28 c7 46 d4  50 01 04 e0 02 20 20 12  |..!.(.F.P....  .|\n"
    '00000010  30 22 c7                                          |0".|\n00000013\n',
    "od -tx1": "0000000 12 00 21 08 28 c7 46 d4 50 01 04 e0 02 20 20 12\n0000020 30 22 c7\n0000023",
    "wireshark": "0000   12 00 21 08 28 c7 46 d4 50 01 04 e0 02 20 20 12   ..!.(.F.P....  .\n"
    '0010   30 22 c7                                          0".',
    "xxd -i": f"unsigned char a[] = {{\n  {', '.join(map(hex, FRAME))}\n}};\nint a_len = 19;",
    "C": f"uint8_t tx[19] = {{ /* write */ {', '.join(map(hex, FRAME))}, }}; // block 2",
    "C string": '"' + "".join(f"\\x{byte:02x}" for byte in FRAME) + '";',
    "bytes": repr(FRAME),
    "bytearray": f"sent {bytearray(FRAME[:9])!r}\nreceived {FRAME[9:]!r}",
    "list": str(list(FRAME)),
    "list of hex": str(list(map(hex, FRAME))),
    "list of digits": f"[{FRAME.hex(',')}]",
    "signed list": str([byte - 256 * (byte > 127) for byte in FRAME]),
    "quoted": repr(FRAME.hex()),
    "line ends": f"\ufeff{FRAME[:4].hex()}\r{FRAME[4:9].hex()}\u2028{FRAME[9:].hex(' ')}\x85",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_as_tools_print_it(form):
    assert parse_pasted(FORMS[form]) == FRAME


def test_two_dumps_and_a_text_column_that_looks_like_hex():
    assert parse_pasted(f"{XXD}\n00000000: 6162                abcd\n") == FRAME + b"ab"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0000000 0012 0821 c728\n0000006", "swap their bytes"),
        (XXD.replace("00000010", "00000020"), "row 2 of the dump does not start"),
        (XXD.replace("\n", "\n*\n", 1), "leaves out repeated rows"),
        (f"{XXD}04 00 0E 2C B3", "row 3 of the dump is not"),
        ("[12, 34, 56]", "decimal or hex"),
        ("[5, 256]", "not a byte"),
        ("{0x5, 0x1234}", "not a byte"),
        (r"b'\x0'", "wrong escape"),
        (r"b'\d'", "wrong escape"),
        (r"b'\x05' 04 00 0E 2C B3", "one form at a time"),
    ],
)
def test_what_cannot_be_read_with_certainty_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_pasted(text)


@given(st.binary(max_size=40))
def test_any_bytes_come_back_from_python_and_from_plain_hex(data):
    assert parse_pasted(repr(data)) == parse_pasted(data.hex(" ")) == data
