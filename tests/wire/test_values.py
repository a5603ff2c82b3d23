import pytest

from rr_async import Model, Uid
from rr_async.wire.addresses import parse_addresses, parse_number
from rr_async.wire.hexadecimal import parse_hex
from rr_async.wire.uid import iso15693_uid


@pytest.mark.parametrize(
    "text",
    [
        "e0040150d446c728",
        " E0 04 01 50 D4 46 C7 28\n",
        "E0:04:01:50:d4:46:c7:28",
        "E0-04-01-50-D4-46-C7-28",
        "0xE0040150D446C728",
        "0xE0, 0x4, 0x1, 0x50, 0xD4, 0x46, 0xC7, 0X28",
        "E004\N{NO-BREAK SPACE}0150 D446 C728",
        "E0.04.01.50.D4.46.C7.28",
        "e004.0150.d446.c728",
        '"E0040150D446C728"',
        "'E0040150D446C728",
        "\N{LEFT DOUBLE QUOTATION MARK}E0040150D446C728\N{RIGHT DOUBLE QUOTATION MARK}",
        '\N{BYTE ORDER MARK}"E0040150D446C728"\r\n',
        "E0040150D446C728\N{ZERO WIDTH SPACE}",
    ],
)
def test_uid_spellings(text):
    assert str(Uid(text)) == "E0040150D446C728"
    assert {Uid(text)} == {Uid(bytes.fromhex("E0040150D446C728"))}


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "has 0"), ("E00401", "has 3"), ("E0040150D446C72", "two digits"), ("E0O4", "'O'")],
)
def test_bad_uids(text, cause):
    with pytest.raises(ValueError, match=cause):
        Uid(text)


def test_dots_separate_only_the_whole_bytes_of_a_uid():
    for parse, text in [(Uid, "1.234567E15"), (Uid, "192.168.0.10"), (parse_hex, "12.50")]:
        with pytest.raises(ValueError, match="digit"):
            parse(text)


def test_a_uid_equals_its_text_only_once_that_is_converted():
    assert Uid("DEADBEEF") != "DEADBEEF"
    assert Uid("DEADBEEF") in {Uid("de:ad:be:ef")}


@pytest.mark.parametrize(
    ("parse", "value"),
    [(parse, "x" * 5000) for parse in (Uid, Model, parse_number, parse_addresses)]
    + [(Uid, "AB" * 5000), (Uid, bytes(5000))],
    ids=range(6),
)
def test_an_error_quotes_only_the_start_of_a_long_value(parse, value):
    with pytest.raises(ValueError, match=r"'\.\.\. \(\d+,000 characters\)") as caught:
        parse(value)
    assert len(str(caught.value)) < 200


def test_a_number_is_no_uid():
    with pytest.raises(TypeError, match="not int"):
        Uid(8)


def test_a_backwards_iso15693_uid_is_refused_with_the_right_spelling():
    with pytest.raises(ValueError, match="use E0040150D446C728"):
        iso15693_uid("28C746D4500104E0")
    assert str(iso15693_uid("E0040150D446C7E0")) == "E0040150D446C7E0"


def test_lone_digits_are_not_joined_into_other_bytes():
    with pytest.raises(ValueError, match="two digits"):
        parse_hex("1 2")


@pytest.mark.parametrize(
    ("name", "model"),
    [("RR9201", Model.RR9001), ("RR9001-Lite", Model.LITE), ("Rr3036", Model.RR3036)],
)
def test_model_names(name, model):
    assert Model(name) is model


def test_an_unknown_model_lists_the_known_ones():
    with pytest.raises(ValueError, match="lite or rr3036"):
        Model("rr1")
