from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from rr_async.wire import parser as parser_module
from rr_async.wire.parser import FrameParser, Noise
from tests.support import bitwise_crc, frame

OK = bytes.fromhex("04 00 00 52 5A")
NO_TAG = bytes.fromhex("04 00 0E 2C B3")

frames = st.binary(min_size=2, max_size=146).map(lambda b: frame(f"{len(b) + 2:02x}{b.hex()}"))
streams = st.lists(frames | st.binary(max_size=20), max_size=8).map(b"".join)


def parse(chunks):
    """Return the pieces, with neighbouring noise joined."""
    parser, pieces = FrameParser(), []
    for piece in [p for chunk in chunks for p in parser.feed(chunk)] + parser.flush():
        if pieces and isinstance(piece, Noise) and isinstance(pieces[-1], Noise):
            piece = Noise(pieces.pop().data + piece.data)
        pieces.append(piece)
    return pieces


def test_a_frame_comes_out_with_its_last_byte():
    parser = FrameParser()
    assert [parser.feed(bytes([byte])) for byte in OK] == [[], [], [], [], [OK]]


def test_several_frames_in_one_chunk():
    assert FrameParser().feed(OK + NO_TAG + OK[:2]) == [OK, NO_TAG]


def test_bytes_that_cannot_be_a_length_are_skipped_at_once():
    assert FrameParser().feed(b"\x00\xff\x03\x95" + OK) == [Noise(b"\x00\xff\x03\x95"), OK]


def test_a_plausible_length_is_given_up_only_on_silence():
    parser = FrameParser()
    assert parser.feed(b"\x20" + OK) == []
    assert parser.flush() == [Noise(b"\x20"), OK]
    assert parser.feed(NO_TAG) == [NO_TAG]


def test_a_frame_inside_a_frame_is_data():
    outer = frame("0D 00 00 00" + NO_TAG.hex() + "00 00 00")
    assert parse(bytes([byte]) for byte in outer) == [outer]


def test_one_damaged_frame_counts_as_one_crc_error():
    parser = FrameParser()
    damaged = bytes.fromhex("09 05 05 05 05 05 05 05 05 05")
    assert parser.feed(damaged + OK + OK)[1:] == [OK, OK]
    assert parser.crc_errors == 1


@given(streams, st.lists(st.integers(0, 1200), max_size=12))
def test_chunking_changes_nothing(stream, cuts):
    bounds = [0, *sorted(cuts), 2000]
    assert parse(stream[a:b] for a, b in pairwise(bounds)) == parse([stream])


@given(streams)
def test_every_byte_comes_out_once_and_every_frame_is_intact(stream):
    pieces = parse([stream])
    assert b"".join(p.data if isinstance(p, Noise) else p for p in pieces) == stream
    for piece in pieces:
        if not isinstance(piece, Noise):
            assert piece[0] == len(piece) - 1
            assert bitwise_crc(piece) == 0


@given(st.binary(max_size=300), st.lists(frames, min_size=1, max_size=4))
def test_silence_always_resynchronizes(garbage, sent):
    parser = FrameParser()
    parser.feed(garbage)
    parser.flush()
    assert parser.feed(b"".join(sent)) == sent


def test_work_and_memory_are_bounded_for_the_worst_garbage(monkeypatch):
    checks = []
    monkeypatch.setattr(parser_module, "is_intact", lambda frame: checks.append(len(frame)))
    parser = FrameParser()
    for _ in range(1000):
        parser.feed(b"\x94")
        assert len(parser.partial) <= 148
    assert len(checks) == 2 * (1000 - 148)
