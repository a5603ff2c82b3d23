"""Every command and variant with its bytes, worked out from the manuals' tables.

Frames are for reader 3, from Len to the last data byte.
"""

from typing import NamedTuple

from rr_async.commands import Command, sri
from rr_async.commands import iso14443a as a
from rr_async.commands import iso14443b as b
from rr_async.commands import iso15693 as v
from rr_async.commands import reader as r
from rr_async.commands.iso14443a import KeyType, ValueOperation
from rr_async.commands.iso15693 import ALL, SELECTED, Block, ScanRound, Sighting, SystemInfo
from rr_async.commands.raw import Raw, RawReply
from rr_async.wire.model import Model
from rr_async.wire.uid import Uid

FAMILIES = (r, v, a, b, sri)
PUBLIC_COMMANDS = {
    kind
    for family in FAMILIES
    for kind in map(vars(family).get, family.__all__)
    if isinstance(kind, type) and issubclass(kind, Command)
}


class Case(NamedTuple):
    command: Command
    request: str
    reply: str = "04 03 00"
    result: object = None
    model: Model = Model.RR3036

    def __str__(self):
        return f"{type(self.command).__name__} {self.request}"


H = bytes.fromhex
NXP, NXP_WIRE = Uid("E0040150D446C728"), "28 C7 46 D4 50 01 04 E0"
TI, TI_WIRE = Uid("E007000012345678"), "78 56 34 12 00 00 07 E0"
EM, EM_WIRE = Uid("E016000012345678"), "78 56 34 12 00 00 16 E0"
FOUR, EIGHT = "11 22 33 44", "11 22 33 44 55 66 77 88"
SIXTEEN = "00 01 02 03 04 05 06 07 08 09 0A 0B 0C 0D 0E 0F"
KEY = "A0 A1 A2 A3 A4 A5"
TRAILER = f"{KEY} FF 07 80 69 B0 B1 B2 B3 B4 B5"
CARD, PUPI = "DE AD BE EF", "01 02 03 04"
ATQB = f"0F 03 00 {PUPI} A1 A2 A3 A4 00 81 71"
CARD_B = b.CardInfo(H(PUPI), H("A1A2A3A4"), H("008171"))
ONE_TAG = f"0D 03 00 2A {NXP_WIRE}"
SEEN = Sighting(NXP, 0x2A)
OLD, LITE = Model.RR9001, Model.LITE

# fmt: off
READER = [
    Case(r.GetInfo(), "05 03 00 F0", "0C 03 00 03 08 00 00 45 00 08 1E",
         r.ReaderInfo(3, OLD, (3, 8), 0x45, 0x08, 3.0), OLD),
    Case(r.GetInfo(), "05 03 00 F0", "0C 03 00 01 02 00 00 46 00 08 03",
         r.ReaderInfo(3, LITE, (1, 2), 0x46, 0x08, 0.3), LITE),
    Case(r.GetInfo(), "05 03 00 00", "0C 03 00 03 06 00 00 45 00 0C FF",
         r.ReaderInfo(3, Model.RR3036, (3, 6), 0x45, 0x0C, 25.5)),
    Case(r.CloseRf(), "05 03 01 F0", model=OLD),
    Case(r.CloseRf(), "05 03 01 F0", model=LITE),
    Case(r.CloseRf(), "05 03 00 01"),
    Case(r.OpenRf(), "05 03 02 F0", model=OLD),
    Case(r.OpenRf(), "05 03 02 F0", model=LITE),
    Case(r.OpenRf(), "05 03 00 02"),
    Case(r.WriteAddress(254), "06 03 03 F0 FE", model=OLD),
    Case(r.WriteAddress(9), "06 03 00 03 09"),
    Case(r.WriteScanTime(0.3), "06 03 04 F0 03", model=OLD),
    Case(r.WriteScanTime(25.5), "06 03 00 04 FF"),
    Case(r.SetOutputs(True, False), "06 03 05 F0 01", model=OLD),
    Case(r.SetOutputs(False, True), "06 03 05 F0 02", model=OLD),
    Case(r.GetInput(), "05 03 06 F0", "05 03 00 01", True, OLD),
    Case(r.GetInput(), "05 03 06 F0", "05 03 00 FE", False, OLD),
    Case(r.SetRelay(True), "06 03 07 F0 00", model=OLD),
    Case(r.SetRelay(False), "06 03 07 F0 01", model=OLD),
    Case(r.SetMode("iso14443a"), "05 03 00 05"),
    Case(r.SetMode("iso15693"), "05 03 00 06"),
    Case(r.SetMode("iso14443b"), "05 03 00 09"),
    Case(r.SetLed(0.1, 0.5, 3), "08 03 00 07 02 0A 03"),
    Case(r.Beep(0.05, 0, 1), "08 03 00 08 01 00 01"),
]

ISO15693 = [
    Case(v.Inventory(), "05 03 01 00", ONE_TAG, SEEN),
    Case(v.Inventory(0x31), "06 03 01 01 31", ONE_TAG, SEEN),
    Case(v.Scan(), "05 03 01 06", f"16 03 00 2A {NXP_WIRE} 00 {TI_WIRE}",
         ScanRound((SEEN, Sighting(TI, 0)), 0)),
    Case(v.Scan(renew=False), "05 03 01 02", ONE_TAG, ScanRound((SEEN,), 0)),
    Case(v.Scan(0x31), "06 03 01 07 31", f"0D 03 0B 2A {NXP_WIRE}", ScanRound((SEEN,), 0x0B)),
    Case(v.Scan(0, renew=False), "06 03 01 03 00", ONE_TAG, ScanRound((SEEN,), 0)),
    Case(v.StayQuiet(NXP), f"0D 03 02 00 {NXP_WIRE}"),
    Case(v.ReadBlock(NXP, 2), f"0E 03 20 00 {NXP_WIRE} 02", f"09 03 00 00 {FOUR}",
         Block(H(FOUR), False)),
    Case(v.ReadBlock(SELECTED, 2), "06 03 20 01 02", f"09 03 00 01 {FOUR}", Block(H(FOUR), True)),
    Case(v.ReadBlock(EM, 20, 8), f"0E 03 20 04 {EM_WIRE} 14", f"0D 03 00 FE {EIGHT}",
         Block(H(EIGHT), False)),
    Case(v.ReadBlock(SELECTED, 20, 8), "06 03 20 05 14", f"0D 03 00 01 {EIGHT}",
         Block(H(EIGHT), True)),
    Case(v.WriteBlock(TI, 2, H(FOUR)), f"12 03 21 00 {TI_WIRE} 02 {FOUR}"),
    Case(v.WriteBlock(NXP, 2, H(FOUR), True), f"12 03 21 00 {NXP_WIRE} 02 {FOUR}"),
    Case(v.WriteBlock(SELECTED, 2, H(FOUR), True), f"0A 03 21 01 02 {FOUR}"),
    Case(v.WriteBlock(NXP, 2, H(FOUR)), f"12 03 21 08 {NXP_WIRE} 02 {FOUR}"),
    Case(v.WriteBlock(SELECTED, 2, H(FOUR), False), f"0A 03 21 09 02 {FOUR}"),
    Case(v.WriteBlock(EM, 20, H(EIGHT)), f"16 03 21 04 {EM_WIRE} 14 {EIGHT}"),
    Case(v.WriteBlock(SELECTED, 20, H(EIGHT), True), f"0E 03 21 05 14 {EIGHT}"),
    Case(v.WriteBlock(EM, 20, H(EIGHT), False), f"16 03 21 0C {EM_WIRE} 14 {EIGHT}"),
    Case(v.WriteBlock(SELECTED, 20, H(EIGHT), False), f"0E 03 21 0D 14 {EIGHT}"),
    Case(v.LockBlock(TI, 5), f"0E 03 22 00 {TI_WIRE} 05"),
    Case(v.LockBlock(SELECTED, 5, True), "06 03 22 01 05"),
    Case(v.LockBlock(NXP, 5), f"0E 03 22 08 {NXP_WIRE} 05"),
    Case(v.LockBlock(SELECTED, 5, False), "06 03 22 09 05"),
    Case(v.ReadBlocks(NXP, 1, 2), f"0F 03 23 00 {NXP_WIRE} 01 02",
         f"0E 03 00 00 {FOUR} 01 55 66 77 88", (Block(H(FOUR), False), Block(H("55667788"), True))),
    Case(v.ReadBlocks(SELECTED, 0, 28), "07 03 23 01 00 1C", "90 03 00" + f" 00 {FOUR}" * 28,
         (Block(H(FOUR), False),) * 28),
    Case(v.ReadBlocks(EM, 13, 15, 8), f"0F 03 23 04 {EM_WIRE} 0D 0F",
         "8B 03 00" + f" 01 {EIGHT}" * 15, (Block(H(EIGHT), True),) * 15),
    Case(v.ReadBlocks(SELECTED, 20, 1, 8), "07 03 23 05 14 01", f"0D 03 00 00 {EIGHT}",
         (Block(H(EIGHT), False),)),
    Case(v.Select(NXP), f"0D 03 25 00 {NXP_WIRE}"),
    Case(v.ResetToReady(NXP), f"0D 03 26 00 {NXP_WIRE}"),
    Case(v.ResetToReady(ALL), "05 03 26 01"),
    Case(v.WriteAfi(TI, 0x31), f"0E 03 27 00 {TI_WIRE} 31"),
    Case(v.WriteAfi(SELECTED, 0x31, True), "06 03 27 01 31"),
    Case(v.WriteAfi(NXP, 0x31), f"0E 03 27 08 {NXP_WIRE} 31"),
    Case(v.WriteAfi(SELECTED, 0x31, False), "06 03 27 09 31"),
    Case(v.LockAfi(TI), f"0D 03 28 00 {TI_WIRE}"),
    Case(v.LockAfi(SELECTED, True), "05 03 28 01"),
    Case(v.LockAfi(NXP), f"0D 03 28 08 {NXP_WIRE}"),
    Case(v.LockAfi(SELECTED, False), "05 03 28 09"),
    Case(v.WriteDsfid(TI, 0x2A), f"0E 03 29 00 {TI_WIRE} 2A"),
    Case(v.WriteDsfid(SELECTED, 0x2A, True), "06 03 29 01 2A"),
    Case(v.WriteDsfid(NXP, 0x2A), f"0E 03 29 08 {NXP_WIRE} 2A"),
    Case(v.WriteDsfid(SELECTED, 0x2A, False), "06 03 29 09 2A"),
    Case(v.LockDsfid(TI), f"0D 03 2A 00 {TI_WIRE}"),
    Case(v.LockDsfid(SELECTED, True), "05 03 2A 01"),
    Case(v.LockDsfid(NXP), f"0D 03 2A 08 {NXP_WIRE}"),
    Case(v.LockDsfid(SELECTED, False), "05 03 2A 09"),
    Case(v.GetSystemInfo(NXP), f"0D 03 2B 00 {NXP_WIRE}", f"12 03 00 0F {NXP_WIRE} 2A 31 1B 03 01",
         SystemInfo(NXP, 0x2A, 0x31, 28, 4, 1)),
    Case(v.GetSystemInfo(NXP), f"0D 03 2B 00 {NXP_WIRE}", f"0F 03 00 0A {NXP_WIRE} 31 07",
         SystemInfo(NXP, None, 0x31, None, None, 7)),
    Case(v.GetSystemInfo(SELECTED), "05 03 2B 01", f"0F 03 00 04 {EM_WIRE} FF E7",
         SystemInfo(EM, None, None, 256, 8, None)),
]

ISO14443A = [
    Case(a.Request(), "06 03 41 10 00", "06 03 00 04 00", 0x0004),
    Case(a.Request(True), "06 03 41 10 01", "06 03 00 44 03", 0x0344),
    Case(a.Anticoll(), "06 03 42 10 00", f"08 03 00 {CARD}", Uid("DEADBEEF")),
    Case(a.Anticoll2(), "07 03 71 10 01 00", f"08 03 00 {CARD}", Uid("DEADBEEF")),
    Case(a.Anticoll2(False), "07 03 71 10 00 00", f"08 03 00 {CARD}", Uid("DEADBEEF")),
    Case(a.UltralightAnticoll(), "06 03 7A 10 00", "0B 03 00 04 11 22 33 44 55 80",
         Uid("04112233445580")),
    Case(a.Select("DEADBEEF"), f"09 03 43 10 {CARD}", "05 03 00 08", 0x08),
    Case(a.Authenticate(KeyType.A, 1), "07 03 44 10 00 01"),
    Case(a.Authenticate(KeyType.B, 15), "07 03 44 10 01 0F"),
    Case(a.Authenticate2(KeyType.B, 39, 2), "08 03 72 10 01 27 02"),
    Case(a.AuthenticateKey(KeyType.A, 2, H(KEY)), f"0D 03 73 10 00 02 {KEY}"),
    Case(a.Halt(), "05 03 45 10"),
    Case(a.Read(4), "06 03 46 10 04", f"14 03 00 {SIXTEEN}", H(SIXTEEN)),
    Case(a.Write(4, H(SIXTEEN)), f"16 03 47 10 04 {SIXTEEN}"),
    Case(a.Write(7, H(TRAILER)), f"16 03 47 10 07 {TRAILER}"),
    Case(a.UltralightWrite(6, H(FOUR)), f"0A 03 7B 10 06 {FOUR}"),
    Case(a.UltralightWrite(3, H(FOUR)), f"0A 03 7B 10 03 {FOUR}"),
    Case(a.InitValue(5, -2), "0A 03 78 10 05 FE FF FF FF"),
    Case(a.ReadValue(5), "06 03 79 10 05", "08 03 00 18 FC FF FF", -1000),
    Case(a.Increment(5, 1000), "0A 03 48 10 05 E8 03 00 00"),
    Case(a.Decrement(5, 1), "0A 03 49 10 05 01 00 00 00"),
    Case(a.Restore(5), "06 03 4A 10 05"),
    Case(a.Transfer(6), "06 03 4B 10 06"),
    Case(a.LoadKey(KeyType.B, 4, H(KEY)), f"0D 03 4C 10 01 04 {KEY}"),
    Case(a.CheckWrite("DEADBEEF", KeyType.A, 4, H(SIXTEEN)), f"1B 03 53 10 {CARD} 00 04 {SIXTEEN}"),
    Case(a.ReadEeprom(0x7C, 4), "07 03 61 10 7C 04", f"08 03 00 {FOUR}", H(FOUR)),
    Case(a.WriteEeprom(0x30, H(FOUR)), f"0B 03 62 10 30 04 {FOUR}"),
    Case(a.Value(ValueOperation.DECREMENT, 5, 256, 5), "0C 03 70 10 C0 05 00 01 00 00 05"),
    Case(a.Value(ValueOperation.INCREMENT, 5, 7, 6), "0C 03 70 10 C1 05 07 00 00 00 06"),
    Case(a.Value(ValueOperation.RESTORE, 5, 0, 6), "0C 03 70 10 C2 05 00 00 00 00 06"),
]

ISO14443B = [
    Case(b.Request(), "06 03 81 1B 00", ATQB, CARD_B),
    Case(b.Request(True, 0x10), "07 03 82 1B 01 10", ATQB, CARD_B),
    Case(b.Anticoll(True), "06 03 83 1B 01", ATQB, CARD_B),
    Case(b.Anticoll(afi=0), "07 03 84 1B 00 00", ATQB, CARD_B),
    Case(b.Select(H(PUPI)), f"0E 03 85 1B {PUPI} 00 00 00 08 00", "05 03 00 00", b.Selection(0, 0)),
    Case(b.Select(H(PUPI), 14, suppress_sof=True, tr0=48, tr1=16, frame_size=32, rate_to_card=212,
                  rate_from_card=847),
         f"0E 03 85 1B {PUPI} 0E 01 21 02 31", "05 03 00 5E", b.Selection(14, 5)),
    Case(b.Select(H(PUPI), 1, suppress_eof=True), f"0E 03 85 1B {PUPI} 01 02 00 08 00",
         "05 03 00 01", b.Selection(1, 0)),
    Case(b.Halt(H(PUPI)), f"09 03 86 1B {PUPI}"),
    # 0.1 s is 1,356,000 periods, and 166 * 2**13 is the first that covers it.
    Case(b.Transparent(H("02 00 84"), 3), "0C 03 89 1B A6 0D 03 03 02 00 84", "07 03 00 02 90 00",
         H("029000")),
    Case(b.Transparent(H("C2"), 0, 0), "0A 03 89 1B 00 00 01 00 C2", "04 03 00", b""),
]

SRI = [
    Case(sri.Initiate(), "05 03 01 11", "05 03 00 5A", 0x5A),
    Case(sri.Select(0x5A), "06 03 02 11 5A", "05 03 00 5A", 0x5A),
    Case(sri.Completion(), "05 03 03 11"),
    Case(sri.ReadBlock(7), "06 03 04 11 07", f"08 03 00 {FOUR}", H(FOUR)),
    Case(sri.WriteBlock(7, H(FOUR)), f"0A 03 05 11 07 {FOUR}"),
    Case(sri.GetUid(), "05 03 08 11", "0C 03 00 55 44 33 22 11 1C 02 D0", Uid("D0021C1122334455")),
    Case(sri.ResetToInventory(), "05 03 09 11"),
    Case(sri.PCall16(), "05 03 0A 11", "05 03 00 50", 0x50),
    Case(sri.SlotMarker(10), "06 03 0B 11 0A", "05 03 00 5A", 0x5A),
]
# fmt: on

LISTED = READER + ISO15693 + ISO14443A + ISO14443B + SRI
RAW = Case(Raw(0xA5, 0x20, H("0102")), "07 03 A5 20 01 02", "05 03 77 09", RawReply(0x77, b"\x09"))
