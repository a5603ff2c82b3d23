import pytest

from rr_async.wire.text import decode_text, quote_start, strip_invisible


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "mark"),
    [
        *((name, mark) for name in ("utf-8", "utf-16-le", "utf-16-be") for mark in ("", "\ufeff")),
        ("utf-32-le", "\ufeff"),
        ("utf-32-be", "\ufeff"),
    ],
)
def test_encodings_and_line_ends(encoding, mark, line_end):
    assert decode_text(f"{mark}Tür{line_end}門{line_end}".encode(encoding)) == "Tür\n門\n"


def test_other_encodings_are_not_guessed():
    assert decode_text(b"") == ""
    with pytest.raises(UnicodeDecodeError):
        decode_text("Tür".encode("cp1252"))


@pytest.mark.parametrize("around", ["", " ", "\ufeff", "\r\n", "\t\xa0\u200b \u202c"])
def test_invisible_characters_are_removed_only_at_the_ends(around):
    assert strip_invisible(f"{around}A 1\u200d2{around}") == "A 1\u200d2"
    assert strip_invisible(around) == ""


def test_only_the_start_of_a_long_value_is_quoted():
    assert quote_start("a\r") == r"'a\r'"
    assert quote_start("x" * 5000) == f"'{'x' * 60}'... (5,000 characters)"
