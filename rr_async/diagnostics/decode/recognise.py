"""Turn a request's bytes back into the command that would send them."""

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from rr_async.commands import iso14443a as a
from rr_async.commands import iso14443b as b
from rr_async.commands import iso15693 as v
from rr_async.commands import reader, sri
from rr_async.commands.base import Command
from rr_async.wire.frames import RequestFrame
from rr_async.wire.model import Model

AnyCommand = Command[Any]
_Class = Callable[..., AnyCommand]


class Recognised(NamedTuple):
    """`command` is `None` if the data does not suit the command, and `problem` says why."""

    name: str
    command: AnyCommand | None
    problem: str = ""


class _Layout(NamedTuple):
    """`fields` is a struct format, with a last `*` for the rest. `build` defaults to `kind`."""

    kind: _Class
    fields: str = ""
    build: _Class | None = None


def _pattern(kind: _Class) -> _Layout:
    return _Layout(kind, "BBB", lambda on, off, times: kind(on / 20, off / 20, times))


def _mode(mode: str) -> _Layout:
    return _Layout(reader.SetMode, "", lambda: reader.SetMode(mode))


def _option(codes: dict[int, int], code: int) -> int:
    for option, its_code in codes.items():
        if its_code == code:
            return option
    raise ValueError(f"the manual lists no option {code}")


def _select_b(pupi: bytes, cid: int, framing: int, delays: int, size: int, rates: int) -> b.Select:
    return b.Select(
        pupi,
        cid,
        suppress_sof=bool(framing & 1),
        suppress_eof=bool(framing & 2),
        tr0=_option(b.TR0_CODES, delays & 0x0F),
        tr1=_option(b.TR1_CODES, delays >> 4),
        frame_size=_option(b.FRAME_SIZE_CODES, size),
        rate_to_card=_option(b.RATE_CODES, rates & 0x0F),
        rate_from_card=_option(b.RATE_CODES, rates >> 4),
    )


def _transparent(m: int, n: int, response_length: int, data: bytes) -> b.Transparent:
    return b.Transparent(data, response_length, (m << n) / b.CARRIER_HZ)


def _flag(byte: int) -> bool:
    if byte > 1:
        raise ValueError(f"a flag must be 0 or 1, not {byte}")
    return bool(byte)


_BOTH_DIALECTS = {
    0x00: _Layout(reader.GetInfo),
    0x01: _Layout(reader.CloseRf),
    0x02: _Layout(reader.OpenRf),
    0x03: _Layout(reader.WriteAddress, "B"),
    0x04: _Layout(reader.WriteScanTime, "B", lambda tenths: reader.WriteScanTime(tenths / 10)),
}
_RR3036_BY_STATE = {
    **_BOTH_DIALECTS,
    0x05: _mode("iso14443a"),
    0x06: _mode("iso15693"),
    0x07: _pattern(reader.SetLed),
    0x08: _pattern(reader.Beep),
    0x09: _mode("iso14443b"),
}
_INVENTORIES_BY_STATE = {
    0x00: _Layout(v.Inventory),
    0x01: _Layout(v.Inventory, "B"),
    0x02: _Layout(v.Scan, "", lambda: v.Scan(renew=False)),
    0x03: _Layout(v.Scan, "B", lambda afi: v.Scan(afi, renew=False)),
    0x06: _Layout(v.Scan),
    0x07: _Layout(v.Scan, "B"),
}
_ISO15693_BY_CMD = {
    0x02: _Layout(v.StayQuiet),
    0x20: _Layout(v.ReadBlock, "B"),
    0x21: _Layout(v.WriteBlock, "B*"),
    0x22: _Layout(v.LockBlock, "B"),
    0x23: _Layout(v.ReadBlocks, "BB"),
    0x25: _Layout(v.Select),
    0x26: _Layout(v.ResetToReady),
    0x27: _Layout(v.WriteAfi, "B"),
    0x28: _Layout(v.LockAfi),
    0x29: _Layout(v.WriteDsfid, "B"),
    0x2A: _Layout(v.LockDsfid),
    0x2B: _Layout(v.GetSystemInfo),
}
_BY_STATE_AND_CMD = {
    0xF0: {
        **_BOTH_DIALECTS,
        0x05: _Layout(
            reader.SetOutputs, "B", lambda bits: reader.SetOutputs(bool(bits & 1), bool(bits & 2))
        ),
        0x06: _Layout(reader.GetInput),
        0x07: _Layout(reader.SetRelay, "B", lambda bits: reader.SetRelay(not bits & 1)),
    },
    0x10: {
        0x41: _Layout(a.Request, "B", lambda mode: a.Request(_flag(mode))),
        0x42: _Layout(a.Anticoll, "x"),
        0x43: _Layout(a.Select, "4s"),
        0x44: _Layout(a.Authenticate, "BB"),
        0x45: _Layout(a.Halt),
        0x46: _Layout(a.Read, "B"),
        0x47: _Layout(a.Write, "B16s"),
        0x48: _Layout(a.Increment, "Bi"),
        0x49: _Layout(a.Decrement, "Bi"),
        0x4A: _Layout(a.Restore, "B"),
        0x4B: _Layout(a.Transfer, "B"),
        0x4C: _Layout(a.LoadKey, "BB6s"),
        0x53: _Layout(a.CheckWrite, "4sBB16s"),
        0x61: _Layout(a.ReadEeprom, "BB"),
        0x62: _Layout(a.WriteEeprom, "Bx*"),
        0x70: _Layout(a.Value, "BBiB"),
        0x71: _Layout(a.Anticoll2, "Bx", lambda several: a.Anticoll2(_flag(several))),
        0x72: _Layout(a.Authenticate2, "BBB"),
        0x73: _Layout(a.AuthenticateKey, "BB6s"),
        0x78: _Layout(a.InitValue, "Bi"),
        0x79: _Layout(a.ReadValue, "B"),
        0x7A: _Layout(a.UltralightAnticoll, "x"),
        0x7B: _Layout(a.UltralightWrite, "B4s"),
    },
    0x1B: {
        0x81: _Layout(b.Request, "B", lambda mode: b.Request(_flag(mode))),
        0x82: _Layout(b.Request, "BB", lambda mode, afi: b.Request(_flag(mode), afi)),
        0x83: _Layout(b.Anticoll, "B", lambda mode: b.Anticoll(_flag(mode))),
        0x84: _Layout(b.Anticoll, "BB", lambda mode, afi: b.Anticoll(_flag(mode), afi)),
        0x85: _Layout(b.Select, "4sBBBBB", _select_b),
        0x86: _Layout(b.Halt, "4s"),
        0x89: _Layout(b.Transparent, "BBxB*", _transparent),
    },
    0x11: {
        0x01: _Layout(sri.Initiate),
        0x02: _Layout(sri.Select, "B"),
        0x03: _Layout(sri.Completion),
        0x04: _Layout(sri.ReadBlock, "B"),
        0x05: _Layout(sri.WriteBlock, "B4s"),
        0x08: _Layout(sri.GetUid),
        0x09: _Layout(sri.ResetToInventory),
        0x0A: _Layout(sri.PCall16),
        0x0B: _Layout(sri.SlotMarker, "B"),
    },
}


def recognise(request: RequestFrame) -> Recognised | None:
    """Return `None` if no manual lists this Cmd and State."""
    layout = _layout_of(request.cmd, request.state)
    if layout is None:
        return None
    name = name_of(layout.kind)
    try:
        command = (layout.build or layout.kind)(*_unpack(layout.fields, request.data))
    except struct.error:
        return Recognised(name, None, "the data has the wrong length")
    except (TypeError, ValueError) as error:
        return Recognised(name, None, str(error))
    model = Model.RR9001 if request.state == 0xF0 else Model.RR3036
    if command.request(model).state != request.state:
        return Recognised(name, None, f"State {request.state:02X} does not suit it")
    return Recognised(name, command)


def name_of(kind: _Class) -> str:
    """Name a class as callers import it, such as `iso15693.Scan`."""
    family = next(m for m in (reader, v, a, b, sri) if getattr(m, kind.__name__, None) is kind)
    return f"{family.__name__.rpartition('.')[2]}.{kind.__name__}"


def _layout_of(cmd: int, state: int) -> _Layout | None:
    if state > 0x0F:
        return _BY_STATE_AND_CMD.get(state, {}).get(cmd)
    if cmd == 0x00:
        return _RR3036_BY_STATE.get(state)
    if cmd == 0x01:
        return _INVENTORIES_BY_STATE.get(state)
    return _with_uid(_ISO15693_BY_CMD[cmd], state) if cmd in _ISO15693_BY_CMD else None


def _with_uid(layout: _Layout, state: int) -> _Layout:
    kind = layout.kind
    options: dict[str, int] = {}
    if kind in (v.ReadBlock, v.ReadBlocks):
        options["block_size"] = 8 if state & 4 else 4
    elif hasattr(kind, "option_flag"):
        options["option_flag"] = not state & 8
    if state & 1:
        target = v.ALL if kind is v.ResetToReady else v.SELECTED
        return _Layout(kind, layout.fields, lambda *rest: kind(target, *rest, **options))
    return _Layout(kind, "8s" + layout.fields, lambda uid, *rest: kind(uid[::-1], *rest, **options))


def _unpack(layout: str, data: bytes) -> tuple[Any, ...]:
    fixed = "<" + layout.removesuffix("*")
    if layout.endswith("*"):
        return (*struct.unpack_from(fixed, data), data[struct.calcsize(fixed) :])
    return struct.unpack(fixed, data)
