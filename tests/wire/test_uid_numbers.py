import pytest

from rr_async import Uid


@pytest.mark.parametrize(
    ("uid", "big", "little"),
    [("00000102", 258, 33619968), ("E000000000000001", 0xE000000000000001, 0x01000000000000E0)],
)
def test_either_byte_order(uid, big, little):
    for byteorder, number in (("big", big), ("little", little)):
        assert Uid(uid).to_int(byteorder) == number
        assert Uid.from_int(number, len(uid) // 2, byteorder) == Uid(uid)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((2**32, 4, "big"), ValueError, "from 0 to 4294967295"),
        ((-1, 4, "big"), ValueError, "from 0"),
        (("1", 4, "big"), TypeError, "must be an int"),
        ((1, 5, "big"), ValueError, "4, 7, 8 or 10"),
        ((1, 4, "msb"), ValueError, "byteorder"),
    ],
)
def test_bad_numbers(arguments, error, words):
    with pytest.raises(error, match=words):
        Uid.from_int(*arguments)
