"""Each capture in tests/captures runs as a test. docs/captures.md says how to add one."""

import asyncio
import json
import re
import runpy
from pathlib import Path

import pytest

import rr_async as rr
from rr_async.commands import iso15693, reader
from rr_async.diagnostics.decode.recognise import recognise
from rr_async.line.capture.file import CaptureEntry, read_captures
from rr_async.sim import SimLine
from rr_async.wire.frames import Reply, RequestFrame
from rr_async.wire.parser import FrameParser
from tests.support import MODELS, bitwise_crc, frame, virtual_time

pytestmark = virtual_time

FOLDER = Path(__file__).parents[1] / "captures"
# How each model introduces itself: the GetInfo that it takes, and the data of its answer.
IDENTITIES = {
    "rr9001": ("00 F0", "01 00 00 00 45 00 08 FF"),
    "rr3036": ("00 00", "01 00 00 00 45 00 0C FF"),
}
INFO_SIZE = 8


def each(pattern):
    return pytest.mark.parametrize("path", sorted(FOLDER.glob(pattern)), ids=lambda path: path.name)


def replies_in(turn):
    """Return the reader's intact replies, and whether nothing else came but an echo."""
    request = turn.request.data
    chunks = [entry.data for entry in turn.heard if entry.kind == "received"]
    parser = FrameParser()
    pieces = [piece for piece in parser.feed(b"".join(chunks)) + parser.flush() if piece != request]
    frames = [piece for piece in pieces if isinstance(piece, bytes) and bitwise_crc(piece) == 0]
    replies = [Reply.from_frame(piece) for piece in frames if piece[1] == request[1]]
    return replies, len(replies) == len(pieces) and len(chunks) == len(turn.heard)


def alone(turn, command, model, path):
    """Write a capture of this one exchange, after what brings a new bus up to it."""
    address = turn.request.data[1]
    get_info, identity = IDENTITIES[model]
    steps = [(frame(f"05 {address:02X} {get_info}"), frame(f"0C {address:02X} 00 {identity}"))]
    for mode in reader.Mode:
        switch = reader.SetMode(mode)
        if switch != command:
            steps.append((switch.request(model).to_frame(address), frame(f"04 {address:02X} 00")))
    entries = [CaptureEntry(0, "opened", "")]
    for request, reply in steps[isinstance(command, reader.GetInfo) :]:
        entries += [CaptureEntry(0, "sent", request.hex(" ").upper())]
        entries += [CaptureEntry(0.01, "received", reply.hex(" ").upper())]
    header = {"format": "rr-async capture", "version": 1, "url": "", "started": ""}
    lines = [json.dumps(header | {"baudrate": 19200, "networked": False}).encode() + b"\n"]
    lines += [entry.to_line() for entry in (*entries, turn.request, *turn.heard)]
    path.write_bytes(b"".join(lines))
    return f"replay://{path}"


async def outcomes(turn, command, scratch):
    """Return the driver's result or error, for each model that would send this request."""
    address, found = turn.request.data[1], []
    for model in map(rr.Model, IDENTITIES):
        if (
            model not in command.models
            or command.request(model).to_frame(address) != turn.request.data
        ):
            continue
        async with rr.Bus(alone(turn, command, model, scratch), timeout=30, retries=0) as bus:
            try:
                found.append(await bus.reader(address, model).execute(command))
            except rr.RRError as error:
                found.append(error)
    return found


def says(command, replies, outcome):
    """Whether `outcome` is the meaning of `replies`. Only a scan has several."""
    if isinstance(outcome, rr.RRError):
        return isinstance(outcome, rr.StatusError) and outcome.status == replies[-1].status
    whole = replies[-1]._replace(data=b"".join(reply.data for reply in replies))
    if isinstance(command, reader.GetInfo):
        return command.fits(whole.data) and outcome.version == command.decode(whole).version
    is_scan = isinstance(command, iso15693.Scan)
    return (is_scan or command.fits(whole.data)) and outcome == command.decode(whole)


async def check_clean(turn, command, replies, scratch):
    """The driver takes the reply, as one model or the other, and gives what it says."""
    found = await outcomes(turn, command, scratch)
    if not any(says(command, replies, outcome) for outcome in found):
        pytest.fail(f"at {turn.request.time} s, {command} got {replies}: {list(map(str, found))}")


async def check_troubled(turn, command, replies, scratch):
    """After silence, noise or a clash, the driver fails, or gives what an intact reply says."""
    readings = [[reply] for reply in replies] + [replies] * bool(replies)
    for outcome in await outcomes(turn, command, scratch):
        is_failure = isinstance(outcome, rr.RRError)
        if not (is_failure or any(says(command, reading, outcome) for reading in readings)):
            pytest.fail(f"at {turn.request.time} s, {command} gave {outcome} for {turn.heard}")


def judged(capture):
    """After trouble, what a reader sends may be a late reply, until it has answered a GetInfo."""
    doubted = set()
    for turn in capture.exchanges():
        address, (replies, is_clean) = turn.request.data[1:2], replies_in(turn)
        is_info = turn.request.data[2:3] == b"\x00"
        if is_clean and is_info and [len(reply.data) for reply in replies] == [INFO_SIZE]:
            doubted.discard(address)
        yield turn, replies, is_clean and address not in doubted
        if not (is_clean and replies):
            doubted.add(address)


async def check_capture(path, scratch):
    """Return the number of different exchanges and refused ports that were checked."""
    checked = set()
    for number, capture in enumerate(read_captures(path), 1):
        if (turns := capture.requests()) and (first := turns[0].request).kind == "refused":
            checked.add(first)
            with pytest.raises(rr.LinkError, match=re.escape(first.text)):
                await rr.Bus(f"replay://{path}#{number}").open()
        for turn, replies, is_clean in judged(capture):
            request = turn.request.data
            if turn.request.hidden or len(request) < 6 or request[1] == rr.BROADCAST:
                continue
            known = recognise(RequestFrame(request[2], request[3], request[4:-2]))
            command, key = known and known.command, (request, is_clean, *replies)
            if not command or key in checked:
                continue
            checked.add(key)
            is_clean &= is_final(command, replies)
            await (check_clean if is_clean else check_troubled)(turn, command, replies, scratch)
    return len(checked)


def is_final(command, replies):
    """The line deals with some refusals itself, by asking in another dialect or mode."""
    if not replies or replies[-1].status == 0x1F:
        return False
    if command == reader.GetInfo() and replies[-1].status:
        return False
    return len(replies) == 1 or (isinstance(command, iso15693.Scan) and replies[-1].status != 0)


@each("*.jsonl")
async def test_every_exchange_is_understood(path, tmp_path):
    checked = await check_capture(path, tmp_path / "one.jsonl")
    assert checked or path.with_suffix(".py").exists(), "it has nothing to check: add a program"


@each("*.py")
async def test_the_program_beside_a_capture(path):
    async with rr.Bus(f"replay://{path.with_suffix('.jsonl')}") as bus:
        await runpy.run_path(path)["program"](bus)


def capture_of(folder, *entries):
    header = (FOLDER / "format-1.jsonl").read_bytes().splitlines(keepends=True)[0]
    (folder / "odd.jsonl").write_bytes(header + b"".join(entry.to_line() for entry in entries))
    return folder / "odd.jsonl"


def get_input(folder, reply):
    return capture_of(
        folder,
        CaptureEntry(1, "sent", frame("05 01 06 F0").hex(" ").upper()),
        CaptureEntry(1.01, "received", reply.hex(" ").upper()),
    )


async def test_a_reply_that_the_driver_cannot_take_fails(tmp_path):
    too_long = get_input(tmp_path, frame("06 01 00 01 01"))
    with pytest.raises(pytest.fail.Exception, match="GetInput"):
        await check_capture(too_long, tmp_path / "one.jsonl")


async def test_a_result_from_a_damaged_reply_fails(tmp_path, monkeypatch):
    async def make_up(_reader, _command):
        return True

    damaged = get_input(tmp_path, bytes.fromhex("05 01 00 01 00 00"))
    assert await check_capture(damaged, tmp_path / "one.jsonl") == 1
    monkeypatch.setattr(rr.Reader, "execute", make_up)
    with pytest.raises(pytest.fail.Exception, match="gave True"):
        await check_capture(damaged, tmp_path / "one.jsonl")


@pytest.mark.parametrize("seed", range(2))
async def test_a_faulty_line_is_no_fault_of_the_driver(tmp_path, seed):
    line, path = SimLine(seed=seed), tmp_path / "faulty.jsonl"
    for address, model in enumerate(MODELS):
        line.add_reader(address, model).add_tags(3)
    line.echo = bool(seed)
    line.inject_randomly(0.2)
    bus = rr.Bus(line.url, record=path)
    async with bus, rr.Monitor(map(bus.reader, range(3)), cards=True):
        await asyncio.sleep(30)
    assert await check_capture(path, tmp_path / "one.jsonl") > 20


async def test_a_port_that_would_not_open_is_checked(tmp_path):
    refused = capture_of(tmp_path, CaptureEntry(0, "refused", "there is no such port"))
    assert await check_capture(refused, tmp_path / "one.jsonl") == 1
