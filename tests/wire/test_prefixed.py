"""The parser for streams in which a converter puts its id before every packet."""

from itertools import pairwise
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rr_async.wire import prefixed
from rr_async.wire.parser import FrameParser, Noise
from rr_async.wire.prefixed import PrefixedFrameParser
from tests.support import bitwise_crc, frame

ID = b"cabinet-7"
# Text, a MAC, one that overlaps itself, and some that a frame can begin with.
IDS = [ID, bytes.fromhex("9CA525010203"), b"abab", b"1", b"11", b"\0", b"\x04\x01", b"\x0c\x01\0"]
OK = frame("04 01 00")


def reply(data, address=1):
    return frame(f"{len(data) + 4:02X} {address:02X} 00 {data.hex()}")


def cut(data, places):
    return [data[a:b] for a, b in pairwise([0, *sorted(set(places)), len(data)]) if a < b]


class Parser(PrefixedFrameParser):
    def __init__(self, prefix=ID):
        self.dropped = []
        super().__init__(prefix, self.dropped.append)

    def feed_all(self, chunks):
        return [piece for chunk in chunks for piece in self.feed(chunk)]


def test_literal_bytes():
    parser = Parser()
    stream = bytes.fromhex("636162696E65742D37 0401 636162696E65742D37 008A43")
    assert parser.feed(stream) == [bytes.fromhex("0401008A43")]
    assert (parser.dropped, parser.partial, parser.crc_errors) == ([18], b"", 0)


@pytest.mark.parametrize("prefix", IDS)
def test_an_id_alone_does_not_hold_the_line_or_fill_a_buffer(prefix):
    parser = Parser(prefix)
    assert parser.feed_all([prefix] * 100) == []
    assert parser.partial == b""
    assert sum(parser.dropped) >= 98 * len(prefix)
    assert parser.feed(prefix + OK) == [OK]


@pytest.mark.parametrize("prefix", IDS)
@pytest.mark.parametrize("is_sent", [True, False], ids=["before each packet", "on connecting only"])
def test_tag_data_that_holds_the_id_is_kept_across_every_split(prefix, is_sent):
    whole = reply(b"<" + prefix + b">" + prefix)
    for packet_ends in range(len(whole)):
        stream = b"".join(prefix * is_sent + packet for packet in cut(whole, [packet_ends]))
        for segment_ends in range(len(stream)):
            parser = Parser(prefix)
            pieces = parser.feed_all(cut(stream, [segment_ends]))
            # Data that looks like the start of a packet is known for data only after a silence.
            if stream.startswith(prefix, segment_ends):
                pieces += parser.flush()
            assert (pieces, parser.partial) == ([whole], b"")


@pytest.mark.parametrize(
    ("prefix", "whole"),
    [
        (b"1", reply(bytes(range(100, 145)))),
        (b"1", reply(bytes(range(100, 145)), address=0x31)),
        (b"\x04\x01", OK),
        (b"\x0c\x01\0", reply(bytes(range(8)))),
    ],
)
@pytest.mark.parametrize("copies", range(3))
def test_a_frame_may_begin_with_a_short_id(prefix, whole, copies):
    assert whole.startswith(prefix)
    stream = prefix * copies + whole
    assert Parser(prefix).feed_all(cut(stream, range(len(stream)))) == [whole]


def test_memory_that_is_full_of_the_id_is_kept():
    whole = reply((ID * 15)[:128])
    assert Parser().feed(ID + whole[:50] + ID + whole[50:]) == [whole]


def test_a_frame_in_many_small_packets_is_joined():
    whole = reply(bytes(range(128)))
    assert Parser().feed_all(ID + packet for packet in cut(whole, range(0, 133, 4))) == [whole]


def test_a_frame_in_tag_memory_behind_the_id_stays_data():
    whole = reply(ID + OK + b"rest")
    stream = ID + whole
    assert Parser().feed_all(cut(stream, range(len(stream)))) == [whole]


def two_readings():
    """Return two packets' data. Their frame also passes the CRC with the id left in it."""
    head, tail = bytes([23, 1, 0]) + b"ab", b"12345678"
    tail += bitwise_crc(head + ID + tail).to_bytes(2, "little") + b"ABCDEFG"
    tail += bitwise_crc(head + tail).to_bytes(2, "little")
    frames = [(head + ID + tail)[:24], head + tail]
    assert FrameParser().feed(b"".join(frames)) == frames
    return head, tail


def test_a_frame_with_two_right_readings_is_noise():
    (head, tail), parser = two_readings(), Parser()
    pieces = parser.feed_all([ID + head + ID + tail[:12], tail[12:]]) + parser.flush()
    assert b"".join(noise.data for noise in pieces) == head + tail


def test_a_wrong_reading_that_is_complete_first_does_not_win():
    head, tail = two_readings()
    assert Parser().feed_all([ID + head, ID + tail[:10], ID + tail[10:]]) == [head + tail]


def test_a_short_id_in_both_many_packets_and_their_data():
    whole = reply(b"a1b" * 40)
    assert Parser(b"1").feed_all(b"1" + it for it in cut(whole, range(0, 125, 16))) == [whole]


def test_a_split_before_a_copy_in_the_data_beside_a_true_packet():
    whole, parser = reply(b"ab" + ID + b"cd"), Parser()
    assert parser.feed_all([ID + whole[:3], ID + whole[3:5], whole[5:]]) + parser.flush() == [whole]


def test_garbage_that_is_full_of_the_id_costs_one_check_a_byte(monkeypatch):
    checked = []
    monkeypatch.setattr(prefixed, "is_intact", checked.append)
    Parser().feed((ID + b"heartbeat") * 100)
    assert 800 < len(checked) < 900 + 40


def test_noise_and_damage_are_reported_without_the_id():
    parser, damaged = Parser(), OK[:-1] + b"\0"
    assert parser.feed(ID + b"\0" + OK) == [Noise(b"\0"), OK]
    assert parser.feed(ID + damaged) + parser.flush() == [Noise(damaged[:3]), Noise(damaged[3:])]
    assert parser.crc_errors == 1


def test_a_cut_frame_keeps_a_head_that_is_also_the_id():
    parser = Parser(b"\x0d")
    assert parser.feed(b"\x0d\x01" + OK) + parser.flush() == [Noise(b"\x0d\x01"), OK]


def test_half_an_id_is_noise_after_a_silence():
    parser = Parser(b"\xf0\xf1\xf2")
    assert (parser.feed(b"\xf0\xf1"), parser.partial) == ([], b"\xf0\xf1")
    assert (parser.flush(), parser.partial) == ([Noise(b"\xf0\xf1")], b"")


@pytest.mark.parametrize("prefix", IDS)
def test_random_streams_give_their_frames(prefix):
    """Several TCP splits that each fall just before a copy in the data can cost a frame."""
    random, lost = Random(prefix), 0
    for _ in range(150):
        frames = [
            reply(random.randbytes(size) + prefix * random.randrange(2), random.randrange(255))
            for size in random.choices(range(40), k=3)
        ]
        serial = b"".join(frames)
        stream = b"".join(prefix + it for it in cut(serial, random.sample(range(len(serial)), 2)))
        parser, chunks = Parser(prefix), cut(stream, random.sample(range(len(stream)), 4))
        found = [it for it in parser.feed_all(chunks) + parser.flush() if isinstance(it, bytes)]
        assert found == [it for it in frames if it in found]
        lost += len(frames) - len(found)
    assert lost <= 4


@given(st.sampled_from(IDS), st.lists(st.sampled_from([OK, *IDS]) | st.binary(max_size=30)))
def test_every_byte_is_accounted_for(prefix, chunks):
    parser = Parser(prefix)
    pieces = parser.feed_all(chunks) + parser.flush()
    passed_on = sum(len(it if isinstance(it, bytes) else it.data) for it in pieces)
    assert passed_on + sum(parser.dropped) == sum(map(len, chunks))
    assert sum(parser.dropped) % len(prefix) == 0
