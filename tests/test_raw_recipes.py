"""The recipes of docs/protocol.md send the listed bytes, and read a sibling's replies."""

import asyncio
from contextlib import suppress

import pytest

import rr_async as rr
from tests.support import frame, virtual_time
from tests.test_docs import examples

RECIPES = {}
exec(examples("docs/protocol.md"), RECIPES)

UID = rr.Uid("E0040150D446C728")
EAS = "03 E0 00 44 00 00 03 23 {} 04 28 C7 46 D4 50 01 04 E0"
GET_INFO = {
    "rr9001": {"00 F0": "03 08 00 00 45 00 08 1E"},
    "rr3036": {"00 00": "03 06 00 00 45 00 0C 1E"},
}
# Each command's Cmd, State and data, with the data of its reply.
CASES = [
    ("rr9001", "use_antenna", (3,), {"08 F0 04": "", "09 F0": "04"}, 4),
    ("rr9001", "set_power", (5,), {"20 F0 05": "", "22 F0": "85 40"}, (5, True)),
    ("rr9001", "set_eas", (UID, True), {EAS.format("A2"): ""}, None),
    ("rr9001", "set_eas", (UID, False), {EAS.format("A3"): ""}, None),
    (
        "rr3036",
        "select_at_level",
        (2,),
        {"4D 10 00": "33 44 55 80", "4E 10 33 44 55 80": "20"},
        (b"\x33\x44\x55\x80", 0x20),
    ),
    (
        "rr3036",
        "select_at_level",
        (3,),
        {"4F 10 00": "01 02 03 04", "50 10 01 02 03 04": "00"},
        (b"\x01\x02\x03\x04", 0),
    ),
    ("rr3036", "exchange_a", (b"\x60", 2), {"89 10 A6 0D 01 02 60": "00 04"}, b"\x00\x04"),
]


@pytest.mark.parametrize(("model", "name", "arguments", "script", "result"), CASES)
async def test_on_a_sibling(model, name, arguments, script, result):
    heard, hung_up = [], asyncio.Event()

    async def sibling(incoming, outgoing):
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while size := await incoming.readexactly(1):
                heard.append((await incoming.readexactly(size[0]))[1:-2].hex(" ").upper())
                data = (GET_INFO[model] | script)[heard[-1]]
                outgoing.write(frame(f"{len(data.split()) + 4:02X} 01 00 {data}"))
        outgoing.close()
        hung_up.set()

    async with await asyncio.start_server(sibling, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        async with rr.Bus(f"socket://127.0.0.1:{port}", timeout=10, probe_timeout=10) as bus:
            assert await RECIPES[name](bus.reader(1, model), *arguments) == result
        await hung_up.wait()
    assert [command for command in heard if command not in GET_INFO[model]] == list(script)


@virtual_time
@pytest.mark.parametrize(("model", "name", "arguments"), [case[:3] for case in CASES])
async def test_a_reader_without_the_command_refuses(line, bus, model, name, arguments):
    line.add_reader(1, model)
    with pytest.raises(rr.StatusError):
        await RECIPES[name](bus.reader(1), *arguments)
