import pytest
from hypothesis import given
from hypothesis import strategies as st

from rr_async.wire.crc import crc16, is_intact, with_crc
from rr_async.wire.frames import Reply, RequestFrame
from rr_async.wire.parser import FrameParser
from tests.support import bitwise_crc

KNOWN_FRAMES = [
    "05 FF 01 00 5D B2",
    "04 00 00 52 5A",
    "04 00 0E 2C B3",
    "12 00 21 08 28 C7 46 D4 50 01 04 E0 02 20 20 12 30 22 C7",
    "13 00 00 00 10 01 00 0A 00 20 19 12 08 00 78 90 00 00 6B 73",
    "05 00 20 A0 4F EB",
]


def test_crc_has_the_catalogue_check_value():
    assert crc16(b"123456789") == 0x6F91


@pytest.mark.parametrize("text", KNOWN_FRAMES)
def test_known_frames(text):
    frame = bytes.fromhex(text)
    assert with_crc(frame[:-2]) == frame
    assert is_intact(frame)
    assert not is_intact(frame[:-1] + bytes([frame[-1] ^ 1]))


@pytest.mark.parametrize("size", [1, 7, 100])
def test_known_frames_are_found_in_a_stream(size):
    frames, parser = [*map(bytes.fromhex, KNOWN_FRAMES)], FrameParser()
    stream = b"".join(frames)
    chunks = (stream[at : at + size] for at in range(0, len(stream), size))
    assert [found for chunk in chunks for found in parser.feed(chunk)] == frames


@given(st.binary(max_size=200), st.binary(max_size=200))
def test_streaming_crc_matches_the_bitwise_one(head, tail):
    assert crc16(tail, crc16(head)) == bitwise_crc(head + tail)


def test_request_bytes():
    assert RequestFrame(0x01, 0x00).to_frame(255).hex(" ") == "05 ff 01 00 5d b2"


def test_reply_fields():
    assert Reply.from_frame(bytes.fromhex("04 00 0E 2C B3")) == (0, 0x0E, b"")
