"""Every command and variant of `literal`, through a bus to a simulated reader."""

import pytest

import rr_async as rr
from rr_async import sim
from rr_async.commands import iso14443a as a
from rr_async.commands import iso14443b as b
from rr_async.commands import iso15693 as v
from rr_async.commands import reader as r
from rr_async.commands import sri
from rr_async.wire.model import Model
from tests.commands import literal
from tests.commands.literal import CARD_B, EM, KEY, NXP, PUBLIC_COMMANDS, PUPI, SIXTEEN, TI, H
from tests.support import frame, virtual_time

A = a.KeyType.A


class Bench:
    """A simulated reader. Each family's check prepares a tag, runs a command, and checks it."""

    def __init__(self, line, device, reader, case):
        self.line, self.device, self.reader, self.case = line, device, reader, case
        self.command = case.command

    async def prepare(self, *commands):
        for command in commands:
            await self.reader.execute(command)

    async def run(self):
        result = await self.reader.execute(self.command)
        assert any(
            sent.frame == frame(self.case.request) and sent.executed for sent in self.line.log
        )
        return result


async def check_reader(bench):
    device, command = bench.device, bench.command
    device.rf_on = not isinstance(command, r.OpenRf)
    device.input = bench.case.result
    device.relay = command == r.SetRelay(False)
    result = await bench.run()
    match command:
        case r.GetInfo():
            assert (result.address, result.model, result.scan_time) == (3, device.model, 3.0)
        case r.CloseRf() | r.OpenRf():
            assert device.rf_on is isinstance(command, r.OpenRf)
        case r.WriteAddress(address):
            assert device.address == bench.reader.address == address
        case r.WriteScanTime(seconds):
            assert device.scan_time == seconds
        case r.SetOutputs(output1, output2):
            assert device.outputs == (output1, output2)
        case r.SetRelay(active):
            assert device.relay is active
        case r.SetMode(mode):
            assert device.mode == mode
        case _:
            assert result == bench.case.result


async def check_iso15693(bench):
    command = bench.command
    size = len(command.data) if hasattr(command, "data") else getattr(command, "block_size", 4)
    uid = command.uid if getattr(command, "uid", None) in (TI, EM) else NXP
    state = H(bench.case.request)[3]
    tag = sim.Iso15693Tag(
        uid, blocks=32, block_size=size, write_types="B" if state & 8 else "A", afi=0x31, dsfid=1
    )
    tag.memory[:] = range(len(tag.memory))
    if isinstance(command, v.WriteAfi):
        tag.afi = 0
    bench.device.add(tag)
    if getattr(command, "uid", None) is v.SELECTED:
        await bench.prepare(v.Select(uid))
    if isinstance(command, v.ResetToReady):
        await bench.prepare(v.StayQuiet(uid))

    def stored(block):
        return v.Block(bytes(tag.memory[block * size : (block + 1) * size]), False)

    result = await bench.run()
    match command:
        case v.Inventory():
            assert result == v.Sighting(uid, 1)
        case v.Scan():
            assert (result.tags, result.complete) == ((v.Sighting(uid, 1),), True)
        case v.StayQuiet() | v.Select() | v.ResetToReady():
            states = {v.StayQuiet: "quiet", v.Select: "selected", v.ResetToReady: "ready"}
            assert bench.device.state_of(tag) == states[type(command)]
        case v.ReadBlock(block=block):
            assert result == stored(block)
        case v.ReadBlocks(first=first, count=count):
            assert list(result) == [stored(first + n) for n in range(count)]
        case v.WriteBlock(block=block, data=data):
            assert stored(block).data == data
        case v.LockBlock(block=block):
            assert tag.locked_blocks == {block}
        case v.WriteAfi(afi=afi):
            assert tag.afi == afi
        case v.WriteDsfid(dsfid=dsfid):
            assert tag.dsfid == dsfid
        case v.LockAfi() | v.LockDsfid():
            is_afi = isinstance(command, v.LockAfi)
            assert (tag.afi_locked, tag.dsfid_locked) == (is_afi, not is_afi)
        case _:
            assert result == v.SystemInfo(uid, 1, 0x31, 32, 4, 1)


async def check_iso14443a(bench):
    command = bench.command
    if isinstance(command, a.UltralightAnticoll | a.UltralightWrite):
        card = sim.UltralightCard("04112233445580")
        steps = [a.Request(), a.UltralightAnticoll()]
    else:
        card = sim.ClassicCard("DEADBEEF", "4k")
        card.set_trailer(2, key_a=H(KEY))
        card.set_value(5, -1000)
        card.memory[64:80] = bytes(16) if isinstance(command, a.Write) else H(SIXTEEN)
        opener = a.AuthenticateKey(A, 1, b"\xff" * 6)
        steps = [a.Request(), a.Anticoll(), a.Select(card.uid), opener, a.Restore(5)]
    bench.device.add(card)
    kinds = [type(step) for step in steps]
    kind = a.Anticoll if isinstance(command, a.Anticoll2) else type(command)
    await bench.prepare(*steps[: kinds.index(kind) if kind in kinds else None])
    if isinstance(command, a.ReadEeprom):
        await bench.prepare(a.WriteEeprom(command.offset, bench.case.result))

    result = await bench.run()
    match command:
        case a.Request():
            assert result == card.atqa
        case a.Select():
            assert result == card.sak
        case a.Authenticate() | a.Authenticate2() | a.AuthenticateKey():
            assert bench.device.state_of(card) == "active"
        case a.Halt():
            assert bench.device.state_of(card) == "halt"
        case a.Write(number, data) | a.UltralightWrite(number, data):
            assert card.memory[number * len(data) : (number + 1) * len(data)] == data
        case a.InitValue(block, value):
            assert card.value(block) == value
        case a.Increment() | a.Decrement() | a.Restore():
            await bench.prepare(a.Transfer(6))
            assert card.value(6) == {a.Increment: 0, a.Decrement: -1001, a.Restore: -1000}[kind]
        case a.Transfer(block):
            assert card.value(block) == -1000
        case a.Value(operation, _, _, target):
            assert card.value(target) == {0xC0: -1256, 0xC1: -993, 0xC2: -1000}[operation]
        case a.LoadKey(key_type, slot, key):
            card.set_trailer(3, key_b=key)
            assert await bench.reader.execute(a.Authenticate2(key_type, 3, slot)) is None
        case a.WriteEeprom(offset, data):
            assert await bench.reader.execute(a.ReadEeprom(offset, len(data))) == data
        case _:
            assert result == bench.case.result


async def check_iso14443b(bench):
    command, expected = bench.command, bench.case.result
    heard = []
    card = sim.TypeBCard(
        PUPI,
        responder=lambda data: heard.append(data) or expected,
        application_data=CARD_B.application_data,
        afi=0x10,
        mbli=getattr(expected, "mbli", 0),
    )
    bench.device.add(card)
    steps = {b.Select: 1, b.Halt: 2, b.Transparent: 2}.get(type(command), 0)
    await bench.prepare(*[b.Request(), b.Select(H(PUPI))][:steps])
    assert await bench.run() == expected
    states = {b.Select: "active", b.Transparent: "active", b.Halt: "halt"}
    assert bench.device.state_of(card) == states.get(type(command), "ready")
    assert heard == ([command.data] if isinstance(command, b.Transparent) else [])


async def check_sri(bench):
    command = bench.command
    data = bench.case.result if isinstance(command, sri.ReadBlock) else b""
    tag = bench.device.add(sim.SriTag("D0021C1122334455", data=data, chip_ids=[0x5A, 0]))
    steps = {sri.Initiate: 0, sri.Select: 1, sri.PCall16: 1, sri.SlotMarker: 1}
    await bench.prepare(*[sri.Initiate(), sri.Select(0x5A)][: steps.get(type(command), 2)])
    assert await bench.run() == bench.case.result
    if isinstance(command, sri.WriteBlock):
        assert tag.memory[28:32] == command.data
    if state := {sri.Completion: "deactivated", sri.ResetToInventory: "inventory"}.get(
        type(command)
    ):
        assert bench.device.state_of(tag) == state


LITE_SCANS = [case for case in literal.ISO15693 if Model.LITE in case.command.models]
RUNS = [
    pytest.param(check, case, model or case.model, id=f"{model or case.model} {case}")
    for check, cases, model in [
        (check_reader, literal.READER, None),
        (check_iso15693, literal.ISO15693, Model.RR9001),
        (check_iso15693, literal.ISO15693, Model.RR3036),
        (check_iso15693, LITE_SCANS, Model.LITE),
        (check_iso14443a, literal.ISO14443A, None),
        (check_iso14443b, literal.ISO14443B, None),
        (check_sri, literal.SRI, None),
    ]
    for case in cases
]


def test_every_public_command_is_run():
    assert {type(run.values[1].command) for run in RUNS} == PUBLIC_COMMANDS


@virtual_time
@pytest.mark.parametrize(("check", "case", "model"), RUNS)
async def test_on_the_simulator(check, case, model):
    line = sim.SimLine()
    device = line.add_reader(3, model)
    async with rr.Bus(line.url) as bus:
        await check(Bench(line, device, bus.reader(3), case))


@virtual_time
@pytest.mark.parametrize("model", Model)
async def test_what_a_model_lacks_is_not_sent(model):
    line = sim.SimLine()
    line.add_reader(3, model)
    lacking = [case.command for case in literal.LISTED if model not in case.command.models]
    async with rr.Bus(line.url) as bus:
        await bus.reader(3).info()
        line.log.clear()
        for command in lacking:
            with pytest.raises(rr.UnsupportedError):
                await bus.reader(3).execute(command)
    assert lacking
    assert not line.log


@virtual_time
async def test_raw():
    line = sim.SimLine()
    line.add_reader(3)
    async with rr.Bus(line.url) as bus:
        assert await bus.reader(3).raw(0x06, 0xF0) == rr.RawReply(0, b"\1")
        with pytest.raises(rr.StatusError, match="does not know"):
            await bus.reader(3).execute(literal.RAW.command)
