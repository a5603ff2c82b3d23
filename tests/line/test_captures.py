"""Each capture in tests/captures runs as a test. docs/captures.md says how to add one."""

import json
import runpy
from pathlib import Path

import pytest

import rr_async as rr
from rr_async.cli.shared.explain.recognise import recognise
from rr_async.commands import iso15693, reader
from rr_async.line.capture.file import Entry, read_captures
from rr_async.wire.frames import Reply, Request
from rr_async.wire.parser import FrameParser
from tests.support import bitwise_crc, frame, virtual_time

pytestmark = virtual_time

FOLDER = Path(__file__).parents[1] / "captures"
# How each model introduces itself: the GetInfo that it takes, and the data of its answer.
IDENTITIES = {
    "rr9001": ("00 F0", "01 00 00 00 45 00 08 FF"),
    "rr3036": ("00 00", "01 00 00 00 45 00 0C FF"),
}


def each(pattern):
    return pytest.mark.parametrize("path", sorted(FOLDER.glob(pattern)), ids=lambda path: path.name)


def replies_in(turn):
    """What the reader answered, or nothing if a fault or a hidden byte leaves that open."""
    if any(entry.hidden or entry.kind == "lost" for entry in turn.heard):
        return []
    parser, request = FrameParser(), turn.request.data
    pieces = parser.feed(b"".join(entry.data for entry in turn.heard)) + parser.flush()
    if not all(isinstance(piece, bytes) and bitwise_crc(piece) == 0 for piece in pieces):
        return []
    replies = [Reply.from_frame(piece) for piece in pieces if piece != request]
    return replies if all(reply.address == request[1] for reply in replies) else []


def alone(turn, command, model, path):
    """Write a capture of this one exchange, after what brings a new bus up to it."""
    address = turn.request.data[1]
    get_info, identity = IDENTITIES[model]
    steps = [(frame(f"05 {address:02X} {get_info}"), frame(f"0C {address:02X} 00 {identity}"))]
    for mode in reader.Mode:
        switch = reader.SetMode(mode)
        if switch != command:
            steps.append((switch.request(model).to_frame(address), frame(f"04 {address:02X} 00")))
    entries = [Entry(0, "opened", "")]
    for request, reply in steps[isinstance(command, reader.GetInfo) :]:
        entries += [Entry(0, "sent", request.hex(" ").upper())]
        entries += [Entry(0.01, "received", reply.hex(" ").upper())]
    header = {"format": "rr-async capture", "version": 1, "url": "", "started": ""}
    lines = [json.dumps(header | {"baudrate": 19200, "networked": False}).encode() + b"\n"]
    lines += [entry.to_line() for entry in (*entries, turn.request, *turn.heard)]
    path.write_bytes(b"".join(lines))
    return f"replay://{path}"


async def check(turn, command, replies, scratch):
    """The driver takes the reply, as one model or the other, and gives what it says."""
    address, last, faults = turn.request.data[1], replies[-1], []
    for model in map(rr.Model, IDENTITIES):
        if (
            model not in command.models
            or command.request(model).to_frame(address) != turn.request.data
        ):
            continue
        async with rr.Bus(alone(turn, command, model, scratch), timeout=30, retries=0) as bus:
            try:
                result = await bus.reader(address, model).execute(command)
            except rr.StatusError as error:
                if error.status == last.status:
                    return
                faults.append(error)
            except rr.RRError as error:
                faults.append(error)
            else:
                if isinstance(command, iso15693.Scan):
                    last = last._replace(data=b"".join(reply.data for reply in replies))
                if isinstance(command, reader.GetInfo):
                    assert result.version == command.decode(last).version
                else:
                    assert result == command.decode(last)
                return
    pytest.fail(f"at {turn.request.time} s, {command} got {replies}: {list(map(str, faults))}")


async def check_exchanges(path, scratch):
    checked = set()
    for turn in (turn for capture in read_captures(path) for turn in capture.exchanges()):
        request, replies = turn.request.data, replies_in(turn)
        if turn.request.hidden or len(request) < 6 or not replies:
            continue
        known = recognise(Request(request[2], request[3], request[4:-2]))
        command = known and known.command
        # The line deals with these refusals itself, by asking in another dialect or mode.
        is_retried = replies[-1].status == 0x1F or (
            command == reader.GetInfo() and replies[-1].status
        )
        is_one_answer = len(replies) == 1 or isinstance(command, iso15693.Scan)
        if command and is_one_answer and not is_retried and (request, *replies) not in checked:
            checked.add((request, *replies))
            await check(turn, command, replies, scratch)
    return len(checked)


@each("*.jsonl")
async def test_every_intact_reply_is_understood(path, tmp_path):
    checked = await check_exchanges(path, tmp_path / "one.jsonl")
    assert checked or path.with_suffix(".py").exists(), "no reply is intact: add a program"


@each("*.py")
async def test_the_program_beside_a_capture(path):
    async with rr.Bus(f"replay://{path.with_suffix('.jsonl')}") as bus:
        await runpy.run_path(path)["program"](bus)


async def test_a_reply_that_the_driver_cannot_take_fails(tmp_path):
    request, too_long = frame("05 01 06 F0"), frame("06 01 00 01 01")
    entries = (
        Entry(1, "sent", request.hex(" ").upper()),
        Entry(1.01, "received", too_long.hex(" ").upper()),
    )
    header = (FOLDER / "format-1.jsonl").read_bytes().splitlines(keepends=True)[0]
    (tmp_path / "odd.jsonl").write_bytes(header + b"".join(entry.to_line() for entry in entries))
    with pytest.raises(pytest.fail.Exception, match="GetInput"):
        await check_exchanges(tmp_path / "odd.jsonl", tmp_path / "one.jsonl")
